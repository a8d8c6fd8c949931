"""The dense solver across MPI ranks: each assembles its own blocks, and ScaLAPACK does the algebra.

Vectors of length n are whole on every rank, so a mean needs no exchange. The factor L fills the
lower triangle of a matrix with one more column of blocks than rows. That leaves room for an upper
triangle beside it, where Lᵀ is inverted when the gradient or leave-one-out needs that.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.kernels import matrices
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.scalapack import Matrix, RankGrid
from fastkrig.solvers.base import Derivatives, Factor, Solver, raise_jitter
from fastkrig.solvers.dense import DENSE

LARGEST_BLOCK = 256
# Each rank factors a subset of up to so many sites by itself, as exchanges would take longer.
LARGEST_ALONE = 1000
# The summary's likelihood is factored beside the model's own matrix.
MATRICES_AT_ONCE = 2.2
QUERIES_A_RANK = 512


def require_distributable(sites: Sites, correlation: Correlation) -> None:
    obstacles = {
        "gradients": sites.gradients is not None,
        "correlated noise": sites.noise_correlations is not None,
        "a CustomKernel": not correlation.is_compiled,
    }
    for name, is_present in obstacles.items():
        if is_present:
            raise InputError(
                f"Exact kriging across ranks does not take {name}, which needs the whole matrix "
                'in one process. Use solver="dense", or do without it.'
            )


class ScalapackSolver(Solver):
    """The solver of about n sites on a grid of ranks. With `matrix`, factors are written there."""

    name = "scalapack"
    uses_sketch = True
    is_collective = True

    def __init__(self, grid: RankGrid, n: int, matrix: Matrix | None = None) -> None:
        self.grid = grid
        self.n = n
        self.matrix = matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return DENSE.__class__, ()

    def require_room(self, n: int) -> None:
        entries = n * (n + LARGEST_BLOCK) / self.grid.comm.size
        job = f"Exact kriging on {n:,} points, on each of {self.grid.comm.size} ranks,"
        remedy = "Use more ranks, or fk.VecchiaKriging."
        require_memory(MATRICES_AT_ONCE * entries, job, remedy)
        if entries > 0.9 * 2**31:
            raise MemoryError(f"{job} has more entries than ScaLAPACK can count. {remedy}")

    def with_sites(self, sites: Sites) -> Solver:
        return DENSE if len(sites) <= min(LARGEST_ALONE, self.n // 2) else self

    def block_size(self, n: int) -> int:
        """Return a size that gives each rank several blocks along each side."""
        return int(np.clip(n // (4 * self.grid.width), 8, LARGEST_BLOCK))

    def _new_matrix(self, n: int) -> Matrix:
        block = self.block_size(n)
        return self.grid.zeros(n, n + block, block)

    def for_search(self, n: int) -> "ScalapackSolver":
        return ScalapackSolver(self.grid, self.n, self._new_matrix(n))

    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> "ScalapackFactor":
        matrix = self.matrix or self._new_matrix(len(noise))
        while True:
            factor = ScalapackFactor(self, correlation, points, jitter, matrix)
            if factor.decompose(noise):
                return factor
            jitter = raise_jitter(jitter, len(noise))


class ScalapackFactor(Factor):
    """W = L⁻¹. Every method is collective, and gives every rank the whole result."""

    def __init__(
        self,
        solver: ScalapackSolver,
        correlation: Correlation,
        points: Points,
        jitter: float,
        matrix: Matrix,
    ) -> None:
        super().__init__(solver, correlation, points, jitter)
        self.grid = solver.grid
        self.block = solver.block_size(self.n)
        self.lower = matrix
        self.inverse = matrix._replace(columns=matrix.columns - self.block, offset=self.block)
        # The points of this rank's rows, by coordinate.
        self.row_points = by_coordinate(points.rows[matrix.rows])

    def _column_blocks(self, matrix: Matrix) -> Iterator[tuple[Array, Indices]]:
        """Yield this rank's entries in each of its columns of blocks, and those columns' sites."""
        for left in range(0, len(matrix.columns), self.block):
            sites = matrix.columns[left : left + self.block]
            sites = sites[(sites >= 0) & (sites < self.n)]
            if len(sites) and len(matrix.rows):
                yield matrix.local[left : left + len(sites)], sites

    def _diagonal(self, matrix: Matrix) -> tuple[Indices, tuple[Indices, Indices]]:
        """Return the sites whose diagonal entries this rank holds, and their local places."""
        sites, columns, rows = np.intersect1d(matrix.columns, matrix.rows, return_indices=True)
        return sites, (columns, rows)

    def _gather_diagonal(self, matrix: Matrix) -> Array:
        sites, places = self._diagonal(matrix)
        diagonal = np.zeros(self.n)
        diagonal[sites] = matrix.local[places]
        self.grid.add_up(diagonal)
        return diagonal

    def _fill(self, features: Array, first_row: int, out: Array) -> None:
        """Write the correlations of some points with this rank's rows, from one of those on."""
        program = self.correlation.program
        matrices.fill(program, features, self.row_points, first_row, out.shape[1], False, out)

    def decompose(self, noise: Array) -> bool:
        """Assemble and factor the matrix, and tell whether that went well."""
        lower = self.lower
        for entries, sites in self._column_blocks(lower):
            self._fill(self.points.rows[sites], int(np.searchsorted(lower.rows, sites[0])), entries)
        sites, places = self._diagonal(lower)
        lower.local[places] += noise[sites] + self.jitter
        status = np.zeros(1, np.int32)
        self.grid.call("pdpotrf", "L", self.n, lower, status)
        self.pivots = self._gather_diagonal(lower)
        # Rounding may leave a meaningless pivot positive, so success needs more than that.
        least_pivot = self.jitter / 4 if self.jitter else least_jitter(self.n)
        return status[0] == 0 and bool(np.all(self.pivots**2 > least_pivot))

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.pivots).sum())

    def _solve(self, sides: Matrix, count: int, transposed: bool) -> None:
        flag = "T" if transposed else "N"
        self.grid.call("pdtrsm", "L", "L", flag, "N", self.n, count, 1.0, self.lower, sides)

    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        sides = self.grid.zeros(self.n, len(rows), self.block)
        held = np.ix_(sides.columns, sides.rows)
        sides.local[:] = rows[held]
        self._solve(sides, len(rows), transposed)
        whole = np.zeros(rows.shape)
        whole[held] = sides.local
        self.grid.add_up(whole)
        rows[:] = whole
        return rows

    def project(self, Z: Array, basis: Array) -> tuple[Array, Array]:
        squares = np.zeros(len(Z))
        overlaps = np.zeros((len(Z), len(basis)))
        size = QUERIES_A_RANK * self.grid.width
        for top in range(0, len(Z), size):
            count = min(size, len(Z) - top)
            sides = self.grid.zeros(self.n, count, self.block)
            queries = top + sides.columns
            if sides.local.size:
                self._fill(self.correlation.features(Z[queries]), 0, sides.local)
            self._solve(sides, count, False)
            squares[queries] = np.einsum("ij,ij->i", sides.local, sides.local)
            overlaps[queries] = sides.local @ basis[:, sides.rows].T
        self.grid.add_up(squares, overlaps)
        return squares, overlaps

    def whitened_identity(self) -> Array:
        raise InputError(
            'method="loo" and input_transform="learned" need the whole matrix in one process. '
            "Do without them, or use them on some of the runs without comm and pass that model's "
            "kernel_ and input_transform_."
        )

    def _invert(self, routine: str, *flags: str) -> None:
        """Copy Lᵀ into the upper triangle, and let a routine invert it there."""
        n = self.n
        self.grid.call("pdtradd", "U", "T", n, n, 1.0, self.lower, 0.0, self.inverse)
        self.grid.call(routine, "U", *flags, n, self.inverse, np.zeros(1, np.int32))

    def _upper_blocks(self) -> Iterator[tuple[Array, Indices, Indices]]:
        """Yield the blocks of the upper triangle, with their columns' and their rows' sites."""
        for entries, sites in self._column_blocks(self.inverse):
            rows = self.inverse.rows[self.inverse.rows <= sites[-1]]
            if len(rows):
                yield entries[:, : len(rows)], sites, rows

    def _compute_inverse_diagonal(self) -> Array:
        self._invert("pdtrtri", "N")
        diagonal = np.zeros(self.n)
        for entries, sites, rows in self._upper_blocks():
            diagonal[rows] += np.sum(entries**2, axis=0, where=rows <= sites[:, None])
        self.grid.add_up(diagonal)
        return diagonal

    def contract(
        self, derivatives: Derivatives, duals: Array, weights: Array
    ) -> tuple[Array, Array]:
        program = self.correlation.program
        features = self.points.rows
        sketch = self.sketch(derivatives.sketch_rows)
        if len(sketch):
            for entries, sites, rows in self._upper_blocks():
                entries[:] = sketch[:, sites].T @ sketch[:, rows]
        else:
            self._invert("pdpotri")
        traces = np.zeros(program.values.size)
        for entries, sites, rows in self._upper_blocks():
            G = entries - duals[:, sites].T @ duals[:, rows]
            # An entry above the diagonal stands for its mirror image too.
            G *= 1 + np.sign(sites[:, None] - rows)
            sums = matrices.derivatives_times(program, features[sites], self.row_points, G)
            traces += sums.sum(axis=1)
        share = np.arange(self.grid.comm.rank, self.n, self.grid.comm.size)
        images = np.zeros((len(weights), program.values.size, self.n))
        for image, row in zip(images, weights, strict=True):
            image[:, share] = matrices.derivatives_times(
                program, features[share], self.points.columns, row[None]
            )
        self.grid.add_up(traces, images)
        diagonal = self._gather_diagonal(self.inverse) - np.sum(duals**2, axis=0)
        gradient = -(derivatives.by_kernel @ traces + derivatives.diagonals @ diagonal) / 2
        return gradient, derivatives.by_kernel @ images + derivatives.diagonals * weights[:, None]
