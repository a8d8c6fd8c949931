"""How far a learner's answer at a point may be off.

A point's risk is the expected square of its worst output's error, in tolerances. It is accepted if
that is at most one. The risk is the kriging variance, at a process variance of one, times an
amplitude. One amplitude for the whole box would be too small at a flame front and too large in the
cold. So each run has its own, its surprise: what would explain its left-out error. A point takes a
mean of the nearest runs' surprises, scaled by the errors that the latest true calls have revealed.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.covariance.program import SCALE
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import predict_blocks
from fastkrig.core.learner.state import HIGH, LOW, PRECISION, WIDTHS, LearnerState
from fastkrig.core.simd.buffers import SPARE, clear, take
from fastkrig.core.simd.lanes import WIDTH, load, on_stack, splat, store

# The columns of `notes`, which has a row a point. The gap is the squared scaled distance from the
# nearest run. A point's twin is an equal one that is being run, or -1.
RISK, AMPLITUDE, GAP, NEAREST, TWIN, N_NOTES = range(6)
POINTS_A_TASK = 7 * WIDTH
# The risk of a point that nothing is known about.
UNKNOWN = 1e30
# Nothing is accepted before there are so many runs, and two more for each input.
FEWEST_RUNS = 6
# Nor is a point beyond all true calls, in any input, by this share of their range or of the box.
# No variance tells of an ignition just beyond the runs, or of an input that has never varied.
BEYOND_RANGE = 0.1
BEYOND_BOX = 0.03
ROUNDING = 1e-12
# The share of the mean surprise that every point has, besides that of its neighbours.
COMMON_SHARE = 0.1
# Left-out errors understate those of extrapolation. A point's novelty is its variance over the
# nearest runs' left-out variances, and raises its risk by this much, up to a limit.
NOVELTY_WEIGHT = 2.0
MOST_NOVELTY = 10.0


@jit
def scratch_size(capacity: int, d: int, m: int) -> int:
    """Return how long the scratch space of `assess` must be."""
    return (POINTS_A_TASK + WIDTH + 1) * (capacity + d + m + 5 * WIDTH) + 16 * SPARE


@inner
def fewest_runs(d: int) -> int:
    return FEWEST_RUNS + 2 * d


@inner
def squared_distance(learner: LearnerState, x: Array, z: Array) -> float:
    result = 0.0
    for column in range(len(x)):
        difference = (x[column] - z[column]) * learner.values[1 + column, SCALE]
        result += difference * difference
    return result


@inner
def _find_nearest(learner: LearnerState, z: Array, note: Array, gaps: Array) -> None:
    n = learner.progress[0].size
    for j in range(0, n, WIDTH):
        squares = splat(0.0)
        for column in range(len(z)):
            scale = learner.values[1 + column, SCALE]
            difference = (load(learner.points, (column, j)) - z[column]) * scale
            squares += difference * difference
        store(gaps, j, squares)
    nearest = 0
    gap = math.inf
    for j in range(n):
        if gaps[j] < gap:
            gap = gaps[j]
            nearest = j
    note[GAP] = gap
    note[NEAREST] = nearest


@inner
def _amplitude(learner: LearnerState, variance: float, gap: float, shares: Array) -> float:
    """Return a point's amplitude, by Shepard's means. `shares` holds its gap from each run."""
    n = learner.progress[0].size
    whole = 0.0
    common = 0.0
    left_out = 0.0
    for j in range(n):
        nearness = gap / shares[j]
        shares[j] = nearness * nearness * nearness
        whole += shares[j]
        common += learner.surprises[j]
        left_out += shares[j] / learner.marks[PRECISION, j]
    surprise = dot(shares, learner.surprises, n) / whole + COMMON_SHARE * common / n
    novelty = min(variance * whole / left_out, MOST_NOVELTY)
    return learner.progress[0].scaling * surprise * (1 + NOVELTY_WEIGHT * novelty)


@inner
def beyond_runs(learner: LearnerState, column: int, value: float) -> float:
    """Return how far an input's value lies outside those of all true calls. One is too far."""
    low = learner.box[LOW, column]
    high = learner.box[HIGH, column]
    width = learner.box[WIDTHS, column]
    margin = min(BEYOND_RANGE * (high - low), BEYOND_BOX * width) + ROUNDING * width
    return max(low - value, value - high) / margin


@inner
def _judge(learner: LearnerState, z: Array, variance: float, note: Array, shares: Array) -> None:
    progress = learner.progress[0]
    _find_nearest(learner, z, note, shares)
    note[RISK] = 0.0
    if note[GAP] == 0:
        return
    # A variance below the jitter is lost in rounding.
    variance = max(variance, progress.jitter / 4)
    note[AMPLITUDE] = _amplitude(learner, variance, note[GAP], shares)
    risk = note[AMPLITUDE] * variance
    if progress.size < fewest_runs(len(z)):
        risk = max(UNKNOWN * note[GAP], 2.0)
    for column in range(len(z)):
        beyond = beyond_runs(learner, column, z[column])
        if beyond > 1:
            risk = max(risk, beyond * beyond)
    note[RISK] = risk if math.isfinite(risk) else UNKNOWN


@inner
def _predict(
    learner: LearnerState, Z: Array, means: Array, variances: Array, scratch: Array
) -> None:
    n = learner.progress[0].size
    posterior = PosteriorArrays(
        n=n,
        code=learner.code,
        values=learner.values,
        points=learner.points,
        upper=learner.upper,
        basis=learner.basis,
        triangle=learner.triangle,
        weights=learner.weights,
        coefficients=learner.coefficients,
    )
    terms = take(scratch, len(Z), 1)
    for i in range(len(Z)):
        terms[i, 0] = 1.0
        variances[i] = 1.0
    tickets = on_stack(1, 2)[0].view(np.int64)
    tickets[0] = 0
    tickets[1] = 1
    none = take(scratch, 0, 0)
    rows = take(scratch, WIDTH, learner.points.shape[1])
    panel = take(scratch, n, POINTS_A_TASK)
    overlaps = take(scratch, WIDTH, 1)
    predict_blocks(
        tickets, posterior, Z, none, terms, means, variances, none, rows, panel, overlaps
    )


@inner
def assess_rows(
    learner: LearnerState, Z: Array, rows: Indices, values: Array, notes: Array, scratch: Array
) -> None:
    """Write the values and the notes of up to `POINTS_A_TASK` rows of Z."""
    scratch[0] = 0
    block = take(scratch, len(rows), Z.shape[1])
    means = take(scratch, len(rows), values.shape[1])
    variances = take(scratch, 1, len(rows))[0]
    shares = take(scratch, 1, learner.points.shape[1])[0]
    for i in range(len(rows)):
        for column in range(Z.shape[1]):
            block[i, column] = Z[rows[i], column]
    has_runs = learner.progress[0].size > 0
    if has_runs:
        _predict(learner, block, means, variances, scratch)
    else:
        clear(means)
        clear(variances)
    for i in range(len(rows)):
        note = notes[rows[i]]
        _judge(learner, block[i], variances[i], note, shares)
        for output in range(values.shape[1]):
            known = learner.outputs[output, int(note[NEAREST])]
            values[rows[i], output] = known if note[GAP] == 0 else means[i, output]


@jit
def assess(
    tickets: Indices,
    learner: LearnerState,
    Z: Array,
    rows: Indices,
    values: Array,
    notes: Array,
    scratch: Array,
) -> None:
    """Do as `assess_rows` for any number of rows. Threads may share the learner."""
    for task in tasks(tickets):
        block = rows[task * POINTS_A_TASK : (task + 1) * POINTS_A_TASK]
        assess_rows(learner, Z, block, values, notes, scratch)
