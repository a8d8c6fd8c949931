"""The sampling criteria, or acquisition functions, that a study can take and its file can name."""

from typing import Any

from fastkrig.errors import InputError
from fastkrig.sequential.criteria import (
    confidence_bound,
    entropy_search,
    hypervolume,
    improvement,
    knowledge_gradient,
    uncertainty_reduction,
    variance,
)
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.loop.history import Outputs

CRITERIA: dict[str, Any] = {
    criterion.__name__: criterion
    for criterion in (
        improvement.ExpectedImprovement,
        improvement.AugmentedExpectedImprovement,
        improvement.ExpectedQuantileImprovement,
        knowledge_gradient.KnowledgeGradient,
        confidence_bound.ConfidenceBound,
        entropy_search.MaxValueEntropySearch,
        hypervolume.ExpectedHypervolumeImprovement,
        uncertainty_reduction.UncertaintyReduction,
        variance.IntegratedVariance,
        variance.MaximumVariance,
        variance.MutualInformation,
    )
}


def check_criterion(criterion: Any) -> Criterion:
    if not isinstance(criterion, Criterion):
        raise InputError(
            f"criterion is {criterion!r}. "
            f"Use an instance of one of fk.sequential's {list(CRITERIA)}."
        )
    return criterion


def require_suitable(criterion: Criterion, outputs: Outputs) -> None:
    """Refuse a criterion that cannot take the objectives or the constraints of a study."""
    m = outputs.n_objectives
    name = type(criterion).__name__
    if (m > 1) != isinstance(criterion, hypervolume.ExpectedHypervolumeImprovement):
        raise InputError(
            f"n_objectives is {m}, which {name} cannot take. Several objectives go with fk.pareto "
            "or ExpectedHypervolumeImprovement, and one with fk.minimize or any other criterion."
        )
    if (reference := getattr(criterion, "reference", None)) is not None:
        hypervolume.check_reference(reference, m)
    if outputs.tolerances and not isinstance(criterion, improvement.ExpectedImprovement):
        raise InputError(
            f"Equalities need ExpectedImprovement and one objective, not {name}. Otherwise, give "
            "each as the two inequalities h - tolerance and -h - tolerance."
        )
