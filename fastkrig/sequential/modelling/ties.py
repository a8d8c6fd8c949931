"""Results that take certain values only, such as counts, and so can tie with a threshold.

A continuous model puts half of such a tie on each side. The event is the same for any level up to
the next possible value, so a study takes the level halfway there.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array

# Values that differ by less than this share of their range are equal, but for rounding.
ROUNDING = 1e-9
# The least gap between the values so far may be up to so many steps.
MOST_STEPS = 10


def common_step(values: Array) -> float:
    """Return the step of which all the values' differences are multiples, or else zero."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > ROUNDING * gaps.sum()]
    if gaps.size:
        for step in gaps.min() / np.arange(1, MOST_STEPS + 1):
            if np.allclose(gaps / step, np.rint(gaps / step), rtol=0, atol=1e-6):
                return float(step)
    return 0.0


def is_tie(y: Array, threshold: float) -> Mask:
    return np.abs(y - threshold) <= ROUNDING * np.nanmedian(np.abs(y - threshold))


def separating_level(X: Array, y: Array, threshold: float, is_discrete: Mask) -> float:
    """Return a level for the same event as the threshold, with which no exact result ties."""
    X = X[~np.isnan(y)]
    y = y[~np.isnan(y)]
    # On a regular grid, a continuous function takes regular values too.
    if any(common_step(column) for column in X.T[~is_discrete]):
        return threshold
    if step := common_step(y):
        lowest = float(y.min())
        return lowest + step * (math.floor((threshold - lowest) / step + 1e-6) + 0.5)
    ties = is_tie(y, threshold)
    above = y[(y > threshold) & ~ties]
    if is_discrete.any() and ties.any() and above.size:
        return (threshold + float(above.min())) / 2
    return threshold
