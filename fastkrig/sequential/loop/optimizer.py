"""The study that looks for a minimum."""

from typing import Any

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.kernels.parameters import check_entry
from fastkrig.sequential.criteria import check_criterion, improvement
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.criteria.hypervolume import ExpectedHypervolumeImprovement
from fastkrig.sequential.loop.study import Study


class Optimizer(Study):
    """A `Study` that looks for a minimum, or for the Pareto front of several objectives.

    Parameters
    ----------
    bounds : list or dict
        For each input a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.
    criterion : Criterion, optional
        The default is `ExpectedImprovement`, or with a nugget `AugmentedExpectedImprovement`,
        or with several objectives `ExpectedHypervolumeImprovement`.
    **options
        As for `Study`.

    Examples
    --------
    >>> optimizer = fk.Optimizer([(-1, 2)], rng=0)
    >>> for _ in range(12):
    ...     X = optimizer.ask()
    ...     _ = optimizer.tell(X, (X[:, 0] - 0.5) ** 2)
    >>> optimizer.result().x.round(2)
    array([0.5])
    """

    _saved_name = "Optimizer"

    def __init__(self, bounds: Any, criterion: Criterion | None = None, **options: Any) -> None:
        if criterion is None:
            is_noisy = check_entry("nugget", options.get("nugget", 0.0), zero=True) != 0
            if checks.check_count("n_objectives", options.get("n_objectives", 1)) > 1:
                criterion = ExpectedHypervolumeImprovement()
            elif is_noisy and not options.get("n_equalities"):
                criterion = improvement.AugmentedExpectedImprovement()
            else:
                criterion = improvement.ExpectedImprovement()
        if check_criterion(criterion)._goal not in ("minimum", "front"):
            raise InputError(
                f"{criterion} does not look for a minimum. Use fk.sequential.Study for it."
            )
        super().__init__(bounds, criterion, **options)
