"""How a learner takes in true results: it scales its variances, appends, forgets and refits."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, control, inner, jit
from fastkrig.core.covariance.assembly import fill_row
from fastkrig.core.covariance.program import SCALE, Program
from fastkrig.core.estimation.default_kernel import estimate_scales, extent, search_size
from fastkrig.core.estimation.multistart import FORMER, IF_UNCORRELATED, ISOTROPIC
from fastkrig.core.learner.risk import (
    AMPLITUDE,
    FEWEST_RUNS,
    GAP,
    N_NOTES,
    POINTS_A_TASK,
    RISK,
    assess_rows,
    fewest_runs,
    scratch_size,
)
from fastkrig.core.learner.state import (
    HIGH,
    IS_NEWS,
    LAST_USED,
    LOW,
    PRECISION,
    LearnerState,
)
from fastkrig.core.linalg.cholesky import append_column, factor_matrix, least_jitter_for
from fastkrig.core.linalg.inverse import inverse_diagonal
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import SMALL, solve_rows, transpose
from fastkrig.core.simd.buffers import SPARE, copy, take
from fastkrig.core.simd.lanes import WIDTH, on_stack

# Where a result comes from: a doubtful point, the check of an accepted one, or another rank.
DOUBTED, CHECKED, SHARED = range(3)
# An answer is wrong if it is off by more tolerances than this.
WRONG = 3.0
# Larger numbers cannot be squared.
LARGEST = 1e150
# An output that varies by less than this share of its tolerance has no say in the kernel.
NEGLIGIBLE_RANGE = 1e-3
# A copy of a point leaves twice the jitter at most: its own and the original's.
LEAST_PIVOT_IN_JITTERS = 2.5
# A surprise brings a refit forward, but not before the runs have grown by one part in this many.
PATIENCE = 16
SMALLEST_FOR_PATIENCE = 128
# A refit reads at most so many runs. No length-scale exceeds this many times its input's range, as
# an input that has not mattered so far may yet.
MOST_FOR_REFIT = 768
LONGEST = 100.0
# Under very long length-scales the jitter alone is a risk, which no run can remove. So they are
# shortened until that is small.
JITTER_RISK = 0.03
SHORTENING = 1.6
MOST_SHORTENINGS = 3
# The scaling follows the squared errors over the risks of about so many true calls. A ratio beyond
# `SURPRISE` counts as that.
MEMORY = 50
SURPRISE = 25.0
LEAST_SCALING = 0.15
FAR_RISK = 1e6
# A checked or shared run that was predicted well is kept only if its risk is above this.
WORTH_KEEPING = 0.1
CHECKS_A_MISS = 4


@jit
def memory_size(capacity: int, d: int, m: int) -> int:
    """Return how long a learner's own scratch space must be."""
    for_block = POINTS_A_TASK * (d + 2 * m + N_NOTES + 1) + d + m + 12 * SPARE
    return for_block + max(
        scratch_size(capacity, d, m), search_size(min(capacity, MOST_FOR_REFIT), d, m)
    )


@inner
def is_usable(numbers: Array) -> bool:
    is_finite = True
    for number in numbers:
        is_finite &= abs(number) < LARGEST
    return is_finite


@inner
def condition(learner: LearnerState, memory: Array) -> None:
    """Estimate the trend, and write the weights and the surprises."""
    n = learner.progress[0].size
    m = len(learner.outputs)
    basis = learner.basis
    memory[0] = 0
    for j in range(n):
        basis[0, j] = 1.0
        for output in range(m):
            basis[1 + output, j] = learner.outputs[output, j] - learner.outputs[output, 0]
    solve_rows(learner.upper, 0, n, basis, False)
    squares = take(memory, 1, m)[0]
    least_squares(basis, n, learner.triangle, learner.coefficients, squares, take(memory, 1, 1)[0])
    for output in range(m):
        learner.coefficients[output, 0] += learner.outputs[output, 0]
        for j in range(n):
            learner.weights[output, j] = basis[1 + output, j]
    solve_rows(learner.upper, 0, n, learner.weights, True)
    for j in range(n):
        worst = 0.0
        for output in range(m):
            worst = max(worst, abs(learner.weights[output, j]) / learner.tolerances[output])
        learner.surprises[j] = worst * worst / learner.marks[PRECISION, j] + 1.0


@inner
def _factorise(learner: LearnerState, memory: Array) -> None:
    """Make the factor and the precisions anew, with enough jitter for the runs to come."""
    progress = learner.progress[0]
    n = progress.size
    memory[0] = 0
    X = take(memory, n, len(learner.points))
    precisions = learner.marks[PRECISION][:n]
    transpose(learner.points[:, :n], X[:, :])
    for j in range(n):
        precisions[j] = 0.0  # it serves as the noise
    program = Program(learner.code, learner.values)
    jitter = 4 * least_jitter_for(len(learner.upper))
    progress.jitter = factor_matrix(program, X, learner.points, precisions, jitter, learner.upper)
    tickets = on_stack(1, 2)[0].view(np.int64)
    tickets[0] = 0
    tickets[1] = (n + 3 * WIDTH - 1) // (3 * WIDTH)
    inverse_diagonal(tickets, learner.upper, precisions, take(memory, n, 3 * WIDTH))


@control
def _refit(learner: LearnerState, memory: Array) -> None:
    progress = learner.progress[0]
    n = progress.size
    d = len(learner.points)
    memory[0] = 0
    ranges = take(memory, 1, d + len(learner.outputs))[0]
    for row in range(len(ranges)):
        low, high = extent(learner.table[row][:n])
        ranges[row] = high - low
        if row >= d and ranges[row] < NEGLIGIBLE_RANGE * learner.tolerances[row - d]:
            ranges[row] = 0.0
    # An estimate from a few runs may be far off, and on few runs more starts cost little.
    strategies = FORMER | IF_UNCORRELATED | ISOTROPIC if n <= SMALL else FORMER
    program = Program(learner.code, learner.values)
    count = min(n, MOST_FOR_REFIT)
    rest = memory[int(memory[0]) + SPARE :]
    estimate_scales(program, learner.table, n, count, ranges, LONGEST, strategies, rest)
    progress.n_new = 0
    for attempt in range(MOST_SHORTENINGS + 1):
        _factorise(learner, memory)
        condition(learner, memory)
        jitter_risk = progress.jitter * extent(learner.surprises[:n])[1]
        if jitter_risk < JITTER_RISK or attempt == MOST_SHORTENINGS:
            return
        for column in range(d):
            learner.values[1 + column, SCALE] *= SHORTENING


@inner
def _forget(learner: LearnerState, memory: Array) -> None:
    """Drop a fifth of the runs: those that the others predict best and that queries have left."""
    progress = learner.progress[0]
    n = progress.size
    memory[0] = 0
    worth = take(memory, 1, n)[0]
    for j in range(n):
        age = 1 + progress.n_queries - learner.marks[LAST_USED, j]
        worth[j] = learner.surprises[j] / learner.marks[PRECISION, j] / (age * age * age * age)
    kept = 0
    for j in range(n):
        rank = 0
        for other in range(n):
            if worth[other] < worth[j] or (worth[other] == worth[j] and other < j):
                rank += 1
        if rank >= n // 5:
            for row in range(len(learner.table)):
                learner.table[row, kept] = learner.table[row, j]
            kept += 1
    progress.size = kept
    for column in range(len(learner.points)):
        low, high = extent(learner.points[column][:kept])
        learner.box[LOW, column] = low
        learner.box[HIGH, column] = high
    _factorise(learner, memory)


@inner
def _extend_factor(learner: LearnerState, x: Array, least_variance: float, memory: Array) -> bool:
    """Give the factor and the precisions one more point, unless its variance is too small."""
    n = learner.progress[0].size
    jitter = learner.progress[0].jitter
    memory[0] = 0
    column = take(memory, 1, n + 1)
    fill_row(Program(learner.code, learner.values), x, learner.points, 0, column[0][:n])
    column[0, n] = 1.0 + jitter
    least_pivot = max(LEAST_PIVOT_IN_JITTERS * jitter, least_variance)
    if not append_column(learner.upper, 0, n, column, least_pivot):
        return False
    solve_rows(learner.upper, 0, n, column, True)
    for j in range(n):
        learner.marks[PRECISION, j] += column[0, j] * column[0, j] / column[0, n]
    learner.marks[PRECISION, n] = 1 / column[0, n]
    return True


@control
def _store(learner: LearnerState, x: Array, y: Array, origin: int) -> None:
    progress = learner.progress[0]
    n = progress.size
    for column in range(len(x)):
        learner.points[column, n] = x[column]
    for output in range(len(y)):
        learner.outputs[output, n] = y[output]
    learner.marks[LAST_USED, n] = progress.n_queries
    learner.marks[IS_NEWS, n] = 0.0 if origin == SHARED else 1.0
    progress.size += 1
    progress.n_new += 1


@control
def _take_note(
    learner: LearnerState, x: Array, y: Array, mean: Array, note: Array, origin: int
) -> float:
    """Return the error that a true result reveals, in tolerances, and draw the lessons of it."""
    progress = learner.progress[0]
    error = 0.0
    for output in range(len(y)):
        error = max(error, abs(y[output] - mean[output]) / learner.tolerances[output])
    for column in range(len(x)):
        learner.box[LOW, column] = min(learner.box[LOW, column], x[column])
        learner.box[HIGH, column] = max(learner.box[HIGH, column], x[column])
    if origin == CHECKED:
        progress.n_checked += 1
        if error > WRONG:
            progress.n_wrong += 1
            progress.due_checks += CHECKS_A_MISS
    # Errors far below the tolerance, or far away from all runs, say little of accepted answers.
    is_telling = 0 < note[RISK] < FAR_RISK and max(error, note[RISK]) > 1
    if origin != SHARED and is_telling:
        ratio = min(error * error / note[RISK], SURPRISE)
        progress.scaling = max(progress.scaling * (1 + (ratio - 1) / MEMORY), LEAST_SCALING)
    return error


@control
def _append(
    learner: LearnerState,
    X: Array,
    Y: Array,
    means: Array,
    notes: Array,
    origin: int,
    memory: Array,
) -> tuple[bool, bool]:
    """Append those runs that teach enough. Tell whether the factor is stale, and any a surprise."""
    progress = learner.progress[0]
    is_stale = progress.size == 0
    is_surprised = False
    for i in range(len(X)):
        note = notes[i]
        if note[GAP] == 0 or not (is_usable(X[i]) and is_usable(Y[i])):
            continue
        error = _take_note(learner, X[i], Y[i], means[i], note, origin)
        is_surprised |= error * error > SURPRISE * max(note[RISK], 1.0)
        is_doubt = origin == DOUBTED and note[RISK] > 1
        is_needed = is_doubt or error > 1 or progress.size < fewest_runs(X.shape[1])
        least_variance = 0.0 if is_needed or origin == DOUBTED else WORTH_KEEPING / note[AMPLITUDE]
        if is_stale or not _extend_factor(learner, X[i], least_variance, memory):
            # The kernel takes it for a copy. If it is needed all the same, a refit must follow.
            if not (is_needed and _may_refit(progress)):
                continue
            is_stale = True
        _store(learner, X[i], Y[i], origin)
    return is_stale, is_surprised


@control
def _may_refit(progress: Any) -> bool:
    return progress.size < SMALLEST_FOR_PATIENCE or PATIENCE * progress.n_new > progress.size


@control
def _add_block(learner: LearnerState, Z: Array, values: Array, rows: Indices, origin: int) -> bool:
    progress = learner.progress[0]
    memory = learner.memory
    memory[0] = 0
    X = take(memory, len(rows), Z.shape[1])
    Y = take(memory, len(rows), values.shape[1])
    means = take(memory, len(rows), values.shape[1])
    notes = take(memory, len(rows), N_NOTES)
    numbers = take(memory, 1, len(rows))[0].view(np.int64)
    rest = memory[int(memory[0]) + SPARE :]
    for i in range(len(rows)):
        copy(Z[rows[i]], X[i])
        copy(values[rows[i]], Y[i])
        numbers[i] = i
    if progress.size + len(X) > len(learner.upper):
        _forget(learner, rest)
        condition(learner, rest)
    assess_rows(learner, X, numbers, means, notes, rest)
    before = progress.size
    is_stale, is_surprised = _append(learner, X, Y, means, notes, origin, rest)
    if progress.size == before:
        return False
    is_due = 5 * progress.n_new > progress.size or (is_surprised and _may_refit(progress))
    if progress.size >= FEWEST_RUNS and (is_due or is_stale):
        _refit(learner, rest)
    else:
        if is_stale:
            _factorise(learner, rest)
        condition(learner, rest)
    return progress.n_new == 0 or (is_surprised and origin == CHECKED)


@jit
def add_runs(learner: LearnerState, Z: Array, values: Array, rows: Indices, origin: int) -> bool:
    """Learn the true values in some rows, and tell whether earlier answers should be judged again.

    A run that is not finite, or that the learner holds already, is left out.
    """
    step = min(POINTS_A_TASK, len(learner.upper) // 8)
    has_changed = False
    for top in range(0, len(rows), step):
        has_changed |= _add_block(learner, Z, values, rows[top : top + step], origin)
    return has_changed


@jit
def copy_news(learner: LearnerState, out: Array) -> int:
    """Return how many runs other ranks have yet to hear of, and copy those that fit, a row each."""
    count = 0
    for j in range(learner.progress[0].size):
        if not learner.marks[IS_NEWS, j]:
            continue
        if count < len(out):
            for row in range(out.shape[1]):
                out[count, row] = learner.table[row, j]
        count += 1
    return count
