"""Copying a state into larger arrays."""

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inner
from fastkrig.core.embedding.exact_learning import factorise, lacks_jitter
from fastkrig.core.embedding.interface import INPUTS, OUTPUTS, SCRATCH, SIZE, VERSION, require_exact
from fastkrig.core.embedding.locks import version_of
from fastkrig.core.embedding.state import State, scratch_size_for
from fastkrig.core.embedding.workspace import scratch_of, workspace
from fastkrig.core.simd.buffers import roomy
from fastkrig.core.simd.lanes import WIDTH

SPARE_COLUMNS = roomy(0)


@allocating_jit
def _resized(rows: Array, height: int, width: int) -> Array:
    out = np.zeros((height, width))
    for i in range(min(len(rows), height)):
        for j in range(min(rows.shape[1], width)):
            out[i, j] = rows[i, j]
    return out


@inner
def _add_jitter(state: State, memory: Array) -> bool:
    return not lacks_jitter(state) or factorise(state, scratch_of(memory))


@allocating_jit
def grow(state: State, capacity: int) -> State:
    """Return an independent copy with room for more runs, in O(n³) at most.

    The copy needs new workspaces.

    Parameters
    ----------
    state : State
        If another thread changes it meanwhile, every use of the copy gives `BUSY`.
    capacity : int
        How many points the copy has room for. It has room for the present ones in any case.

    Returns
    -------
    State

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state(capacity=4)
    >>> state = fk.core.grow(state, 8)
    >>> fk.core.append(state, np.array([4.0]), 16.0, fk.core.workspace(state)) == fk.core.OK
    True
    """
    require_exact(state)
    version = version_of(state.sizes)
    sizes = state.sizes.copy()
    n = sizes[SIZE]
    d = sizes[INPUTS]
    m = sizes[OUTPUTS]
    capacity = max(capacity, n)
    width = -(-capacity // WIDTH) * WIDTH + SPARE_COLUMNS
    sizes[SCRATCH] = scratch_size_for(d, m, len(state.terms), len(state.code), width)
    origins = np.zeros(capacity, np.int64)
    for i in range(n):
        origins[i] = state.origins[i]
    copy = State(
        sizes,
        state.scalars.copy(),
        state.code.copy(),
        state.values.copy(),
        _resized(state.points, d, width),
        _resized(state.upper, capacity, width),
        _resized(state.basis, len(state.basis), width),
        state.triangle.copy(),
        _resized(state.weights, m, width),
        state.coefficients.copy(),
        state.prior_coefficients,
        _resized(state.design, len(state.design), width),
        _resized(state.whitened, len(state.whitened), width),
        _resized(state.noise, 2, capacity),
        state.scales.copy(),
        state.floors.copy(),
        state.terms,
        state.frame,
        state.knots,
        state.knot_edges,
        state.warps,
        state.rotation,
        state.output,
        _resized(state.runs, capacity, d + m),
        origins,
        state.theta.copy(),
        state.search,
        state.model_file,
        state.stamp,
    )
    is_whole = version % 2 == 0 and version_of(state.sizes) == version
    sizes[VERSION] = 0 if is_whole and _add_jitter(copy, workspace(copy).memory) else 1
    return copy
