"""Estimating a trend, by ordinary least squares or on whitened rows."""

from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.least_squares import least_squares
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
        p = len(design) - n_outputs
        n = design.shape[1]
        self.rows = design.copy()
        self.upper = np.empty((p, p))
        self.basis = self.rows[:p]
        self.residuals = self.rows[p:]
        self.triangle = self.upper.T
        coefficients = np.empty((n_outputs, p))
        squares = np.empty(n_outputs)
        least_squares(self.rows, n, self.upper, coefficients, squares, np.empty(p))
        self.coefficients = coefficients if n_outputs > 1 else coefficients[0]
        self.squares: Any = squares if n_outputs > 1 else float(squares[0])

    def log_determinant(self) -> float:
        """Return log det(terms @ terms.T)."""
        return 2 * float(np.log(self.triangle.diagonal()).sum())

    def by_triangle(self, rows: Array, transposed: bool) -> Array:
        """Return rows times T⁻¹ or T⁻ᵀ."""
        return dtrsm(1.0, self.upper, rows.T, trans_a=transposed).T if rows.size else rows

    def fixes_all_terms(self) -> bool:
        triangle = self.triangle
        if len(triangle) == 1:
            return bool(triangle[0, 0] > 0)
        return bool(np.all(triangle.diagonal() ** 2 > REDUNDANT**2 * np.sum(triangle**2, axis=1)))


def too_many_terms(p: int, n: int, cause: str = "") -> InputError:
    return InputError(
        f"The trend has {p} terms, more than these {n} distinct points can fix{cause}. "
        'Add points, or use a smaller trend such as "constant".'
    )


def check_design(design: Array, n_outputs: int = 1) -> LeastSquares:
    """Return the ordinary fit of a trend, or refuse one that the points cannot fix."""
    p = len(design) - n_outputs
    n = design.shape[1]
    if p > n:
        raise too_many_terms(p, n)
    fit = LeastSquares(design, n_outputs)
    if not fit.fixes_all_terms():
        raise too_many_terms(p, n, ", because some terms are combinations of others there")
    return fit
