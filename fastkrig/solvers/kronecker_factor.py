"""The factor of a correlation matrix that is a Kronecker product, with a term for each axis.

Without noise, W is the product of the axes' inverse Cholesky factors, and each axis has its own
jitter. With noise, it is the product of their eigenvectors, and then a scale for each entry.
Holes are filled with what the other nodes predict there, which leaves them no weight. Points off
the grid border the factor. So a whitened row has an entry for each node, and then for each of
those points.

The product's condition number may pass 1e40. Results keep their digits because a query is
whitened axis by axis, and its correlations with all the nodes are never rounded one by one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, eigh, solve_triangular

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.solvers.base import Derivatives, Factor, Solver, raise_jitter
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.grid import Grid
from fastkrig.solvers.tensors import along_axes, contract, outer

# The values in holes are found by so many passes, each of which removes the last one's rounding.
FILLING_PASSES = 3
# The product of the axes' least pivots, below which the whole matrix is singular to rounding.
SINGULAR = 1e-11


def _root(matrix: Array, unit: Array) -> Array:
    """Return a Cholesky factor, with the least jitter in these units that serves."""
    jitter = least_jitter(len(matrix) or 1)
    while True:
        try:
            return cholesky(matrix + np.diag(jitter * unit), lower=True, check_finite=False)
        except LinAlgError:
            jitter = raise_jitter(jitter, len(matrix))


def _forward(root: Array, rows: Array, transposed: bool = False) -> Array:
    return solve_triangular(root, rows.T, trans=int(transposed), lower=True, check_finite=False).T


class Eigenbasis:
    """An axis's eigenvectors, which take the place of its Cholesky factor under noise."""

    def __init__(self, matrix: Array) -> None:
        values, self.vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        self.values = np.maximum(values, 0.0)

    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        return rows @ (self.vectors.T if transposed else self.vectors)


class Whitened(NamedTuple):
    """W·k for some queries, or its derivative, in parts that are far smaller than their product.

    `vectors` has a matrix an axis. `lost` is what the holes take, and `extra` what the points off
    the grid add.
    """

    vectors: list[Array]
    lost: Array
    extra: Array


class KroneckerFactor(Factor):
    """W for the points of a grid, all of whose nodes have the same noise."""

    def __init__(
        self, solver: Solver, grid: Grid, X: Array, correlation: Correlation, noise: Array
    ) -> None:
        self.solver = solver
        self.correlation = correlation
        self.grid = grid
        self.X = X
        self.n = len(X)
        self._inverse_diagonal = None
        self.holes = grid.holes
        self.extras = grid.extras
        self.noise = float(noise[grid.sample(1)[0]])
        self.axis_points = [correlation.points(grid.line(j)) for j in range(len(grid.axes))]
        self._factor_axes()
        self.hole_vectors = self._unit_vectors(self.holes)
        gram = self.inner(self.hole_vectors, self.hole_vectors)
        self.hole_root = _root(gram, gram.diagonal())
        self.extra_points = X[self.extras]
        self.border = self._explicit(self._on_axes(self.extra_points))
        left = (
            correlation.matrix(self.extra_points, self.extra_points) - self.border @ self.border.T
        )
        self.extra_root = _root(left + np.diag(noise[self.extras]), np.full(len(left), self.n**0.5))

    def _factor_axes(self) -> None:
        correlation = self.correlation
        self.scales: Array | None = None
        self.parts: list[Factor | Eigenbasis]
        if self.noise > least_jitter(self.n):
            bases = [Eigenbasis(correlation.matrix(p.rows, p.rows)) for p in self.axis_points]
            self.scales = (outer([basis.values[None] for basis in bases]) + self.noise) ** -0.5
            self.parts = [*bases]
            self.jitter = 0.0
            self.is_singular = False
            self._log_determinant = -2 * float(np.log(self.scales).sum())
            return
        factors = [
            DENSE.for_search(size).factor(correlation, points, np.zeros(size), least_jitter(size))
            for points, size in zip(self.axis_points, self.grid.shape, strict=True)
        ]
        self.parts = [*factors]
        self.jitter = sum(factor.jitter for factor in factors)
        least_pivots = [factor.upper.diagonal()[: factor.n].min() ** 2 for factor in factors]
        # Then a dense factor would need jitter, and the two agree only roughly.
        self.is_singular = math.prod(least_pivots) < SINGULAR
        self._log_determinant = sum(f.log_determinant() * self.grid.size / f.n for f in factors)

    @functools.cached_property
    def points(self) -> Points:  # type: ignore[override]
        return self.correlation.points(np.asarray(self.X))

    def log_determinant(self) -> float:
        pivots = np.append(self.hole_root.diagonal(), self.extra_root.diagonal())
        return self._log_determinant + 2 * float(np.log(pivots).sum())

    def scaled(self, tensors: Array, power: int = 1) -> Array:
        return tensors if self.scales is None else tensors * self.scales**power

    def transform(self, tensors: Array, transposed: bool = False) -> Array:
        """Apply the whole grid's W or Wᵀ to flat rows, which may be overwritten."""
        if transposed:
            tensors = self.scaled(tensors)
        tensors = along_axes(
            tensors, self.grid.shape, lambda j, lines: self.parts[j].whiten(lines, transposed)
        )
        return tensors if transposed else self.scaled(tensors)

    def _unit_vectors(self, nodes: Indices) -> list[Array]:
        levels = np.unravel_index(nodes, self.grid.shape)
        return [
            part.whiten(np.equal.outer(places, np.arange(size)).astype(np.float64))
            for part, places, size in zip(self.parts, levels, self.grid.shape, strict=True)
        ]

    def _hole_values(self, whitened: Array) -> Array:
        """Return the values in the holes that best explain whitened rows."""
        duals = self.transform(whitened, transposed=True)[:, self.holes]
        return cho_solve((self.hole_root, True), duals.T, check_finite=False).T

    def filled(self, rows: Array) -> Array:
        """Return rows with an entry a point as flat tensors, whose holes hold their predictions."""
        tensors = self.grid.spread(rows)
        for _ in range(FILLING_PASSES if self.holes.size else 0):
            tensors[:, self.holes] -= self._hole_values(self.transform(tensors.copy()))
        return tensors

    def _without_holes(self, whitened: Array) -> Array:
        if not (self.holes.size and len(whitened)):
            return whitened
        tensors = np.zeros(whitened.shape)
        tensors[:, self.holes] = self._hole_values(whitened.copy())
        return whitened - self.transform(tensors)

    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        if transposed:
            tensors, duals = self.split(rows)
            out = self.grid.gather(self.transform(self._without_holes(tensors), transposed=True))
            out[:, self.extras] = duals
            return out
        off_grid = rows[:, self.extras]
        whitened = self.transform(self.filled(rows))
        if not self.extras.size:
            return whitened
        return np.hstack([whitened, _forward(self.extra_root, off_grid - whitened @ self.border.T)])

    def split(self, whitened: Array) -> tuple[Array, Array]:
        """Return whitened rows as whitened tensors, and weights for the points off the grid."""
        tensors, extra = np.split(whitened, [self.grid.size], axis=1)
        duals = _forward(self.extra_root, extra, transposed=True)
        return tensors - duals @ self.border if self.extras.size else tensors, duals

    def against(self, Z: Array, points: Points, column: int | None = None) -> Array:
        """Return the correlations with some points, or their derivatives by a column of Z."""
        if not (len(Z) and len(points.rows)):
            return np.empty((len(Z), len(points.rows)))
        if column is None:
            return self.correlation.against(Z, points)
        # A stationary kernel depends on the differences alone.
        steps = (Z[:, None] - points.rows).reshape(-1, Z.shape[1])
        origin = self.correlation.points(np.zeros((1, Z.shape[1])))
        slopes = self.correlation.gradients(steps, origin, np.ones((1, 1)))
        return slopes[:, column].reshape(len(Z), -1).copy()

    def along(self, j: int, Z: Array, column: int | None = None) -> Array:
        """Return the correlations with an axis's levels. Their outer product is k(Z, nodes)."""
        column = column if column in self.grid.axes[j].columns else None
        return self.against(self.grid.onto_line(j, Z), self.axis_points[j], column)

    def _on_axes(self, Z: Array, column: int | None = None) -> list[Array]:
        return [part.whiten(self.along(j, Z, column)) for j, part in enumerate(self.parts)]

    def _explicit(self, vectors: list[Array]) -> Array:
        if not len(vectors[0]):
            return np.empty((0, self.grid.size))
        return self._without_holes(self.scaled(outer(vectors)))

    def inner(self, first: list[Array], second: list[Array]) -> Array:
        """Return the inner products of two sets of whitened outer products."""
        if self.scales is None or not (len(first[0]) and len(second[0])):
            return np.asarray(math.prod(a @ b.T for a, b in zip(first, second, strict=True)))
        blocks = ([matrix[rows] for matrix in second] for rows in self._blocks(len(second[0])))
        return np.hstack([contract(first, self.scaled(outer(block), 2)) for block in blocks])

    def whitened(self, Z: Array, column: int | None = None) -> Whitened:
        vectors = self._on_axes(Z, column)
        lost = _forward(self.hole_root, self.inner(vectors, self.hole_vectors))
        extra = self.against(Z, self.correlation.points(self.extra_points), column)
        extra -= contract(vectors, self.scaled(self.border))
        return Whitened(vectors, lost, _forward(self.extra_root, extra))

    def paired(self, first: Whitened, second: Whitened) -> Array:
        """Return the inner product of each query's two whitened rows."""
        products = [a * b for a, b in zip(first.vectors, second.vectors, strict=True)]
        if self.scales is None:
            total = np.prod([matrix.sum(axis=1) for matrix in products], axis=0)
        else:
            total = contract(products, self.scales**2)[:, 0]
        total -= np.sum(first.lost * second.lost, axis=1)
        return total + np.sum(first.extra * second.extra, axis=1)

    def overlaps(self, queries: Whitened, rows: Array) -> Array:
        """Return the inner products with rows that `whiten` gave."""
        tensors, extra = np.split(rows, [self.grid.size], axis=1)
        return contract(queries.vectors, self.scaled(tensors)) + queries.extra @ extra.T

    def project(self, Z: Array, basis: Array) -> tuple[Array, Array]:
        queries = self.whitened(Z)
        return self.paired(queries, queries), self.overlaps(queries, basis)

    def whiten_queries(self, Z: Array) -> Array:
        queries = self.whitened(Z)
        return np.hstack([self._explicit(queries.vectors), queries.extra])

    def contract(
        self, derivatives: Derivatives, duals: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Differentiate one axis at a time. Holes and points off the grid need all of C⁻¹."""
        if self.holes.size or self.extras.size:
            return super().contract(derivatives, duals, weights)
        grid = self.grid
        rows = np.vstack([duals, weights])
        tensors = grid.spread(rows)
        precisions = self.scaled(np.ones((1, grid.size)), 2)
        matrices = [self.correlation.matrix(p.rows, p.rows) for p in self.axis_points]

        def apply(terms: list[Array]) -> tuple[float, Array]:
            """Return the trace of C⁻¹ times a Kronecker product, and the product times the rows."""
            diagonals = [
                part.whiten(part.whiten(matrix.copy()).T.copy()).diagonal()[None]
                for part, matrix in zip(self.parts, terms, strict=True)
            ]
            images = along_axes(tensors, grid.shape, lambda j, lines: lines @ terms[j])
            return contract(diagonals, precisions).item(), grid.gather(images)

        noises = derivatives.diagonals[:, 0]
        traces = noises * apply([np.eye(size) for size in grid.shape])[0]
        images = noises[:, None] * rows[:, None]
        for j, points in enumerate(self.axis_points):
            units = np.eye(grid.shape[j])[:, None]
            columns = [self.correlation.images(points, u, derivatives.by_kernel) for u in units]
            for entry, slope in enumerate(np.stack(columns, axis=2)):
                if j:  # each axis's matrix has the kernel's weight in it, which counts once
                    slope = slope - slope[0, 0] * matrices[j]
                if slope.any():
                    trace, image = apply([*matrices[:j], slope, *matrices[j + 1 :]])
                    traces[entry] += trace
                    images[:, entry] += image
        traces -= np.einsum("in,ien->e", duals, images[: len(duals)])
        return -traces / 2, images[len(duals) :]
