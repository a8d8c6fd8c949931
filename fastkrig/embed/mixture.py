"""Packing the states of a mixture's members into one, and unpacking them."""

from collections.abc import Sequence

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import BLOCK, INPUTS, SCRATCH, SIZE, VERSION
from fastkrig.core.embedding.mixture import FIELDS, MixtureState
from fastkrig.core.embedding.state import State
from fastkrig.core.embedding.workspace import LINE, workspace_size
from fastkrig.core.simd.buffers import aligned


def _views(state: MixtureState, k: int) -> State:
    arrays = (
        np.ndarray(shape[-ndim:], dtype, state.memory, 8 * start)
        for (dtype, ndim), (start, *shape) in zip(FIELDS, state.layout[k], strict=True)
    )
    return State(*arrays)


def pack(members: Sequence[State], weights: Array) -> MixtureState:
    """Return the mixture of new states of the same points."""
    layout = np.empty((len(members), len(FIELDS), 3), np.int64)
    stop = 0
    first = members[0]
    for places, own in zip(layout, members, strict=True):
        for place, array in zip(places, own, strict=True):
            place[:] = stop, len(array), array.shape[-1]
            stop += -(-array.nbytes // (8 * LINE)) * LINE
    sizes = first.sizes[: VERSION + 1].copy()
    # A refit gives each member a whole workspace, and predictions keep a row for each.
    largest = max(vars(workspace_size)["py_func"](own.sizes) for own in members)
    sizes[SCRATCH] = largest + (len(members) + 3) * (2 * BLOCK + sizes[INPUTS] + LINE)
    memory = aligned(1, stop)[0]
    runs = (first.runs.copy(), first.origins.copy())
    memory[:] = 0.0
    state = MixtureState(sizes, weights.copy(), memory, layout, *runs, first.stamp)
    for k, own in enumerate(members):
        for target, array in zip(_views(state, k), own, strict=True):
            target[:] = array
    return state


def unpack(state: MixtureState) -> list[State]:
    """Return the members for `Kriging.from_state` alone: each lists all the mixture's runs."""
    members = []
    for k in range(len(state.weights)):
        own = _views(state, k)
        sizes = own.sizes.copy()
        sizes[[SIZE, VERSION]] = state.sizes[[SIZE, VERSION]]
        members.append(own._replace(sizes=sizes, runs=state.runs, origins=state.origins))
    return members
