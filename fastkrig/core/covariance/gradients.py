"""Kernel derivatives, contracted with weights as they are made, so that none is stored."""

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import ROWS_A_TASK
from fastkrig.core.covariance.distances import scaled_gap
from fastkrig.core.covariance.profiles import (
    LEAF_ROWS,
    STRIP,
    leaf_parts,
    profile,
    radial_slopes,
    tensor_slopes,
)
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    FORMER_HEADER,
    GAUSSIAN,
    LINEAR,
    OFFSET,
    POWER,
    SCALE,
    SPHERICAL,
    TENSOR_MATERN52,
    WEIGHT,
    Program,
)
from fastkrig.core.covariance.special_profiles import BY_POWER, SLOPE, add_input_slopes
from fastkrig.core.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    at_most,
    if_less,
    keep_first,
    load,
    on_stack,
    splat,
    store,
    total,
)

# Scratch space has one row for each row of the program. It starts with two groups of lanes, which
# are running sums that match the two columns of the program's values. Four strips follow.
# A rare leaf keeps its slope in place of its squared distance.
_PROFILE, _SQUARED, _BEFORE, _BY_POWER = (2 * WIDTH + strip * STRIP for strip in range(4))
SCRATCH_WIDTH = 2 * WIDTH + 4 * STRIP + 8
FAR = 1e60


@inline
def _add(scratch: Array, row: int, column: int, amount: Lanes) -> None:
    store(scratch, (row, column * WIDTH), load(scratch, (row, column * WIDTH)) + amount)


@inner
def take_sum(scratch: Array, row: int, column: int) -> float:
    """Return one running sum and reset it."""
    result = total(load(scratch, (row, column * WIDTH)))
    store(scratch, (row, column * WIDTH), splat(0.0))
    return result


@inline
def _contract_columns(
    program: Program,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    shares: Array,
    by_input: bool,
    scratch: Array,
) -> None:
    """Add up the shares times each column's factor in a leaf's derivatives."""
    family = program.code[header, FAMILY]
    for row in range(header + 1, header + 1 + program.code[header, COLUMN_COUNT]):
        power = program.values[row, POWER]
        by_scale = splat(0.0)
        by_power = splat(0.0)
        # The default family has a loop of its own. Where a share vanishes, the gap may be too
        # large to square, so it is clipped.
        if family == TENSOR_MATERN52 and not by_input:
            for j in range(0, count, WIDTH):
                u = at_most(absolute(scaled_gap(program, row, x, points, start + j)), FAR)
                by_scale += load(shares, j) * u * tensor_slopes(TENSOR_MATERN52, power, u)[0]
        else:
            for j in range(0, count, WIDTH):
                gap = scaled_gap(program, row, x, points, start + j)
                slope = gap = if_less(absolute(gap), FAR, gap, 0.0)
                if family < GAUSSIAN:
                    slope, of_power = tensor_slopes(family, power, gap)
                    by_power += load(shares, j) * of_power
                by_scale += load(shares, j) * (slope if by_input else slope * gap)
        _add(scratch, row, SCALE, by_scale)
        _add(scratch, row, POWER, by_power)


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
    leaf, running = on_stack(LEAF_ROWS, STRIP), on_stack(1, STRIP)[0]
    for left in range(0, count, STRIP):
        size = min(STRIP, count - left)
        # A leaf's derivative is multiplied by the other leaves of its term. The way forth keeps
        # the product of those before it and the way back that of those after, so nothing divides.
        header, last, starts_term = 0, 0, True
        while header < len(code):
            leaf_parts(program, header, x, points, start + left, size, leaf)
            weight, offset = values[header, WEIGHT], values[header, OFFSET]
            for j in range(0, size, WIDTH):
                value, before = profile(leaf, j), load(running, j)
                if starts_term:
                    before = keep_first(load(weights, left + j), size - j)
                store(scratch, (header, _PROFILE + j), value)
                store(scratch, (header, _SQUARED + j), load(leaf, (1, j)))
                store(scratch, (header, _BEFORE + j), before)
                store(running, j, before * (value * weight + offset))
            for j in range(0, size if code[header, FAMILY] > SPHERICAL else 0, WIDTH):
                store(scratch, (header, _SQUARED + j), load(leaf, (SLOPE, j)))
                store(scratch, (header, _BY_POWER + j), load(leaf, (BY_POWER, j)))
            starts_term = code[header, ENDS_TERM] != 0
            last = header
            header = header + 1 + code[header, COLUMN_COUNT]
        header = last
        while header >= 0:
            family, first = code[header, FAMILY], header + 1
            stop = first + code[header, COLUMN_COUNT]
            weight, offset = values[header, WEIGHT], values[header, OFFSET]
            for j in range(0, size, WIDTH):
                after = splat(1.0) if code[header, ENDS_TERM] else load(running, j)
                value = load(scratch, (header, _PROFILE + j))
                others = load(scratch, (header, _BEFORE + j)) * after * weight
                share = others * value
                _add(scratch, header, WEIGHT, share)
                if family >= GAUSSIAN and first < stop:
                    squared = load(scratch, (header, _SQUARED + j))
                    slope = squared
                    by_power = load(scratch, (header, _BY_POWER + j))
                    if family <= SPHERICAL:
                        slope, by_power = radial_slopes(
                            family, values[first, POWER], value, squared
                        )
                    _add(scratch, first, POWER, others * by_power)
                    share = others * slope
                store(leaf, (0, j), share)
                store(running, j, after * (value * weight + offset))
            strip = x, points, start + left, size
            if family < LINEAR:
                _contract_columns(program, header, *strip, leaf[0], by_input, scratch)
            elif by_input:
                add_input_slopes(program, (header, *strip, leaf[0], scratch))
            header = code[header, FORMER_HEADER]


@inner
def add_input_gradient(
    program: Program, x: Array, points: Array, n: int, weights: Array, out: Array, scratch: Array
) -> None:
    """Add the gradient of k(x, points)·weights by x to `out`."""
    contract_row(program, x, points, 0, n, weights, True, scratch)
    (code, values), header = program, 0
    while header < len(code):
        stop = header + 1 + code[header, COLUMN_COUNT]
        for row in range(header + 1, stop):
            out[code[row, COLUMN]] += take_sum(scratch, row, SCALE) * values[row, SCALE]
        header = stop


@jit
def apply_derivatives(
    tickets: Indices,
    program: Program,
    X: Array,
    points: Array,
    weights: Array,
    out: Array,
    scratch: Array,
) -> None:
    """Write ∂K·weights, for the derivative by each of the program's log values, as rows of `out`.

    `weights` has one row for all points or one for each. A task is `ROWS_A_TASK` points, and
    `scratch` is as for `contract_row`.
    """
    for task in tasks(tickets):
        for i in range(task * ROWS_A_TASK, min((task + 1) * ROWS_A_TASK, len(X))):
            own = weights[min(i, len(weights) - 1)]
            contract_row(program, X[i], points, 0, len(X), own, False, scratch)
            for value in range(len(out)):
                out[value, i] = take_sum(scratch, value // 2, value % 2)
