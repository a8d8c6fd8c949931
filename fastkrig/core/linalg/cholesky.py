"""Making, extending and shrinking a Cholesky factor."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import fetch_and_add, tasks, wait_for
from fastkrig.core.covariance.assembly import dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blas import LOWER, PLAIN, dsyrk, subtract_product
from fastkrig.core.linalg.triangular import SMALL, solve_panel, solve_rows
from fastkrig.core.simd.lanes import WIDTH, load, store

EPSILON = 2.0**-52
JITTER_STEP, LARGEST_JITTER = 4.0, 1e-6
ROWS_A_BLOCK = 96


def least_jitter(n: int) -> float:
    """Return the norm of the rounding errors in a correlation matrix and its factorisation."""
    return 4 * EPSILON * math.sqrt(n)


least_jitter_for = inner(least_jitter)


@inner
def _factor_rows(rows: Array, least_pivot: float) -> bool:
    """Turn the first rows of a symmetric matrix into its factor's, and tell whether that went well.

    Two rows at a time share their loads. They are widened to whole groups of lanes.
    """
    n, width = rows.shape
    inverse = inverse_below = coupling = 0.0
    for i in range(0, n, 2):
        below = min(i + 1, n - 1)
        for j in range(i - i % WIDTH, width, WIDTH):
            first, second = load(rows, (i, j)), load(rows, (below, j))
            for k in range(i):
                known = load(rows, (k, j))
                first -= known * rows[k, i]
                second -= known * rows[k, below]
            if j <= i:
                store(rows, (below, j), second)
                store(rows, (i, j), first)
                square = rows[i, i]
                inverse = 1.0 / math.sqrt(square)
                coupling = rows[i, below] * inverse * (below - i)
                square_below = rows[below, below] - coupling * coupling
                inverse_below = 1.0 / math.sqrt(square_below)
                if not (square > least_pivot and square_below > least_pivot):
                    return False
            first *= inverse
            store(rows, (below, j), (second - first * coupling) * inverse_below)
            store(rows, (i, j), first)
    return True


@jit
def factor_matrix(
    program: Program, X: Array, points: Array, noise: Array, jitter: float, upper: Array
) -> float:
    """Write the factor of the kernel's matrix plus diag(noise) and a jitter, on this thread alone.

    Return the least jitter that serves, from the given one up, or NaN if none does. `upper` has
    whole groups of lanes for the points.
    """
    n = len(X)
    width, height = (n + WIDTH - 1) // WIDTH * WIDTH, SMALL if n <= SMALL else ROWS_A_BLOCK
    largest = max(jitter, LARGEST_JITTER)
    while jitter <= largest:
        # Rounding may leave a meaningless pivot positive, so success needs more than that.
        least_pivot = jitter / 4 if jitter else least_jitter_for(n)
        for top in range(0, n, height):
            bottom = min(top + height, n)
            for i in range(top, bottom):
                left = i - i % WIDTH
                fill_row(program, X[i], points, left, upper[i][left:width])
                upper[i, i] += noise[i] + jitter
            rows = upper[top:bottom, top:width]
            if top:
                subtract_product(rows, upper[:top, top:bottom], True, upper[:top, top:width])
            if not _factor_rows(rows, least_pivot):
                break
        else:
            return jitter
        jitter = max(jitter * JITTER_STEP, least_jitter_for(n))
    return math.nan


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
            right = left + (edges[column + 1] - left + WIDTH - 1) // WIDTH * WIDTH
            tile = upper[top:bottom, left:right]
            if row == column:
                dsyrk((LOWER, PLAIN, bottom - top, top, -1.0, above, 1.0, diagonal))
                fetch_and_add(finished, failures, 0 if _factor_rows(tile, least_pivot) else 1)
            else:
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
