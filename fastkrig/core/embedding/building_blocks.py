"""The stable building blocks for jitted callers: assembly, Cholesky updates and leave-one-out.

Unlike the routines that they call, they check their arguments.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inner, jit
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.state import (
    JITTER,
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    VARIANCE,
    WRONG_SIZE,
    State,
    Workspace,
    posterior_of,
    take_point,
)
from fastkrig.core.exact.leave_one_out import leave_one_out
from fastkrig.core.exact.prediction import fill_correlations
from fastkrig.core.linalg.cholesky import append_column, least_jitter_for, remove_rows
from fastkrig.core.linalg.inverse import inverse_diagonal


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

    Examples
    --------
    >>> state = fk.Kriging(fk.Exponential(1.0, 2.0)).fit([0, 1], [0, 1]).to_state()
    >>> out = np.empty((1, 2))
    >>> status = fk.core.assemble(state, np.array([[0.0]]), out, fk.core.workspace(state))
    >>> out.round(3)
    array([[2.   , 0.736]])
    """
    n, program = state.sizes[SIZE], Program(state.code, state.values)
    if X.shape[1] != len(state.points) or out.shape != (len(X), n):
        return WRONG_SIZE
    for i in range(len(X)):
        if not take_point(state, X[i], work):
            return NOT_FINITE
        fill_correlations(program, state.points, n, work.point[0], work.rows[0])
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

    Examples
    --------
    >>> upper = np.array([[2.0, 0.0], [0.0, 0.0]])
    >>> status = fk.core.cholesky_append(upper, 1, np.array([2.0, 10.0]))
    >>> upper
    array([[2., 1.],
           [0., 3.]])
    """
    if not _holds(upper, n + 1) or len(column) != n + 1:
        return WRONG_SIZE
    row = np.empty((1, n + 1))
    for j in range(n + 1):
        row[0, j] = column[j]
    if append_column(upper, 0, n, row, least_jitter_for(n + 1) * abs(row[0, n])):
        return OK
    return REPEATED if math.isfinite(row[0, n]) else NOT_FINITE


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

    Examples
    --------
    >>> upper = np.array([[2.0, 4.0], [0.0, 3.0]])
    >>> status = fk.core.cholesky_remove(upper, 2, 0)
    >>> upper[:1, :1]
    array([[5.]])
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


@inner
def _leave_one_out(state: State, rows: Array, means: Array, variance: Array) -> None:
    """The first of `rows` is the diagonal of C⁻¹, and the other two are scratch space."""
    scalars, noise = state.scalars, rows[1]
    for i in range(len(variance)):
        means[i, 0], noise[i] = state.y[i, 0], state.noise[i] / scalars[VARIANCE] + scalars[JITTER]
    leave_one_out(posterior_of(state), rows[0], noise, means, variance, rows[2])
    for i in range(len(variance)):
        variance[i] *= scalars[VARIANCE]


@allocating_jit
def loo(state: State) -> tuple[Array, Array]:
    """Predict each of a state's distinct points from the others, in O(n³).

    Parameters
    ----------
    state : State

    Returns
    -------
    mean, variance : arrays of shape (size(state),)
        Of the noise-free process. They are NaN for a point without which the trend cannot be
        estimated.

    References
    ----------
    Dubrule, O. (1983). Cross validation of kriging in a unique neighborhood. Mathematical Geology,
    15, 687-699.

    Examples
    --------
    >>> x = np.linspace(0, 3, 10)
    >>> mean, variance = fk.core.loo(fk.Kriging().fit(x, np.sin(x)).to_state())
    >>> np.allclose(mean, np.sin(x), atol=0.05)
    True
    """
    n, width = state.sizes[SIZE], 32
    inverse, means, variance = np.empty((3, n)), np.empty((n, 1)), np.empty(n)
    inverse_diagonal(np.array([0, -(-n // width)]), state.upper, inverse[0], np.empty((n, width)))
    _leave_one_out(state, inverse, means, variance)
    return means.reshape(n), variance
