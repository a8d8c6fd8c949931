"""Kernel matrices."""

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.profiles import LEAF_ROWS, STRIP, leaf_parts, profile
from fastkrig.core.covariance.program import (
    BROWNIAN,
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    LINEAR,
    OFFSET,
    WEIGHT,
    Program,
)
from fastkrig.core.simd.lanes import WIDTH, load, on_stack, splat, store, store_clipped, total

ROWS_A_TASK = 32
# Few enough points to stay in the first cache while the rows of a task pass over them.
POINTS_A_PASS = 256


@inner
def fill_row(program: Program, x: Array, points: Array, start: int, out: Array) -> None:
    """Write the kernel between x and as many points from `start` on as `out` has entries."""
    code, values = program
    leaf, partial = on_stack(LEAF_ROWS, STRIP), on_stack(2, STRIP)
    for left in range(0, out.size, STRIP):
        count = min(STRIP, out.size - left)
        header, is_first_term, is_first_leaf = 0, True, True
        while header < len(code):
            leaf_parts(program, header, x, points, start + left, count, leaf)
            weight, offset = values[header, WEIGHT], values[header, OFFSET]
            ends_term = code[header, ENDS_TERM] != 0
            header += 1 + code[header, COLUMN_COUNT]
            # A lone leaf has a loop of its own, which no branch holds up.
            is_lone = is_first_leaf and is_first_term and header == len(code)
            whole = count - count % WIDTH if is_lone else 0
            for j in range(0, whole, WIDTH):
                store(out, left + j, profile(leaf, j) * weight + offset)
            for j in range(whole, count, WIDTH):
                value = profile(leaf, j) * weight + offset
                if not is_first_leaf:
                    value *= load(partial, (0, j))
                if ends_term and not is_first_term:
                    value += load(partial, (1, j))
                if header == len(code):
                    store_clipped(out, left + j, value)
                else:
                    store(partial, (1 if ends_term else 0, j), value)
            is_first_leaf = ends_term
            is_first_term = is_first_term and not ends_term


@inner
def diagonal_at(program: Program, x: Array) -> float:
    """Return the kernel between a point and itself."""
    code, values = program
    header, term, result = 0, 1.0, 0.0
    while header < len(code):
        stop = header + 1 + code[header, COLUMN_COUNT]
        family = code[header, FAMILY]
        own = 0.0 if family >= LINEAR else 1.0
        for row in range(header + 1, stop if family >= LINEAR else 0):
            size = abs(x[code[row, COLUMN]])
            own += size if family == BROWNIAN else size * size
        term *= own * values[header, WEIGHT] + values[header, OFFSET]
        if code[header, ENDS_TERM]:
            term, result = 1.0, result + term
        header = stop
    return result


@jit
def fill_diagonal(program: Program, X: Array, out: Array) -> None:
    for i in range(len(X)):
        out[i] = diagonal_at(program, X[i])


@inner
def dot(a: Array, b: Array, count: int) -> float:
    """Return the dot product of the first `count` entries, summed in a fixed order."""
    partial = splat(0.0)
    whole = count - count % WIDTH
    for j in range(0, whole, WIDTH):
        partial += load(a, j) * load(b, j)
    result = total(partial)
    for j in range(whole, count):
        result += a[j] * b[j]
    return result


@inner
def row_times(program: Program, x: Array, points: Array, weights: Array, count: int) -> float:
    """Return `dot` of a kernel row and the weights, to the same bits, without storing the row."""
    row, partial, whole = on_stack(1, STRIP)[0], splat(0.0), count - count % WIDTH
    for left in range(0, count, STRIP):
        fill_row(program, x, points, left, row[: (count - left + WIDTH - 1) // WIDTH * WIDTH])
        for j in range(left, min(left + STRIP, whole), WIDTH):
            partial += load(row, j - left) * load(weights, j)
    result = total(partial)
    for j in range(whole, count):
        result += row[j % STRIP] * weights[j]
    return result


@jit
def assemble(
    tickets: Indices,
    program: Program,
    X: Array,
    points: Array,
    start: int,
    stop: int,
    upper: bool,
    out: Array,
) -> None:
    """Write the kernel between the rows of X and points start to stop into those columns of `out`.

    With `upper`, most of what lies below the diagonal is skipped. A task is `ROWS_A_TASK` rows.
    """
    for task in tasks(tickets):
        top = task * ROWS_A_TASK
        for left in range(max(start, top) if upper else start, stop, POINTS_A_PASS):
            right = min(left + POINTS_A_PASS, stop)
            for i in range(top, min(top + ROWS_A_TASK, len(X))):
                first = max(left, i - i % WIDTH) if upper else left
                fill_row(program, X[i], points, first, out[i][first:right])
