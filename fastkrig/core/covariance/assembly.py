"""Kernel matrices."""

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.leaves import (
    STRIP,
    WORK_SIZE,
    first_shape,
    leaf_diagonal,
    leaf_parts,
    leaf_values,
)
from fastkrig.core.covariance.program import (
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    IS_STATIONARY,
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
    work = on_stack(1, WORK_SIZE)[0]
    strips = on_stack(3, STRIP)
    for left in range(0, out.size, STRIP):
        count = min(STRIP, out.size - left)
        # A lone leaf writes whole groups of lanes where they belong.
        is_direct = len(code) == 1 + code[0, COLUMN_COUNT] and count % WIDTH == 0
        header = 0
        is_first_term = True
        is_first_leaf = True
        while header < len(code):
            family = code[header, FAMILY]
            ends_term = code[header, ENDS_TERM] != 0
            leaf_parts(family, (code, values, header, x, points, start + left, count, work))
            numbers = values[header, WEIGHT], values[header, OFFSET], first_shape(values, header)
            leaf = out[left:] if is_direct else strips[2]
            leaf_values(family, (*numbers, count, False, work, leaf))
            header += 1 + code[header, COLUMN_COUNT]
            for j in range(0, 0 if is_direct else count, WIDTH):
                value = load(strips, (2, j))
                if not is_first_leaf:
                    value *= load(strips, (0, j))
                if ends_term and not is_first_term:
                    value += load(strips, (1, j))
                if header == len(code):
                    store_clipped(out, left + j, value)
                else:
                    store(strips, (1 if ends_term else 0, j), value)
            is_first_leaf = ends_term
            is_first_term = is_first_term and not ends_term


@inner
def diagonal_at(program: Program, x: Array) -> float:
    """Return the kernel between a point and itself."""
    code, values = program
    header = 0
    term = 1.0
    result = 0.0
    while header < len(code):
        profile = 1.0
        if not code[header, IS_STATIONARY]:
            profile = leaf_diagonal(code[header, FAMILY], (code, values, header, x))
        term *= profile * values[header, WEIGHT] + values[header, OFFSET]
        if code[header, ENDS_TERM]:
            result = result + term
            term = 1.0
        header += 1 + code[header, COLUMN_COUNT]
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
def add_multiple(target: Array, factor: float, source: Array, count: int) -> None:
    """Add a multiple of the first `count` entries of one vector to those of another."""
    whole = count - count % WIDTH
    for j in range(0, whole, WIDTH):
        store(target, j, load(target, j) + load(source, j) * factor)
    for j in range(whole, count):
        target[j] += factor * source[j]


@inner
def row_times(program: Program, x: Array, points: Array, weights: Array, count: int) -> float:
    """Return `dot` of a kernel row and the weights, to the same bits, without storing the row."""
    row = on_stack(1, STRIP)[0]
    partial = splat(0.0)
    whole = count - count % WIDTH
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
