"""From a process on a transformed scale z back to the user's output y.

A transform is four numbers. With a `POWER` of zero, y = scale·exp(z). Otherwise
y = scale·(base + slope·z)^(1/power), or zero where the bracket is negative.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, inner, jit

POWER, SCALE, BASE, SLOPE = range(4)
# Gauss-Hermite quadrature for a standard normal variable.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
# Results are capped at about 1e130 times the scale, so that their squares stay finite.
LARGEST_EXPONENT = 300.0


@inner
def inverse(transform: Array, z: float) -> float:
    """Return y. Of the process's mean, this is the median."""
    if transform[POWER] != 0:
        bracket = transform[BASE] + transform[SLOPE] * z
        if bracket <= 0:
            return 0.0
        z = math.log(bracket) / transform[POWER]
    return transform[SCALE] * math.exp(LARGEST_EXPONENT if z > LARGEST_EXPONENT else z)


@inner
def inverse_slope(transform: Array, z: float) -> float:
    """Return dy/dz."""
    y = inverse(transform, z)
    if transform[POWER] == 0 or y == 0:
        return y
    return y * transform[SLOPE] / (transform[POWER] * (transform[BASE] + transform[SLOPE] * z))


@inner
def deviation(transform: Array, mean: float, std: float) -> float:
    """Return the standard deviation of y for a normal z."""
    if transform[POWER] == 0:
        variance = min(std * std, LARGEST_EXPONENT)
        return inverse(transform, mean + variance / 2) * math.sqrt(math.expm1(variance))
    median = inverse(transform, mean)
    first = 0.0
    second = 0.0
    # The differences below would lose so small a deviation to rounding.
    linear = inverse_slope(transform, mean) * std
    if linear < 1e-6 * median:
        return linear
    for k in range(len(NODES)):
        change = inverse(transform, mean + std * NODES[k]) - median
        first += WEIGHTS[k] * change
        second += WEIGHTS[k] * change * change
    return math.sqrt(max(second - first * first, 0.0))


@jit
def fill_inverses(transform: Array, z: Array, slopes: bool, out: Array) -> None:
    for i in range(len(z)):
        out[i] = inverse_slope(transform, z[i]) if slopes else inverse(transform, z[i])


@jit
def fill_deviations(transform: Array, means: Array, stds: Array, out: Array) -> None:
    for i in range(len(means)):
        out[i] = deviation(transform, means[i], stds[i])
