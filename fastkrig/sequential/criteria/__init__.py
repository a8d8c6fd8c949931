"""The sampling criteria, or acquisition functions, that a study can take and its file can name."""

from typing import Any

from fastkrig.errors import InputError
from fastkrig.sequential.criteria import (
    confidence_bound,
    improvement,
    knowledge_gradient,
    uncertainty_reduction,
    variance,
)
from fastkrig.sequential.criteria.base import Criterion

CRITERIA: dict[str, Any] = {
    criterion.__name__: criterion
    for criterion in (
        improvement.ExpectedImprovement,
        improvement.AugmentedExpectedImprovement,
        improvement.ExpectedQuantileImprovement,
        knowledge_gradient.KnowledgeGradient,
        confidence_bound.ConfidenceBound,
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
