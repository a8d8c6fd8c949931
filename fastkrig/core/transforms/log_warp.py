"""A smooth, increasing map of one input: a logarithm of any curvature.

A warp is five numbers. With t = 1 + rate·(x - origin), it is offset + factor·log(t)/rate, which is
linear at a `RATE` of zero. Below t = floor it goes on as its own reflection in that point, so it
has no pole. A floor of zero makes it a plain logarithm, which is NaN outside its domain.
"""

import math

from fastkrig.core.compiler.jit import Array, inner, jit

ORIGIN, RATE, FACTOR, OFFSET, FLOOR = range(5)


@inner
def warp(numbers: Array, x: float) -> tuple[float, float]:
    """Return the warped input and its derivative."""
    rate = numbers[RATE]
    floor = numbers[FLOOR]
    step = x - numbers[ORIGIN]
    t = 1.0 + rate * step
    if rate == 0:
        value = step
    elif floor == 0:
        t = x / numbers[ORIGIN]
        value = math.log(t) / rate if t > 0 else math.nan
    elif t >= floor:
        value = math.log1p(rate * step) / rate
    else:
        t = 2 * floor - t
        value = math.log(floor * floor / t) / rate
    return numbers[OFFSET] + numbers[FACTOR] * value, numbers[FACTOR] / t


@jit
def fill_warped(warps: Array, X: Array, slopes: bool, out: Array) -> None:
    """Write the points with a warp for each column, or the derivatives."""
    for i in range(len(X)):
        for column in range(len(warps)):
            value, slope = warp(warps[column], X[i, column])
            out[i, column] = slope if slopes else value
