"""Generalised least squares on whitened vectors."""

import math

from fastkrig.core.compiler.jit import Array, jit
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.linalg.blas import PLAIN, TRANSPOSED, dgemv


@jit
def orthogonalise(rows: Array, n: int, triangle: Array, scratch: Array) -> None:
    """Take the QR factorisation of the rows [L⁻¹F, L⁻¹y], each of length n, in place.

    The rows of L⁻¹F become orthonormal, and the last one becomes the whitened residual.
    `triangle`, zero on entry, gets Rᵀ: the trend's factor, then a row with Qᵀy and the residual's
    norm. Gram-Schmidt is done twice, which makes it as accurate as reflections.
    """
    for i in range(len(rows)):
        row = rows[i]
        for _ in range(2 if i else 0):
            dgemv((TRANSPOSED, n, i, 1.0, rows, row, 0.0, scratch))
            dgemv((PLAIN, n, i, -1.0, rows, scratch, 1.0, row))
            for k in range(i):
                triangle[i, k] += scratch[k]
        norm = triangle[i, i] = math.sqrt(dot(row, row, n))
        if i < len(rows) - 1:
            for j in range(n):
                row[j] /= norm
