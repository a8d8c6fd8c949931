"""The stable building blocks for jitted callers: assembly, Cholesky updates and leave-one-out.

Unlike the routines that they call, they check their arguments.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inner, jit
from fastkrig.core.covariance.assembly import dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.prediction import NOT_FINITE, OK, REPEATED, WRONG_SIZE, take_point
from fastkrig.core.exact.state import JITTER, VARIANCE, State, Workspace
from fastkrig.core.linalg.cholesky import least_jitter_for, remove_rows
from fastkrig.core.linalg.inverse import inverse_diagonal
from fastkrig.core.linalg.triangular import solve_vector


@jit
def assemble(state: State, X: Array, out: Array, work: Workspace) -> int:
    """Write the covariances between some points and those of a state.

    Parameters
    ----------
    state : State
    X : array of shape (q, d)
    out : array of shape (q, size(state))
    work : Workspace

    Returns
    -------
    int
        `OK`, `WRONG_SIZE` or `NOT_FINITE`.
    """
    n = state.sizes[0]
    if X.shape[1] != len(state.points) or out.shape != (len(X), n):
        return WRONG_SIZE
    for i in range(len(X)):
        if not take_point(state, X[i], work):
            return NOT_FINITE
        fill_row(
            Program(state.code, state.values), work.point[0], state.points, 0, work.rows[0][:n]
        )
        for j in range(n):
            out[i, j] = state.scalars[VARIANCE] * work.rows[0, j]
    return OK


@inner
def _holds(upper: Array, n: int) -> bool:
    is_laid_out = upper.strides[1] == 8 and upper.strides[0] >= 8 * upper.shape[1]
    return (
        is_laid_out
        and 0 < n <= min(upper.shape)
        and isinstance(upper[0, 0], float)
        and upper.itemsize == 8
    )


@allocating_jit
def cholesky_append(upper: Array, n: int, column: Array) -> int:
    """Extend the factor of A = UᵀU by one row and column in place, in O(n²).

    Parameters
    ----------
    upper : float64 array in C order, at least (n + 1, n + 1)
        U is in the upper triangle of its first n rows. The lower triangle is not used.
    n : int
        Zero starts a new factor.
    column : array of shape (n + 1,)
        The new column of A, which ends with its diagonal entry.

    Returns
    -------
    int
        `OK`. Or, with U as it was: `WRONG_SIZE`, `NOT_FINITE`, or `REPEATED` if A would not be
        positive definite beyond rounding.
    """
    if not _holds(upper, n + 1) or len(column) != n + 1:
        return WRONG_SIZE
    row = np.empty(n + 1)
    for j in range(n + 1):
        row[j] = column[j]
    solve_vector(upper, n, row, False)
    square = row[n] - dot(row, row, n)
    if not math.isfinite(square):
        return NOT_FINITE
    if not square > least_jitter_for(n + 1) * abs(row[n]):
        return REPEATED
    for j in range(n + 1):
        upper[j, n] = row[j] if j < n else math.sqrt(square)
    return OK


@allocating_jit
def cholesky_remove(upper: Array, n: int, row: int) -> int:
    """Drop one row and column of A = UᵀU from its factor in place, in O(n²).

    Parameters
    ----------
    upper, n
        As for `cholesky_append`.
    row : int

    Returns
    -------
    int
        `OK` or `WRONG_SIZE`.
    """
    if not _holds(upper, n) or not 0 <= row < n:
        return WRONG_SIZE
    kept = np.empty(n - 1, np.int64)
    removed = np.full(1, row)
    out = np.empty((n, n))
    for i in range(n - 1):
        kept[i] = i + (i >= row)
    remove_rows(upper, kept, removed, 0, n - 1, np.zeros((1, n)), out)
    for i in range(n - 1):
        for j in range(i, n - 1):
            upper[i, j] = out[i, j]
    return OK


@allocating_jit
def loo(state: State) -> tuple[Array, Array]:
    """Predict each of a state's distinct points from the others, in O(n³).

    Parameters
    ----------
    state : State

    Returns
    -------
    mean, variance : arrays of shape (size(state),)
        Of the noise-free process. They are NaN for a point without which the trend is lost.
    """
    n, width, scalars = state.sizes[0], 32, state.scalars
    inverse, mean, variance = np.empty(n), np.empty(n), np.zeros(n)
    inverse_diagonal(np.array([0, -(-n // width)]), state.upper, inverse, np.empty((n, width)))
    for term in range(len(state.fit) - 1):
        dual = state.fit[term].copy()
        solve_vector(state.upper, n, dual, True)
        for i in range(n):
            variance[i] += dual[i] ** 2
    for i in range(n):
        precision = inverse[i] - variance[i]
        precision = precision if precision > 1e-11 * inverse[i] else math.nan
        mean[i] = state.runs[i, -2] - state.weights[i] / precision
        left = scalars[VARIANCE] * (1 / precision - scalars[JITTER]) - state.runs[i, -1]
        variance[i] = 0.0 if left < 0 else left
    return mean, variance
