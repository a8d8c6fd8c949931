"""Estimating a trend, by ordinary least squares or on whitened rows."""

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv

from fastkrig.core.jit import Array
from fastkrig.core.least_squares import orthogonalise
from fastkrig.errors import InputError

# A term is redundant if the others leave no more than this share of its norm.
REDUNDANT = 1e-12


class LeastSquares:
    """The fit of the last of some rows by the others.

    `rows` holds an orthonormal basis of the terms and then the residual. `triangle` is the lower
    triangular T with terms = T @ basis.
    """

    def __init__(self, design: Array) -> None:
        count, n = design.shape
        self.rows = design.copy()
        self._factor = np.zeros((count, count))
        orthogonalise(self.rows, n, self._factor, np.empty(count))
        self.squares = float(self._factor[-1, -1]) ** 2

    @property
    def basis(self) -> Array:
        return self.rows[:-1]

    @property
    def residual(self) -> Array:
        return self.rows[-1]

    @property
    def triangle(self) -> Array:
        return self._factor[:-1, :-1]

    def log_determinant(self) -> float:
        """Return log det(terms @ terms.T)."""
        return 2 * float(np.log(self._factor.diagonal()[:-1]).sum())

    def coefficients(self) -> Array:
        if len(self.rows) == 1:
            return np.empty(0)
        return dtrsv(self.triangle.T, self._factor[-1, :-1])

    def by_triangle(self, rows: Array, transposed: bool) -> Array:
        """Return rows times T⁻¹ or T⁻ᵀ."""
        return dtrsm(1.0, self.triangle.T, rows.T, trans_a=transposed).T if rows.size else rows

    def fixes_all_terms(self) -> bool:
        triangle = self.triangle
        return bool(np.all(triangle.diagonal() ** 2 > REDUNDANT**2 * np.sum(triangle**2, axis=1)))


def check_design(design: Array) -> LeastSquares:
    """Return the ordinary fit of a trend, or refuse one that the points cannot fix."""
    p, n = len(design) - 1, design.shape[1]
    fit = LeastSquares(design)
    if p > n or not fit.fixes_all_terms():
        cause = "" if p > n else ", because some terms are combinations of others there"
        raise InputError(
            f"The trend has {p} terms, more than these {n} distinct points can fix{cause}. "
            'Add points, or use a smaller trend such as "constant".'
        )
    return fit
