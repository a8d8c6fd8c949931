"""A model as plain arrays, and the scratch space and statuses of the functions that take it."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.cache import CORE_HASH
from fastkrig.core.compiler.jit import Array, Indices, allocating_jit, inline, inner, jit
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH
from fastkrig.core.exact.posterior import PosteriorArrays

OK, FULL, REPEATED, NOT_FINITE, WRONG_SIZE = range(5)
# The entries of a state's `sizes` and `scalars`.
SIZE, SIZE_IN_MODEL = range(2)
VARIANCE, NUGGET, JITTER, NEW_NOISE = range(4)
# Numba keys a caller's cache on the types of its arguments. With the core's hash in one of them,
# cached callers are compiled again after an upgrade.
STAMP = np.dtype([(f"core_{CORE_HASH}", "u1")])


class State(NamedTuple):
    """What `Kriging.to_state` returns. Its fields are private, and may change between versions.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> isinstance(state, fk.core.State)
    True
    """

    # The tuple is flat, as Numba's parallel loops cannot take a nested one.
    sizes: Indices
    scalars: Array
    code: Indices  # from here to `coefficients` as in `PosteriorArrays`, with room for more runs
    values: Array
    points: Array
    upper: Array
    basis: Array  # followed by each output's whitened residuals
    triangle: Array
    weights: Array
    coefficients: Array
    prior_coefficients: Array
    whitened: Array  # L⁻¹ times the trend's terms, and then times each output less its prior trend
    terms: Indices  # with `frame`, the trend's polynomial
    frame: Array
    knots: Array  # of the input transform
    knot_edges: Indices
    X: Array  # the appended runs as they were given, in their own rows
    y: Array
    noise: Array
    model_file: Any
    stamp: Any


class Workspace(NamedTuple):
    """Scratch space for one thread, from `workspace`.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> isinstance(fk.core.workspace(state), fk.core.Workspace)
    True
    """

    point: Array  # the point as the kernel sees it, and its transform's slopes
    gradient: Array
    rows: Array
    terms: Array
    means: Array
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

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> round(fk.core.predict_mean(state, np.array([2.0]), fk.core.workspace(state)), 3)
    4.0
    """
    return Workspace(
        np.zeros((2, len(state.points))),
        np.zeros(len(state.points)),
        np.zeros((1, state.points.shape[1])),
        np.zeros((2, len(state.terms) + 1)),
        np.zeros((1, len(state.weights))),
        np.zeros((len(state.code), SCRATCH_WIDTH)),
    )


@jit
def size(state: State) -> int:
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


@inline
def posterior_of(state: State) -> PosteriorArrays:
    """Return views that count no references, so a function that allocates must not call this."""
    return PosteriorArrays(
        state.sizes[SIZE],
        state.code,
        state.values,
        state.points,
        state.upper,
        state.basis,
        state.triangle,
        state.weights,
        state.coefficients,
    )


@inner
def fits(state: State, work: Workspace) -> bool:
    return (
        work.point.shape[1] == len(state.points)
        and work.rows.shape[1] >= state.points.shape[1]
        and work.terms.shape[1] > len(state.terms)
        and work.means.shape[1] >= len(state.weights)
        and len(work.lanes) >= len(state.code)
    )


@inner
def take_point(state: State, x: Array, work: Workspace) -> bool:
    """Put x in the workspace, through the model's transform, and tell whether it is finite."""
    if len(x) != len(state.points) or not fits(state, work):
        raise ValueError("x must have one entry an input, and work must be workspace(state).")
    for column in range(len(x)):
        value, slope = float(x[column]), 1.0
        if not math.isfinite(value):
            return False
        if len(state.knot_edges):
            knots = state.knots
            low = state.knot_edges[column]
            high = state.knot_edges[column + 1] - 1
            while high - low > 1 and knots[0, low] <= value < knots[0, high]:
                middle = (low + high) // 2
                low, high = (low, middle) if value < knots[0, middle] else (middle, high)
            slope = (knots[1, high] - knots[1, low]) / (knots[0, high] - knots[0, low])
            value = knots[1, low] + slope * (value - knots[0, low])
        work.point[0, column], work.point[1, column] = value, slope
    return True
