"""The pseudo-inverse of a correlation matrix, in the place of its Cholesky factor."""

import numpy as np
from scipy.linalg import eigh

from fastkrig.core.compiler.jit import Array
from fastkrig.gp.runs import averaged
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation
from fastkrig.runtime.memory import require_memory

# Eigenvalues below this share of the largest are dropped. That is about what tells apart two
# points that differ by the second share of the ranges.
CUT = 1e-10
INDISTINCT = 1e-5


class PseudoFactor:
    """W, with WᵀW the pseudo-inverse. It whitens as L⁻¹ does, and pads its results with zeros."""

    jitter = 0.0
    upper = np.empty((0, 0))

    def __init__(self, correlation: Correlation, X: Array, noise: Array) -> None:
        self.n = len(noise)
        require_memory(4.0 * self.n**2, "The pseudo-inverse", 'Use regularization="jitter".')
        matrix = correlation.matrix(X, X) + (np.diag(noise) if noise.ndim == 1 else noise)
        values, vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        self.whitener = vectors / np.sqrt(np.where(values > CUT * values[-1], values, np.inf))

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        rows[:] = rows @ (self.whitener.T if transposed else self.whitener)
        return rows


def without_clusters(sites: Sites, ranges: Array) -> Sites:
    """Average the exact sites that lie too close for the pseudo-inverse, as estimation must."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    U = (sites.X - sites.X[0]) / np.where(ranges > 0, ranges, 1.0)
    pairs = KDTree(U).query_pairs(INDISTINCT, p=np.inf, output_type="ndarray")
    pairs = pairs[~sites.noise[pairs].any(axis=1)]
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(U), len(U)))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return averaged(sites, np.unique(labels, return_index=True)[1], labels, np.ones(len(U)))
