"""The criteria for finding a minimum."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.sequential.acquisition import log_improvements, lowest_lines
from fastkrig.design.sequences import sobol
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.sequential.belief import Targets
from fastkrig.sequential.criterion import (
    Aim,
    Criterion,
    Formula,
    Situation,
    below,
    in_logs,
    of_moments,
)
from fastkrig.sequential.domain import Domain

# Hints scatter around the best few points, at scales between these shares of the ranges.
CENTRES, HINTS, SCATTER = 4, 160, (1e-4, 0.3)
SMALLEST_GRID, LARGEST_GRID = 256, 2**15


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


def regret(y: ArrayLike, minimum: float) -> tuple[Array, Array]:
    """Return the simple and the cumulative regret after each run. A failed run adds none.

    Parameters
    ----------
    y : array of shape (n,)
        The values in order, without noise if you know them.
    minimum : float
        The true minimum.

    Returns
    -------
    simple, cumulative : arrays of shape (n,)
    """
    values = checks.as_real("y", y)
    if values.ndim != 1 or not checks.is_number(minimum):
        raise InputError(
            f"y has shape {values.shape} and minimum is {minimum!r}. Use (n,) and a number."
        )
    return np.fmin.accumulate(values - minimum), np.nancumsum(values - minimum)


class _Minimising(Criterion):
    _goal = "minimum"
    _needs_moments_only = True

    def _formula(self, situation: Situation) -> Formula:
        raise NotImplementedError

    def _aim(self, situation: Situation) -> Aim:
        return Aim(
            of_moments(situation.belief, self._formula(situation)), _around_the_best(situation)
        )


def _around_the_best(situation: Situation) -> Array:
    domain, rng = situation.domain, situation.rng
    best = np.lexsort((situation.y, ~situation.is_feasible))[:CENTRES]
    centres = domain.to_unit(
        situation.X[best[np.minimum(rng.geometric(0.5, HINTS), len(best)) - 1]]
    )
    scales = np.exp(rng.uniform(math.log(SCATTER[0]), math.log(SCATTER[1]), (HINTS, 1)))
    return domain.from_unit((centres + scales * rng.standard_normal(centres.shape)).clip(0, 1))


def _indifferent(mean: Array, std: Array) -> Array:
    """Until a feasible run is known, only the chance of being feasible counts."""
    return np.zeros((3, len(mean)))


@dataclass(frozen=True)
class ExpectedImprovement(_Minimising):
    """The expected fall below the best feasible value, which with noise is the best mean at a run.

    Times the chance of being feasible, it is the expected feasible improvement.
    """

    def _formula(self, situation: Situation) -> Formula:
        values = situation.belief.moments(situation.X)[0] if situation.belief.noise else situation.y
        values = values[situation.is_feasible]
        return below(log_improvements, values.min()) if values.size else _indifferent


@dataclass(frozen=True)
class AugmentedExpectedImprovement(_Minimising):
    """For noise: the expected improvement, discounted where a run would say little."""

    def _formula(self, situation: Situation) -> Formula:
        if not situation.is_feasible.any():
            return _indifferent
        means, stds = situation.belief.moments(situation.X[situation.is_feasible])
        noise = situation.belief.noise
        plain = below(log_improvements, means[np.argmin(means + stds)])

        def formula(mean: Array, std: Array) -> Array:
            out, variance = plain(mean, std), std**2 + situation.belief.floor
            total = np.sqrt(variance + noise)
            out[0] += np.log(variance / total / (total + math.sqrt(noise)))
            out[2] += std * math.sqrt(noise) * (total + math.sqrt(noise)) / total**2 / variance
            return out

        return formula


@dataclass(frozen=True)
class ExpectedQuantileImprovement(_Minimising):
    """For noise: the expected fall of the best upper quantile.

    Parameters
    ----------
    level : float
        The quantile's probability. The higher, the more it replicates.
    """

    level: float = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.check_share("level", self.level))

    def _formula(self, situation: Situation) -> Formula:
        if not situation.is_feasible.any():
            return _indifferent
        means, stds = situation.belief.moments(situation.X[situation.is_feasible])
        z = NormalDist().inv_cdf(self.level)
        plain = below(log_improvements, np.min(means + z * stds))
        noise = situation.belief.noise + situation.belief.floor

        def formula(mean: Array, std: Array) -> Array:
            total = np.sqrt(std**2 + noise)
            kept, share = math.sqrt(noise) / total, std / total
            out = plain(mean + z * std * kept, std * share)
            out[2] = out[1] * z * kept**3 + out[2] * share * (1 + kept**2)
            return out

        return formula


@dataclass(frozen=True)
class KnowledgeGradient(_Minimising):
    """For noise: the expected fall of the best mean over the runs and the new point."""

    _needs_moments_only = False

    def _aim(self, situation: Situation) -> Aim:
        belief, hints = situation.belief, _around_the_best(situation)
        if not situation.is_feasible.any():
            return Aim(of_moments(belief, _indifferent), hints)
        targets = Targets(belief.posterior, situation.X[situation.is_feasible])

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = np.sqrt(seen.variance + belief.noise + belief.floor)[:, None]
            heights = np.column_stack([np.tile(targets.seen.mean, (len(Z), 1)), seen.mean])
            slopes = np.column_stack([covariances, seen.variance]) / total
            gains = np.empty(len(Z))
            by_height, by_slope = np.zeros((2, *slopes.shape))
            lowest_lines(heights, slopes, gains, by_height, by_slope)
            gradient = None
            if with_gradient:
                through_total = np.sum(by_slope * slopes, axis=1) / total[:, 0] / 2
                by_variance = (by_slope[:, -1] - through_total) / total[:, 0]
                gradient = targets.gradient(Z, seen, by_slope[:, :-1] / total, by_variance)
                gradient += by_height[:, -1:] * belief.posterior.mean_gradient(Z)
            return in_logs(gains, gradient, math.sqrt(belief.floor))

        return Aim(score, hints)


@dataclass(frozen=True)
class ConfidenceBound(_Minimising):
    """GP-UCB, turned to minimise: the lowest mean - √βₜ·deviation, with βₜ = 2·log(|D|·t²·π²/6δ).

    D is the study's candidates. On a box it is a Sobol' set that grows as t^(d/2),
    up to 32,768 points.

    Parameters
    ----------
    delta : float
        δ, the chance that the bound ever fails.
    """

    delta: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.check_share("delta", self.delta))

    def _grid(self, domain: Domain, n: int, seed: int) -> Array:
        if domain.candidates is not None:
            return domain.candidates
        doublings = min(math.ceil(domain.d / 2 * math.log2(n + 1)) + 4, 62)
        return sobol_grid(domain, int(np.clip(2**doublings, SMALLEST_GRID, LARGEST_GRID)), seed)

    def _formula(self, situation: Situation) -> Formula:
        t, y = len(situation.X), situation.y
        size = len(self._grid(situation.domain, t, situation.seed))
        reach = math.sqrt(2 * math.log(size * t**2 * math.pi**2 / (6 * self.delta)))
        # Dividing by the spread of y puts the bound on the scale of
        # the chances that are added to it.
        spread = y.std() or math.sqrt(situation.belief.real.prior.variance)
        slopes = np.array([[-1.0], [reach]]) / spread
        return lambda mean, std: np.vstack(
            [(mean - y.min()) * slopes[0] + std * slopes[1], np.tile(slopes, len(mean))]
        )


@functools.lru_cache(maxsize=4)
def sobol_grid(domain: Domain, size: int, seed: int) -> Array:
    """Return the first points of one sequence, so that a larger grid refines a smaller."""
    return domain.laws.quantiles(sobol(size, domain.d, rng=seed))
