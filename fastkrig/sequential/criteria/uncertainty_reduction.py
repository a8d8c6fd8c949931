"""Stepwise uncertainty reduction, the criterion for finding where f crosses a threshold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.sequential.acquisition import orthant_reductions
from fastkrig.design.sequences import owen_sobol
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.kernels.matrices import in_lanes
from fastkrig.runtime import threads
from fastkrig.sequential.answers.importance_sampling import (
    SamplingDensity,
    adapted_mixture,
    resample,
)
from fastkrig.sequential.criteria.base import Acquisition, Context, Criterion, in_logs
from fastkrig.sequential.modelling.prediction import Believer, ReferencePoints
from fastkrig.sequential.search.domain import Domain

# The sizes of the pool that a step draws its integration points from, and of those.
POOL = 2**12
TARGETS = 256
# The points in each round that adapts the pool's density, and the most rounds.
ROUND_SIZE = 1024
ROUNDS = 3
CANDIDATES = 128


def standard_scores(mean: Array, std: Array, level: float) -> Array:
    """Return how many deviations a level lies above the mean. A tie without doubt is below it."""
    gaps = level - mean
    least = np.maximum(1e-12 * np.abs(gaps), 1e-150)
    return np.where((gaps == 0) & (std == 0), 1e12, gaps / np.maximum(std, least))


def density_for(
    predictor: Believer,
    domain: Domain,
    X: Array,
    threshold: float,
    effort: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[SamplingDensity, bool]:
    """Return a sampling density for the rarer side of the threshold, and whether it is the lower.

    The runs nearest to the threshold are its first centres. `effort` is as for `adapted_mixture`.
    """
    level = predictor.scale.to_process(threshold)

    def heights(scores: Array) -> Array:
        return standard_scores(
            *predictor.observed_moments(domain.from_normal_scores(scores)), level
        )

    nearest = np.argsort(np.abs(predictor.mean(X) - level))[: max(len(X) // 2, 1)]
    return adapted_mixture(heights, domain.normal_scores(X[nearest[:32]]), *effort, rng)


@dataclass(frozen=True)
class UncertaintyReduction(Criterion):
    """SUR: the largest expected fall of p(1 - p) over the inputs' law, for p = P(f <= threshold).

    In a batch, each point is chosen by the exact criterion of it together with the pending ones.

    Parameters
    ----------
    threshold : float
    above : bool
        Make the result describe f > threshold instead. The proposals are the same.

    References
    ----------
    Bect, Ginsbourger, Li, Picheny and Vazquez (2012); Chevalier et al. (2014).

    Examples
    --------
    >>> study = fk.sequential.Study([(0, 7)], fk.sequential.UncertaintyReduction(1.4), rng=0)
    >>> x = np.arange(8.0)
    >>> bool(1 < study.tell(x, np.sqrt(x) + 0.2 * (x > 1)).ask()[0, 0] < 2)
    True
    """

    threshold: float
    above: bool = False
    _goal = "excursion"

    def __post_init__(self) -> None:
        if not (checks.is_number(self.threshold) and math.isfinite(self.threshold)):
            raise InputError(f"threshold is {self.threshold!r}. Use a finite number.")
        object.__setattr__(self, "threshold", float(self.threshold))
        object.__setattr__(self, "above", checks.check_flag("above", self.above))

    def _integration_points(self, context: Context, level: float) -> tuple[Array, Array]:
        from scipy.special import ndtr

        predictor = context.predictor
        domain = context.domain
        rng = context.rng
        effort = ROUND_SIZE, ROUNDS
        mixture = density_for(predictor, domain, context.X, self.threshold, effort, rng)[0]
        scores, logs = mixture.sample(owen_sobol(POOL, domain.d + 1, rng))
        pool = domain.from_normal_scores(scores)
        chances = ndtr(-np.abs(standard_scores(*predictor.observed_moments(pool), level)))
        rows, weights = resample(scores, np.exp(logs), chances * (1 - chances), TARGETS, rng)
        return pool[rows], weights

    def _acquisition(self, context: Context) -> Acquisition:
        predictor = context.predictor
        level = predictor.scale.to_process(self.threshold)
        points, weights = self._integration_points(context, level)
        targets = ReferencePoints(predictor.posterior, predictor.transformed(points))
        mean, std = predictor.observed_moments(points)
        variances = std**2 + predictor.floor
        before = (1 - (targets.seen.variance + predictor.floor) / variances).clip(0, 1 - 1e-15)
        heights = standard_scores(mean, std, level).clip(-30, 30)
        fixed = in_lanes(np.array([heights, before, weights]))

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

        hints = context.domain.to_unit(points)
        return Acquisition(predictor.through_transform(score), hints, CANDIDATES)
