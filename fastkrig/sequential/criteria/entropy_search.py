"""Max-value entropy search."""

import math
from dataclasses import dataclass

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Acquisition, Context, Formula, score_by_moments
from fastkrig.sequential.criteria.improvement import Minimising, constant, near_best_runs

# The minimum's distribution is that over so many random points, and is sampled at so many levels.
POINTS = 512
SAMPLES = 8
# Only so many points, whose lower bounds are lowest, take part in the bisection for the levels.
RIVALS = 128
HALVINGS = 16
LOG_ROOT_2PI = math.log(2 * math.pi) / 2
# Beyond this many deviations, the probability of lying below the minimum is lost beside 1.
FAR = 7.0


def minimum_quantiles(means: Array, stds: Array, ceiling: float) -> Array:
    """Return evenly spaced quantiles of the least of independent normals, given it is lower."""
    from scipy.special import log_ndtr

    rivals = np.argsort((means - ceiling) / stds)[:RIVALS]
    means = means[rivals]
    stds = stds[rivals]

    def probabilities(depths: Array) -> Array:
        return -np.expm1(log_ndtr((means - ceiling + depths[:, None]) / stds).sum(axis=1))

    wanted = (np.arange(SAMPLES) + 0.5) / SAMPLES * probabilities(np.zeros(1))
    # The bisection is on the logarithm of the depth, which may be tiny once the search converges.
    deepest = max(np.max(ceiling - means + 6 * stds), stds.max())
    low = np.full(SAMPLES, math.log(deepest) - 30)
    high = np.full(SAMPLES, math.log(deepest))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_deeper = probabilities(np.exp(middle)) > wanted
        low = np.where(is_deeper, middle, low)
        high = np.where(is_deeper, high, middle)
    return ceiling - np.exp(high)


def log_information(heights: Array, shares: Array | None) -> tuple[Array, Array, Array]:
    """Return the logarithm of the information on the minimum, and its derivatives.

    `heights` is how many deviations the mean lies above the minimum. `shares` is the squared
    correlation of a run's result with the objective, or None if that is 1.
    """
    from scipy.special import log_ndtr

    heights = np.maximum(heights, -30.0)
    log_density = -(heights**2) / 2 - LOG_ROOT_2PI
    log_above = log_ndtr(heights)
    log_ratio = log_density - log_above
    ratio = np.exp(log_ratio)
    excess = heights + ratio
    if shares is None:
        # Far out, this is Mills' ratio, of which two terms of the continued fraction are enough.
        far = np.maximum(heights, FAR)
        near = np.minimum(heights, FAR)
        tail = -log_ndtr(near) * np.exp(near**2 / 2 + LOG_ROOT_2PI + log_ndtr(near))
        factor = heights / 2 + np.where(heights < FAR, tail, 1 / (far + 1 / (far + 2 / far)))
        by_height = -(1 + heights * excess) / (2 * factor)
        return log_ratio + np.log(factor), by_height, np.zeros(heights.shape)
    explained = np.clip(shares * ratio * excess, 1e-300, 1 - 1e-12)
    growth = -np.log1p(-explained) / explained
    by_log = 1 / ((1 - explained) * growth)
    by_height = by_log * (1 / excess - excess - ratio)
    return log_ratio + np.log(shares * excess * growth / 2), by_height, by_log / shares


@dataclass(frozen=True)
class MaxValueEntropySearch(Minimising):
    """MES: the information that a run gives about the value of the minimum.

    With noise it is the lower bound of Moss, Leslie, Gonzalez and Rayson (2021).

    References
    ----------
    Wang and Jegelka (2017); Moss, Leslie, Gonzalez and Rayson (2021).

    Examples
    --------
    >>> optimizer = fk.Optimizer([(0, 4)], fk.sequential.MaxValueEntropySearch(), rng=0)
    >>> x = np.linspace(0, 4, 9)
    >>> optimizer.tell(x, np.abs(x - 1.25)).ask().round()
    array([[1.]])
    """

    def _acquisition(self, context: Context) -> Acquisition:
        hints = near_best_runs(context)
        formula = self._given(context, hints) if context.is_feasible.any() else constant
        return Acquisition(score_by_moments(context.predictor, formula), hints)

    def _minima(self, context: Context, hints: Array) -> Array:
        """Return a sample of the minimum, over the points that are predicted to be feasible."""
        predictor = context.predictor
        domain = context.domain
        U = np.vstack([context.rng.random((POINTS, domain.d)), hints])
        Z = domain.snapped(domain.from_unit(U)) if domain.grid is None else domain.grid
        for other in context.predictors[1:]:
            Z = Z[other.mean(Z) <= other.scale.to_process(0.0)] if len(Z) else Z
        runs = context.X[context.is_feasible]
        means, stds = predictor.moments(np.vstack([runs, Z]))
        ceiling = means[: len(runs)].min() - 3 * math.sqrt(predictor.floor)
        return minimum_quantiles(means, np.sqrt(stds**2 + predictor.floor), ceiling)

    def _given(self, context: Context, hints: Array) -> Formula:
        minima = self._minima(context, hints)[:, None]
        predictor = context.predictor

        def formula(mean: Array, std: Array) -> Array:
            variance = std**2 + predictor.floor
            heights = (mean - minima) / np.sqrt(variance)
            shares = variance / (variance + predictor.noise) if predictor.noise else None
            logs, by_height, by_share = log_information(heights, shares)
            weights = np.exp(logs - logs.max(axis=0))
            value = logs.max(axis=0) + np.log(weights.mean(axis=0))
            weights /= weights.sum(axis=0)
            by_std = by_share * 2 * predictor.noise / (variance + predictor.noise) ** 2
            by_std -= by_height * heights / variance
            by_mean = np.sum(weights * by_height, axis=0) / np.sqrt(variance)
            return np.array([value, by_mean, std * np.sum(weights * by_std, axis=0)])

        return formula
