"""The expected improvement, and its variants for noisy runs."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.sequential.acquisition import log_improvements
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    Criterion,
    Formula,
    below,
    scattered,
    score_by_moments,
)

# So many hints lie around so many of the best runs.
HINTS = 160
CENTRES = 4


def log_expected_improvement(
    mean: ArrayLike, std: ArrayLike, best: ArrayLike, *, return_gradient: bool = False
) -> Any:
    """Return log E[max(best - Y, 0)] for a normal Y. It is finite however remote `best` is.

    Parameters
    ----------
    mean, std, best : floats or arrays that broadcast
        A deviation counts as at least 1e-12 of the gap between the mean and `best`.
    return_gradient : bool
        Also return the derivatives by the mean and by the deviation.

    Returns
    -------
    value : array
    by_mean, by_std : arrays, if `return_gradient`

    References
    ----------
    Ament, Daulton, Eriksson, Balandat and Bakshy (2023).

    Examples
    --------
    >>> fk.sequential.log_expected_improvement([0.0, 40.0], 1.0, best=0.0).round(2)
    array([  -0.92, -808.3 ])
    """
    given = [
        checks.as_real(name, value)
        for name, value in (("mean", mean), ("std", std), ("best", best))
    ]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given))
    except ValueError:
        raise InputError(
            f"The shapes {[array.shape for array in given]} do not broadcast."
        ) from None
    table = np.array([np.broadcast_to(array, shape).ravel() for array in given], dtype=np.float64)
    checks.check_finite("mean, std or best", table.T, limit=checks.LARGEST)
    if np.any(table[1] < 0):
        raise InputError(f"std has {table[1].min():g}. Deviations cannot be negative.")
    out = below(log_improvements, 0.0)(table[0] - table[2], table[1]).reshape(3, *shape)
    return tuple(out) if checks.check_flag("return_gradient", return_gradient) else out[0]


class Minimising(Criterion):
    _goal = "minimum"
    _needs_moments_only = True

    def _formula(self, context: Context) -> Formula:
        raise NotImplementedError

    def _acquisition(self, context: Context) -> Acquisition:
        return Acquisition(
            score_by_moments(context.predictor, self._formula(context)), near_best_runs(context)
        )


def near_best_runs(context: Context) -> Array:
    best = np.lexsort((context.y, ~context.is_feasible))[:CENTRES]
    chosen = np.minimum(context.rng.geometric(0.5, HINTS), len(best)) - 1
    return scattered(context.domain.to_unit(context.X[best])[chosen], context.rng)


def constant(mean: Array, std: Array) -> Array:
    """Until a feasible run is known, only the chance of being feasible counts."""
    return np.zeros((3, len(mean)))


@dataclass(frozen=True)
class ExpectedImprovement(Minimising):
    """The expected fall below the best feasible value, which with noise is the best mean at a run.

    Times the chance of being feasible, it is the expected feasible improvement. With equalities, it
    is the expected improvement of an augmented Lagrangian.

    Parameters
    ----------
    trust_regions : bool
        Without noise or constraints, search other basins once the best one is settled, and from
        eight inputs on search mostly near the best run. Otherwise each run is where the criterion
        is largest over all the inputs.

    References
    ----------
    Jones, Schonlau and Welch (1998); Schonlau, Welch and Jones (1998).

    Examples
    --------
    >>> criterion = fk.sequential.ExpectedImprovement(trust_regions=False)
    >>> x = np.linspace(0, 4, 9)
    >>> fk.Optimizer([(0, 4)], criterion).tell(x, (x - 1.3) ** 2).ask().round(1)
    array([[1.3]])
    """

    trust_regions: bool = True

    def __post_init__(self) -> None:
        flag = checks.check_flag("trust_regions", self.trust_regions)
        object.__setattr__(self, "trust_regions", flag)

    def _acquisition(self, context: Context) -> Acquisition:
        predictor = context.predictor
        hints = near_best_runs(context)
        values = (predictor.mean(context.X) if predictor.noise else context.y)[context.is_feasible]
        if not values.size:
            return Acquisition(score_by_moments(predictor, constant), hints)
        best = float(values.min())
        score = score_by_moments(predictor, below(log_improvements, best))
        return Acquisition(score, hints, improvement=(predictor, best))


@dataclass(frozen=True)
class AugmentedExpectedImprovement(Minimising):
    """For noise: the expected improvement, discounted where a run would say little.

    References
    ----------
    Huang, Allen, Notz and Zeng (2006).

    Examples
    --------
    >>> criterion = fk.sequential.AugmentedExpectedImprovement()
    >>> optimizer = fk.Optimizer([(0, 4)], criterion, nugget=0.01)
    >>> x = np.linspace(0, 4, 9)
    >>> optimizer.tell(x, (x - 1.25) ** 2).ask().round()
    array([[1.]])
    """

    def _formula(self, context: Context) -> Formula:
        if not context.is_feasible.any():
            return constant
        means, stds = context.predictor.moments(context.X[context.is_feasible])
        noise = context.predictor.noise
        plain = below(log_improvements, means[np.argmin(means + stds)])

        def formula(mean: Array, std: Array) -> Array:
            out = plain(mean, std)
            variance = std**2 + context.predictor.floor
            total = np.sqrt(variance + noise)
            out[0] += np.log(variance / total / (total + math.sqrt(noise)))
            out[2] += std * math.sqrt(noise) * (total + math.sqrt(noise)) / total**2 / variance
            return out

        return formula


@dataclass(frozen=True)
class ExpectedQuantileImprovement(Minimising):
    """For noise: the expected fall of the best upper quantile.

    Parameters
    ----------
    level : float
        The quantile's probability. The higher, the more it replicates.

    References
    ----------
    Picheny, Ginsbourger, Richet and Caplin (2013).

    Examples
    --------
    >>> criterion = fk.sequential.ExpectedQuantileImprovement(0.8)
    >>> optimizer = fk.Optimizer([(0, 4)], criterion, nugget=0.01)
    >>> x = np.linspace(0, 4, 9)
    >>> optimizer.tell(x, (x - 1.25) ** 2).ask().round()
    array([[1.]])
    """

    level: float = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.check_share("level", self.level))

    def _formula(self, context: Context) -> Formula:
        if not context.is_feasible.any():
            return constant
        means, stds = context.predictor.moments(context.X[context.is_feasible])
        z = NormalDist().inv_cdf(self.level)
        plain = below(log_improvements, np.min(means + z * stds))
        noise = context.predictor.noise + context.predictor.floor

        def formula(mean: Array, std: Array) -> Array:
            total = np.sqrt(std**2 + noise)
            kept = math.sqrt(noise) / total
            share = std / total
            out = plain(mean + z * std * kept, std * share)
            out[2] = out[1] * z * kept**3 + out[2] * share * (1 + kept**2)
            return out

        return formula
