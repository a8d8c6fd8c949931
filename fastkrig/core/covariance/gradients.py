"""Kernel derivatives, contracted with weights as they are made, so that none is stored."""

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import ROWS_A_TASK
from fastkrig.core.covariance.leaves import (
    BY_INPUT,
    PROFILE,
    STORED,
    STRIP,
    WORK_SIZE,
    add_to_sum,
    first_shape,
    leaf_derivatives,
    leaf_parts,
    leaf_values,
)
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    FORMER_HEADER,
    OFFSET,
    SCALE,
    WEIGHT,
    Program,
)
from fastkrig.core.simd.lanes import WIDTH, keep_first, load, on_stack, splat, store, total

# Scratch space has one row for each row of the program. It starts with two groups of lanes, which
# are running sums that match the two columns of the program's values. A header's row goes on with
# the leaf's work, and the product of the leaves before it.
_WORK = 2 * WIDTH
_BEFORE = 2 * WIDTH + WORK_SIZE
SCRATCH_WIDTH = _BEFORE + STRIP + 8


@inner
def take_sum(scratch: Array, row: int, column: int) -> float:
    """Return one running sum and reset it."""
    result = total(load(scratch, (row, column * WIDTH)))
    store(scratch, (row, column * WIDTH), splat(0.0))
    return result


@inline
def _starts_term(code: Indices, header: int) -> bool:
    return header == 0 or code[code[header, FORMER_HEADER], ENDS_TERM] != 0


@inner
def _differentiate(
    program: Program,
    x: Array,
    points: Array,
    start: int,
    count: int,
    weights: Array,
    mode: int,
    scratch: Array,
    out: Array,
) -> None:
    """Apply `leaf_derivatives` to every leaf, for a strip of weights, or of ones if it is empty.

    A leaf's derivative is multiplied by the other leaves of its term. The forward pass keeps the
    product of those before it, and the backward pass that of those after it, so nothing divides.
    """
    code, values = program
    running = on_stack(1, STRIP)[0]
    leaf = on_stack(1, STRIP)[0]
    header = 0
    last = 0
    starts_term = True
    while header < len(code):
        family = code[header, FAMILY]
        work = scratch[header][_WORK:]
        leaf_parts(family, (code, values, header, x, points, start, count, work))
        numbers = values[header, WEIGHT], values[header, OFFSET], first_shape(values, header)
        leaf_values(family, (*numbers, count, True, work, leaf))
        last = header
        header = header + 1 + code[header, COLUMN_COUNT]
        for j in range(0, 0 if code[last, ENDS_TERM] else count, WIDTH):
            before = load(leaf, j)
            if not starts_term:
                before *= load(scratch, (last, _BEFORE + j))
            store(scratch, (header, _BEFORE + j), before)
        starts_term = code[last, ENDS_TERM] != 0
    header = last
    while header >= 0:
        work = scratch[header][_WORK:]
        by_weight = splat(0.0)
        weight = values[header, WEIGHT]
        offset = values[header, OFFSET]
        ends_term = code[header, ENDS_TERM] != 0
        starts_term = _starts_term(code, header)
        for j in range(0, count, WIDTH):
            after = load(running, j)
            value = load(work, PROFILE + j)
            if ends_term:
                after = keep_first(load(weights, j), count - j) if len(weights) else splat(1.0)
            share = after * weight
            if not starts_term:
                share *= load(scratch, (header, _BEFORE + j))
                store(running, j, after * (value * weight + offset))
            by_weight += share * value
            if mode == STORED:
                store(out, (2 * header + WEIGHT, j), share * value)
            store(leaf, j, share)
        if not mode & STORED:
            add_to_sum(out, header, WEIGHT, by_weight)
        strip = code, values, header, x, points, start, count
        leaf_derivatives(code[header, FAMILY], (*strip, work, leaf, mode, out))
        header = code[header, FORMER_HEADER]


@inline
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
    mode = BY_INPUT if by_input else 0
    for left in range(0, count, STRIP):
        size = min(STRIP, count - left)
        _differentiate(
            program, x, points, start + left, size, weights[left:], mode, scratch, scratch
        )


@inline
def derivative_rows(
    program: Program, x: Array, points: Array, start: int, count: int, out: Array, scratch: Array
) -> None:
    """Store the derivatives of k(x, point start + j) by the log of each of the program's values.

    That by values[row, column] goes to out[2·row + column, j], in whole groups of lanes, for up to
    `STRIP` points. The rows of values that cannot be free may be left as they are.
    """
    _differentiate(program, x, points, start, count, scratch[0][:0], STORED, scratch, out)


@inner
def fill_slopes(
    program: Program, x: Array, points: Array, n: int, row: Array, slopes: Array, scratch: Array
) -> None:
    """Write k(x, point j) to row[j] and its derivative by x[c] to slopes[c, j], for j below n.

    Both need room for whole groups of lanes.
    """
    code, values = program
    for left in range(0, n, STRIP):
        count = min(STRIP, n - left)
        none = scratch[0][:0]
        for j in range(left, left + count, WIDTH):
            store(row, j, splat(0.0))
            for column in range(len(slopes)):
                store(slopes, (column, j), splat(0.0))
        _differentiate(program, x, points, left, count, none, BY_INPUT | STORED, scratch, slopes)
        header = 0
        while header < len(code):
            for j in range(0, count if code[header, ENDS_TERM] else 0, WIDTH):
                profile = load(scratch, (header, _WORK + PROFILE + j))
                term = profile * values[header, WEIGHT] + values[header, OFFSET]
                if not _starts_term(code, header):
                    term *= load(scratch, (header, _BEFORE + j))
                store(row, left + j, load(row, left + j) + term)
            header += 1 + code[header, COLUMN_COUNT]


@inner
def add_input_gradient(
    program: Program, x: Array, points: Array, n: int, weights: Array, out: Array, scratch: Array
) -> None:
    """Add the gradient of k(x, points)·weights by x to `out`."""
    contract_row(program, x, points, 0, n, weights, True, scratch)
    code, values = program
    header = 0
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

    K is the kernel between the rows of X and the points. `weights` has one row for all of X or one
    for each, padded with zeros. A task is `ROWS_A_TASK` rows, and `scratch` is as for
    `contract_row`.
    """
    for task in tasks(tickets):
        for i in range(task * ROWS_A_TASK, min((task + 1) * ROWS_A_TASK, len(X))):
            row_weights = weights[min(i, len(weights) - 1)]
            contract_row(program, X[i], points, 0, len(row_weights), row_weights, False, scratch)
            for value in range(len(out)):
                out[value, i] = take_sum(scratch, value // 2, value % 2)
