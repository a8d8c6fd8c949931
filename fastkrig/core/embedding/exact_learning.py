"""How an exact state gains and loses runs, in place. The caller holds the writer's lock."""

import math

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_prediction import transform_point
from fastkrig.core.embedding.interface import (
    NOT_FINITE,
    OK,
    REDUNDANT,
    REPEATED,
    RUNS_A_BATCH,
    SIZE,
    can_spare,
    drop_run,
    finish_runs,
    implements,
    settle_run,
    start_runs,
    write_run,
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
from fastkrig.core.exact.updates import left_out_variance, remove_row
from fastkrig.core.linalg.cholesky import factor_matrix, least_jitter_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import FEW_ROWS, solve_panel, solve_rows, transpose
from fastkrig.core.simd.lanes import WIDTH, splat, store
from fastkrig.core.transforms import box_cox

# A copy of a point leaves twice the jitter at most: its own and the original's.
LEAST_PIVOT_IN_JITTERS = 2.5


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
def _write_values(state: State, n: int, point: Array, y: Array, terms: Array) -> bool:
    """Fill in a run's entries after the last ones, and tell whether its values are finite."""
    p = len(state.triangle)
    output = state.output
    noise = state.scalars[NEW_NOISE]
    fill_terms(Polynomial(state.terms, state.frame), point, terms)
    for term in range(p):
        state.design[term, n] = terms[term]
    for column in range(len(point)):
        state.points[column, n] = point[column]
    for j in range(len(y)):
        z = to_process_scale(output, y[j])
        if len(output) and noise > 0:
            noise /= box_cox.inverse_slope(output, z) ** 2
        if not math.isfinite(z + noise):
            return False
        state.design[p + j, n] = z - dot(terms, state.prior_coefficients[j], len(terms))
    state.noise[KNOWN, n] = noise
    state.noise[SHARE, n] = 1.0
    return True


@inline
def _clear_run(state: State, n: int) -> None:
    """Leave no trace of a run after the last one."""
    for i in range(len(state.design)):
        state.design[i, n] = 0.0
    for column in range(len(state.points)):
        state.points[column, n] = 0.0
    for j in range(n + 1):
        state.upper[j, n] = 0.0
    state.noise[KNOWN, n] = 0.0
    state.noise[SHARE, n] = 0.0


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


@implements(start_runs, State)
@inner
def _start_runs(state: State, X: Array, scratch: Array) -> None:
    """Solve for a batch against the present runs. The results wait below the factor's diagonal."""
    if len(X) <= FEW_ROWS:
        return
    n = state.sizes[SIZE]
    points, scratch = take(scratch, len(X) + 2, X.shape[1])
    panel, scratch = take(scratch, n, RUNS_A_BATCH)
    for i in range(len(X)):
        transform_point(state, X[i], points[i], points[len(X) :])
    program = Program(state.code, state.values)
    _whiten_together(program, state.points, state.upper, points[: len(X)], state.upper[n:], panel)


@inline
def _extend_factor(state: State, point: Array, row: Array, solved: int) -> int:
    """Write the factor's next column. `row` has its first entries, as many as are `solved`."""
    n = state.sizes[SIZE]
    jitter = state.scalars[JITTER]
    program = Program(state.code, state.values)
    fill_row(program, point, state.points, solved, row[0][solved:n])
    solve_rows(state.upper, solved, n, row, False)
    extra = noise_ratio(state.noise, state.scalars, n) + jitter
    pivot = diagonal_at(program, point) + extra - dot(row[0], row[0], n)
    if math.isnan(pivot):  # the number of no level
        return NOT_FINITE
    for j in range(n):
        state.upper[j, n] = row[0, j]
    # Where rounding has eaten the jitter, the run gets so much noise that it changes nothing.
    rounding = least_jitter_for(n + 1)
    state.upper[n, n] = math.sqrt(pivot) if pivot > max(rounding, jitter / 2) else 1.0
    return OK if pivot > max(rounding, LEAST_PIVOT_IN_JITTERS * jitter) else REDUNDANT


@implements(write_run, State)
@inner
def _write_run(state: State, x: Array, y: Array, batch: tuple[int, ...], scratch: Array) -> int:
    size, place, kept = batch
    n = state.sizes[SIZE]
    before = n - kept
    point, scratch = take(scratch, 3, len(x))
    terms, scratch = take(scratch, 1, len(state.terms))
    row = state.upper[before + place : before + place + 1]
    is_exact = state.scalars[NUGGET] + state.scalars[NEW_NOISE] == 0
    is_inside = transform_point(state, x, point[0], point[1:])
    if not (is_inside and _write_values(state, n, point[0], y, terms[0])):
        verdict = NOT_FINITE
    elif is_exact and _has_exact_run_at(state.points, state.noise, n, point[0]):
        verdict = REPEATED
    else:
        verdict = _extend_factor(state, point[0], row, before if size > FEW_ROWS else 0)
    for j in range(n):
        row[0, j] = 0.0
    return verdict


@implements(settle_run, State)
@inline
def _settle_run(state: State, is_kept: bool) -> None:
    if is_kept:
        state.sizes[SIZE] += 1
    else:
        _clear_run(state, state.sizes[SIZE])


@implements(finish_runs, State)
@inline
def _finish_runs(state: State, count: int, scratch: Array) -> None:
    condition(state, state.sizes[SIZE] - count, scratch)


@inline
def variance_without(state: State, row: int, scratch: Array) -> float:
    """Return a run's variance given the others, or NaN if the trend cannot do without it."""
    n = state.sizes[SIZE]
    basis = state.basis[: len(state.triangle)]
    return left_out_variance(state.upper, basis, n, row, scratch) if n > 1 else math.nan


@implements(can_spare, State)
@inline
def _can_spare(state: State, row: int, scratch: Array) -> bool:
    return not math.isnan(variance_without(state, row, scratch))


@inner
def drop_row(rows: Array, row: int, n: int) -> None:
    """Move the rows after one up, among the first n."""
    for i in range(row, n - 1):
        for column in range(rows.shape[1]):
            rows[i, column] = rows[i + 1, column]


@inner
def _drop_column(rows: Array, column: int, n: int) -> None:
    for i in range(len(rows)):
        for j in range(column, n - 1):
            rows[i, j] = rows[i, j + 1]


@implements(drop_run, State)
@inner
def _drop_run(state: State, row: int, scratch: Array) -> None:
    n = state.sizes[SIZE]
    remove_row(state.upper, n, row, scratch)
    _drop_column(state.points, row, n)
    _drop_column(state.design, row, n)
    _drop_column(state.noise, row, n)
    _clear_run(state, n - 1)
    state.sizes[SIZE] = n - 1
    # A state without spare room has had no jitter for later runs so far.
    if lacks_jitter(state):
        factorise(state, scratch)
    else:
        condition(state, min(row, n - 2), scratch)
