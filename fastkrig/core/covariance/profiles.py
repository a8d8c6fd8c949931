"""The formulas of the kernel families, for one point against a strip of others.

Point sets are stored by coordinate, as (d, n) arrays with room for sixteen more points. They stay
in the user's units: differences come before any scaling, so a large offset costs no digits.
"""

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.distances import scaled_gap, squared_gap
from fastkrig.core.covariance.program import (
    COLUMN_COUNT,
    FAMILY,
    GAUSSIAN,
    POWER,
    RADIAL_EXPONENTIAL,
    RADIAL_MATERN32,
    RADIAL_MATERN52,
    RADIAL_POWER,
    SPHERICAL,
    TENSOR_EXPONENTIAL,
    TENSOR_MATERN32,
    TENSOR_MATERN52,
    TENSOR_POWER,
    Program,
)
from fastkrig.core.covariance.special_profiles import rare_parts
from fastkrig.core.simd.elementary import LARGEST_EXPONENT, exp_minus, from_log, log
from fastkrig.core.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    at_most,
    if_less,
    load,
    splat,
    sqrt,
    store,
)

# Products of smaller correlations would be subnormal, which slows BLAS down.
NEGLIGIBLE = 1e-100
THIRD = 1 / 3
# A leaf is evaluated for this many points at a time, in short loops that each fill the pipeline.
STRIP = 256
LEAF_ROWS = 5


@inline
def radial_parts(family: int, half_power: float, squared: Lanes) -> tuple[Lanes, Lanes]:
    if family == GAUSSIAN:
        return splat(1.0), squared
    if family == RADIAL_POWER:
        return splat(1.0), from_log(log(squared), half_power)
    u = sqrt(squared)
    if family == RADIAL_MATERN52:
        return u + squared * THIRD + 1.0, u
    if family == RADIAL_MATERN32:
        return u + 1.0, u
    if family == RADIAL_EXPONENTIAL:
        return splat(1.0), u
    u = at_most(u, 1.0)
    return (1.0 - u) * (1.0 - u) * (1.0 + 0.5 * u), splat(0.0)


@inner
def leaf_parts(
    program: Program, header: int, x: Array, points: Array, start: int, count: int, out: Array
) -> None:
    """Write the parts of a leaf's correlations with up to `STRIP` points from `start` on.

    Every family is a polynomial, `out[0]`, times exp(-`out[2]`). For a radial leaf, `out[1]` gets
    the squared scaled distances. A rare leaf needs all `LEAF_ROWS` rows.
    """
    family = program.code[header, FAMILY]
    first = header + 1
    stop = header + 1 + program.code[header, COLUMN_COUNT]
    if family == TENSOR_MATERN52:
        for j in range(0, count, WIDTH):
            polynomial, exponent = splat(1.0), splat(0.0)
            for row in range(first, stop):
                u = absolute(scaled_gap(program, row, x, points, start + j))
                exponent += u
                polynomial += polynomial * (u * (u * THIRD + 1.0))
            store(out, (0, j), polynomial)
            store(out, (2, j), exponent)
    elif family < TENSOR_POWER:
        linear = 1.0 if family == TENSOR_MATERN32 else 0.0
        for j in range(0, count, WIDTH):
            polynomial, exponent = splat(1.0), splat(0.0)
            for row in range(first, stop):
                u = absolute(scaled_gap(program, row, x, points, start + j))
                exponent += u
                polynomial *= u * linear + 1.0
            store(out, (0, j), polynomial)
            store(out, (2, j), exponent)
    elif family == TENSOR_POWER:
        for j in range(0, count, WIDTH):
            store(out, (0, j), splat(1.0))
            store(out, (2, j), splat(0.0))
        for row in range(first, stop):
            for j in range(0, count, WIDTH):
                u = absolute(scaled_gap(program, row, x, points, start + j))
                store(out, (1, j), log(u))
            for j in range(0, count, WIDTH):
                raised = from_log(load(out, (1, j)), program.values[row, POWER])
                store(out, (2, j), load(out, (2, j)) + raised)
    elif family > SPHERICAL:
        rare_parts(program, (header, x, points, start, count, out))
    else:
        for j in range(0, count, WIDTH):
            store(out, (1, j), squared_gap(program, first, stop, x, points, start + j))
        half_power = 0.5 * program.values[first, POWER] if first < stop else 1.0
        for j in range(0, count, WIDTH):
            polynomial, exponent = radial_parts(family, half_power, load(out, (1, j)))
            store(out, (0, j), polynomial)
            store(out, (2, j), exponent)


@inline
def from_parts(polynomial: Lanes, exponent: Lanes) -> Lanes:
    # The polynomial overflows only where the exponent is out of range.
    value = if_less(exponent, LARGEST_EXPONENT, polynomial * exp_minus(exponent), 0.0)
    return if_less(absolute(value), NEGLIGIBLE, 0.0, value)


@inline
def profile(parts: Array, j: int) -> Lanes:
    """Return a leaf's correlations from what `leaf_parts` wrote."""
    return from_parts(load(parts, (0, j)), load(parts, (2, j)))


@inline
def radial_slopes(
    family: int, exponent: float, value: Lanes, squared: Lanes
) -> tuple[Lanes, Lanes]:
    """Return a radial profile's derivatives by half the squared distance and by log power.

    A profile with a cusp gets the slope zero at distance zero.
    """
    squared = at_most(squared, 1e200)
    by_power = splat(0.0)
    if family == GAUSSIAN:
        return value * -2.0, by_power
    u = sqrt(squared)
    if family == RADIAL_MATERN52:
        slope = value * (u + 1.0) / (-3.0 - 3.0 * u - squared)
    elif family == RADIAL_MATERN32:
        slope = value / (-1.0 - u)
    elif family == RADIAL_EXPONENTIAL:
        slope = value * -1.0 / u
    elif family == SPHERICAL:
        slope = (at_most(squared, 1.0) - 1.0) * 1.5 / u
    else:
        logarithm = log(squared)
        raised = from_log(logarithm, 0.5 * exponent)
        slope = value * raised * -exponent / squared
        by_power = value * raised * logarithm * (-0.5 * exponent)
    return if_less(1e-290, squared, slope, 0.0), by_power


@inline
def tensor_slopes(family: int, exponent: float, gap: Lanes) -> tuple[Lanes, Lanes]:
    """Return the derivatives of one input's log profile by its scaled gap and by log power."""
    u = absolute(gap)
    by_power = splat(0.0)
    if family == TENSOR_MATERN52:
        return gap * (u + 1.0) / (-3.0 - u * (u + 3.0)), by_power
    if family == TENSOR_MATERN32:
        return gap / (-1.0 - u), by_power
    if family == TENSOR_EXPONENTIAL:
        slope = if_less(gap, 0.0, 1.0, -1.0)
    else:
        logarithm = log(u)
        raised = from_log(logarithm, exponent)
        slope = raised * -exponent / gap
        by_power = raised * logarithm * -exponent
    return if_less(1e-290, u, slope, 0.0), by_power
