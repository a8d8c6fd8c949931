"""Taking one observation out of a factor in place, and what that would cost in information."""

import math

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.exact.leave_one_out import LEAST_SPARE_SHARE
from fastkrig.core.linalg.triangular import solve_vector


@inner
def remove_row(upper: Array, n: int, row: int, scratch: Array) -> None:
    """Drop a row and column of UᵀU from U, by rotating that row into the later ones."""
    for j in range(row, n - 1):
        scratch[j] = upper[row, j + 1]
    for i in range(row):
        for j in range(row, n - 1):
            upper[i, j] = upper[i, j + 1]
    for i in range(row, n - 1):
        source = upper[i + 1, i + 1 : n]
        target = upper[i, i:]
        extra = scratch[i:]
        radius = math.hypot(source[0], extra[0])
        cosine = source[0] / radius
        sine = extra[0] / radius
        for j in range(len(source)):
            a = source[j]
            b = extra[j]
            target[j] = cosine * a + sine * b
            extra[j] = cosine * b - sine * a


@inner
def left_out_variance(upper: Array, basis: Array, n: int, row: int, scratch: Array) -> float:
    """Return one observation's variance given the others, with its noise, in O(n²).

    It is NaN if the trend, whose whitened basis is given, cannot be estimated without it.
    """
    for j in range(n - row):
        scratch[j] = 0.0 if j else 1.0
    solve_vector(upper[row:n, row:n], n - row, scratch, False)
    precision = whole = dot(scratch, scratch, n - row)
    for term in range(len(basis)):
        precision -= dot(basis[term][row:], scratch, n - row) ** 2
    return 1 / precision if precision > LEAST_SPARE_SHARE * whole else math.nan
