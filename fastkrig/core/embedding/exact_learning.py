"""How an exact state gains and loses runs, in place. The caller holds the writer's lock."""

import math

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_prediction import transform_point
from fastkrig.core.embedding.interface import (
    FULL,
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    append_rows,
    gravest,
    implements,
)
from fastkrig.core.embedding.state import (
    JITTER,
    KNOWN,
    NEW_NOISE,
    NUGGET,
    SHARE,
    VARIANCE,
    State,
    jitter_needed,
    noise_ratio,
)
from fastkrig.core.embedding.workspace import take
from fastkrig.core.exact.polynomial import Polynomial, fill_terms
from fastkrig.core.exact.updates import remove_row
from fastkrig.core.linalg.cholesky import append_column, factor_matrix, least_jitter_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import FEW_ROWS, solve_panel, solve_rows, transpose
from fastkrig.core.simd.lanes import WIDTH, splat, store
from fastkrig.core.transforms import box_cox

# A copy of a point leaves twice the jitter at most: its own and the original's.
LEAST_PIVOT_IN_JITTERS = 2.5
# So many new runs are solved together against the old ones, and then one by one among themselves.
RUNS_A_PANEL = 48


@inner
def _follow_constant_outputs(
    floors: Array, squares: Array, freedom: int, scales: Array, scalars: Array
) -> None:
    """Estimate again the variances of outputs that were constant, which a new run may change."""
    total = 0.0
    for j in range(len(scales)):
        estimate = max(squares[j] / max(freedom, 1), floors[j])
        scales[j] = estimate if floors[j] > 0 else scales[j] * scalars[VARIANCE]
        total += scales[j] / len(scales)
    for j in range(len(scales)):
        scales[j] /= total
    scalars[NUGGET] *= total / scalars[VARIANCE]
    scalars[VARIANCE] = total


@inner
def condition(state: State, start: int, scratch: Array) -> None:
    """Whiten the design from a point on, and estimate the trend and the weights again."""
    n = state.sizes[SIZE]
    p = len(state.triangle)
    m = len(state.weights)
    squares, scratch = take(scratch, 1, m)
    for i in range(p + m):
        for j in range(start, n):
            state.whitened[i, j] = state.design[i, j]
    solve_rows(state.upper, start, n, state.whitened, False)
    for i in range(p + m):
        for j in range(n):
            state.basis[i, j] = state.whitened[i, j]
    least_squares(state.basis, n, state.triangle, state.coefficients, squares[0], scratch)
    was_constant = False
    for output in range(m):
        was_constant |= state.floors[output] > 0
        for term in range(p):
            state.coefficients[output, term] += state.prior_coefficients[output, term]
        for j in range(n):
            state.weights[output, j] = state.basis[p + output, j]
    solve_rows(state.upper, 0, n, state.weights, True)
    if was_constant:
        _follow_constant_outputs(state.floors, squares[0], n - p, state.scales, state.scalars)


@inner
def factorise(state: State, scratch: Array) -> bool:
    """Make the factor and the weights anew, in O(n³), and tell whether any jitter sufficed."""
    n = state.sizes[SIZE]
    scalars = state.scalars
    X, scratch = take(scratch, n, len(state.points))
    ratios, scratch = take(scratch, 1, n)
    transpose(state.points[:, :n], X[:, :])
    for row in range(n):
        ratios[0, row] = noise_ratio(state.noise, scalars, row)
    jitter = jitter_needed(state.noise, scalars, n, len(state.upper))
    program = Program(state.code, state.values)
    jitter = factor_matrix(program, X, state.points, ratios[0], jitter, state.upper)
    if math.isnan(jitter):
        return False
    scalars[JITTER] = jitter
    condition(state, 0, scratch)
    return True


@inline
def lacks_jitter(state: State) -> bool:
    """Tell whether the factor has too little jitter to take runs up to the capacity."""
    needed = jitter_needed(state.noise, state.scalars, state.sizes[SIZE], len(state.upper))
    return state.scalars[JITTER] < needed


@inner
def _has_exact_run_at(points: Array, noise: Array, n: int, point: Array) -> bool:
    for site in range(n):
        column = 0
        while column < len(point) and points[column, site] == point[column]:
            column += 1
        if column == len(point) and noise[KNOWN, site] == 0:
            return True
    return False


@inner
def to_process_scale(output: Array, y: float) -> float:
    """Return what `box_cox.inverse` maps to y, or NaN if there is no such number."""
    if len(output) == 0:
        return y
    power = output[box_cox.POWER]
    ratio = y / output[box_cox.SCALE]
    if output[box_cox.BASE] == 0:
        return ratio**power / output[box_cox.SLOPE]
    logarithm = math.log(ratio) if ratio > 0 else math.nan
    return math.expm1(power * logarithm) / output[box_cox.SLOPE] if power else logarithm


@inline
def _write_run(state: State, n: int, point: Array, x: Array, y: Array, terms: Array) -> bool:
    """Fill in a run's entries after the last ones, and tell whether its values are finite."""
    p = len(state.triangle)
    output = state.output
    noise = state.scalars[NEW_NOISE]
    fill_terms(Polynomial(state.terms, state.frame), point, terms)
    for term in range(p):
        state.design[term, n] = terms[term]
    for column in range(len(x)):
        state.points[column, n] = point[column]
        state.runs[n, column] = x[column]
    for j in range(len(y)):
        z = to_process_scale(output, y[j])
        if len(output) and noise > 0:
            noise /= box_cox.inverse_slope(output, z) ** 2
        if not math.isfinite(z + noise):
            return False
        state.design[p + j, n] = z - dot(terms, state.prior_coefficients[j], len(terms))
        state.runs[n, len(x) + j] = y[j]
    state.noise[KNOWN, n] = noise
    state.noise[SHARE, n] = 1.0
    state.origins[n] = -1
    return True


@inline
def _clear_run(state: State, n: int) -> None:
    """Leave no trace of a run after the last one."""
    for i in range(len(state.design)):
        state.design[i, n] = 0.0
    for column in range(len(state.points)):
        state.points[column, n] = 0.0
    for column in range(state.runs.shape[1]):
        state.runs[n, column] = 0.0
    state.noise[KNOWN, n] = 0.0
    state.noise[SHARE, n] = 0.0
    state.origins[n] = 0


@inner
def _whiten_together(
    program: Program, points: Array, upper: Array, X: Array, rows: Array, panel: Array
) -> None:
    """Write L⁻¹k for the rows of X into `rows`. The factor has as many points as `panel` rows."""
    n = len(panel)
    width = (len(X) + WIDTH - 1) // WIDTH * WIDTH
    for i in range(len(X)):
        fill_row(program, X[i], points, 0, rows[i][:n])
    for j in range(n):
        store(panel, (j, width - WIDTH), splat(0.0))
    transpose(rows[: len(X), :n], panel[:, :])
    solve_panel(upper[:n, :n], panel[:, :width], False)
    transpose(panel[:, : len(X)], rows[:, :])


@implements(append_rows, State)
@inner
def _append_rows(state: State, X: Array, y: Array, scratch: Array) -> int:
    program = Program(state.code, state.values)
    scalars = state.scalars
    d = X.shape[1]
    first = state.sizes[SIZE]
    n = state.sizes[SIZE]
    status = OK
    is_exact = scalars[NUGGET] + scalars[NEW_NOISE] == 0
    points, rest = take(scratch, RUNS_A_PANEL + 2, d)
    terms, rest = take(rest, 1, len(state.terms))
    is_inside, rest = take(rest, 1, RUNS_A_PANEL)
    rows, rest = take(rest, RUNS_A_PANEL, state.points.shape[1])
    for top in range(0, len(X), RUNS_A_PANEL):
        count = min(RUNS_A_PANEL, len(X) - top)
        for i in range(count):
            is_inside[0, i] = transform_point(state, X[top + i], points[i], points[RUNS_A_PANEL:])
        solved = n if count > FEW_ROWS and n < len(state.upper) else 0
        if solved:
            panel = take(rest, n, RUNS_A_PANEL)[0]
            _whiten_together(program, state.points, state.upper, points[:count], rows, panel)
        for i in range(count):
            if n == len(state.upper):
                status = FULL
                break
            point = points[i]
            refusal = REPEATED
            if not (
                is_inside[0, i] and _write_run(state, n, point, X[top + i], y[top + i], terms[0])
            ):
                refusal = NOT_FINITE
            elif not (is_exact and _has_exact_run_at(state.points, state.noise, n, point)):
                fill_row(program, point, state.points, solved, rows[i][solved:n])
                extra = noise_ratio(state.noise, scalars, n) + scalars[JITTER]
                rows[i, n] = diagonal_at(program, point) + extra
                least = max(least_jitter_for(n + 1), LEAST_PIVOT_IN_JITTERS * scalars[JITTER])
                if append_column(state.upper, solved, n, rows[i : i + 1], least):
                    n += 1
                    continue
                if math.isnan(rows[i, n]):  # the number of no level
                    refusal = NOT_FINITE
            _clear_run(state, n)
            status = gravest(status, refusal)
    if n > first:
        state.sizes[SIZE] = n
        condition(state, first, scratch)
    return status


@inner
def _drop_column(rows: Array, column: int, n: int) -> None:
    for i in range(len(rows)):
        for j in range(column, n - 1):
            rows[i, j] = rows[i, j + 1]


@inner
def drop_row(state: State, row: int, scratch: Array) -> None:
    """Remove a point that the trend can do without. The later ones move up."""
    n = state.sizes[SIZE]
    remove_row(state.upper, n, row, scratch)
    _drop_column(state.points, row, n)
    _drop_column(state.design, row, n)
    _drop_column(state.noise, row, n)
    for i in range(row, n - 1):
        state.origins[i] = state.origins[i + 1]
        for column in range(state.runs.shape[1]):
            state.runs[i, column] = state.runs[i + 1, column]
    _clear_run(state, n - 1)
    state.sizes[SIZE] = n - 1
    # A state without spare room has had no jitter for later runs so far.
    if lacks_jitter(state):
        factorise(state, scratch)
    else:
        condition(state, min(row, n - 2), scratch)
