"""Finding where a response crosses a threshold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.sequential.acquisition import orthant_falls
from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.kernels.matrices import in_lanes
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sensitivity import intervals
from fastkrig.sequential.belief import Targets
from fastkrig.sequential.criterion import Aim, Criterion, Situation, in_logs
from fastkrig.sequential.domain import Domain

# The sizes of the pool that a step draws its integration points from, and of those.
POOL, TARGETS = 2**13, 256
FINAL_POOL, FINAL_TARGETS, PATHS = 2**18, 1000, 2000
HALVINGS = 40
# More than this share of equal results is no coincidence.
PLATEAU = 0.15


def _heights(mean: Array, std: Array, threshold: float) -> Array:
    """Return how many deviations the threshold lies above the mean."""
    gaps = threshold - mean
    return np.where(
        std > np.abs(gaps) / 30, gaps / np.where(std > 0, std, 1.0), np.where(gaps < 0, -30.0, 30.0)
    )


def _resample(
    U: Array, weights: Array, doubts: Array, count: int, rng: np.random.Generator
) -> tuple[Any, Array]:
    """Draw points in proportion to their weight times their doubt, and return their new weights.

    Even steps through the leaves of a k-d tree spread the draws over the unit box.
    """
    from scipy.spatial import KDTree

    chances = weights * (doubts + 1e-250)
    likely = np.flatnonzero(chances > 1e-9 * chances.max())
    order = likely[KDTree(U[likely], leafsize=4).indices]
    chances *= count / chances[order].sum()
    drawn = np.searchsorted(np.cumsum(chances[order]), np.arange(count) + rng.random())
    rows, counts = np.unique(order[drawn.clip(max=len(order) - 1)], return_counts=True)
    return rows, counts * weights[rows] / chances[rows]


@dataclass(frozen=True)
class UncertaintyReduction(Criterion):
    """SUR: the largest expected fall of p(1 - p) over the inputs' law, for p = P(f <= threshold).

    In a batch, each point is chosen by the exact criterion of it together with the pending ones.

    Parameters
    ----------
    threshold : float
    above : bool
        Make the result describe f > threshold instead. The proposals are the same.
    """

    threshold: float
    above: bool = False
    _goal = "excursion"

    def __post_init__(self) -> None:
        if not (checks.is_number(self.threshold) and math.isfinite(self.threshold)):
            raise InputError(f"threshold is {self.threshold!r}. Use a finite number.")
        object.__setattr__(self, "threshold", float(self.threshold))
        object.__setattr__(self, "above", checks.check_flag("above", self.above))

    def _integration_points(self, situation: Situation) -> tuple[Array, Array]:
        from scipy.special import ndtr

        pool, weights = situation.domain.weighted_sample(POOL, situation.rng)
        chances = ndtr(-np.abs(_heights(*situation.belief.real.mean_and_std(pool), self.threshold)))
        rows, weights = _resample(
            situation.domain.to_unit(pool), weights, chances * (1 - chances), TARGETS, situation.rng
        )
        return pool[rows], weights

    def _aim(self, situation: Situation) -> Aim:
        belief = situation.belief
        points, weights = self._integration_points(situation)
        targets = Targets(belief.posterior, points)
        mean, std = belief.real.mean_and_std(points)
        variances = std**2 + belief.floor
        before = (1 - (targets.seen.variance + belief.floor) / variances).clip(0, 1 - 1e-15)
        fixed = in_lanes(np.array([_heights(mean, std, self.threshold), before, weights]))

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = (seen.variance + belief.noise + 100 * belief.floor)[:, None]
            shares = covariances**2 / total / variances
            falls = np.empty(len(Z))
            gradient = None
            slopes = in_lanes(shares)
            threads.run(
                orthant_falls,
                (fixed[0], fixed[1], slopes, fixed[2], falls),
                len(Z),
                1000.0 * slopes.size,
            )
            if with_gradient:
                slopes = slopes[:, : len(points)] / total
                gradient = targets.gradient(
                    Z, seen, 2 * slopes * covariances / variances, -np.sum(slopes * shares, axis=1)
                )
            return in_logs(falls, gradient, 1e-150)

        return Aim(score, points.clip(situation.domain.low, situation.domain.high))


def _warn_of_plateau(X: Array, y: Array) -> None:
    distinct = np.unique(np.column_stack([X, y])[~np.isnan(y)], axis=0)[:, -1]
    values, counts = np.unique(distinct, return_counts=True)
    if counts.max() > max(4, PLATEAU * len(distinct)):
        warn(
            f"{counts.max()} of the runs give the same value, {values[counts.argmax()]:g}. The "
            "model cannot follow a plateau, so the probability and its interval may be far off. "
            "Let f return a signed margin that is not clipped or rounded."
        )


class Excursion:
    """What a study knows of the set where f <= threshold, or with `above` where f > threshold.

    Attributes
    ----------
    probability : float
        The set's probability under the inputs' law, averaged over the model's uncertainty.
    probability_std : float
        Its deviation, from conditional simulations and the error of the quadrature.
    interval : (float, float)
        A 95% interval for it.
    model : Kriging
    X, y : arrays
        All the runs, with NaN in y for those that failed.
    n_initial : int
        How many of them came before the criterion chose.
    threshold : float
    above : bool
    """

    @serial_blas
    def __init__(
        self,
        criterion: UncertaintyReduction,
        model: Kriging,
        domain: Domain,
        X: Array,
        y: Array,
        n_initial: int,
        seed: int,
    ) -> None:
        self.threshold, self.above, self.model = criterion.threshold, criterion.above, model
        self.X, self.y, self.n_initial, self._domain, self._seed = X, y, n_initial, domain, seed
        _warn_of_plateau(X, y)
        rng = np.random.default_rng(seed)
        pool, weights = domain.weighted_sample(FINAL_POOL, rng)
        chances = self.excursion_probability(pool)
        self.probability = float(np.clip(weights @ chances, 0, 1))
        blocks = (weights * chances).reshape(intervals.BLOCKS, -1).sum(axis=1) * intervals.BLOCKS
        rows, weights = _resample(
            domain.to_unit(pool), weights, np.sqrt(chances * (1 - chances)), FINAL_TARGETS, rng
        )
        is_inside = (model.sample(pool[rows], PATHS, rng=rng) > self.threshold) == self.above
        draws = self.probability + (is_inside - chances[rows]) @ weights
        pool_errors = rng.standard_normal(PATHS) * blocks.std() / math.sqrt(len(blocks))
        draws = (draws + pool_errors).clip(0, 1)
        self.probability_std = float(draws.std())
        self.interval = tuple(np.quantile(draws, [0.025, 0.975]).tolist())

    def excursion_probability(self, X: ArrayLike) -> Array:
        """Return the chance that each point lies in the set.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        array of shape (q,)
        """
        from scipy.special import ndtr

        mean, std = self.model.predict(X, return_std=True)
        heights = _heights(mean, std, self.threshold)
        return ndtr(-heights if self.above else heights)

    def contains(self, X: ArrayLike) -> Any:
        """Tell which points lie in the estimated set, where that chance is at least a half.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        boolean array of shape (q,)
        """
        return (self.model.predict(X) > self.threshold) == self.above

    def level_set(self, n: int = 200) -> Array:
        """Return points where the predicted mean equals the threshold.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d), or (0, d) if the mean does not cross the threshold
        """
        rng = np.random.default_rng(self._seed)
        n = checks.check_count("n", n)
        pool = self._domain.weighted_sample(4 * POOL, rng)[0]
        is_inside = self.contains(pool)
        if is_inside.all() or not is_inside.any():
            return pool[:0]
        inside = rng.choice(pool[is_inside], n)
        outside = rng.choice(pool[~is_inside], n)
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            is_inside = self.contains(middle)[:, None]
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        return inside

    def __repr__(self) -> str:
        event = f"f {'>' if self.above else '<='} {self.threshold:g}"
        low, high = self.interval
        failed = int(np.isnan(self.y).sum())
        failures = f". {failed} failed, and there the model extrapolates" if failed else ""
        return (
            f"P({event}) = {self.probability:.4g}, with the 95% interval {low:.4g} to {high:.4g}, "
            f"from {len(self.X)} runs{failures}"
        )
