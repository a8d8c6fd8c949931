"""The formulas of the kernel families, for one point against sixteen.

Point sets are stored by coordinate, as (d, n) arrays with room for sixteen more points. They stay
in the user's units: differences come before any scaling, so a large offset costs no digits.
"""

from fastkrig.core.elementary import LARGEST_EXPONENT, exp_minus, power
from fastkrig.core.jit import Array, inline
from fastkrig.core.lanes import Lanes, absolute, at_most, if_less, load, splat, sqrt
from fastkrig.core.program import (
    COLUMN,
    COLUMN_COUNT,
    FAMILY,
    GAUSSIAN,
    POWER,
    RADIAL_EXPONENTIAL,
    RADIAL_MATERN32,
    RADIAL_MATERN52,
    SCALE,
    SPHERICAL,
    TENSOR_EXPONENTIAL,
    TENSOR_MATERN32,
    TENSOR_MATERN52,
    Program,
)

# Products of smaller correlations would be subnormal, which slows BLAS down.
NEGLIGIBLE = 1e-100
THIRD = 1 / 3


@inline
def scaled_gap(program: Program, row: int, x: Array, points: Array, j: int) -> Lanes:
    """Return scale·(x - point) in the input of a column row, for the points from j on."""
    column = program.code[row, COLUMN]
    return (x[column] - load(points, (column, j))) * program.values[row, SCALE]


@inline
def profile(program: Program, header: int, x: Array, points: Array, j: int) -> tuple[Lanes, Lanes]:
    """Return a leaf's correlation, and for a radial leaf its squared scaled distance."""
    family = program.code[header, FAMILY]
    first, stop = header + 1, header + 1 + program.code[header, COLUMN_COUNT]
    # Every family is a polynomial times one exponential.
    polynomial, exponent, squared = splat(1.0), splat(0.0), splat(0.0)
    if family == TENSOR_MATERN52:
        for row in range(first, stop):
            u = absolute(scaled_gap(program, row, x, points, j))
            exponent += u
            polynomial += polynomial * (u * (u * THIRD + 1.0))
    elif family == TENSOR_MATERN32:
        for row in range(first, stop):
            u = absolute(scaled_gap(program, row, x, points, j))
            exponent += u
            polynomial += polynomial * u
    elif family == TENSOR_EXPONENTIAL:
        for row in range(first, stop):
            exponent += absolute(scaled_gap(program, row, x, points, j))
    elif family < GAUSSIAN:
        for row in range(first, stop):
            u = absolute(scaled_gap(program, row, x, points, j))
            exponent += power(u, program.values[row, POWER])[0]
    else:
        for row in range(first, stop):
            u = scaled_gap(program, row, x, points, j)
            squared += u * u
        if family == GAUSSIAN:
            exponent = squared
        elif family == RADIAL_MATERN52:
            exponent = sqrt(squared)
            polynomial += exponent + squared * THIRD
        elif family == RADIAL_MATERN32:
            exponent = sqrt(squared)
            polynomial += exponent
        elif family == RADIAL_EXPONENTIAL:
            exponent = sqrt(squared)
        elif family == SPHERICAL:
            u = sqrt(at_most(squared, 1.0))
            polynomial = (1.0 - u) * (1.0 - u) * (1.0 + 0.5 * u)
        elif first < stop:
            exponent = power(squared, 0.5 * program.values[first, POWER])[0]
    # The polynomial overflows only where the exponent is out of range.
    value = if_less(exponent, LARGEST_EXPONENT, polynomial * exp_minus(exponent), 0.0)
    return if_less(value, NEGLIGIBLE, 0.0, value), squared


@inline
def radial_slopes(family: int, exponent: float, value: Lanes, squared: Lanes) -> tuple[Lanes, Lanes]:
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
        raised, logarithm = power(squared, 0.5 * exponent)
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
        raised, logarithm = power(u, exponent)
        slope = raised * -exponent / gap
        by_power = raised * logarithm * -exponent
    return if_less(1e-290, u, slope, 0.0), by_power
