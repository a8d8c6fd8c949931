"""Prediction at one point for jitted callers.

Nothing here allocates, starts a thread or needs the GIL.
"""

import math

from fastkrig.core.compiler.jit import Array, allocating_jit, inner, jit
from fastkrig.core.covariance.assembly import diagonal_at
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.state import SIZE, VARIANCE, State, Workspace, posterior_of, take_point
from fastkrig.core.exact.polynomial import Polynomial, add_trend_gradient, fill_terms
from fastkrig.core.exact.prediction import fill_correlations, fill_means, variance_at


@inner
def evaluate_point(state: State, work: Workspace) -> None:
    """Write the correlations, the trend's terms and the means of the workspace's point."""
    n, u = state.sizes[SIZE], work.point[0]
    fill_correlations(Program(state.code, state.values), state.points, n, u, work.rows[0])
    fill_terms(Polynomial(state.terms, state.frame), u, work.terms[0])
    fill_means(n, state.weights, state.coefficients, work.rows, work.terms, work.means)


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

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> round(fk.core.predict_mean(state, np.array([2.0]), work), 3)
    4.0
    """
    if not take_point(state, x, work):
        return math.nan
    evaluate_point(state, work)
    return work.means[0, 0]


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

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> mean, variance = fk.core.predict(state, np.array([2.0]), work)
    >>> round(mean, 3), round(variance, 3)
    (4.0, 0.0)
    """
    if not take_point(state, x, work):
        return math.nan, math.nan
    evaluate_point(state, work)
    diagonal = diagonal_at(Program(state.code, state.values), work.point[0])
    share = variance_at(posterior_of(state), diagonal, work.rows[0], work.terms[0], work.terms[1])
    return work.means[0, 0], state.scalars[VARIANCE] * share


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

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> fk.core.predict_gradient(state, np.array([1.5]), work).round(1)
    array([3.])
    """
    is_finite = take_point(state, x, work)
    u, out = work.point[0], work.gradient
    for column in range(len(out)):
        out[column] = 0.0 if is_finite else math.nan
    if is_finite:
        program, n = Program(state.code, state.values), state.sizes[SIZE]
        add_input_gradient(program, u, state.points, n, state.weights[0], out, work.lanes)
        add_trend_gradient(Polynomial(state.terms, state.frame), u, state.coefficients[0], out)
        for column in range(len(out)):
            out[column] *= work.point[1, column]
    return out
