"""Triangular solves with a Cholesky factor.

The factor is kept as U = Lᵀ in the upper triangle of a row-major buffer, which is L to Fortran.
What lies below the diagonal has no meaning.
"""

from fastkrig.core.compiler.jit import Array, inner, jit
from fastkrig.core.linalg.blas import (
    LEFT,
    LOWER,
    NOT_UNIT,
    PLAIN,
    TRANSPOSED,
    dtrsm,
    dtrsv,
    subtract_product,
)
from fastkrig.core.linalg.blocks import IS_WIDE, ROWS, solve_block
from fastkrig.core.simd.lanes import WIDTH

BLOCK = 64 if IS_WIDE else 32
# A factor up to this size fits the cache, and is not worth several threads.
SMALL = 256
# Up to this size of a factor and width of a panel, our own loops are faster than BLAS.
LARGEST_WITHOUT_BLAS, WIDEST = (2304, 7 * WIDTH) if IS_WIDE else (SMALL, 2 * WIDTH)
# Up to this many right-hand sides are faster solved one by one.
FEW_ROWS = 4


def query_panel_width(n: int) -> int:
    """Return how many columns are best solved together.

    It is an odd number of lane groups, so that a panel's columns spread over the cache.
    """
    return WIDEST if IS_WIDE and n <= LARGEST_WITHOUT_BLAS else 17 * WIDTH


@inner
def _substitute(lower: Array, panel: Array) -> None:
    """Solve a lower triangular system, a few rows at a time."""
    for i in range(0, len(panel), ROWS):
        for j in range(0, panel.shape[1], WIDTH):
            solve_block(panel, lower, panel, i, j, i)


@inner
def solve_panel(upper: Array, panel: Array, transposed: bool) -> None:
    """Replace the columns of `panel`, whole groups of lanes, with L⁻¹ or L⁻ᵀ times them.

    This is the recursive halving of the triangle written as a loop: after block number b, the
    last 2ᵏ blocks update the next 2ᵏ, where 2ᵏ is the largest power of two that divides b. Nearly
    all the work is then in large matrix products, which BLAS does better than its own solve.
    """
    n = len(panel)
    is_whole = n <= (LARGEST_WITHOUT_BLAS if panel.shape[1] <= WIDEST else SMALL * IS_WIDE)
    block = LARGEST_WITHOUT_BLAS if is_whole else BLOCK
    for start in range(0, n, block):
        done = min(start + block, n)
        reach = done & -done
        low = done - reach
        high = min(done + reach, n)
        if transposed:
            start = n - start
            done = n - done
            low = n - low
            high = n - high
            triangle = upper[done:start, done:start]
            _substitute(triangle[::-1, ::-1], panel[done:start][::-1])
            if done > 0:
                subtract_product(
                    panel[high:done], upper[high:done, done:low], False, panel[done:low]
                )
        else:
            _substitute(upper[start:done, start:done].T, panel[start:done][::1])
            if done < n:
                subtract_product(
                    panel[done:high], upper[low:done, done:high], True, panel[low:done]
                )


@jit
def solve_rows(upper: Array, start: int, stop: int, rows: Array, transposed: bool) -> None:
    """Replace entries start to stop of a few rows with L⁻¹ or L⁻ᵀ times them.

    Entries before `start`, which only L⁻¹ allows, are already solved.
    """
    if start:
        subtract_product(rows[:, start:stop], rows[:, :start], False, upper[:start, start:stop])
    flag = TRANSPOSED if transposed else PLAIN
    block = upper[start:, start:]
    size = stop - start
    if len(rows) > FEW_ROWS:
        dtrsm((LEFT, LOWER, flag, NOT_UNIT, size, len(rows), 1.0, block, rows[:, start:]))
    else:
        for i in range(len(rows)):
            dtrsv((LOWER, flag, NOT_UNIT, size, block, rows[i][start:]))


@inner
def solve_vector(upper: Array, n: int, vector: Array, transposed: bool) -> None:
    """Replace the first n entries with L⁻¹ or L⁻ᵀ times them."""
    dtrsv((LOWER, TRANSPOSED if transposed else PLAIN, NOT_UNIT, n, upper, vector))


@inner
def transpose(source: Array, out: Array) -> None:
    """Copy `source.T` into the top left of `out`, in strips that stay in the cache."""
    rows, columns = source.shape
    for top in range(0, rows, 8):
        bottom = min(top + 8, rows)
        for j in range(columns):
            for i in range(top, bottom):
                out[j, i] = source[i, j]
