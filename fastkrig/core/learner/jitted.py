"""The learner's functions for a caller's own jitted code."""

from collections.abc import Callable

import numba
import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, allocating_jit, jit
from fastkrig.core.embedding.interface import NOT_FINITE, OK
from fastkrig.core.learner import query as steps
from fastkrig.core.learner.query import TALLY, Query
from fastkrig.core.learner.risk import N_NOTES
from fastkrig.core.learner.state import LearnerState

_WRONG_POINTS = (
    "Z must have shape (k, d) and the values shape (k, m), with the learner's d and m. Give "
    "fk.Learner a tolerance for each output if it has not called its closure yet."
)


@allocating_jit
def ask(state: LearnerState, Z: Array, values: Array) -> Query:
    """Begin to answer some points, for a solver that makes the true calls itself.

    Parameters
    ----------
    state : LearnerState
    Z : array of shape (k, d)
    values : array of shape (k, m)
        Both hold float64 in C order. The values are the answers once no row is `wanted`.

    Returns
    -------
    Query

    Examples
    --------
    >>> state = fk.Learner(None, [(0, 6)]).state
    >>> Z = np.linspace(0, 6, 500)[:, None]
    >>> values = np.empty((500, 1))
    >>> query = fk.core.ask(state, Z, values)
    >>> while len(rows := fk.core.wanted(query)):
    ...     values[rows] = np.sin(Z[rows])
    ...     fk.core.tell(state, query)
    >>> bool(np.abs(values - np.sin(Z)).max() < 3e-3)
    True
    """
    if Z.shape[1] != len(state.points) or values.shape != (len(Z), len(state.outputs)):
        raise ValueError(_WRONG_POINTS)
    notes = np.empty((len(Z), N_NOTES))
    query = Query(Z, values, notes, np.empty(len(Z), np.int64), np.zeros(1, TALLY))
    steps.begin(state, query)
    steps.advance(state, query)
    return query


@allocating_jit
def wanted(query: Query) -> Indices:
    """Return the rows whose true values the learner needs next.

    Examples
    --------
    >>> query = fk.core.ask(fk.Learner(None, [(0, 6)]).state, np.ones((5, 1)), np.empty((5, 1)))
    >>> fk.core.wanted(query)
    array([0])
    """
    return query.rows[: query.tally[0].n_wanted].copy()


@jit
def tell(state: LearnerState, query: Query) -> None:
    """Learn the true values that now stand in the `wanted` rows, and choose the next rows.

    Examples
    --------
    >>> state = fk.Learner(None, [(0, 6)]).state
    >>> values = np.empty((2, 1))
    >>> query = fk.core.ask(state, np.ones((2, 1)), values)
    >>> values[fk.core.wanted(query)] = 7.0
    >>> fk.core.tell(state, query)
    >>> values.ravel()
    array([7., 7.])
    """
    if query.Z.shape[1] != len(state.points) or query.values.shape[1] != len(state.outputs):
        raise ValueError(_WRONG_POINTS)
    steps.tell(state, query)
    steps.advance(state, query)


# It is compiled for each closure, so it cannot be cached.
@numba.njit(nogil=True)
def learn(state: LearnerState, closure: Callable[[Array], Array], Z: Array, values: Array) -> int:
    """Write a jitted closure's values at some points, and call it only where the learner doubts.

    Parameters
    ----------
    state : LearnerState
    closure : jitted function
        From shape (k, d) to (k,) or (k, m).
    Z, values : arrays of shapes (k, d) and (k, m)
        They hold float64 in C order.

    Returns
    -------
    int
        `OK`, or `NOT_FINITE` if a point or a result of the closure was not. The other rows have
        their answers all the same.

    Examples
    --------
    >>> import numba
    >>> state = fk.Learner(None, [(0, 6)]).state
    >>> Z = np.linspace(0, 6, 500)[:, None]
    >>> values = np.empty((500, 1))
    >>> fk.core.learn(state, numba.njit(lambda X: np.sin(X)), Z, values) == fk.core.OK
    True
    """
    query = ask(state, Z, values)
    rows = wanted(query)
    while len(rows):
        results = closure(Z[rows])
        if len(results) != len(rows) or results.size != len(rows) * values.shape[1]:
            raise ValueError("The closure must return a row for each point, like the values.")
        for i, result in enumerate(results.flat):
            values[rows[i // values.shape[1]], i % values.shape[1]] = result
        tell(state, query)
        rows = wanted(query)
    return NOT_FINITE if query.tally[0].n_not_finite else OK
