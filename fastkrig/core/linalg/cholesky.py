"""Making, extending and shrinking a Cholesky factor."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import fetch_and_add, tasks, wait_for
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.linalg.blas import LOWER, PLAIN, dpotrf, dsyrk, subtract_product
from fastkrig.core.linalg.triangular import solve_panel, solve_rows
from fastkrig.core.simd.lanes import WIDTH

EPSILON = 2.0**-52


def least_jitter(n: int) -> float:
    """Return the norm of the rounding errors in a correlation matrix and its factorisation."""
    return 4 * EPSILON * math.sqrt(n)


least_jitter_for = inner(least_jitter)


@jit
def append_column(upper: Array, solved: int, n: int, column: Array, least_pivot: float) -> bool:
    """Extend a factor of size n by one, unless its squared pivot would not be above `least_pivot`.

    The one row of `column` is the matrix's new column, down to its diagonal. It becomes L⁻¹ times
    that, which its first `solved` entries already are, and then the squared pivot.
    """
    solve_rows(upper, solved, n, column, False)
    square = column[0, n] = column[0, n] - dot(column[0], column[0], n)
    if not square > least_pivot:
        return False
    for j in range(n):
        upper[j, n] = column[0, j]
    upper[n, n] = math.sqrt(square)
    return True


@jit
def factor_tiles(
    tickets: Indices,
    upper: Array,
    edges: Indices,
    tiles: Indices,
    finished: Indices,
    least_pivot: float,
) -> None:
    """Turn tiles of a symmetric matrix into those of its factor, in place.

    A task is a row of `tiles`: a tile's row and column among the `edges`, in row-major order.
    Leaving out the columns of an existing factor extends it. `finished` counts each column's
    finished tiles. Its last entry becomes positive if a squared pivot is not above `least_pivot`.
    Tiles are widened to whole groups of lanes, so the last needs spare columns.
    """
    failures = len(finished) - 1
    for task in tasks(tickets):
        row, column = tiles[task, 0], tiles[task, 1]
        top, bottom, left = edges[row], edges[row + 1], edges[column]
        wait_for(finished, row, row)
        wait_for(finished, column, row)
        if fetch_and_add(finished, failures, 0) == 0:
            above = upper[:top, top:bottom]
            diagonal = upper[top:bottom, top:bottom]
            if row == column:
                dsyrk((LOWER, PLAIN, bottom - top, top, -1.0, above, 1.0, diagonal))
                failed = dpotrf((LOWER, bottom - top, diagonal)) != 0
                for i in range(bottom - top):
                    failed |= not diagonal[i, i] * diagonal[i, i] > least_pivot
                fetch_and_add(finished, failures, 1 if failed else 0)
            else:
                right = left + (edges[column + 1] - left + WIDTH - 1) // WIDTH * WIDTH
                tile = upper[top:bottom, left:right]
                subtract_product(tile, above, True, upper[:top, left:right])
                wait_for(finished, row, row + 1)
                solve_panel(diagonal, tile, False)
        fetch_and_add(finished, column, 1)


@jit
def remove_rows(
    upper: Array, kept: Indices, removed: Indices, start: int, stop: int, spill: Array, out: Array
) -> None:
    """Write the factor of the matrix without some rows and columns. Both index lists are sorted.

    The factor's removed rows are rotated into the kept ones. One call writes rows start to stop
    of `out`, and calls go in order. `spill` is scratch space, one row for each removed one.
    """
    n = len(kept)
    for i in range(start, stop):
        source, target = upper[kept[i]], out[i][i:n]
        for j in range(n - i):
            target[j] = source[kept[i + j]]
        for k in range(len(removed)):
            if removed[k] > kept[i]:
                break
            extra = spill[k][i:n]
            if i == 0 or removed[k] > kept[i - 1]:
                for j in range(n - i):
                    extra[j] = upper[removed[k], kept[i + j]]
            radius = math.hypot(target[0], extra[0])
            cosine, sine = target[0] / radius, extra[0] / radius
            for j in range(n - i):
                a, b = target[j], extra[j]
                target[j], extra[j] = cosine * a + sine * b, cosine * b - sine * a
