"""Copying a state into larger arrays."""

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, inner
from fastkrig.core.embedding.exact_learning import factorise, lacks_jitter
from fastkrig.core.embedding.fields import FIXED, LEARNING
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
    if state.sizes[LEARNING] == FIXED:
        return True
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
        sizes=sizes,
        scalars=state.scalars.copy(),
        model_file=state.model_file,
        origins=origins,
        x=_resized(state.x, capacity, d),
        y=_resized(state.y, capacity, m),
        bounds=state.bounds.copy(),
        labels=state.labels,
        code=state.code.copy(),
        values=state.values.copy(),
        knot_edges=state.knot_edges,
        knots=state.knots,
        warps=state.warps,
        rotation=state.rotation,
        output=state.output,
        terms=state.terms,
        frame=state.frame,
        scales=state.scales.copy(),
        coefficients=state.coefficients.copy(),
        points=_resized(state.points, d, width),
        weights=_resized(state.weights, m, width),
        floors=state.floors.copy(),
        prior_coefficients=state.prior_coefficients,
        noise=_resized(state.noise, 2, width),
        design=_resized(state.design, len(state.design), width),
        whitened=_resized(state.whitened, len(state.whitened), width),
        theta=state.theta.copy(),
        search=state.search,
        basis=_resized(state.basis, len(state.basis), width),
        triangle=state.triangle.copy(),
        upper=_resized(state.upper, capacity, width),
        stamp=state.stamp,
    )
    is_whole = version % 2 == 0 and version_of(state.sizes) == version
    sizes[VERSION] = 0 if is_whole and _add_jitter(copy, workspace(copy).memory) else 1
    return copy
