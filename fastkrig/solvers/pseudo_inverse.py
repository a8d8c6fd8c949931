"""The pseudo-inverse of a correlation matrix, in the place of its Cholesky factor."""

import numpy as np
from scipy.linalg import eigh

from fastkrig.core.compiler.jit import Array
from fastkrig.core.simd.lanes import padded
from fastkrig.gp.runs import averaged
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Factor, Solver
from fastkrig.solvers.dense import DENSE

# Eigenvalues below this share of the largest are dropped. That is about what tells apart two
# points that differ by the second share of the ranges.
CUT = 1e-10
INDISTINCT = 1e-5


class PseudoInverseSolver(Solver):
    """It averages the runs that it cannot tell apart, and adds no jitter."""

    name = "dense"
    is_exact = False

    def require_room(self, n: int) -> None:
        require_memory(4.0 * n**2, "The pseudo-inverse", 'Use regularization="jitter".')

    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> "PseudoFactor":
        n = len(noise)
        matrix = np.empty((n, padded(n)))
        correlation.fill_upper(points, 0, padded(n), matrix)
        matrix = np.triu(matrix[:, :n]) + (np.diag(noise) if noise.ndim == 1 else noise)
        values, vectors = eigh(matrix, lower=False, overwrite_a=True, driver="evd")
        values = np.where(values > CUT * values[-1], values, np.inf)
        return PseudoFactor(correlation, points, values, vectors)

    def for_search(self, n: int) -> Solver:
        return DENSE.for_search(n)

    def exact(self) -> Solver:
        return DENSE

    def resolved(self, sites: Sites, ranges: Array) -> Sites:
        """Average the exact sites that lie too close for the pseudo-inverse."""
        from scipy.sparse import coo_array, csgraph
        from scipy.spatial import KDTree

        U = (sites.X - sites.X[0]) / np.where(ranges > 0, ranges, 1.0)
        pairs = KDTree(U).query_pairs(INDISTINCT, p=np.inf, output_type="ndarray")
        pairs = pairs[~sites.noise[pairs].any(axis=1)]
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(U), len(U)))
        labels = csgraph.connected_components(graph, directed=False)[1]
        return averaged(sites, np.unique(labels, return_index=True)[1], labels, np.ones(len(U)))


PSEUDO_INVERSE = PseudoInverseSolver()


class PseudoFactor(Factor):
    """W, with WᵀW the pseudo-inverse. A dropped eigenvalue is infinite, and whitens to zero."""

    def __init__(
        self, correlation: Correlation, points: Points, values: Array, vectors: Array
    ) -> None:
        super().__init__(PSEUDO_INVERSE, correlation, points, 0.0)
        self.values = values
        self.whitener = vectors / np.sqrt(values)

    def log_determinant(self) -> float:
        return float(np.log(self.values[np.isfinite(self.values)]).sum())

    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        rows[:] = rows @ (self.whitener.T if transposed else self.whitener)
        return rows
