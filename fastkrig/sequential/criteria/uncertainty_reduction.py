"""Stepwise uncertainty reduction, the criterion for finding where f crosses a threshold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.sequential.acquisition import orthant_reductions
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.kernels.matrices import in_lanes
from fastkrig.runtime import threads
from fastkrig.sequential.criteria.base import Acquisition, Context, Criterion, in_logs
from fastkrig.sequential.prediction import ReferencePoints

# The sizes of the pool that a step draws its integration points from, and of those.
POOL, TARGETS = 2**13, 256


def standard_scores(mean: Array, std: Array, threshold: float) -> Array:
    """Return how many deviations the threshold lies above the mean."""
    gaps = threshold - mean
    return np.where(
        std > np.abs(gaps) / 30, gaps / np.where(std > 0, std, 1.0), np.where(gaps < 0, -30.0, 30.0)
    )


def resample(
    U: Array, weights: Array, uncertainties: Array, count: int, rng: np.random.Generator
) -> tuple[Any, Array]:
    """Draw points in proportion to weight times uncertainty, and return their new weights.

    Even steps through the leaves of a k-d tree spread the draws over the unit box.
    """
    from scipy.spatial import KDTree

    chances = weights * (uncertainties + 1e-250)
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

    def _integration_points(self, context: Context) -> tuple[Array, Array]:
        from scipy.special import ndtr

        pool, weights = context.domain.weighted_sample(POOL, context.rng)
        chances = ndtr(
            -np.abs(standard_scores(*context.predictor.observed.mean_and_std(pool), self.threshold))
        )
        rows, weights = resample(
            context.domain.to_unit(pool), weights, chances * (1 - chances), TARGETS, context.rng
        )
        return pool[rows], weights

    def _acquisition(self, context: Context) -> Acquisition:
        predictor = context.predictor
        points, weights = self._integration_points(context)
        targets = ReferencePoints(predictor.posterior, points)
        mean, std = predictor.observed.mean_and_std(points)
        variances = std**2 + predictor.floor
        before = (1 - (targets.seen.variance + predictor.floor) / variances).clip(0, 1 - 1e-15)
        fixed = in_lanes(np.array([standard_scores(mean, std, self.threshold), before, weights]))

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = (seen.variance + predictor.noise + 100 * predictor.floor)[:, None]
            shares = covariances**2 / total / variances
            falls = np.empty(len(Z))
            gradient = None
            slopes = in_lanes(shares)
            threads.run(
                orthant_reductions,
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

        return Acquisition(score, points.clip(context.domain.low, context.domain.high))
