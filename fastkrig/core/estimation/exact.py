"""The search on the likelihood of exact kriging, from start to end on one thread."""

import math
from typing import Any, NamedTuple

from fastkrig.core.compiler.callbacks import Callback, call, jitted_callback
from fastkrig.core.compiler.jit import Array, Indices, control, jit
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH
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
from fastkrig.core.estimation.search import DERIVATIVES, VALUE, VARIANCE, Search, ask, evaluate
from fastkrig.core.linalg.cholesky import factor_matrix, least_jitter_for
from fastkrig.core.linalg.inverse import contract_panel, panel_width_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import solve_rows
from fastkrig.core.simd.buffers import SPARE, clear, copy, take
from fastkrig.core.simd.lanes import WIDTH

# The observer is called after about this many floating-point operations.
FLOPS_A_REPORT = 2e8
# The request before the search's own: to take the runs in, and for the value without correlation.
FIRST = VALUE - 1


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


@control
def _answer(data: tuple[Search, ExactLikelihood, Callback, Array], request: int) -> None:
    """Answer one request of the search.

    The arrays are laid out in `memory` in the same way each time, so they keep their contents.
    If they do not fit, nothing else is done.
    """
    search, problem, observer, memory = data
    entries = search.entries
    state = search.state[0]
    X = problem.X
    design = problem.design
    n, d = X.shape
    size = len(entries)
    variances = problem.variances
    m = variances.shape[1]
    p = len(design) - variances.shape[1]
    # Rows are an odd number of cache lines, so that the entries of a column spread over the cache.
    width = (n + WIDTH - 1) // WIDTH * WIDTH + 8
    n_probes = min(m, MOST_PROBES)
    memory[0] = 0
    program = Program(problem.code, take(memory, len(problem.code), 2))
    points = take(memory, d, width)
    upper = take(memory, n, width)
    noises = take(memory, 3, n)
    parts = take(memory, 1, len(problem.factors))[0]
    rows = take(memory, len(design), n)
    duals = take(memory, len(design) if problem.restricted else m, n)
    mixer = take(memory, n_probes, m)
    probes = take(memory, n_probes, width)
    weights = take(memory, n_probes, width)
    images = take(memory, n_probes * size, width)
    gradient = take(memory, 1, size)
    sums = take(memory, 2, len(problem.neighbours))
    step = panel_width_for(n)
    panel = take(memory, n, step + 8)
    derivatives = take(memory, program.values.size, step + 8)
    lanes = take(memory, len(problem.code), SCRATCH_WIDTH)
    triangle = take(memory, p, p)
    estimates = take(memory, m, p)
    overlaps = take(memory, 1, p)[0]
    squares = take(memory, 1, m)[0]
    if memory[0] + SPARE > len(memory):
        return
    if request <= VALUE:
        log_determinant = variance = 0.0
        copy(design, rows)
        if request == FIRST:
            clear(points)
            for i in range(n):
                for column in range(d):
                    points[column, i] = X[i, column]
        else:
            count = state.n_evaluations - state.n_reported
            if observer[1] and count * n * n * (n + 20 * len(problem.code)) > FLOPS_A_REPORT:
                state.n_reported += count
                call(observer[0], observer[1], count)
            ratio, inverse, variance = set_covariance(
                entries, problem.links, problem.factors, problem.corner, program, parts
            )
            for i in range(n):
                nugget = ratio * problem.noise[0, i]
                known = inverse * problem.noise[1, i]
                noises[0, i] = nugget
                noises[1, i] = known
                noises[2, i] = nugget + known
            # A little jitter is always added, so there is no step where it becomes necessary.
            jitter = max(state.jitter, least_jitter_for(n))
            if math.isnan(factor_matrix(program, X, points, noises[2], jitter, upper)):
                state.value = math.nan
                return
            for i in range(n):
                log_determinant += 2 * math.log(upper[i, i])
            solve_rows(upper, 0, n, rows, False)
        least_squares(rows, n, triangle, estimates, squares, overlaps)
        state.value, state.by_log_variance = log_likelihood(
            *(log_determinant, triangle, squares, n, problem.restricted),
            *(variance, problem.least_variance, variances),
        )
        state.variance_step = math.log(variances[BEST, 0] / variances[USED, 0])
    else:
        fill_duals(rows, variances, duals, mixer)
        mix(mixer, duals, probes)
        solve_rows(upper, 0, n, duals, True)
        mix(mixer, duals, weights)
        if request == DERIVATIVES:
            clear(gradient)
            clear(images)
            for left in range(0, n, step):
                contract_panel(
                    *(left, program, problem.links, X, points, noises, upper, duals, weights),
                    *(gradient[0], images, panel, derivatives, lanes),
                )
            for i in range(size):
                by_variance = state.by_log_variance * (entries[i].role == VARIANCE)
                entries[i].gradient = m * gradient[0, i] + by_variance
            solve_rows(upper, 0, n, images, False)
            is_concentrated = problem.factors[-1] == 0
            average_information(
                entries, rows, m, is_concentrated, probes, images, search.information
            )
        else:
            clear(sums)
            add_agreements(weights[0], problem.neighbours, sums)
            state.pattern = strongest_agreement(sums)


@jit
def maximise_exact(
    search: Search, problem: ExactLikelihood, observer: Callback, memory: Array
) -> int:
    """Run the search, and leave the problem's `variances` and the entries' trial at its result.

    Return zero, or else at once how long the scratch space `memory` must be. The observer, unless
    it is `NO_CALLBACK`, is told now and then how many more evaluations were made.
    """
    data = (search, problem, observer, memory)
    state = search.state[0]
    state.function, state.data = jitted_callback(_answer, data)
    ask(state, FIRST)
    if memory[0] + SPARE > len(memory):
        return int(memory[0]) + SPARE
    state.uncorrelated = state.value
    run_search(search)
    for entry in search.entries:
        entry.trial = entry.best
    evaluate(search.entries, state)
    return 0
