"""Kernel derivatives, contracted with weights as they are made, so that none is stored."""

from fastkrig.core.jit import Array, inline, inner
from fastkrig.core.lanes import WIDTH, Lanes, if_less, keep_first, load, splat, store, total
from fastkrig.core.leaves import profile, radial_slopes, scaled_gap, tensor_slopes
from fastkrig.core.program import (
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    FORMER_HEADER,
    GAUSSIAN,
    OFFSET,
    POWER,
    SCALE,
    TENSOR_POWER,
    WEIGHT,
    Program,
)

# Scratch space has one row for each row of the program, and in it these groups of lanes. The
# first two are running sums that match the two columns of the program's values.
_PROFILE, _SQUARED, _BEFORE = 2 * WIDTH, 3 * WIDTH, 4 * WIDTH
SCRATCH_WIDTH = 5 * WIDTH


@inline
def _add(scratch: Array, row: int, column: int, amount: Lanes) -> None:
    store(scratch, (row, column * WIDTH), load(scratch, (row, column * WIDTH)) + amount)


@inner
def take_sum(scratch: Array, row: int, column: int) -> float:
    """Return one running sum and reset it."""
    result = total(load(scratch, (row, column * WIDTH)))
    store(scratch, (row, column * WIDTH), splat(0.0))
    return result


@inner
def contract_row(
    program: Program,
    x: Array,
    points: Array,
    start: int,
    count: int,
    weights: Array,
    by_input: bool,
    scratch: Array,
) -> None:
    """Add up weights[j] times the derivatives of k(x, point start + j), for j below `count`.

    The sums in `scratch` gain the derivatives by the logarithms of the program's values. With
    `by_input`, the sum at a scale's place gains the derivative by the scaled coordinate instead.
    `weights` must be readable in whole groups of lanes.
    """
    code, values = program
    for j in range(0, count, WIDTH):
        # A leaf's derivative is multiplied by the other leaves of its term. The way forth keeps
        # the product of those before it and the way back that of those after, so nothing divides.
        weight = keep_first(load(weights, j), count - j)
        before, header, last = weight, 0, 0
        while header < len(code):
            value, squared = profile(program, header, x, points, start + j)
            store(scratch, (header, _PROFILE), value)
            store(scratch, (header, _SQUARED), squared)
            store(scratch, (header, _BEFORE), before)
            before *= value * values[header, WEIGHT] + values[header, OFFSET]
            if code[header, ENDS_TERM]:
                before = weight
            last, header = header, header + 1 + code[header, COLUMN_COUNT]
        after, header = splat(1.0), last
        while header >= 0:
            if code[header, ENDS_TERM]:
                after = splat(1.0)
            family, first = code[header, FAMILY], header + 1
            stop = first + code[header, COLUMN_COUNT]
            value = load(scratch, (header, _PROFILE))
            others = load(scratch, (header, _BEFORE)) * after * values[header, WEIGHT]
            share = others * value
            _add(scratch, header, WEIGHT, share)
            if family >= GAUSSIAN and first < stop:
                squared = load(scratch, (header, _SQUARED))
                slope, by_power = radial_slopes(family, values[first, POWER], value, squared)
                _add(scratch, first, POWER, others * by_power)
                share = others * slope
            for row in range(first, stop):
                # Where the leaf vanishes the gap may be too large to square.
                gap = if_less(0.0, value, scaled_gap(program, row, x, points, start + j), 0.0)
                slope = gap
                if family < GAUSSIAN:
                    slope, by_power = tensor_slopes(family, values[row, POWER], gap)
                    if family == TENSOR_POWER:
                        _add(scratch, row, POWER, share * by_power)
                _add(scratch, row, SCALE, share * (slope if by_input else slope * gap))
            after *= value * values[header, WEIGHT] + values[header, OFFSET]
            header = code[header, FORMER_HEADER]
