"""Exact kriging with a kernel of compact support, on SciPy's sparse factorisation."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrsm

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.matrices import derivatives_times, kernel_matrix
from fastkrig.kernels.support import in_supports, supports
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Derivatives, Factor, Solver, raise_jitter
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.dissection import Front, count_entries, dissect

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# SuperLU holds both triangles, and copies both to hand one over.
DOUBLES_AN_ENTRY = 8
# SuperLU reserves thirty times the matrix's entries, and counts them in 32 bits.
MOST_NONZEROS = 2**31 // 30
NARROW = (
    "Narrow the support, which is the length-scale of Wendland or Spherical, or use "
    "fk.VecchiaKriging."
)


def obstacle(sites: Sites, correlation: Correlation) -> str | None:
    """Return why the sparse solver cannot take these sites or this kernel, if it cannot."""
    if sites.gradients is not None or sites.has_derivatives or sites.noise_correlations is not None:
        return "the runs have gradients or correlated noise"
    if not correlation.is_compiled:
        return "the kernel has a CustomKernel"
    if not supports(correlation.program):
        return "the kernel has no compact support: multiply all of it by fk.Wendland(radius)"
    return None


def find_fronts(correlation: Correlation, points: Points) -> list[Front]:
    return dissect(in_supports(correlation.program, points.rows))


def require_fronts(fronts: list[Front], n: int) -> None:
    job = f"The sparse factor of {n:,} points with so wide a support"
    require_memory(DOUBLES_AN_ENTRY * count_entries(fronts), job, NARROW)


class SparseSolver(Solver):
    name = "sparse"
    is_local = True

    def require_room(self, n: int) -> None:
        """The room depends on the support, so `factor` checks it."""

    def with_sites(self, sites: Sites) -> Solver:
        return DENSE if sites.has_derivatives or sites.noise_correlations is not None else self

    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> "SparseFactor":
        fronts = find_fronts(correlation, points)
        require_fronts(fronts, len(noise))
        while True:
            least_pivot = jitter / 4 if jitter else least_jitter(len(noise))
            if blocks := _cholesky(correlation, points, noise + jitter, fronts, least_pivot):
                return SparseFactor(self, correlation, points, jitter, blocks)
            jitter = raise_jitter(jitter, len(noise))


# A front, and the factor's entries in the rows of its pivots and of its border.
Block = tuple[Front, Array, Array]


def _assemble(
    correlation: Correlation, X: Array, noise: Array, fronts: list[Front], ranks: NDArray[np.int32]
) -> "csc_array":
    """Return C, with each point's row and column at its rank."""
    from scipy.sparse import csc_array

    parts = []
    for front in fronts:
        members = front.members
        block = np.triu(kernel_matrix(correlation.program, X[front.pivots], X[members]))
        # Adding the transpose doubles the diagonal.
        np.fill_diagonal(block, (block.diagonal() + noise[front.pivots]) / 2)
        rows, columns = block.nonzero()
        parts.append((block[rows, columns], ranks[members[rows]], ranks[members[columns]]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    if 2 * len(values) > MOST_NONZEROS:
        raise MemoryError(f"SciPy cannot factor {2 * len(values):,} nonzero entries. {NARROW}")
    half = csc_array((values, (rows, columns)), shape=(len(X), len(X)))
    return half + half.T


def _cholesky(
    correlation: Correlation, points: Points, noise: Array, fronts: list[Front], least_pivot: float
) -> list[Block] | None:
    """Return the Cholesky factor front by front, or None if a pivot is too small."""
    from scipy.sparse.linalg import splu

    order = np.concatenate([front.pivots for front in reversed(fronts)])
    ranks = np.argsort(order).astype(np.int32)
    matrix = _assemble(correlation, points.rows, noise, fronts, ranks)
    try:
        # Without pivoting, L·U is L·D·Lᵀ.
        factors = splu(matrix, "NATURAL", diag_pivot_thresh=0.0, options={"Equil": False})
    except RuntimeError:  # a column of zeros
        return None
    pivots = factors.U.diagonal()
    if not (pivots.min() > least_pivot and np.array_equal(factors.perm_r, factors.perm_c)):
        return None
    lower = factors.L
    del matrix, factors
    blocks = []
    for front in fronts:
        first = ranks[front.pivots[0]]
        span = slice(first, first + len(front.pivots))
        block = lower[:, span][ranks[front.members]].toarray() * np.sqrt(pivots[span])
        triangle, below = np.split(block, [len(front.pivots)])
        blocks.append((front, triangle.copy("F"), below.copy("F")))
    return blocks


class SparseFactor(Factor):
    """W is the inverse of a Cholesky factor whose points are in the order of the dissection."""

    def __init__(
        self,
        solver: Solver,
        correlation: Correlation,
        points: Points,
        jitter: float,
        blocks: list[Block],
    ) -> None:
        super().__init__(solver, correlation, points, jitter)
        self.blocks = blocks

    def log_determinant(self) -> float:
        return 2 * float(sum(np.log(triangle.diagonal()).sum() for _, triangle, _ in self.blocks))

    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        if transposed:
            for front, triangle, below in self.blocks:
                rest = rows[:, front.pivots] - rows[:, front.border] @ below
                rows[:, front.pivots] = dtrsm(1.0, triangle, rest, side=1, lower=1)
            return rows
        for front, triangle, below in reversed(self.blocks):
            part = rows[:, front.pivots]
            # A query's correlations reach only the few fronts above its place.
            reached = np.flatnonzero(part.any(axis=1))
            if len(reached):
                solved = dtrsm(1.0, triangle, part[reached], side=1, lower=1, trans_a=1)
                rows[reached[:, None], front.pivots] = solved
                rows[reached[:, None], front.border] -= solved @ below.T
        return rows

    def _inverse_by_front(self) -> Iterator[tuple[Front, Array]]:
        """Yield C⁻¹ between each front's pivots and members, by Takahashi's recurrence."""
        ancestors = [np.empty((0, 0))]
        for front, triangle, below in self.blocks:
            del ancestors[front.depth + 1 :]
            on_border = ancestors[-1][np.ix_(front.in_parent, front.in_parent)]
            root = dtrsm(1.0, triangle, np.eye(len(triangle)), lower=1)
            regression = below @ root
            across = -regression.T @ on_border
            on_pivots = root.T @ root - across @ regression
            ancestors.append(np.block([[on_pivots, across], [across.T, on_border]]))
            yield front, ancestors[-1][: len(triangle)]

    def _compute_inverse_diagonal(self) -> Array:
        diagonal = np.empty(self.n)
        for front, inverse in self._inverse_by_front():
            diagonal[front.pivots] = inverse.diagonal()
        return diagonal

    def _slopes_times(self, rows: Indices, columns: Indices, weights: Array) -> Array:
        """Return a block of ∂K times weights, for each of the program's values."""
        X = self.points.rows
        program = self.correlation.program
        return derivatives_times(program, X[rows], by_coordinate(X[columns]), weights)

    def contract(
        self, derivatives: Derivatives, duals: Array, weights: Array
    ) -> tuple[Array, Array]:
        """∂C is zero outside the fronts, so the rest of C⁻¹ is not needed."""
        moves = derivatives.by_kernel
        diagonals = derivatives.diagonals
        traces = np.zeros(len(moves))
        images = diagonals * weights[:, None]
        for front, inverse in self._inverse_by_front():
            pivots = front.pivots
            members = front.members
            G = inverse - duals[:, pivots].T @ duals[:, members]
            G[:, len(pivots) :] *= 2  # for the mirror image
            traces += diagonals[:, pivots] @ G.diagonal()
            traces += moves @ self._slopes_times(pivots, members, G).sum(axis=1)
            for image, row in zip(images, weights, strict=True):
                for rows, columns in (pivots, members), (front.border, pivots):
                    image[:, rows] += moves @ self._slopes_times(rows, columns, row[None, columns])
        return -traces / 2, images
