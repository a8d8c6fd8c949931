"""The search on the likelihood of exact kriging, from start to end on one thread."""

import math
from typing import Any, NamedTuple

from fastkrig.core.compiler.callbacks import Callback, call, jitted_callback
from fastkrig.core.compiler.jit import Array, Indices, control, inner
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH
from fastkrig.core.covariance.leaves import STRIP
from fastkrig.core.covariance.pairs import (
    FEW_RUNS,
    MOST_DIFFERENCES,
    are_few,
    fill_differences,
    fill_from_pairs,
    is_stationary,
    room_for_pairs,
)
from fastkrig.core.covariance.program import Program
from fastkrig.core.estimation.likelihood import (
    BEST,
    MOST_PROBES,
    USED,
    average_information,
    fill_duals,
    log_likelihood,
    mix,
)
from fastkrig.core.estimation.multistart import run_search
from fastkrig.core.estimation.neighbours import add_agreements, strongest_agreement
from fastkrig.core.estimation.parameters import set_covariance
from fastkrig.core.estimation.search import DERIVATIVES, VALUE, VARIANCE, Search, evaluate
from fastkrig.core.linalg.cholesky import factor_matrix, factor_rows, least_jitter_for
from fastkrig.core.linalg.inverse import contract_panel, panel_width_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import SMALL, solve_panel, solve_rows, transpose
from fastkrig.core.simd.buffers import SPARE, clear, copy, take
from fastkrig.core.simd.lanes import WIDTH

# The observer is called after about this many floating-point operations.
FLOPS_A_REPORT = 2e8
# A request takes fewer arrays than this, and each may waste a cache line.
MOST_ARRAYS = 24
# Lanes are read from anywhere in a strip of slopes.
SLOPES_WIDTH = STRIP + WIDTH + 8


class ExactLikelihood(NamedTuple):
    """The runs, and how theta sets their covariance: see `parameters`."""

    code: Indices
    links: Any
    factors: Array
    corner: Array
    X: Array
    noise: Array  # each run's share of the nugget, and then its known noise
    design: Array  # the trend's terms, and then the outputs
    neighbours: Indices  # from `find_neighbours`, or without rows
    restricted: bool
    least_variance: float
    variances: Array  # written as by `log_likelihood`, with a column for each output


class Whitened(NamedTuple):
    """What the latest value left behind, from which the other requests go on."""

    program: Program
    points: Array
    upper: Array
    noises: Array  # the nugget's part, the known part, and their sum
    rows: Array  # see `likelihood`
    differences: Array  # those of `pairs`, or without columns
    origin: Array


@inner
def row_length(count: int) -> int:
    """Return an odd number of cache lines, so that a column's entries spread over the cache."""
    return (count + WIDTH - 1) // WIDTH * WIDTH + 8


@inner
def _take_whitened(problem: ExactLikelihood, memory: Array) -> Whitened:
    """Take the first arrays of `memory`. They lie in the same place each time, and so persist."""
    n, d = problem.X.shape
    is_paired = are_few(n, d) and is_stationary(problem.code)
    memory[0] = 0
    program = Program(problem.code, take(memory, len(problem.code), 2))
    points = take(memory, d, row_length(n))
    upper = take(memory, n, row_length(n + len(problem.design) if is_paired else n))
    noises = take(memory, 3, n)
    rows = take(memory, len(problem.design), n)
    differences = take(memory, d, room_for_pairs(n) if is_paired else 0)
    return Whitened(program, points, upper, noises, rows, differences, take(memory, 1, d))


@control
def _memory_needed(problem: ExactLikelihood, size: int) -> int:
    """Return a length of `memory` that serves every request, for a theta of that size.

    It reads the problem's shapes alone, and also serves any fewer runs.
    """
    n, d = problem.X.shape
    few = min(n, FEW_RUNS)
    n_rows = len(problem.design)
    m = problem.variances.shape[1]
    n_probes = min(m, MOST_PROBES)
    by_run = (n + d + 3 + 2 * n_rows + n_probes * (size + 2) + 2 * WIDTH) * row_length(n)
    by_pair = min(room_for_pairs(few) * (d + 1), MOST_DIFFERENCES) + few * (n_rows + WIDTH)
    whole = min(n, SMALL)  # up to this size, one panel is the whole matrix
    by_panel = max(n * (panel_width_for(n) + 8), whole * row_length(whole))
    by_leaf = len(problem.code) * (SCRATCH_WIDTH + 2 * SLOPES_WIDTH + 2) + len(problem.factors)
    small = n_rows * (n_rows - m + MOST_PROBES + 1) + size + d + 2 * len(problem.neighbours)
    return by_run + by_pair + by_panel + by_leaf + small + MOST_ARRAYS * SPARE


@inner
def _whiten_from_pairs(whitened: Whitened, jitter: float, values: Array) -> bool:
    """Factor the covariance at this jitter alone, and tell whether that went well.

    The rows stand beside the matrix as further columns, so the factorisation whitens them too.
    """
    program, _, upper, noises, rows, differences, origin = whitened
    n = len(upper)
    fill_from_pairs(program, origin[0], differences, values, upper)
    transpose(rows[:, :n], upper[:, n:])
    for i in range(n):
        upper[i, i] += noises[2, i] + jitter
    if not factor_rows(upper[:, : upper.shape[1] & -WIDTH], jitter / 4):
        return False
    transpose(upper[:, n : n + len(rows)], rows[:, :n])
    return True


@inner
def _log_determinant(upper: Array) -> float:
    """Take logarithms of products of pivots, as those are slow beside a small factorisation."""
    logarithm = 0.0
    product = 1.0
    for i in range(len(upper)):
        product *= upper[i, i]
        if not 1e-100 < product < 1e100:
            logarithm += math.log(product)
            product = 1.0
    return 2 * (logarithm + math.log(product))


@inner
def _factor(problem: ExactLikelihood, whitened: Whitened, jitter: float, memory: Array) -> float:
    """Factor the covariance, whiten the rows, and return the log determinant or else NaN."""
    program, points, upper, noises, rows, differences, _ = whitened
    n = len(upper)
    # A little jitter is always added, so there is no step where it becomes necessary.
    jitter = max(jitter, least_jitter_for(n))
    values = take(memory, 1, differences.shape[1])[0]
    if not (len(values) and _whiten_from_pairs(whitened, jitter, values)):
        if math.isnan(factor_matrix(program, problem.X, points, noises[2], jitter, upper)):
            return math.nan
        solve_rows(upper, 0, n, rows, False)
    return _log_determinant(upper)


@inner
def _solve(upper: Array, rows: Array, transposed: bool, memory: Array) -> None:
    """Do as `solve_rows`. For a small factor, BLAS's cost of a call would be most of the time."""
    n = len(upper)
    if n > FEW_RUNS or len(rows) > WIDTH:
        solve_rows(upper, 0, n, rows, transposed)
        return
    panel = take(memory, n, WIDTH)
    clear(panel)
    transpose(rows[:, :n], panel[:, :WIDTH])
    solve_panel(upper[:, :n], panel[:, :WIDTH], transposed)
    transpose(panel[:, : len(rows)], rows[:, :n])


@inner
def _set_value(
    state: Any,
    problem: ExactLikelihood,
    rows: Array,
    log_determinant: float,
    variance: float,
    memory: Array,
) -> None:
    """Fit the trend to the whitened rows, and give the search the likelihood."""
    variances = problem.variances
    n = rows.shape[1]
    m = variances.shape[1]
    p = len(rows) - m
    triangle = take(memory, p, p)
    squares = take(memory, 1, m)[0]
    least_squares(rows, n, triangle, take(memory, m, p), squares, take(memory, 1, p)[0])
    least = problem.least_variance
    state.value, state.by_log_variance = log_likelihood(
        log_determinant, triangle, squares, n, problem.restricted, variance, least, variances
    )
    state.variance_step = math.log(variances[BEST, 0] / variances[USED, 0])


@inner
def _answer_value(search: Search, problem: ExactLikelihood, memory: Array) -> None:
    state = search.state[0]
    whitened = _take_whitened(problem, memory)
    parts = take(memory, 1, len(problem.factors))[0]
    ratio, inverse, variance = set_covariance(
        search.entries, problem.links, problem.factors, problem.corner, whitened.program, parts
    )
    noises = whitened.noises
    for i in range(len(problem.X)):
        noises[0, i] = ratio * problem.noise[0, i]
        noises[1, i] = inverse * problem.noise[1, i]
        noises[2, i] = noises[0, i] + noises[1, i]
    copy(problem.design, whitened.rows)
    log_determinant = _factor(problem, whitened, state.jitter, memory)
    if math.isnan(log_determinant):
        state.value = math.nan
    else:
        _set_value(state, problem, whitened.rows, log_determinant, variance, memory)


@inner
def _take_duals(
    problem: ExactLikelihood, upper: Array, rows: Array, memory: Array
) -> tuple[Array, Array, Array]:
    """Return the duals, and the probes before and after they are multiplied by L⁻ᵀ."""
    n = len(upper)
    width = row_length(n)
    m = problem.variances.shape[1]
    duals = take(memory, len(rows) if problem.restricted else m, n)
    mixer = take(memory, min(m, MOST_PROBES), m)
    probes = take(memory, len(mixer), width)
    weights = take(memory, len(mixer), width)
    fill_duals(rows, problem.variances, duals, mixer)
    mix(mixer, duals, probes)
    _solve(upper, duals, True, memory)
    mix(mixer, duals, weights)
    return duals, probes, weights


@inner
def _answer_derivatives(search: Search, problem: ExactLikelihood, memory: Array) -> None:
    entries = search.entries
    program, points, upper, noises, rows, differences, origin = _take_whitened(problem, memory)
    duals, probes, weights = _take_duals(problem, upper, rows, memory)
    n = len(upper)
    width = row_length(n)
    m = problem.variances.shape[1]
    step = panel_width_for(n)
    gradient = take(memory, 1, len(entries))[0]
    images = take(memory, len(probes) * len(entries), width)
    panel = take(memory, n, step + 8)
    slopes = take(memory, program.values.size, SLOPES_WIDTH)
    lanes = take(memory, len(problem.code), SCRATCH_WIDTH)
    clear(gradient)
    clear(images)
    X = problem.X
    if differences.size:
        X = origin
        points = differences
    inputs = program, problem.links, X, points, noises, upper, take(memory, 0, n), duals, weights
    for left in range(0, n, step):
        contract_panel(left, *inputs, gradient, images, panel, slopes, lanes)
    for i in range(len(entries)):
        entries[i].gradient = m * gradient[i]
        if entries[i].role == VARIANCE:
            entries[i].gradient += search.state[0].by_log_variance
    _solve(upper, images, False, memory)
    is_concentrated = problem.factors[-1] == 0
    average_information(entries, rows, m, is_concentrated, probes, images, search.information)


@control
def _answer_pattern(state: Any, problem: ExactLikelihood, memory: Array) -> None:
    whitened = _take_whitened(problem, memory)
    weights = _take_duals(problem, whitened.upper, whitened.rows, memory)[2]
    sums = take(memory, 2, len(problem.neighbours))
    clear(sums)
    add_agreements(weights[0], problem.neighbours, sums)
    state.pattern = strongest_agreement(sums)


@inner
def _answer(data: tuple[Search, ExactLikelihood, Callback, Array], request: int) -> None:
    """Answer one request of the search, and now and then tell the observer of the progress."""
    search, problem, observer, memory = data
    state = search.state[0]
    if request == VALUE:
        n = len(problem.X)
        count = state.n_evaluations - state.n_reported
        if observer[1] and count * n * n * (n + 20 * len(problem.code)) > FLOPS_A_REPORT:
            state.n_reported += count
            call(observer[0], observer[1], count)
        _answer_value(search, problem, memory)
    elif request == DERIVATIVES:
        _answer_derivatives(search, problem, memory)
    else:
        _answer_pattern(state, problem, memory)
    if state.prior:
        call(0, state.prior, request)


@control
def _take_runs_in(state: Any, problem: ExactLikelihood, memory: Array) -> None:
    """Store the points by coordinate, and find the value without correlation."""
    whitened = _take_whitened(problem, memory)
    n, d = problem.X.shape
    clear(whitened.points)
    for i in range(n):
        for column in range(d):
            whitened.points[column, i] = problem.X[i, column]
    if whitened.differences.size:
        clear(whitened.upper)
        clear(whitened.origin)
        clear(whitened.differences)
        fill_differences(whitened.points, n, whitened.differences)
    copy(problem.design, whitened.rows)
    _set_value(state, problem, whitened.rows, 0.0, 0.0, memory)
    state.uncorrelated = state.value


@control
def maximise_exact(
    search: Search, problem: ExactLikelihood, observer: Callback, memory: Array
) -> int:
    """Run the search, and leave the problem's `variances` and the entries' trial at its result.

    Return zero, or else at once how long the scratch space `memory` must be. The observer, unless
    it is `NO_CALLBACK`, is told now and then how many more evaluations were made.
    """
    needed = _memory_needed(problem, len(search.entries))
    if needed > len(memory):
        return needed
    data = (search, problem, observer, memory)
    state = search.state[0]
    state.function, state.data = jitted_callback(_answer, data)
    _take_runs_in(state, problem, memory)
    run_search(search)
    for entry in search.entries:
        entry.trial = entry.best
    evaluate(search.entries, state)
    return 0
