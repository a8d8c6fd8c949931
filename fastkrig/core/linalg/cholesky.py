"""Making, extending and shrinking a Cholesky factor."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import fetch_and_add, tasks, wait_for
from fastkrig.core.covariance.assembly import dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blas import LOWER, PLAIN, dsyrk, subtract_product
from fastkrig.core.linalg.blocks import IS_WIDE, ROWS, solve_block, subtract_block
from fastkrig.core.linalg.triangular import LARGEST_WITHOUT_BLAS, SMALL, solve_panel, solve_rows
from fastkrig.core.simd.lanes import WIDTH, load, store

EPSILON = 2.0**-52
JITTER_STEP = 4.0
LARGEST_JITTER = 1e-6
ROWS_A_BLOCK = 96
# So many rows of a group of lanes stay in the first cache.
DEPTH = 256


def least_jitter(n: int) -> float:
    """Return the norm of the rounding errors in a correlation matrix and its factorisation."""
    return 4 * EPSILON * math.sqrt(n)


least_jitter_for = inner(least_jitter)


@inner
def factor_rows(rows: Array, least_pivot: float) -> bool:
    """Turn the first rows of a symmetric matrix into its factor's, and tell whether that went well.

    They are widened to whole groups of lanes.
    """
    n, width = rows.shape
    lower = rows.T
    for top in range(0, n, ROWS):
        diagonal = top - top % WIDTH
        subtract_block(rows, lower, rows, top, diagonal, top)
        for i in range(top, min(top + ROWS, n)):
            if not rows[i, i] > least_pivot:
                return False
            row = load(rows, (i, diagonal)) * (1.0 / math.sqrt(rows[i, i]))
            store(rows, (i, diagonal), row)
            for below in range(i + 1, min(top + ROWS, n)):
                store(rows, (below, diagonal), load(rows, (below, diagonal)) - row * rows[i, below])
        for j in range(diagonal + WIDTH, width, WIDTH):
            solve_block(rows, lower, rows, top, j, top)
    return True


@inner
def _subtract_gram(tile: Array, above: Array, beside: Array, is_diagonal: bool) -> None:
    """Subtract aboveᵀ·beside from a tile of whole groups of lanes, or from its upper triangle."""
    for first in range(0, len(above), DEPTH):
        left = above[first : first + DEPTH].T
        right = beside[first : first + DEPTH]
        for j in range(0, tile.shape[1], WIDTH):
            for i in range(0, min(j + WIDTH, len(tile)) if is_diagonal else len(tile), ROWS):
                subtract_block(tile, left, right, i, j, len(right))


@jit
def factor_matrix(
    program: Program, X: Array, points: Array, noise: Array, jitter: float, upper: Array
) -> float:
    """Write the factor of the kernel's matrix plus diag(noise) and a jitter, on this thread alone.

    Return the least jitter that serves, from the given one up, or NaN if none does. `upper` has
    whole groups of lanes for the points.
    """
    n = len(X)
    width = (n + WIDTH - 1) // WIDTH * WIDTH
    height = SMALL if n <= SMALL else ROWS_A_BLOCK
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
            if not factor_rows(rows, least_pivot):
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
        row = tiles[task, 0]
        column = tiles[task, 1]
        top = edges[row]
        bottom = edges[row + 1]
        left = edges[column]
        wait_for(finished, row, row)
        wait_for(finished, column, row)
        if fetch_and_add(finished, failures, 0) == 0:
            above = upper[:top, top:bottom]
            diagonal = upper[top:bottom, top:bottom]
            right = left + (edges[column + 1] - left + WIDTH - 1) // WIDTH * WIDTH
            tile = upper[top:bottom, left:right]
            if IS_WIDE and edges[-1] <= LARGEST_WITHOUT_BLAS:
                _subtract_gram(tile, above, upper[:top, left:right], row == column)
            elif row == column:
                dsyrk((LOWER, PLAIN, bottom - top, top, -1.0, above, 1.0, diagonal))
            else:
                subtract_product(tile, above, True, upper[:top, left:right])
            if row == column:
                fetch_and_add(finished, failures, 0 if factor_rows(tile, least_pivot) else 1)
            else:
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
        source = upper[kept[i]]
        target = out[i][i:n]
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
            cosine = target[0] / radius
            sine = extra[0] / radius
            for j in range(n - i):
                a = target[j]
                b = extra[j]
                target[j] = cosine * a + sine * b
                extra[j] = cosine * b - sine * a
