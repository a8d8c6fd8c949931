"""Least squares by QR factorisation. On whitened rows it is generalised least squares."""

import math

from fastkrig.core.compiler.jit import Array, jit
from fastkrig.core.covariance.assembly import add_multiple, dot
from fastkrig.core.linalg.blas import PLAIN, TRANSPOSED, dgemv
from fastkrig.core.linalg.triangular import solve_vector


@jit
def least_squares(
    rows: Array, n: int, triangle: Array, estimates: Array, squares: Array, scratch: Array
) -> None:
    """Fit the last rows, one an output, by the first p, which are terms. Each has n entries.

    The terms become an orthonormal basis, and the outputs their residuals. `triangle` gets the
    upper triangular R of terms = Rᵀ·basis, `estimates` each output's coefficients, and `squares`
    its residual sum of squares. Gram-Schmidt is done twice, which is as accurate as reflections.
    """
    p = len(triangle)
    for i in range(len(rows)):
        row = rows[i]
        count = min(i, p)
        overlaps = estimates[max(i - p, 0)]
        for k in range(p):
            overlaps[k] = 0.0
        for _ in range(2 if count else 0):
            if count == 1:  # a constant trend, for which BLAS's calls would cost more than its work
                scratch[0] = dot(rows[0], row, n)
                add_multiple(row, -scratch[0], rows[0], n)
            else:
                dgemv((TRANSPOSED, n, count, 1.0, rows, row, 0.0, scratch))
                dgemv((PLAIN, n, count, -1.0, rows, scratch, 1.0, row))
            for k in range(count):
                overlaps[k] += scratch[k]
        square = dot(row, row, n)
        if i < p:
            norm = overlaps[i] = math.sqrt(square)
            for k in range(p):
                triangle[k, i] = overlaps[k]
            for j in range(n):
                row[j] /= norm
        else:
            squares[i - p] = square
            solve_vector(triangle, p, overlaps, True)
