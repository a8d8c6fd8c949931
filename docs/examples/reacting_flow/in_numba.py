"""The solver in Numba. It calls Cantera only for cells where the surrogate is unsure."""

import numba
import numpy as np
from chemistry import react
from flow import transport

import fastkrig as fk

BLOCK = 288
CAPACITY = 1500


@numba.njit(parallel=True, cache=True)
def predict(state, works, cells, rows, limits, changes):
    """Write the changes of some cells, and return the rows of those that are too uncertain."""
    is_unsure = np.empty(len(rows), np.bool_)
    for block in numba.prange(-(-len(rows) // BLOCK)):
        own = rows[block * BLOCK : (block + 1) * BLOCK]
        work = works[numba.get_thread_id()]
        mean = np.empty((len(own), 6))
        variance = np.empty((len(own), 6))
        fk.core.predict_many(state, cells[own, :5], mean, variance, work)
        for i, row in enumerate(own):
            is_sure = True
            for k in range(6):
                changes[row, k] = mean[i, k]
                is_sure &= variance[i, k] <= limits[k] ** 2  # false for NaN too
            is_unsure[block * BLOCK + i] = not is_sure
    return rows[is_unsure]


@numba.njit
def learn(state, work, cells, rows, changes, counts):
    """Give some cells their true changes, and teach them to the state."""
    inputs = cells[rows, :5]
    with numba.objmode(outputs="float64[:, ::1]"):
        outputs = react(inputs)
    for i, row in enumerate(rows):
        for k in range(6):
            changes[row, k] = outputs[i, k]
    if fk.core.size(state) + len(rows) > CAPACITY:
        fk.core.forget(state, CAPACITY // 5, work)
    if fk.core.append(state, inputs, outputs, work) not in (fk.core.OK, fk.core.REPEATED):
        raise ValueError("The chemistry gave a value that is not finite.")
    counts[0] += len(rows)
    counts[1] += len(rows)
    if 4 * counts[1] > fk.core.size(state):
        fk.core.refit(state, work)
        counts[1] = 0


@numba.njit
def step(state, works, field, limits, changes, counts):
    """Return the transported cells, and write the changes that chemistry makes to them."""
    field = transport(field)
    cells = field.reshape(-1, 6)
    rows = predict(state, works, cells, np.arange(len(cells)), limits, changes)
    while len(rows):
        # Neighbours are nearly copies. A few cells, evenly spread, teach enough for most others.
        stride = -(-len(rows) // max(fk.core.size(state) // 32, 4))
        learn(state, works[0], cells, rows[::stride].copy(), changes, counts)
        rows = rows[np.arange(len(rows)) % stride > 0]
        rows = predict(state, works, cells, rows, limits, changes)
    return field


def solve(model, field, n_steps, limits, watch):
    """Return the last cells, the number of true calls, and the model with all that it learned."""
    state = model.to_state(CAPACITY)
    works = fk.core.workspaces(state, numba.get_num_threads())
    # The true calls so far, and since the last refit.
    changes = np.empty((field.size // 6, 6))
    counts = np.zeros(2, np.int64)
    for _ in range(n_steps):
        field = step(state, works, field, limits, changes, counts)
        watch(field.reshape(-1, 6), changes)
        field += changes.reshape(field.shape)
    return field, counts[0], fk.Kriging.from_state(state)
