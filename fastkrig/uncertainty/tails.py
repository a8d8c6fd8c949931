"""Quantiles and exceedance probabilities of a sample, with bounds for a surrogate's error."""

from typing import NamedTuple

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.sensitivity import intervals

# Left-out errors are no guide beyond the runs. So the outer side of the band doubles where no run
# is further out, and gains half if this many are.
RUNS_THAT_REACH = 4
# The runs nearest to a value, whose left-out errors judge the band there.
NEAR_SHARE = 1 / 16
FEWEST_NEAR = 4
# A band that reaches further than this many of the output's standard deviations is not trusted.
# The limit is halved for a model whose left-out Q² is rough.
WIDEST = 3.0
ROUGH = 0.85


class Band(NamedTuple):
    """One output at the sample's points, with a surrogate's bounds and its left-out runs.

    `errors` are the runs' over their calibrated standard deviations, and `q2` is their score.
    """

    values: Array
    low: Array
    high: Array
    runs: Array
    errors: Array
    q2: float

    def widen(self, value: float) -> tuple[Array, Array]:
        """Return bounds that allow for how little the runs may know of outputs near a value."""
        is_upper = np.mean(self.values > value) <= 0.5
        beyond = np.sum(self.runs > value if is_upper else self.runs < value)
        count = max(FEWEST_NEAR, int(NEAR_SHARE * len(self.runs)))
        near = self.errors[np.argsort(np.abs(self.runs - value))[:count]]
        inner = max(np.sqrt(np.mean(near**2)), 1.0) if len(near) else 1.0
        outer = inner + RUNS_THAT_REACH / (RUNS_THAT_REACH + beyond)
        below, above = (inner, outer) if is_upper else (outer, inner)
        values = self.values
        return values + below * (self.low - values), values + above * (self.high - values)

    def move_tails(self) -> Array:
        """Return how the mean and the spread change if all the lower, or all the upper, tail errs.

        A model tends to flatten a whole tail at once, which its draws do not show.
        """
        values = self.values
        lowest, highest = np.quantile(values, [NEAR_SHARE, 1 - NEAR_SHARE])
        low = np.where(values < lowest, self.widen(lowest)[0], values)
        high = np.where(values > highest, self.widen(highest)[1], values)
        changes = [[moved.mean(), moved.std()] for moved in (low, high)]
        return np.subtract(changes, [values.mean(), values.std()])


class Tail(NamedTuple):
    """A quantile or a probability of one output: `figures` are its estimate and its two bounds.

    `rarity` is the share of the points in the tail. `is_unsure` tells that the surrogate's error
    is too large there to be trusted. `doubts` tell where a run would help.
    """

    figures: tuple[float, float, float]
    rarity: float
    is_unsure: bool
    doubts: Array


def measure_tail(
    band: Band, confidence: float, level: float | None = None, threshold: float = 0.0
) -> Tail:
    """Return the quantile at a level, or else the probability of exceeding a threshold.

    If the response lies within the band, each lies between those of the band's edges.
    """
    values = band.values
    value = threshold if level is None else float(np.quantile(values, level))
    shares = np.mean((values > value).reshape(-1, intervals.REPLICATES), axis=0)
    probability = float(shares.mean())
    bounds = intervals.interval(shares.mean(), intervals.without_each(shares), confidence)
    # With few points in the tail, the scramblings can all agree by chance.
    sampling = np.hypot(bounds[1] - probability, -np.log(1 - confidence) / len(values))
    low, high = band.widen(value)
    if level is None:
        level = 1 - probability
        least = max(np.mean(low > value) - sampling, 0.0)
        figures = probability, least, min(np.mean(high > value) + sampling, 1.0)
    else:
        least = np.quantile(low, max(level - sampling, 0.0))
        figures = value, least, np.quantile(high, min(level + sampling, 1.0))
    spread = values.std() or 1.0
    reach = np.diff(np.quantile([low, values, high], level, axis=1)).max() / spread
    is_unsure = reach > (WIDEST / 2 if band.q2 < ROUGH else WIDEST)
    distances = np.abs(values - value) / (high - low + 1e-3 * spread)
    doubts = (high - low) / (1 + (4 * distances) ** 4)
    return Tail(figures, min(level, 1 - level), is_unsure, doubts / (doubts.sum() or 1.0))
