"""Kernel matrices."""

from fastkrig.core.jit import Array, Indices, inner, jit
from fastkrig.core.lanes import WIDTH, load, splat, store_clipped, total
from fastkrig.core.leaves import profile
from fastkrig.core.program import COLUMN_COUNT, ENDS_TERM, OFFSET, WEIGHT, Program
from fastkrig.core.tasks import tasks

ROWS_A_TASK = 32
# Few enough points to stay in the first cache while the rows of a task pass over them.
POINTS_A_PASS = 256


@inner
def fill_row(program: Program, x: Array, points: Array, start: int, out: Array) -> None:
    """Write the kernel between x and as many points from `start` on as `out` has entries."""
    code, values = program
    for j in range(0, out.size, WIDTH):
        terms, product = splat(0.0), splat(1.0)
        header = 0
        while header < len(code):
            value = profile(program, header, x, points, start + j)[0]
            product *= value * values[header, WEIGHT] + values[header, OFFSET]
            if code[header, ENDS_TERM]:
                terms += product
                product = splat(1.0)
            header += 1 + code[header, COLUMN_COUNT]
        store_clipped(out, j, terms)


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
