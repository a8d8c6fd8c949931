"""Prediction and learning for jitted callers.

Nothing here allocates, starts a thread or needs the GIL.
"""

import math

from fastkrig.core.compiler.jit import Array, allocating_jit, inner, jit
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.exact.polynomial import Polynomial, add_monomial_gradient, monomial
from fastkrig.core.exact.state import JITTER, NEW_NOISE, NUGGET, VARIANCE, State, Workspace, fits
from fastkrig.core.linalg.cholesky import least_jitter_for
from fastkrig.core.linalg.least_squares import orthogonalise
from fastkrig.core.linalg.triangular import solve_vector
from fastkrig.core.simd.lanes import WIDTH

OK, FULL, REPEATED, NOT_FINITE, WRONG_SIZE = range(5)
LARGEST = 1e150
# A copy of a point leaves twice the jitter at most: its own and the original's.
KNOWN = 2.5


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


@inner
def _mean(state: State, work: Workspace) -> float:
    """Also leave the correlations and the trend's terms in the workspace's first rows."""
    n, u, row = state.sizes[0], work.point[0], work.rows[0]
    fill_row(
        Program(state.code, state.values),
        u,
        state.points,
        0,
        row[: (n + WIDTH - 1) // WIDTH * WIDTH],
    )
    trend = 0.0
    for term in range(len(state.terms)):
        work.small[0, term] = monomial(Polynomial(state.terms, state.frame), term, u)
        trend += state.coefficients[0, term] * work.small[0, term]
    return trend + dot(row, state.weights, n)


@inner
def _unexplained(state: State, work: Workspace) -> float:
    """Whiten the first row, and return the correlation that it leaves."""
    n, row = state.sizes[0], work.rows[0]
    solve_vector(state.upper, n, row, False)
    return diagonal_at(Program(state.code, state.values), work.point[0]) - dot(row, row, n)


@jit
def predict_mean(state: State, x: Array, work: Workspace) -> float:
    """Return the mean at one point, in O(nd).

    Parameters
    ----------
    state : State
    x : array of shape (d,)
        In your units. If it is not finite, the result is NaN. A wrong size raises ValueError.
    work : Workspace

    Returns
    -------
    float
    """
    return _mean(state, work) if take_point(state, x, work) else math.nan


@jit
def predict(state: State, x: Array, work: Workspace) -> tuple[float, float]:
    """Return the mean and the variance of the noise-free process at one point, in O(n²).

    Parameters
    ----------
    state, x, work
        As for `predict_mean`.

    Returns
    -------
    mean, variance : float
    """
    if not take_point(state, x, work):
        return math.nan, math.nan
    mean = _mean(state, work)
    left = _unexplained(state, work)
    excess = work.small[0]
    p = len(state.fit) - 1
    solve_vector(state.triangle, p, excess, False)
    for term in range(p):
        excess[term] -= dot(state.fit[term], work.rows[0], state.sizes[0])
        left += excess[term] ** 2
    return mean, state.scalars[VARIANCE] * max(left, 0.0)


@allocating_jit  # only so that the result may count its references
def predict_gradient(state: State, x: Array, work: Workspace) -> Array:
    """Return the gradient of the mean at one point, in O(nd).

    Parameters
    ----------
    state, x, work
        As for `predict_mean`.

    Returns
    -------
    array of shape (d,)
        An array in `work`, which the next call of this function overwrites.
    """
    is_finite = take_point(state, x, work)
    u = work.point[0]
    out = work.gradient
    for column in range(len(out)):
        out[column] = 0.0 if is_finite else math.nan
    if is_finite:
        add_input_gradient(
            Program(state.code, state.values),
            u,
            state.points,
            state.sizes[0],
            state.weights,
            out,
            work.lanes,
        )
        for term in range(len(state.terms)):
            add_monomial_gradient(
                Polynomial(state.terms, state.frame), term, u, state.coefficients[0, term], out
            )
        for column in range(len(out)):
            out[column] *= work.point[1, column]
    return out


@inner
def _is_known(state: State, u: Array) -> bool:
    for site in range(state.sizes[0]):
        column = 0
        while column < len(u) and state.points[column, site] == u[column]:
            column += 1
        if column == len(u) and state.runs[site, -1] == 0:
            return True
    return False


@inner
def _estimate_trend(state: State, work: Workspace) -> None:
    n, p, triangle, estimate = state.sizes[0], len(state.fit) - 1, work.square, work.small[1]
    for i in range(p + 1):
        for j in range(n):
            state.fit[i, j] = state.whitened[i, j]
        for j in range(p + 1):
            triangle[i, j] = 0.0
    orthogonalise(state.fit, n, triangle, estimate)
    for i in range(p):
        estimate[i] = triangle[p, i]
        for j in range(p):
            state.triangle[j, i] = triangle[i, j]
    solve_vector(state.triangle, p, estimate, True)
    for term in range(p):
        state.coefficients[0, term] = state.coefficients[1, term] + estimate[term]
    for j in range(n):
        state.weights[j] = state.fit[p, j]
    solve_vector(state.upper, n, state.weights, True)


@jit
def append(state: State, x: Array, y: float, work: Workspace) -> int:
    """Add a run in place, in O(n²). The kernel stays and the trend is estimated again.

    The run gets the nugget and the earlier runs' mean known noise. No other thread may use the
    state meanwhile.

    Parameters
    ----------
    state : State
    x : array of shape (d,)
    y : float
    work : Workspace

    Returns
    -------
    int
        `OK`, which is zero. Or, with the state as it was: `FULL`, `NOT_FINITE`, `WRONG_SIZE`, or
        `REPEATED` for a point that the earlier ones fix to rounding.
    """
    n, p, scalars = state.sizes[0], len(state.fit) - 1, state.scalars
    if len(x) != len(state.points) or not fits(state, work):
        return WRONG_SIZE
    for value in x:
        if not abs(value) < LARGEST:
            return NOT_FINITE
    if not abs(y) < LARGEST:
        return NOT_FINITE
    if n == len(state.upper):
        return FULL
    take_point(state, x, work)
    _mean(state, work)
    noise = (scalars[NUGGET] + scalars[NEW_NOISE]) / scalars[VARIANCE]
    row = work.rows[0]
    square = _unexplained(state, work) + noise + scalars[JITTER]
    if not square > max(least_jitter_for(n + 1), KNOWN * scalars[JITTER]) or (
        noise == 0 and _is_known(state, work.point[0])
    ):
        return REPEATED
    pivot, terms = math.sqrt(square), work.small[0]
    for j in range(n):
        state.upper[j, n] = row[j]
    state.upper[n, n], terms[p] = pivot, y - dot(terms, state.coefficients[1], len(state.terms))
    for i in range(p + 1):
        state.whitened[i, n] = (terms[i] - dot(state.whitened[i], row, n)) / pivot
    for column in range(len(x)):
        state.points[column, n], state.runs[n, column] = work.point[0, column], x[column]
    state.runs[n, -2] = y
    state.runs[n, -1] = scalars[NUGGET] + scalars[NEW_NOISE]
    state.sizes[0] = n + 1
    _estimate_trend(state, work)
    return OK


@jit
def size(state: State) -> int:
    """Return how many distinct points a state holds.

    Parameters
    ----------
    state : State

    Returns
    -------
    int
    """
    return state.sizes[0]
