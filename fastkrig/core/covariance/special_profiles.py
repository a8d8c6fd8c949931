"""The formulas of the rare families, which are compiled only for programs that have one."""

import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from fastkrig.core.compiler.jit import FLAGS, Array, inline, inner
from fastkrig.core.covariance.distances import squared_gap
from fastkrig.core.covariance.program import (
    BROWNIAN,
    COLUMN,
    COLUMN_COUNT,
    COSINE,
    FAMILY,
    LINEAR,
    MATERN,
    PERIODIC,
    POWER,
    RATIONAL,
    SINC,
    Program,
)
from fastkrig.core.simd.elementary import cos_pi, exp_minus, log, sin_pi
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

# The rows that `rare_parts` writes. The last two are derivatives of the value, by half the squared
# distance and by the log power.
VALUE, SQUARED, EXPONENT, SLOPE, BY_POWER = range(5)
# A node of the Matérn mixture counts until its weight falls to exp(-this).
FAINTEST, MOST_NODES = 38.0, 16_000


def if_rare(function: Callable[..., None]) -> Any:
    """Compile a function of a program, and make calls to it vanish if that has no rare family."""
    compiled = inner(function)

    def call(program: Program, arguments: tuple[Any, ...]) -> None:
        raise NotImplementedError("this exists in jitted code only")

    @overload(call, jit_options=FLAGS, strict=False)
    def choose(program: Any, arguments: Any) -> Any:
        if program.types[0].dtype == types.int32:
            return lambda program, arguments: compiled(program, *arguments)
        return lambda program, arguments: None

    return call


@inner
def matern_nodes(nu: float) -> tuple[float, int, int]:
    """Return the step and the range of k for the nodes t = k·step of the Matérn profile.

    It is the mean of exp(-u²·exp(-t) / 2) under the density exp(ν·(t - expm1(t))), so the
    trapezoid rule converges geometrically, and gives a valid covariance whatever its error.
    """
    step, low, high = 1 / math.sqrt(16 + 2.2 * nu), 0, 0
    while nu * (math.expm1(low * step) - low * step) < FAINTEST and low > -MOST_NODES:
        low -= 1
    while nu * (math.expm1(high * step) - high * step) < FAINTEST and high < MOST_NODES:
        high += 1
    return step, low, high + 1


@inner
def _matern(nu: float, count: int, out: Array) -> None:
    step, low, high = matern_nodes(nu)
    mass, mean_log, least = 0.0, 0.0, math.inf
    for k in range(low, high):
        log_weight = nu * (k * step - math.expm1(k * step))
        mass += math.exp(log_weight)
        mean_log += math.exp(log_weight) * log_weight
    for j in range(count):
        least = min(least, out[SQUARED, j] if out[SQUARED, j] > 0 else math.inf)
    for j in range(0, count, WIDTH):
        for row in VALUE, SLOPE, BY_POWER:
            store(out, (row, j), splat(0.0))
    for k in range(high - 1, low - 1, -1):
        log_weight = nu * (k * step - math.expm1(k * step))
        rate = math.exp(-k * step)
        if not least * rate < 1400 or (k < 0 and least * rate > 2.5 * FAINTEST):
            break
        weight = math.exp(log_weight) / mass
        for j in range(0, count, WIDTH):
            term = exp_minus(at_most(load(out, (SQUARED, j)) * (rate / 2), 400.0)) * weight
            store(out, (VALUE, j), load(out, (VALUE, j)) + term)
            store(out, (SLOPE, j), load(out, (SLOPE, j)) - term * rate)
            by_power = term * (log_weight - mean_log / mass)
            store(out, (BY_POWER, j), load(out, (BY_POWER, j)) + by_power)
    for j in range(0, count, WIDTH):
        for row, at_zero in (VALUE, 1.0), (SLOPE, 0.0), (BY_POWER, 0.0):
            store(
                out, (row, j), if_less(0.0, load(out, (SQUARED, j)), load(out, (row, j)), at_zero)
            )


@inline
def _profile(family: int, power: float, squared: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the value, the slope and the derivative by the log power."""
    zero = splat(0.0)
    if family == RATIONAL:
        excess = squared * (0.5 / power)
        base = excess + 1.0
        logarithm = log(base) + (excess - (base - 1.0)) / base
        value = exp_minus(at_most(logarithm * power, 400.0))
        return value, zero - value / base, value * power * (excess / base - logarithm)
    u = sqrt(squared)
    if family == COSINE:
        slope = sin_pi(u * 2.0) * (-2 * math.pi) / u
        return cos_pi(u * 2.0), if_less(0.0, u, slope, 0.0), zero
    if family == SINC:
        value = if_less(1e-9, u, sin_pi(u) / (u * math.pi), 1.0)
        series = (squared * (math.pi**2 / 10) - 1.0) * (math.pi**2 / 3)
        return value, if_less(1e-3, u, (cos_pi(u) - value) / squared, series), zero
    if family == PERIODIC:
        sine = sin_pi(u) / power
        value = exp_minus(at_most(sine * sine * 2.0, 400.0))
        slope = value * sine * cos_pi(u) * (-4 * math.pi / power) / u
        return value, if_less(0.0, u, slope, 0.0), value * sine * sine * 4.0
    return if_less(0.0, squared, 0.0, 1.0), zero, zero


@if_rare
def rare_parts(
    program: Program, header: int, x: Array, points: Array, start: int, count: int, out: Array
) -> None:
    """Write a rare leaf's rows, as `leaf_parts` does."""
    family = program.code[header, FAMILY]
    first = header + 1
    stop = header + 1 + program.code[header, COLUMN_COUNT]
    power = program.values[first, POWER]
    for j in range(0, count, WIDTH):
        squared = at_most(squared_gap(program, first, stop, x, points, start + j), 1e200)
        value, slope, by_power = splat(0.0), splat(1.0), splat(0.0)
        if family >= LINEAR:
            for row in range(first, stop):
                column = program.code[row, COLUMN]
                own, theirs = x[column], load(points, (column, start + j))
                if family == BROWNIAN:
                    reach = theirs * math.copysign(1.0, own)
                    value = if_less(0.0, reach, at_most(reach, abs(own)), 0.0)
                else:
                    value += theirs * own
        elif family != MATERN:
            value, slope, by_power = _profile(family, power, squared)
        store(out, (VALUE, j), value)
        store(out, (SQUARED, j), squared)
        store(out, (EXPONENT, j), splat(0.0))
        store(out, (SLOPE, j), slope)
        store(out, (BY_POWER, j), by_power)
    if family == MATERN:
        _matern(power, count, out)


@if_rare
def add_input_slopes(
    program: Program,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    shares: Array,
    sums: Array,
) -> None:
    """Add the shares times a linear or Brownian leaf's slopes in x to its rows' first lanes."""
    for row in range(header + 1, header + 1 + program.code[header, COLUMN_COUNT]):
        column = program.code[row, COLUMN]
        own = x[column]
        for j in range(0, count, WIDTH):
            slope = theirs = load(points, (column, start + j))
            if program.code[header, FAMILY] == BROWNIAN:
                side = if_less(0.0, absolute(theirs - own), if_less(own, theirs, 0.5, -0.5), 0.0)
                slope = side + (0.5 if own > 0 else -0.5 if own < 0 else 0.0)
            store(sums, (row, 0), load(sums, (row, 0)) + load(shares, j) * slope)
