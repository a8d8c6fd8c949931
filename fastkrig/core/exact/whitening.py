"""L⁻¹ times the correlations of many queries, which is nearly all the work of their variances."""

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.compiler.numba_internals import target_features
from fastkrig.core.linalg.triangular import solve_panel
from fastkrig.core.simd.lanes import WIDTH, load, store

# With AVX-512, eight rows of lanes fit in the registers. Our loop then beats BLAS, which copies
# both factors, for as long as a panel nearly fits in the second cache.
LARGEST_OWN = 2048 if "+avx512f" in target_features()[1] else 0
# Odd numbers of lane groups, so that a panel's columns spread over the cache.
OWN_WIDTH, BLAS_WIDTH = 7 * WIDTH, 17 * WIDTH


def query_panel_width(n: int) -> int:
    """Return how many queries are best whitened together."""
    return OWN_WIDTH if n <= LARGEST_OWN else BLAS_WIDTH


@inner
def whiten_panel(upper: Array, panel: Array) -> None:
    """Replace the columns of `panel`, whole groups of lanes, with L⁻¹ times them."""
    n = len(panel)
    if LARGEST_OWN == 0 or n > LARGEST_OWN:
        solve_panel(upper[:n, :n], panel, False)
        return
    for top in range(0, n, 8):
        own, done = upper[:, top:], top if top + 8 <= n else 0
        for j in range(0, panel.shape[1], WIDTH):
            if done:
                a, b = load(panel, (top, j)), load(panel, (top + 1, j))
                c, d = load(panel, (top + 2, j)), load(panel, (top + 3, j))
                e, f = load(panel, (top + 4, j)), load(panel, (top + 5, j))
                g, h = load(panel, (top + 6, j)), load(panel, (top + 7, j))
                for k in range(done):
                    v = load(panel, (k, j))
                    a, b, c = a - v * own[k, 0], b - v * own[k, 1], c - v * own[k, 2]
                    d, e, f = d - v * own[k, 3], e - v * own[k, 4], f - v * own[k, 5]
                    g, h = g - v * own[k, 6], h - v * own[k, 7]
                for i, row in enumerate((a, b, c, d, e, f, g, h)):
                    store(panel, (top + i, j), row)
            for i in range(min(8, n - top)):
                v = load(panel, (top + i, j))
                for k in range(done, top + i):
                    v -= load(panel, (k, j)) * own[k, i]
                store(panel, (top + i, j), v * (1 / own[top + i, i]))
