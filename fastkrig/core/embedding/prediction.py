"""Prediction for jitted callers, from any kind of state.

Nothing here starts a thread or needs the GIL. Nothing raises in jitted code either, because a
parallel loop would lose the exception: a result that cannot be given is NaN.
"""

import functools
import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inline, jit
from fastkrig.core.embedding.arguments import (
    copy_row,
    entry,
    fill_with_nan,
    has_shape,
    put_row,
    row_count,
)
from fastkrig.core.embedding.interface import (
    BLOCK,
    BUSY,
    INPUTS,
    NOT_FINITE,
    OK,
    OUTPUTS,
    OUTSIDE,
    SIZE,
    WRONG_SIZE,
    AnyState,
    box_status,
    differentiate,
    predict_point,
    predict_rows,
)
from fastkrig.core.embedding.locks import begin_reading, end_reading
from fastkrig.core.embedding.workspace import (
    Workspace,
    counted_memory_of,
    memory_of,
    scratch_of,
    take,
    workspace_size,
)


def _raising_in_python(compiled: Any) -> Any:
    """Return a function that explains a wrong size to Python callers. Numba calls `compiled`."""
    needed = vars(workspace_size)["py_func"]

    @functools.wraps(compiled.py_func)
    def function(state: AnyState, x: Array, work: Workspace) -> Any:
        sizes = state.sizes.tolist()
        memory = getattr(work, "memory", work)
        if sizes[OUTPUTS] > 1:
            raise ValueError(
                f"{function.__name__} needs a single output, and this state has {sizes[OUTPUTS]}. "
                "Use predict_many or predict_jacobian."
            )
        if len(x) != sizes[INPUTS] or len(memory) < needed(sizes):
            raise ValueError("x must have one entry an input, and work must be workspace(state).")
        return compiled(state, x, work)

    if hasattr(compiled, "_numba_type_"):
        vars(function)["_numba_type_"] = compiled._numba_type_
    vars(function)["py_func"] = compiled.py_func
    return function


@jit
def size(state: AnyState) -> int:
    """Return how many distinct points a state holds.

    Parameters
    ----------
    state : State

    Returns
    -------
    int

    Examples
    --------
    >>> fk.core.size(fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state())
    4
    """
    return state.sizes[SIZE]


def input_names(state: AnyState) -> list[str]:
    """Return the names of a state's inputs, in their order. Only Python can call this.

    Parameters
    ----------
    state : State

    Returns
    -------
    list of str

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9], names=["bar"]).to_state()
    >>> fk.core.input_names(state)
    ['bar']
    """
    return state.labels.tobytes().decode().split("\0")[: state.sizes[INPUTS]]


@allocating_jit
def bounds(state: AnyState) -> Array:
    """Return the box of all the runs that a state has had.

    Parameters
    ----------
    state : State

    Returns
    -------
    array of shape (d, 2)
        Each input's lowest and highest value.

    Examples
    --------
    >>> fk.core.bounds(fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state())
    array([[0., 3.]])
    """
    return state.bounds.copy()


@jit
def check_bounds(state: AnyState, Z: Array) -> int:
    """Tell whether points lie within `bounds`. Beyond them, predictions are extrapolations.

    Parameters
    ----------
    state : State
    Z : array of shape (q, d), or (d,) for one point

    Returns
    -------
    int
        `OK`, `OUTSIDE` if any point lies outside or is not finite, or `WRONG_SIZE`.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> fk.core.check_bounds(state, np.array([1e5])) == fk.core.OUTSIDE
    True
    """
    if not has_shape(Z, row_count(Z), state.sizes[INPUTS]):
        return WRONG_SIZE
    for i in range(row_count(Z)):
        for column in range(state.sizes[INPUTS]):
            if not state.bounds[column, 0] <= entry(Z, i, column) <= state.bounds[column, 1]:
                return OUTSIDE
    return OK


@inline
def _predict_one(state: AnyState, x: Array, memory: Array, count: int) -> tuple[float, float]:
    """Return a single output's mean, and its variance if `count` is one."""
    sizes = state.sizes
    mean = math.nan
    variance = math.nan
    if sizes[OUTPUTS] > 1 or len(x) != sizes[INPUTS]:
        return mean, variance
    status, version = begin_reading(sizes, memory)
    if status != OK:
        return mean, variance
    point, scratch = take(scratch_of(memory), 1, len(x))
    results, scratch = take(scratch, 2, 1)
    if copy_row(x, 0, point[0], math.inf):
        predict_point(state, point[0], results[0], results[1][:count], scratch)
        mean = results[0, 0]
        variance = results[1, 0]
    return (mean, variance) if end_reading(sizes, memory, version) else (math.nan, math.nan)


@_raising_in_python
@jit
def predict_mean(state: AnyState, x: Array, work: Workspace) -> float:
    """Return the mean of a single output at one point, in O(nd).

    Parameters
    ----------
    state : State
    x : array of shape (d,)
        In your units.
    work : Workspace

    Returns
    -------
    float
        NaN where `predict_many` would write NaN, and for a state of several outputs. From
        Python, such a state or a wrong size raises ValueError.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> round(fk.core.predict_mean(state, np.array([2.0]), work), 3)
    4.0
    """
    return _predict_one(state, x, memory_of(work), 0)[0]


@_raising_in_python
@jit
def predict(state: AnyState, x: Array, work: Workspace) -> tuple[float, float]:
    """Return the mean and the variance of the noise-free process at one point, in O(n²).

    Parameters
    ----------
    state, x, work
        As for `predict_mean`.

    Returns
    -------
    mean, variance : float

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> mean, variance = fk.core.predict(state, np.array([2.0]), work)
    >>> round(mean, 3), round(variance, 3)
    (4.0, 0.0)
    """
    return _predict_one(state, x, memory_of(work), 1)


@inline
def _predict_in_blocks(
    state: AnyState, Z: Array, mean: Array, variance: Array, scratch: Array
) -> int:
    d = state.sizes[INPUTS]
    m = state.sizes[OUTPUTS]
    status = OK
    points, scratch = take(scratch, BLOCK, d)
    means, scratch = take(scratch, BLOCK, m)
    variances, scratch = take(scratch, BLOCK, m if variance.size else 0)
    top = 0
    while top < row_count(Z):
        count = 0
        most = min(BLOCK, row_count(Z) - top)
        while count < most and copy_row(Z, top + count, points[count], math.inf):
            count += 1
        if count == 1:
            predict_point(state, points[0], means[0], variances[0], scratch)
        elif count:
            predict_rows(state, points[:count], means[:count], variances[:count], scratch)
        if count < most:
            fill_with_nan(means[count])
            fill_with_nan(variances[count])
            count += 1
        for i in range(count):
            status = NOT_FINITE if math.isnan(means[i, 0]) else status
            put_row(means[i], mean, top + i)
            put_row(variances[i], variance, top + i)
        top += count
    return status


@jit
def predict_many(state: AnyState, Z: Array, mean: Array, variance: Array, work: Workspace) -> int:
    """Write every output's mean and variance at some points, on the calling thread.

    Variances cost several times less in batches of a hundred points or more than one by one.

    Parameters
    ----------
    state : State
    Z : array of shape (q, d), or (d,) for one point
    mean : float array of shape (q, m)
        For one point or one output, a vector will do.
    variance : float array like `mean`
        Of the noise-free process. An empty array skips it, and a point then costs O(nd).
    work : Workspace

    Returns
    -------
    int
        `OK`. Or `NOT_FINITE`, with NaN for the points that are not finite or lie outside the input
        transform's domain. Or, with NaN everywhere: `WRONG_SIZE`, or `BUSY` if another thread
        changed the state or was using `work`. A lookup table returns `OUTSIDE` in place of `OK` if
        a point lies outside its box, where it extrapolates.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> state = fk.Kriging().fit(x, np.column_stack([np.sin(x), np.cos(x)])).to_state()
    >>> Z, mean, variance = np.array([[1.0], [2.0]]), np.empty((2, 2)), np.empty((2, 2))
    >>> status = fk.core.predict_many(state, Z, mean, variance, fk.core.workspace(state))
    >>> mean.round(2)
    array([[ 0.84,  0.54],
           [ 0.91, -0.42]])
    """
    sizes = state.sizes
    memory = memory_of(work)
    q = row_count(Z)
    status = WRONG_SIZE
    m = sizes[OUTPUTS]
    fits = has_shape(Z, q, sizes[INPUTS]) and has_shape(mean, q, m)
    if fits and (variance.size == 0 or has_shape(variance, q, m)):
        status, version = begin_reading(sizes, memory)
        if status == OK:
            status = _predict_in_blocks(state, Z, mean, variance, scratch_of(memory))
            if end_reading(sizes, memory, version):
                return box_status(state, Z) if status == OK else status
            status = BUSY
    fill_with_nan(mean)
    fill_with_nan(variance)
    return status


@jit
def predict_jacobian(
    state: AnyState, x: Array, mean: Array, jacobian: Array, work: Workspace
) -> int:
    """Write every output's mean and gradient at one point, in one pass over the runs.

    Parameters
    ----------
    state : State
    x : array of shape (d,)
    mean : float array of shape (m,)
    jacobian : float array of shape (m, d), or (d,) for one output
    work : Workspace

    Returns
    -------
    int
        As for `predict_many`.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> state = fk.Kriging().fit(x, np.column_stack([np.sin(x), np.cos(x)])).to_state()
    >>> mean, jacobian, work = np.empty(2), np.empty((2, 1)), fk.core.workspace(state)
    >>> status = fk.core.predict_jacobian(state, np.array([2.0]), mean, jacobian, work)
    >>> jacobian.round(2)
    array([[-0.42],
           [-0.91]])
    """
    sizes = state.sizes
    memory = memory_of(work)
    status = WRONG_SIZE
    d = sizes[INPUTS]
    m = sizes[OUTPUTS]
    if has_shape(x, 1, d) and has_shape(mean, 1, m) and has_shape(jacobian, m, d):
        status, version = begin_reading(sizes, memory)
        if status == OK:
            point, scratch = take(scratch_of(memory), 1, d)
            means, scratch = take(scratch, 1, m)
            rows, scratch = take(scratch, m, d)
            status = NOT_FINITE
            if copy_row(x, 0, point[0], math.inf):
                differentiate(state, point[0], means[0], rows, scratch)
                status = NOT_FINITE if math.isnan(means[0, 0]) else OK
                put_row(means[0], mean, 0)
                for output in range(m):
                    put_row(rows[output], jacobian, output)
            status = status if end_reading(sizes, memory, version) else BUSY
    if status != OK:
        fill_with_nan(mean)
        fill_with_nan(jacobian)
        return status
    return box_status(state, x)


@_raising_in_python
@allocating_jit
def predict_gradient(state: AnyState, x: Array, work: Workspace) -> Array:
    """Return the gradient of a single output's mean at one point, in O(nd).

    Parameters
    ----------
    state, x, work
        As for `predict_mean`.

    Returns
    -------
    array of shape (d,)
        An array in `work`, which the next call of this function overwrites.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> fk.core.predict_gradient(state, np.array([1.5]), work).round(1)
    array([3.])
    """
    memory = counted_memory_of(work)
    d = state.sizes[INPUTS]
    if len(memory) >= workspace_size(state.sizes):
        results = memory[len(memory) - d - 1 :]
        if predict_jacobian(state, x, results[d:], results[:d], work) in (OK, OUTSIDE):
            return results[:d]
    return np.full(d, math.nan)
