"""Correlations that are evaluated a matrix at a time: custom ones, and those of derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.covariance.definitions import CUSTOM
from fastkrig.core.covariance.derivative_observations import fill_derivative_covariances
from fastkrig.core.covariance.program import SCALE, Program
from fastkrig.errors import InputError
from fastkrig.inputs.differences import central_differences
from fastkrig.kernels.correlation import Correlation, Points, WarpingFunction
from fastkrig.kernels.matrices import kernel_matrix
from fastkrig.kernels.pieces import product, terms
from fastkrig.runtime import threads

DIAGONAL_BLOCK = 64
# A nearly singular matrix magnifies the rounding errors of short steps, so real differences take
# long ones and are of fourth order.
REAL_STEP = 1e-3
IMAGINARY_STEP = 1e-40


class DenseCorrelation(Correlation, ABC):
    is_compiled = False

    @abstractmethod
    def _between(self, left: Array, right: Array, values: Any = None) -> Array:
        """Return the matrix between two sets of features, perhaps at other program values."""

    def derivative(self, points: Points, move: Array) -> Array:
        """Return the derivative of the points' own matrix as the program's log values move."""

        def moved(step: float) -> Array:
            values = self.program.values * np.exp(step * move.reshape(-1, 2))
            return self._between(points.rows, points.rows, values)

        near, far = (moved(step) - moved(-step) for step in (REAL_STEP, 2 * REAL_STEP))
        return (8 * near - far) / (12 * REAL_STEP)

    def fill_upper(self, points: Points, start: int, stop: int, out: Array) -> None:
        n = len(points.rows)
        out[:n, start:n] = self._between(points.rows, points.rows[start:] if start else points.rows)
        out[:n, n:stop] = 0.0

    def against(self, Z: Array, points: Points) -> Array:
        return self._between(self.features(Z), points.rows)

    def images(self, points: Points, weights: Array, jacobian: Array) -> Array:
        out = np.zeros((len(jacobian), len(points.rows)))
        for row in np.flatnonzero(jacobian.any(axis=1)):
            out[row] = np.sum(self.derivative(points, jacobian[row]) * weights, axis=1)
        return out


class CustomCorrelation(DenseCorrelation):
    """A program with custom leaves, whose functions are listed by their headers."""

    def __init__(
        self,
        program: Program,
        warps: tuple[WarpingFunction, ...],
        functions: dict[int, Callable[..., Array]],
    ) -> None:
        super().__init__(program, warps)
        self.functions = functions

    @property
    def is_reentrant(self) -> bool:
        return False

    def _between(self, left: Array, right: Array, values: Array | None = None) -> Array:
        out = np.zeros((len(left), len(right)))
        functions = iter(self.functions.values())
        for leaves in terms(self.program if values is None else Program(self.program.code, values)):
            built_in = [leaf for leaf in leaves if leaf.family is not CUSTOM]
            term: Any = kernel_matrix(product(built_in)[0], left, right) if built_in else 1.0
            for leaf in (leaf for leaf in leaves if leaf.family is CUSTOM):
                matrix = next(functions)(left, right, leaf.values[:, SCALE])
                term = term * (leaf.offset + leaf.weight * matrix)
            out += term
        return out

    def diagonal(self, Z: Array) -> Array:
        blocks = np.array_split(self.features(Z), threads.task_count(len(Z), DIAGONAL_BLOCK))
        return np.concatenate([self._between(block, block).diagonal() for block in blocks])

    def gradients(self, Z: Array, points: Points, weights: Array) -> Array:
        extents = np.ptp(points.rows[:, : Z.shape[1]], axis=0)
        return central_differences(
            lambda X: np.sum(self.against(X, points) * weights, axis=1), Z, extents
        )


def as_observations(X: Array, index: Any = 0, factor: Any = 1.0) -> Array:
    """Return rows of a point, what is observed there, and a factor.

    The index is 0 for the value, and a + 1 for the derivative by input a.
    """
    out = np.empty((len(X), X.shape[1] + 2))
    out[:, :-2] = X
    out[:, -2] = index
    out[:, -1] = factor
    return out


def _starts(rows: Array) -> Indices:
    is_new = np.any(rows[1:, :-2] != rows[:-1, :-2], axis=1)
    return np.concatenate([[0], np.flatnonzero(is_new) + 1, [len(rows)]])


class DerivativeCorrelation(DenseCorrelation):
    """The correlation of values and derivatives. Rows of d columns stand for values."""

    def __init__(self, plain: Correlation, d: int) -> None:
        super().__init__(plain.program, (), plain.is_unit)
        self.plain = plain
        self.d = d

    @staticmethod
    def require_smooth(plain: Correlation, title: str) -> None:
        """Refuse a kernel whose paths have no derivatives, or none that the core knows."""
        if not plain.is_built_in:
            raise InputError(
                "gradients need a built-in kernel without warping, as the derivatives of your "
                "function are unknown. Use a built-in kernel, or leave the gradients out."
            )
        for leaf in (leaf for term in terms(plain.program) for leaf in term):
            if "leaf_block" not in leaf.family.functions:
                raise InputError(
                    'Categorical inputs and form="lonlat" have no covariances of derivatives. '
                    "Do without gradients."
                )
            if leaf.is_rough:
                raise InputError(
                    f"The kernel ({title}) is too rough for gradients: "
                    "its paths are not differentiable. "
                    "Use Matern32, Matern52, Gaussian, or Matern with nu kept above 1."
                )
            leaf.family.prepare("leaf_block", "radial_derivatives")

    def features(self, X: Array) -> Array:
        return as_observations(X) if X.shape[1] == self.d else X

    def _between(self, left: Array, right: Array, values: Any = None) -> Array:
        code = self.program.code
        values = self.program.values if values is None else values
        starts = _starts(left)
        out = np.zeros((len(left), len(right)))
        shape = 2, self.d + 1 if left[:, -2].any() else 1, self.d + 1
        threads.run(
            fill_derivative_covariances,
            (
                code,
                values,
                left,
                starts,
                right,
                _starts(right),
                left is right,
                out,
            ),
            len(starts) - 1,
            out.size * 25.0 * values.itemsize,
            lambda: (np.empty(shape, values.dtype), np.empty((2, self.d + 1), values.dtype)),
        )
        return out

    def diagonal(self, Z: Array) -> Array:
        return self.plain.diagonal(Z)

    def derivative(self, points: Points, move: Array) -> Array:
        values = self.program.values * (1 + 1j * IMAGINARY_STEP * move.reshape(-1, 2))
        matrix = self._between(points.rows, points.rows, values)
        matrix /= IMAGINARY_STEP
        return matrix

    def gradients(self, Z: Array, points: Points, weights: Array) -> Array:
        out = np.empty(Z.shape)
        size = max(2**20 // (self.d * len(points.rows)), 1)
        for top in range(0, len(Z), size):
            some = Z[top : top + size]
            block_weights = weights[top : top + size] if len(weights) > 1 else weights
            rows = as_observations(
                some.repeat(self.d, axis=0), np.tile(np.arange(self.d) + 1, len(some))
            )
            slopes = self._between(rows, points.rows).reshape(len(some), self.d, -1)
            out[top : top + size] = (slopes @ block_weights[:, :, None])[..., 0]
        return out
