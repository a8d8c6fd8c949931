"""Scores of left-out errors, and a test for designs that flatter them.

Every fit runs both, so they are plain loops that cost little to run and to compile.
"""

import math

from fastkrig.core.compiler.jit import Array, inner

# The columns of `left_out_scores`. The first three are shares of the variance of y.
UNEXPLAINED, PESSIMISTIC, NOISE, SPREAD = range(4)
# Chosen on the tuning cases of the benchmark of warning rates. The last limits how far the
# deviations count, as a multiple of the errors' mean square.
OPTIMISM_AN_INPUT = 10.0
LARGEST_OPTIMISM = 10.0
LARGEST_EXPECTED = 4.0
# Values tie if they are closer than this share of their mean spacing.
TIE = 0.1
# The last rows of the work space of `is_irregular`.
PARENTS = -3
LENGTHS = -2
DISTANCES = -1


@inner
def left_out_scores(
    y: Array, means: Array, deviations: Array, noises: Array, n_inputs: int, scores: Array
) -> None:
    """Write a row of scores for each column of y. Those of a constant column are zero.

    `UNEXPLAINED` is 1 - Q², and `SPREAD` the root mean square of the standardised errors.
    `PESSIMISTIC` is what new points may well give. It starts from the errors, or from their
    deviations if those are larger, and drops the largest, which is often an extrapolation to the
    edge. It is then raised for each input, whose parameters have seen the left-out runs, and for
    heavy tails in y, of which the runs hold too few examples.
    """
    n = len(y)
    for j in range(y.shape[1]):
        level = variance = 0.0
        for i in range(n):
            level += (y[i, j] - y[0, j]) / n
        for i in range(n):
            gap = y[i, j] - y[0, j] - level
            variance += gap * gap / n
        errors = largest = expected = widest = kurtosis = noise = spread = 0.0
        for i in range(n if variance > 0 else 0):
            error = y[i, j] - means[i, j]
            gap = y[i, j] - y[0, j] - level
            share = error * error / variance
            tail = gap * gap / variance
            z = error / deviations[i, j]
            errors += share
            largest = share if share > largest else largest
            share = deviations[i, j] * deviations[i, j] / variance
            expected += share
            widest = share if share > widest else widest
            kurtosis += tail * tail / n
            noise += noises[i, j] / variance / n
            spread += z * z / n
        optimism = (1 + OPTIMISM_AN_INPUT * n_inputs / n) * (kurtosis / 3 if kurtosis > 3 else 1.0)
        optimism = optimism if optimism < LARGEST_OPTIMISM else LARGEST_OPTIMISM
        expected = expected - widest
        limit = LARGEST_EXPECTED * errors
        expected = expected if expected < limit else limit
        expected = expected if expected > errors - largest else errors - largest
        scores[j, UNEXPLAINED] = errors / n
        scores[j, PESSIMISTIC] = optimism * expected / n
        scores[j, NOISE] = noise
        scores[j, SPREAD] = math.sqrt(spread)


@inner
def is_irregular(X: Array, close: float, work: Array) -> bool:
    """Tell whether the points may lie in clusters, or on a few levels of some input.

    `work` has shape (d + 3, n). It gets the points, scaled to the unit box and by coordinate, and
    then their minimum spanning tree by Prim's algorithm: each one's parent and its distance from
    it. Clusters show as many edges shorter than `close` times the longest.
    """
    n, d = X.shape
    parents = work[PARENTS]
    lengths = work[LENGTHS]
    distances = work[DISTANCES]
    has_levels = False
    for column in range(d):
        low = high = X[0, column]
        for i in range(n):
            low = X[i, column] if X[i, column] < low else low
            high = X[i, column] if X[i, column] > high else high
        coordinates = work[column]
        ties = 0
        for i in range(n):
            coordinates[i] = (X[i, column] - low) / (high - low if high > low else 1.0)
            for j in range(i):
                ties += abs(coordinates[j] - coordinates[i]) < TIE / n
        has_levels |= high > low and 2 * ties >= n
    # A point outside the tree holds minus its squared distance from it.
    for i in range(n):
        lengths[i] = -math.inf
    latest = 0
    longest = 0.0
    parents[0] = lengths[0] = 0.0
    for _ in range(n - 1):
        for i in range(n):
            distances[i] = -1e-300
        for column in range(d):
            coordinates = work[column]
            centre = coordinates[latest]
            for i in range(n):
                distances[i] -= (coordinates[i] - centre) * (coordinates[i] - centre)
        nearest = 0
        best = -math.inf
        for i in range(n):
            is_nearer = distances[i] > lengths[i]  # choices without branches are vectorised
            lengths[i] = distances[i] if is_nearer else lengths[i]
            parents[i] = latest if is_nearer else parents[i]
        for i in range(n):
            if (best < lengths[i]) & (lengths[i] < 0):
                nearest = i
                best = lengths[i]
        latest = nearest
        lengths[nearest] = math.sqrt(-best)
        longest = lengths[latest] if lengths[latest] > longest else longest
    short = 0
    for i in range(1, n):
        short += lengths[i] < close * longest
    return has_levels or 4 * short >= n
