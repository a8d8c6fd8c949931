"""A kernel whose parameters are all numbers, as the models evaluate it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.assembly import fill_diagonal
from fastkrig.core.covariance.program import Program
from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.errors import InputError
from fastkrig.inputs.checks import as_real, check_finite
from fastkrig.inputs.differences import central_differences
from fastkrig.kernels import matrices
from fastkrig.runtime import threads

QUERIES_A_TILE = 128


class WarpingFunction(NamedTuple):
    """The user's function of some columns, which gives `width` more, or any number for zero."""

    function: Callable[[Array], Any]
    sources: list[int]
    width: int

    def __call__(self, X: Array) -> Array:
        result = as_real("The warping function's result", self.function(X[:, self.sources]))
        fits = result.ndim in (1, 2) and len(result) == len(X) and result.size > 0
        if not fits or self.width not in (0, result.size // len(X)):
            raise InputError(
                f"The warping function returned shape {result.shape} for {len(X)} points. "
                f"It must return ({len(X)}, {self.width or 'k'})."
            )
        warped = result.reshape(len(X), -1).astype(np.float64)
        check_finite("The warping function's result", warped)
        return warped


class Points(NamedTuple):
    """Points with their warped columns, by row and by coordinate."""

    rows: Array
    columns: Array


class Correlation:
    """A program, which the core evaluates on the inputs and the columns that warps add."""

    # Whether the core's fused loops can take the program.
    is_compiled = True

    def __init__(
        self, program: Program, warps: tuple[WarpingFunction, ...] = (), is_unit: bool = False
    ) -> None:
        self.program = program
        self.warps = warps
        self.is_unit = is_unit

    @property
    def is_built_in(self) -> bool:
        """Whether the program alone gives the correlation of values at the inputs."""
        return self.is_compiled and not self.warps

    @functools.cached_property
    def entry_flops(self) -> float:
        return matrices.entry_flops(self.program)

    def features(self, X: Array) -> Array:
        for warp in self.warps:
            X = np.hstack([X, warp(X)])
        return X

    def points(self, X: Array) -> Points:
        rows = self.features(X)
        return Points(rows, by_coordinate(rows))

    def fill_upper(self, points: Points, start: int, stop: int, out: Array) -> None:
        """Write columns start to stop of the points' own matrix, from its diagonal up at least."""
        matrices.fill(self.program, *points, start, stop, True, out)

    def against(self, Z: Array, points: Points) -> Array:
        out = np.empty((len(Z), len(points.rows)))
        matrices.fill(self.program, self.features(Z), points.columns, 0, out.shape[1], False, out)
        return out

    def matrix(self, X: Array, Z: Array) -> Array:
        return self.against(X, self.points(Z))

    def diagonal(self, Z: Array) -> Array:
        out = np.ones(len(Z))
        if not self.is_unit:
            fill_diagonal(self.program, self.features(Z), out)
        return out

    def times(self, Z: Array, points: Points, weights: Array) -> Array:
        """Return k(Z, points) times a vector, or times each row of a matrix, tile by tile."""
        if weights.ndim == 1 and self.is_compiled:
            return matrices.kernel_times(self.program, self.features(Z), points.columns, weights)
        out = np.empty((len(Z), *weights.shape[:-1]))

        def tile(top: int) -> None:
            rows = slice(top, top + QUERIES_A_TILE)
            np.matmul(self.against(Z[rows], points), weights.T, out=out[rows])

        flops = len(Z) * (2 * weights.size + len(points.rows) * self.entry_flops)
        if not self.is_reentrant:
            flops = 0.0  # which keeps the work on this thread
        with threads.serial_blas:
            threads.parallel_map(tile, range(0, len(Z), QUERIES_A_TILE), flops)
        return out

    @property
    def is_reentrant(self) -> bool:
        """Whether threads may share the work. A user's function stays on the user's thread."""
        return not self.warps

    def gradients(self, Z: Array, points: Points, weights: Array) -> Array:
        """Return the gradient of k(z, points)·weights, with one row of weights or one a query."""
        out = matrices.gradients_times(self.program, self.features(Z), points.columns, weights)
        if not self.warps:
            return out
        extents = np.ptp(points.rows[:, : Z.shape[1]], axis=0)
        return central_differences(lambda X: np.sum(self.features(X) * out, axis=1), Z, extents)

    def diagonal_gradients(self, Z: Array, points: Points) -> Array:
        """Return the gradient of k(z, z)."""
        if self.is_unit:
            return np.zeros(Z.shape)
        return central_differences(self.diagonal, Z, np.ptp(points.rows[:, : Z.shape[1]], axis=0))

    def images(self, points: Points, weights: Array, jacobian: Array) -> Array:
        """Return ∂K·weights for each row of `jacobian`, which moves the program's log values.

        `weights` has one row for all points, or one for each.
        """
        return jacobian @ matrices.derivatives_times(self.program, *points, weights)
