"""The stable building blocks for jitted callers: assembly, Cholesky updates and leave-one-out.

Unlike the routines that they call, they check their arguments.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inner, jit
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.arguments import copy_row, fill_with_nan
from fastkrig.core.embedding.exact_prediction import to_user_units, transform_point
from fastkrig.core.embedding.interface import (
    BUSY,
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    WRONG_SIZE,
    require_exact,
)
from fastkrig.core.embedding.locks import begin_reading, end_reading, version_of
from fastkrig.core.embedding.state import JITTER, VARIANCE, State, noise_ratio, posterior_of
from fastkrig.core.embedding.workspace import Workspace, memory_of, scratch_of, take
from fastkrig.core.exact.leave_one_out import leave_one_out
from fastkrig.core.exact.polynomial import Polynomial, fill_terms
from fastkrig.core.exact.prediction import fill_correlations
from fastkrig.core.exact.updates import remove_row
from fastkrig.core.linalg.cholesky import append_column, least_jitter_for
from fastkrig.core.linalg.inverse import inverse_diagonal


@jit
def assemble(state: State, X: Array, out: Array, work: Workspace) -> int:
    """Write the covariances between some points and those of a state.

    They are on the scale of the output transform, and several outputs give their mean.

    Parameters
    ----------
    state : State
    X : array of shape (q, d)
    out : array of shape (q, size(state))
    work : Workspace

    Returns
    -------
    int
        As for `predict_many`, but any failure leaves NaN everywhere.

    Examples
    --------
    >>> state = fk.Kriging(fk.Exponential(1.0, 2.0)).fit([0, 1], [0, 1]).to_state()
    >>> out = np.empty((1, 2))
    >>> status = fk.core.assemble(state, np.array([[0.0]]), out, fk.core.workspace(state))
    >>> out.round(3)
    array([[2.   , 0.736]])
    """
    require_exact(state)
    sizes = state.sizes
    memory = memory_of(work)
    program = Program(state.code, state.values)
    status, version = begin_reading(sizes, memory)
    if status == OK:
        n = sizes[SIZE]
        d = len(state.points)
        point, scratch = take(scratch_of(memory), 4, d)
        status = OK if X.shape[1] == d and out.shape == (len(X), n) else WRONG_SIZE
        for i in range(len(X) if status == OK else 0):
            is_finite = copy_row(X, i, point[0], math.inf) and transform_point(
                state, point[0], point[1], point[2:]
            )
            if not is_finite:
                status = NOT_FINITE
                break
            fill_correlations(program, state.points, n, point[1], scratch)
            for j in range(n):
                out[i, j] = state.scalars[VARIANCE] * scratch[j]
        status = status if end_reading(sizes, memory, version) else BUSY
    if status != OK:
        fill_with_nan(out)
    return status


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
    remove_row(upper, n, row, np.empty(n))
    return OK


@inner
def _leave_one_out(state: State, rows: Array, means: Array, variances: Array) -> None:
    """The first of `rows` is the diagonal of C⁻¹, and the other four are scratch space."""
    scalars = state.scalars
    noise = rows[1]
    shares = rows[2]
    p = len(state.triangle)
    point = rows[3][: len(state.points)]
    terms = rows[4][: len(state.terms)]
    for i in range(len(means)):
        for column in range(len(point)):
            point[column] = state.points[column, i]
        fill_terms(Polynomial(state.terms, state.frame), point, terms)
        for j in range(means.shape[1]):
            means[i, j] = state.design[p + j, i] + dot(
                terms, state.prior_coefficients[j], len(terms)
            )
        noise[i] = noise_ratio(state.noise, scalars, i) + scalars[JITTER]
    leave_one_out(posterior_of(state), rows[0], noise, means, shares, rows[3])
    for i in range(len(means)):
        common = shares[i] * scalars[VARIANCE]
        to_user_units(state.output, state.scales, common, means[i], variances[i])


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
        estimated, and for all if another thread changes the state. With m outputs they are m
        times as long: ``reshape(-1, m)`` gives a row a point.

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
    require_exact(state)
    version = version_of(state.sizes)
    n = state.sizes[SIZE]
    width = 32
    rows = np.empty((5, max(len(state.upper), len(state.points), len(state.terms))))
    means = np.empty((n, len(state.weights)))
    variances = np.empty((n, len(state.weights)))
    inverse_diagonal(np.array([0, -(-n // width)]), state.upper, rows[0][:n], np.empty((n, width)))
    _leave_one_out(state, rows, means, variances)
    if version % 2 or version_of(state.sizes) != version:
        fill_with_nan(means)
        fill_with_nan(variances)
    return means.reshape(means.size), variances.reshape(means.size)
