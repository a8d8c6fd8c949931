"""Adding and removing runs, for jitted callers. Nothing here allocates."""

import math
from typing import Any

from fastkrig.core.compiler.jit import Array, inline, inner, jit
from fastkrig.core.embedding.arguments import copy_row, has_shape, row_count
from fastkrig.core.embedding.exact_learning import drop_row, variance_without
from fastkrig.core.embedding.fields import APPENDS, APPENDS_AND_REMOVES, LEARNING
from fastkrig.core.embedding.interface import (
    BLOCK,
    ESSENTIAL,
    FULL,
    INPUTS,
    NOT_FINITE,
    OK,
    OUTPUTS,
    READ_ONLY,
    REDUNDANT,
    REPEATED,
    RUNS_A_BATCH,
    SIZE,
    WRONG_SIZE,
    AnyState,
    can_spare,
    drop_run,
    finish_runs,
    gravest,
    require_exact,
    settle_run,
    start_runs,
    write_run,
)
from fastkrig.core.embedding.locks import (
    begin_change,
    begin_reading,
    end_change,
    end_reading,
)
from fastkrig.core.embedding.state import (
    State,
    noise_ratio,
    posterior_of,
)
from fastkrig.core.embedding.workspace import (
    Workspace,
    memory_of,
    scratch_of,
    take,
    take_indices,
)
from fastkrig.core.exact.leave_one_out import leave_one_out
from fastkrig.core.linalg.inverse import inverse_diagonal
from fastkrig.core.simd.lanes import WIDTH

LARGEST = 1e150


@inline
def _record_run(state: AnyState, x: Array, y: Array) -> None:
    """Note the run that is about to be kept, in the user's units."""
    n = state.sizes[SIZE]
    state.origins[n] = -1
    for column in range(len(x)):
        state.x[n, column] = x[column]
        state.bounds[column, 0] = min(state.bounds[column, 0], x[column])
        state.bounds[column, 1] = max(state.bounds[column, 1], x[column])
    for output in range(len(y)):
        state.y[n, output] = y[output]


@inner
def append_rows(state: AnyState, X: Array, y: Array, scratch: Array) -> int:
    """Add the runs that it can take. Return `OK`, or the `gravest` reason for leaving one out."""
    first = state.sizes[SIZE]
    status = OK
    top = 0
    while top < len(X) and state.sizes[SIZE] < len(state.origins):
        before = state.sizes[SIZE]
        size = min(RUNS_A_BATCH, len(X) - top, len(state.origins) - before)
        start_runs(state, X[top : top + size], scratch)
        for i in range(top, top + size):
            batch = size, i - top, state.sizes[SIZE] - before
            verdict = write_run(state, X[i], y[i], batch, scratch)
            if verdict == OK:
                _record_run(state, X[i], y[i])
            settle_run(state, verdict == OK)
            status = gravest(status, REPEATED if verdict == REDUNDANT else verdict)
        top += size
    if state.sizes[SIZE] > first:
        finish_runs(state, state.sizes[SIZE] - first, scratch)
    return status if top == len(X) else FULL


@jit
def append(state: AnyState, x: Array, y: Any, work: Workspace) -> int:
    """Add one run in place, in O(n²), or many. The kernel stays and the trend is estimated again.

    Many runs in one call cost several times less than one by one. Those that would be refused
    alone are left out, the others are added, and `size` tells how many. A run gets the nugget and
    the earlier runs' mean known noise. A model of several members keeps a run, in all of them, if
    it teaches any of them something.

    Parameters
    ----------
    state : State
    x : array of shape (d,), or (k, d) for k runs
    y : array of shape (k, m)
        For one run or one output a vector will do, and for one of each a float.
    work : Workspace

    Returns
    -------
    int
        `OK`, which is zero. Or why a run was left out, the first of: `FULL`; `NOT_FINITE`, also for
        a value outside a transform's domain; `REPEATED`, for a point that the earlier ones fix to
        rounding. Or, with nothing added: `WRONG_SIZE`, `READ_ONLY` for a model that cannot learn,
        or `BUSY` if another thread is changing the state or using `work`.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> fk.core.append(state, np.array([4.0]), 16.0, work) == fk.core.OK
    True
    >>> status = fk.core.append(state, np.array([[5.0], [6.0]]), np.array([25.0, 36.0]), work)
    >>> fk.core.size(state)
    7
    """
    sizes = state.sizes
    memory = memory_of(work)
    k = row_count(x)
    if not (has_shape(x, k, sizes[INPUTS]) and has_shape(y, k, sizes[OUTPUTS])):
        return WRONG_SIZE
    if sizes[LEARNING] < APPENDS:
        return READ_ONLY
    status = begin_change(sizes, memory)
    if status != OK:
        return status
    points, scratch = take(scratch_of(memory), BLOCK, sizes[INPUTS])
    values, scratch = take(scratch, BLOCK, sizes[OUTPUTS])
    before = sizes[SIZE]
    count = 0
    for i in range(k):
        if copy_row(x, i, points[count], LARGEST) and copy_row(y, i, values[count], LARGEST):
            count += 1
        else:
            status = gravest(status, NOT_FINITE)
        if count == BLOCK or (count and i == k - 1):
            status = gravest(status, append_rows(state, points[:count], values[:count], scratch))
            count = 0
    end_change(sizes, memory, sizes[SIZE] > before)
    return status


@inline
def _remove_run(state: AnyState, row: int, scratch: Array) -> None:
    n = state.sizes[SIZE]
    drop_row(state.x, row, n)
    drop_row(state.y, row, n)
    for i in range(row, n - 1):
        state.origins[i] = state.origins[i + 1]
    drop_run(state, row, scratch)


@jit
def remove(state: AnyState, row: int, work: Workspace) -> int:
    """Drop one point in place, in O(n²). The kernel stays and the trend is estimated again.

    Parameters
    ----------
    state : State
    row : int
        From 0 to ``size(state) - 1``: the model's distinct points in their order, and then the
        appended ones. The later points move up.
    work : Workspace

    Returns
    -------
    int
        `OK`. Or, with the state as it was: `WRONG_SIZE`, `BUSY`, `READ_ONLY`, or `ESSENTIAL` for
        the last point or one without which the trend cannot be estimated.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> status = fk.core.remove(state, 0, fk.core.workspace(state))
    >>> fk.core.size(state)
    3
    """
    sizes = state.sizes
    memory = memory_of(work)
    if sizes[LEARNING] < APPENDS_AND_REMOVES:
        return READ_ONLY
    status = begin_change(sizes, memory)
    if status != OK:
        return status
    if not 0 <= row < sizes[SIZE]:
        status = WRONG_SIZE
    elif not can_spare(state, row, scratch_of(memory)):
        status = ESSENTIAL
    else:
        _remove_run(state, row, scratch_of(memory))
    end_change(sizes, memory, status == OK)
    return status


@inner
def _use(variance: float, noise: float) -> float:
    """Return how much a run lowers the variance at its own point, from that without it."""
    if math.isnan(variance):
        return math.inf
    return variance * variance / (variance + noise) if variance > 0 else 0.0


@inner
def _fill_uses(state: State, uses: Array, scratch: Array) -> None:
    n = len(uses)
    posterior = posterior_of(state)
    tickets, scratch = take_indices(scratch, 1, 2)
    rows, scratch = take(scratch, 3, n)
    panel, scratch = take(scratch, n, 4 * WIDTH)
    tickets[0, 0] = 0
    tickets[0, 1] = -(-n // panel.shape[1])
    inverse_diagonal(tickets[0], state.upper, rows[0], panel)
    for i in range(n):
        rows[1, i] = noise_ratio(state.noise, state.scalars, i)
    leave_one_out(posterior, rows[0], rows[1], panel[:0], uses, rows[2])
    for i in range(n):
        uses[i] = _use(uses[i], rows[1, i]) if n > 1 else math.inf


@inner
def _place_of_least(uses: Array) -> int:
    row = 0
    for i in range(len(uses)):
        row = i if uses[i] < uses[row] else row
    return row if uses[row] < math.inf else -1


@jit
def least_useful(state: State, work: Workspace) -> int:
    """Return the point whose removal would raise the variance there the least, in O(n³).

    Without noise, that is the point with the least leave-one-out variance.

    Parameters
    ----------
    state : State
    work : Workspace

    Returns
    -------
    int
        A row for `remove`. It is -1, which `remove` refuses, if every point is essential or if
        `predict_many` would return `WRONG_SIZE` or `BUSY`.

    Examples
    --------
    >>> x = np.array([0, 1, 1.9, 2, 2.1, 3])
    >>> state = fk.Kriging().fit(x, np.sin(x)).to_state()
    >>> fk.core.least_useful(state, fk.core.workspace(state))
    3
    """
    require_exact(state)
    sizes = state.sizes
    memory = memory_of(work)
    status, version = begin_reading(sizes, memory)
    if status != OK:
        return -1
    uses, scratch = take(scratch_of(memory), 1, sizes[SIZE])
    _fill_uses(state, uses[0], scratch)
    row = _place_of_least(uses[0])
    return row if end_reading(sizes, memory, version) else -1


@jit
def forget(state: State, count: int, work: Workspace) -> int:
    """Remove the least useful point, `count` times over, for about the cost of finding one.

    Parameters
    ----------
    state : State
    count : int
    work : Workspace

    Returns
    -------
    int
        `OK`, or `ESSENTIAL` if it stopped early. Or, with the state as it was: `BUSY`,
        `READ_ONLY`, or `WRONG_SIZE`, also for a count that is negative or would leave no point.

    Examples
    --------
    >>> x = np.array([0, 1, 1.9, 2, 2.1, 3])
    >>> state = fk.Kriging().fit(x, np.sin(x)).to_state()
    >>> status = fk.core.forget(state, 2, fk.core.workspace(state))
    >>> fk.core.size(state)
    4
    """
    require_exact(state)
    sizes = state.sizes
    memory = memory_of(work)
    if sizes[LEARNING] < APPENDS_AND_REMOVES:
        return READ_ONLY
    status = begin_change(sizes, memory)
    if status != OK:
        return status
    before = sizes[SIZE]
    bounds, scratch = take(scratch_of(memory), 1, before)
    uses = bounds[0]
    checked = -1
    if not 0 <= count < before:
        status = WRONG_SIZE
    elif count:
        _fill_uses(state, uses, scratch)
    # A removal can only make the other points more useful. So earlier figures are lower bounds,
    # and the least of all is found once it is still the least after being brought up to date.
    while status == OK and sizes[SIZE] > before - count:
        row = _place_of_least(uses[: sizes[SIZE]])
        if row < 0:
            status = ESSENTIAL
        elif row != checked:
            noise = noise_ratio(state.noise, state.scalars, row)
            uses[row] = _use(variance_without(state, row, scratch) - noise, noise)
            checked = row
        else:
            _remove_run(state, row, scratch)
            for i in range(row, sizes[SIZE]):
                uses[i] = uses[i + 1]
            checked = -1
    end_change(sizes, memory, sizes[SIZE] < before)
    return status
