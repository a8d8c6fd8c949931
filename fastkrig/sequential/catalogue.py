"""The criteria that a study can take, and its file can name."""

from typing import Any

from fastkrig.errors import InputError
from fastkrig.sequential import exploration, inversion, optimisation
from fastkrig.sequential.criterion import Criterion

CRITERIA: dict[str, Any] = {
    criterion.__name__: criterion
    for criterion in (
        *(optimisation.ExpectedImprovement, optimisation.AugmentedExpectedImprovement),
        *(optimisation.ExpectedQuantileImprovement, optimisation.KnowledgeGradient),
        *(optimisation.ConfidenceBound, inversion.UncertaintyReduction),
        *(
            exploration.IntegratedVariance,
            exploration.MaximumVariance,
            exploration.MutualInformation,
        ),
    )
}


def check_criterion(criterion: Any) -> Criterion:
    if not isinstance(criterion, Criterion):
        raise InputError(
            f"criterion is {criterion!r}. "
            f"Use an instance of one of fk.sequential's {list(CRITERIA)}."
        )
    return criterion
