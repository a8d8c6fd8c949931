"""Adding runs to a state, for jitted callers. Nothing here allocates."""

from fastkrig.core.compiler.jit import Array, inner, jit
from fastkrig.core.covariance.assembly import diagonal_at, dot
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.prediction import evaluate_point
from fastkrig.core.embedding.state import (
    FULL,
    JITTER,
    NEW_NOISE,
    NOT_FINITE,
    NUGGET,
    OK,
    REPEATED,
    SIZE,
    VARIANCE,
    WRONG_SIZE,
    State,
    Workspace,
    fits,
    take_point,
)
from fastkrig.core.linalg.cholesky import append_column, least_jitter_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import solve_rows

LARGEST = 1e150
# A copy of a point leaves twice the jitter at most: its own and the original's.
LEAST_PIVOT_IN_JITTERS = 2.5


@inner
def _has_exact_run_at(state: State, u: Array) -> bool:
    for site in range(state.sizes[SIZE]):
        column = 0
        while column < len(u) and state.points[column, site] == u[column]:
            column += 1
        if column == len(u) and state.noise[site] == 0:
            return True
    return False


@inner
def _condition(state: State, work: Workspace) -> None:
    """Estimate the trend and the weights again, from the whitened observations."""
    n, p, coefficients = state.sizes[SIZE], len(state.triangle), state.coefficients
    for i in range(len(state.whitened)):
        for j in range(n):
            state.basis[i, j] = state.whitened[i, j]
    least_squares(state.basis, n, state.triangle, coefficients, work.means[0], work.terms[1])
    for output in range(len(state.weights)):
        for term in range(p):
            coefficients[output, term] += state.prior_coefficients[output, term]
        for j in range(n):
            state.weights[output, j] = state.basis[p + output, j]
    solve_rows(state.upper, 0, n, state.weights, True)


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

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> work = fk.core.workspace(state)
    >>> fk.core.append(state, np.array([4.0]), 16.0, work) == fk.core.OK
    True
    """
    n, p, scalars = state.sizes[SIZE], len(state.triangle), state.scalars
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
    u, terms, noise = work.point[0], work.terms[0], scalars[NUGGET] + scalars[NEW_NOISE]
    if noise == 0 and _has_exact_run_at(state, u):
        return REPEATED
    evaluate_point(state, work)
    diagonal = diagonal_at(Program(state.code, state.values), u)
    work.rows[0, n] = diagonal + noise / scalars[VARIANCE] + scalars[JITTER]
    least_pivot = max(least_jitter_for(n + 1), LEAST_PIVOT_IN_JITTERS * scalars[JITTER])
    if not append_column(state.upper, 0, n, work.rows, least_pivot):
        return REPEATED
    for term in range(p):
        state.whitened[term, n] = terms[term]
    state.whitened[p, n] = y - dot(terms, state.prior_coefficients[0], len(state.terms))
    solve_rows(state.upper, n, n + 1, state.whitened, False)
    for column in range(len(x)):
        state.points[column, n], state.X[n, column] = u[column], x[column]
    state.y[n, 0], state.noise[n], state.sizes[SIZE] = y, noise, n + 1
    _condition(state, work)
    return OK
