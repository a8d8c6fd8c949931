"""A model as plain arrays, for jitted callers."""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.cache import CORE_HASH
from fastkrig.core.compiler.jit import Array, Indices, allocating_jit, inner
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH

VARIANCE, NUGGET, JITTER, NEW_NOISE = range(4)
# Numba keys a caller's cache on the types of its arguments. With the core's hash in one of them,
# cached callers are compiled again after an upgrade.
STAMP = np.dtype([(f"core_{CORE_HASH}", "u1")])


class State(NamedTuple):
    """What `Kriging.to_state` returns. Its fields are private, and may change between versions."""

    sizes: Indices  # how many sites there are, and were in the model
    scalars: Array
    code: Indices
    values: Array
    points: Array
    weights: Array
    upper: Array
    whitened: Array  # L⁻¹ times the trend's design
    fit: Array  # the same, orthogonalised
    triangle: Array
    terms: Indices
    frame: Array
    coefficients: Array  # the whole ones, and below them the prior ones
    knots: Array
    knot_edges: Indices
    runs: Array  # an appended site's point as it was given; each site's value and noise
    model_file: Any
    stamp: Any


class Workspace(NamedTuple):
    """Scratch space for one thread, from `workspace`."""

    point: Array  # the point as the kernel sees it, and its transform's slopes
    gradient: Array
    square: Array
    rows: Array
    small: Array
    lanes: Array


@allocating_jit
def workspace(state: State) -> Workspace:
    """Return scratch space for a state. Each thread needs its own. It works in jitted code too.

    Parameters
    ----------
    state : State

    Returns
    -------
    Workspace
    """
    return Workspace(
        np.zeros((2, len(state.points))),
        np.zeros(len(state.points)),
        np.zeros((len(state.terms) + 1, len(state.terms) + 1)),
        np.zeros((1, state.points.shape[1])),
        np.zeros((2, len(state.terms) + 1)),
        np.zeros((len(state.code), SCRATCH_WIDTH)),
    )


@inner
def fits(state: State, work: Workspace) -> bool:
    return (
        work.point.shape[1] == len(state.points)
        and work.rows.shape[1] >= state.points.shape[1]
        and work.small.shape[1] > len(state.terms)
        and len(work.lanes) >= len(state.code)
    )
