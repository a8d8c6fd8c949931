"""Many small problems of one shape, each fitted or asked from start to end by one worker."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.callbacks import NO_CALLBACK
from fastkrig.core.compiler.jit import Array, Indices, allocating_jit, control, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import diagonal_at, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.estimation.exact import ExactLikelihood, maximise_exact, row_length
from fastkrig.core.estimation.likelihood import LEAST_VARIANCE, USED, is_rounding_for
from fastkrig.core.estimation.neighbours import find_neighbours
from fastkrig.core.estimation.parameters import set_covariance
from fastkrig.core.estimation.search import Search
from fastkrig.core.estimation.survey import has_near_copies
from fastkrig.core.exact.leave_one_out import leave_one_out
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import predict_blocks, variance_at
from fastkrig.core.linalg.cholesky import factor_matrix
from fastkrig.core.linalg.inverse import inverse_diagonal
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import solve_rows
from fastkrig.core.simd.buffers import clear, take
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.core.validation.screening import is_irregular, left_out_scores
from fastkrig.core.validation.spacing import MOST_GAPS, VAGUE, find_gaps, may_have_groups

# What became of a problem. One that is declined needs the care of `Kriging.fit`. The last two have
# converged, but need a closer look: the jitter moves their means, or their design may mislead.
DECLINED, CONVERGED, STOPPED, INEXACT, IRREGULAR = range(5)
RESULT = np.dtype([("outcome", np.int64), ("variance", np.float64), ("ratio", np.float64)], True)
QUERIES_A_PANEL = 4 * WIDTH
# Jitter that moves a run's mean by less than this share of y's deviation is of no concern.
SMALL_MISS = 1e-3


class Batch(NamedTuple):
    """The runs of all problems, one after the other, and each problem's estimates."""

    offsets: Indices
    X: Array
    design: Array  # the trend's terms, and then y less its level
    code: Indices
    values: Any  # a program's values for each problem
    results: Any  # a `RESULT` for each, whose ratio is the nugget over the variance


class Options(NamedTuple):
    """What only the fit needs. The arrays from `factors` on have a row a problem."""

    links: Any
    restricted: bool
    has_nugget: bool  # whether one is estimated
    close: float  # as for `is_irregular`
    near: float  # the share of the ranges within which two runs are nearly copies
    factors: Array
    units: Array  # the variances of y
    largest: Array  # the largest |y|
    ranges: Array


def memory_size(n: int, d: int, p: int, n_parts: int) -> int:
    """Return how long a worker's scratch space must be, for problems of up to n runs."""
    rows = n + 2 * (d + p) + QUERIES_A_PANEL + 3 * WIDTH
    return rows * (n + p + 3 * WIDTH) + n_parts


@inner
def _copy_design(design: Array, first: int, out: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = design[i, first + j]


@inner
def _condition(batch: Batch, index: int, memory: Array) -> tuple[PosteriorArrays, float]:
    """Return a fitted problem's posterior, in arrays taken from `memory`, and its jitter."""
    first = batch.offsets[index]
    p = len(batch.design) - 1
    X = batch.X[first : batch.offsets[index + 1]]
    values = batch.values[index]
    n, d = X.shape
    width = row_length(n)
    points = take(memory, d, width)
    upper = take(memory, n, width)
    rows = take(memory, p + 1, n)
    triangle = take(memory, p, p)
    coefficients = take(memory, 1, p)
    weights = take(memory, 1, width)
    spare = take(memory, 2, n)
    clear(points)
    clear(weights)
    for i in range(n):
        spare[0, i] = batch.results[index].ratio
        for column in range(d):
            points[column, i] = X[i, column]
    jitter = factor_matrix(Program(batch.code, values), X, points, spare[0], 0.0, upper)
    _copy_design(batch.design, first, rows)
    solve_rows(upper, 0, n, rows, False)
    least_squares(rows, n, triangle, coefficients, spare[0], spare[1])
    for i in range(n):
        weights[0, i] = rows[p, i]
    solve_rows(upper, 0, n, weights, True)
    parts = points, upper, rows, triangle, weights, coefficients
    return PosteriorArrays(n, batch.code, values, *parts), jitter


@control
def _estimate(
    batch: Batch,
    options: Options,
    index: int,
    search: Search,
    neighbours: Indices,
    memory: Array,
    search_memory: Array,
) -> int:
    """Search for a problem's theta, unless it is declined. Return what `maximise_exact` does."""
    first = batch.offsets[index]
    result = batch.results[index]
    state = search.state[0]
    X = batch.X[first : batch.offsets[index + 1]]
    factors = options.factors[index]
    n, d = X.shape
    p = len(batch.design) - 1
    memory[0] = 0
    design = take(memory, p + 1, n)
    noise = take(memory, 2, n)
    variances = take(memory, 2, 1)
    triangle = take(memory, p, p)
    squares = noise[0]
    _copy_design(batch.design, first, design)
    least_squares(design, n, triangle, take(memory, 1, p), squares, noise[1])
    # These tests are stricter than those that `Kriging.fit` then makes.
    is_plain = not is_rounding_for(squares[0], n, 16 * options.largest[index])
    for term in range(p):
        is_plain &= triangle[term, term] > 1e-6
    if not is_plain or has_near_copies(X, options.ranges[index], options.near):
        return 0
    _copy_design(batch.design, first, design)
    for i in range(n):
        noise[0, i] = 1.0
        noise[1, i] = 0.0
    if options.has_nugget:
        state.spacing = find_neighbours(X, neighbours, take(memory, d + 2, n))
    state.n_runs = n
    state.n_in_frame = n
    state.tolerance = 0.0
    problem = ExactLikelihood(
        code=batch.code,
        links=options.links,
        factors=factors,
        corner=X[0],
        X=X,
        noise=noise,
        design=design,
        neighbours=neighbours,
        restricted=options.restricted,
        least_variance=LEAST_VARIANCE * options.units[index],
        variances=variances,
    )
    needed = maximise_exact(search, problem, NO_CALLBACK, search_memory)
    if needed == 0 and state.best_value > -math.inf:
        program = Program(batch.code, batch.values[index])
        parts = take(memory, 1, len(factors))[0]
        last_parts = set_covariance(search.entries, options.links, factors, X[0], program, parts)
        result.ratio = last_parts[0]
        result.variance = variances[USED, 0]
        result.outcome = CONVERGED if state.has_converged else STOPPED
    return needed


@control
def _largest_variance_between(
    batch: Batch, first: int, posterior: PosteriorArrays, work: Array, memory: Array
) -> float:
    """Return the largest variance at the midpoints of `find_gaps`, over the process's."""
    program = Program(batch.code, posterior.values)
    ends = take(memory, 2, MOST_GAPS)
    z = take(memory, 1, batch.X.shape[1])[0]
    terms = take(memory, 2, len(posterior.triangle))
    row = take(memory, 1, posterior.n)[0]
    largest = 0.0
    start, stop = find_gaps(work, ends)
    for gap in range(start, stop):
        i = first + int(ends[0, gap])
        j = first + int(ends[1, gap])
        for column in range(len(z)):
            z[column] = (batch.X[i, column] + batch.X[j, column]) / 2
        for term in range(terms.shape[1]):
            terms[0, term] = (batch.design[term, i] + batch.design[term, j]) / 2
        fill_row(program, z, posterior.points, 0, row)
        variance = variance_at(posterior, diagonal_at(program, z), row, terms[0], terms[1])
        largest = max(largest, variance)
    return largest


@inner
def assess(
    batch: Batch, index: int, unit: float, close: float, scores: Array, memory: Array
) -> None:
    """Write a fitted problem's `left_out_scores`, and mark it if those may not tell all.

    `unit` is the variance of its y, and `close` is as for `is_irregular`.
    """
    first = batch.offsets[index]
    result = batch.results[index]
    memory[0] = 0
    posterior, jitter = _condition(batch, index, memory)
    n = posterior.n
    d = batch.X.shape[1]
    rows = take(memory, d + 4, n)
    y = take(memory, n, 1)
    means = take(memory, n, 1)
    inverse = rows[0]
    noise = rows[1]
    variances = rows[2]
    deviations = take(memory, n, 1)
    noises = take(memory, n, 1)
    miss = 0.0
    tickets = take(memory, 1, 2)[0].view(np.int64)
    tickets[0] = 0
    tickets[1] = (n + WIDTH - 1) // WIDTH
    inverse_diagonal(tickets, posterior.upper, inverse, take(memory, n, WIDTH))
    for i in range(n):
        y[i, 0] = means[i, 0] = batch.design[-1, first + i]
        noise[i] = result.ratio + jitter
        noises[i, 0] = result.ratio * result.variance
        miss = max(miss, abs(jitter * posterior.weights[0, i]))
    leave_one_out(posterior, inverse, noise, means, variances, rows[3])
    for i in range(n):
        deviations[i, 0] = math.sqrt((variances[i] + noise[i]) * result.variance)
    left_out_scores(y, means, deviations, noises, d, scores)
    if math.isnan(jitter):
        result.outcome = DECLINED
    elif result.outcome == CONVERGED:
        if miss > SMALL_MISS * math.sqrt(unit):
            result.outcome = INEXACT
        elif is_irregular(batch.X[first : first + n], close, rows[: d + 3]):
            is_unclear = may_have_groups(rows[: d + 3], close)
            largest = _largest_variance_between(batch, first, posterior, rows[: d + 3], memory)
            if is_unclear or largest * result.variance > VAGUE * VAGUE * unit:
                result.outcome = IRREGULAR


@allocating_jit
def fit_problems(
    tickets: Indices,
    batch: Batch,
    options: Options,
    thetas: Array,
    scores: Array,
    search: Search,
    memory: Array,
) -> None:
    """Fit and assess the problems, each a task. `search` is set up but for their sizes."""
    search_memory = np.empty(1)
    for index in tasks(tickets):
        n = batch.offsets[index + 1] - batch.offsets[index]
        kinds = batch.X.shape[1] + 1 if options.has_nugget else 0
        neighbours = np.empty((kinds, n), np.int64)
        for _ in range(2):
            needed = _estimate(batch, options, index, search, neighbours, memory, search_memory)
            if needed == 0:
                break
            search_memory = np.empty(needed)
        if batch.results[index].outcome != DECLINED:
            for i in range(thetas.shape[1]):
                thetas[index, i] = search.entries[i].best
            row = scores[index : index + 1]
            assess(batch, index, options.units[index], options.close, row, memory)


@jit
def predict_problems(
    tickets: Indices,
    batch: Batch,
    offsets: Indices,
    Z: Array,
    terms: Array,
    means: Array,
    variances: Array,
    inner_tickets: Indices,
    memory: Array,
) -> None:
    """Write the means less their levels, and the variances unless that array is empty.

    Each problem's queries start at its offset. The factors are made again, which takes about as
    long as a few dozen queries, so that a batch is hardly larger than its runs.
    """
    for index in tasks(tickets):
        start = offsets[index]
        stop = offsets[index + 1]
        memory[0] = 0
        if start == stop:
            continue
        posterior = _condition(batch, index, memory)[0]
        queries = Z[start:stop]
        left = variances[start:stop]
        for i in range(len(left)):
            left[i] = diagonal_at(Program(batch.code, posterior.values), queries[i])
        inner_tickets[0] = 0
        inner_tickets[1] = -((start - stop) // QUERIES_A_PANEL)
        none = take(memory, 0, 0)
        rows = take(memory, WIDTH, posterior.points.shape[1])
        panel = take(memory, posterior.n, QUERIES_A_PANEL)
        overlaps = take(memory, WIDTH, terms.shape[1])
        trend = terms[start:stop]
        out = means[start:stop]
        predict_blocks(
            inner_tickets, posterior, queries, none, trend, out, left, none, rows, panel, overlaps
        )
        for i in range(len(left)):
            left[i] *= batch.results[index].variance
