"""Estimating a trend, by ordinary least squares or on whitened rows."""

from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.least_squares import orthogonalise
from fastkrig.errors import InputError

# A term is redundant if the others leave no more than this share of its norm.
REDUNDANT = 1e-12


class LeastSquares:
    """The fit of the last few rows, which are outputs, by the others.

    `rows` holds an orthonormal basis of the terms and then the residuals. `triangle` is the lower
    triangular T with terms = T @ basis. `squares` and `coefficients` have a first axis for the
    outputs only if there are several.
    """

    def __init__(self, design: Array, n_outputs: int = 1) -> None:
        p, n = len(design) - n_outputs, design.shape[1]
        self.rows, factor = design.copy(), np.zeros((p + 1, p + 1))
        self.basis, self.residuals, self.triangle = self.rows[:p], self.rows[p:], factor[:p, :p]
        orthogonalise(self.rows[: p + 1], n, factor, np.empty(p + 1))
        self._overlaps = factor[p, :p]
        self.squares: Any = float(factor[p, p]) ** 2
        if n_outputs > 1:
            self._overlaps = np.vstack([self._overlaps, np.zeros((n_outputs - 1, p))])
            for _ in range(2):
                overlaps = self.residuals[1:] @ self.basis.T
                self.residuals[1:] -= overlaps @ self.basis
                self._overlaps[1:] += overlaps
            self.squares = np.einsum("ij,ij->i", self.residuals, self.residuals)

    def log_determinant(self) -> float:
        """Return log det(terms @ terms.T)."""
        return 2 * float(np.log(self.triangle.diagonal()).sum())

    def coefficients(self) -> Array:
        return self.by_triangle(np.atleast_2d(self._overlaps), False).reshape(self._overlaps.shape)

    def by_triangle(self, rows: Array, transposed: bool) -> Array:
        """Return rows times T⁻¹ or T⁻ᵀ."""
        return dtrsm(1.0, self.triangle.T, rows.T, trans_a=transposed).T if rows.size else rows

    def fixes_all_terms(self) -> bool:
        triangle = self.triangle
        return bool(np.all(triangle.diagonal() ** 2 > REDUNDANT**2 * np.sum(triangle**2, axis=1)))


def check_design(design: Array, n_outputs: int = 1) -> LeastSquares:
    """Return the ordinary fit of a trend, or refuse one that the points cannot fix."""
    p, n = len(design) - n_outputs, design.shape[1]
    fit = LeastSquares(design, n_outputs)
    if p > n or not fit.fixes_all_terms():
        cause = "" if p > n else ", because some terms are combinations of others there"
        raise InputError(
            f"The trend has {p} terms, more than these {n} distinct points can fix{cause}. "
            'Add points, or use a smaller trend such as "constant".'
        )
    return fit
