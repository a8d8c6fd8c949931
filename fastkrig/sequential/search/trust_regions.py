"""Where the expected improvement is maximised: everywhere, or in a box around one run.

Left alone, it polishes the best basin to the last digit, because a stationary process rules out a
deeper one too soon. And where inputs are many, it spends its runs on the faces of the box. Both
remedies depend on the runs alone, so a study has no more state to save.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Context

# Takes a context and a box of the unit cube or None, and returns the best point and its score.
Search = Callable[[Context, Array | None], tuple[Array, float]]
# The row of each basin's best run, and a box around it.
Basins = list[tuple[int, Array]]

# Gains are measured in the depth of the best run below the first design's median. The expected
# improvement is negligible below the first share of it. The best basin is settled once d + 2 runs
# have gained less than the second, and then only the third keeps the search from other basins.
NEGLIGIBLE = 1e-4
SETTLED = 3e-3
PROMISING = 2e-2
# A greedy step narrows the deviations by this factor, and is taken if it gains the second share.
# Once the basin is settled, it must mostly gain the third.
NARROWING = 0.02
POLISHED = 1e-9
ROUGH = 1e-5
# Another basin is given up once the improvement there is below this share of its lag.
LEAST_PROMISE = 0.01
MOST_BASINS = 4
LEAST_DISTANCE = 0.1
LARGEST_RADIUS = 0.25
# From so many inputs on, five steps in six stay in a trust region around the best run.
MANY_INPUTS = 8
RIDGE = 2.0
FIRST_RADIUS = 0.2
SMALLEST_RADIUS = 0.004
FAILURES = 5
SUCCESSES = 2
# In a mean of the best runs, those closer than the first distance count once. The mean is run only
# if it is the second away from all runs.
SAME_POINT = 0.02
NEW_POINT = 0.005


def other_basins(context: Context) -> Basins:
    """Return the best run of each other basin, best first, with a box around it.

    A run belongs to the basin of a better one if the mean does not rise on the way there, which is
    the hill-valley test of Ursem (1999). The box reaches halfway to the nearest better run.
    """
    from scipy.spatial.distance import cdist

    rows = np.flatnonzero(context.is_feasible)
    rows = rows[np.argsort(context.y[rows], kind="stable")]
    U = context.domain.to_unit(context.X[rows])
    y = context.y[rows]
    distances = cdist(U, U) + np.triu(np.full((len(U), len(U)), np.inf))
    nearest = np.argsort(distances, axis=1)[:, :2]
    nearest[:2] = 0
    reach = np.abs(U - U[nearest[:, 0]]).max(axis=1)
    remote = np.flatnonzero(reach > LEAST_DISTANCE)
    if not remote.size:
        return []
    starts = U[remote, None, None]
    ends = U[nearest[remote], None]
    between = starts + np.array([[0.15], [0.35], [0.6]]) * (ends - starts)
    points = context.domain.snapped(context.domain.from_unit(between.reshape(-1, U.shape[1])))
    hills = context.predictor.mean(points).reshape(len(remote), 2, 3).max(axis=2).min(axis=1)
    tops = remote[hills > y[remote]][:MOST_BASINS]
    radii = np.minimum(reach[tops] / 2, LARGEST_RADIUS)[:, None, None] * [[-1.0], [1.0]]
    return list(zip(rows[tops].tolist(), (U[tops, None] + radii).clip(0, 1), strict=True))


def _radius(y: Array, n_initial: int) -> float:
    """Replay the rules of Eriksson, Pearce, Gardner, Turner and Poloczek (2019) on the results."""
    radius = FIRST_RADIUS
    streak = 0
    best = np.minimum.accumulate(y)
    for is_success in (best[1:] < best[:-1])[max(n_initial - 1, 0) :].tolist():
        streak = max(streak, 0) + 1 if is_success else min(streak, 0) - 1
        if streak == SUCCESSES:
            radius = min(2 * radius, 2 * FIRST_RADIUS)
            streak = 0
        elif streak == -FAILURES:
            radius = radius / 2 if radius > SMALLEST_RADIUS else FIRST_RADIUS
            streak = 0
    return radius


def _minimum_of_quadratic(context: Context) -> Array:
    """Return the minimum of a separable quadratic that is fitted to all the runs.

    An interpolating model of a rippled response does not see its broad shape. Here a cluster of
    runs counts as one, and a ridge draws the slopes to zero and the curvatures to a common one.
    """
    from scipy.spatial.distance import cdist

    domain = context.domain
    y = context.y
    V = 2 * domain.to_unit(context.X) - 1
    weights = 1 / np.exp(-cdist(V, V, "sqeuclidean") / (0.05 * domain.d)).sum(axis=1)
    terms = np.column_stack([V, V**2, np.sum(V**2, axis=1), np.ones(len(V))])
    ridge = np.diag(np.repeat([RIDGE, 1e-9], [2 * domain.d, 2]))
    fit = np.linalg.solve((terms.T * weights) @ terms + ridge, (terms.T * weights) @ y)
    slopes = fit[: domain.d]
    curvatures = fit[domain.d : -2] + fit[-2]
    bottom = (-slopes / np.maximum(2 * curvatures, np.abs(slopes) + 1e-300) + 1) / 2
    x = domain.snapped(domain.from_unit(bottom[None]))
    return np.where(domain.is_categorical, context.X[y.argmin()], x)


def _mean_of_best(context: Context) -> Array:
    """Return a mean of the best runs, weighted by rank as in Hansen and Ostermeier (2001).

    Runs in the ripples around a broad minimum average to a point near it. Their count varies from
    cycle to cycle.
    """
    domain = context.domain
    rows = np.flatnonzero(context.is_feasible)
    X = context.X[rows[np.argsort(context.y[rows], kind="stable")]]
    count = max(2 * domain.d + 2, 6) + context.n_runs // 6 % 3 * domain.d
    U = domain.to_unit(X)
    kept = [0]
    for i in range(1, len(U)):
        if len(kept) < count and np.abs(U[kept] - U[i]).max(axis=1).min() > SAME_POINT:
            kept.append(i)
    weights = np.log((len(kept) + 0.5) / np.arange(1, len(kept) + 1))
    x = domain.snapped(domain.from_unit((weights @ U[kept] / weights.sum())[None]))
    return np.where(domain.is_categorical, X[0], x)


def _greedy(context: Context, factor: float = NARROWING) -> Context:
    return replace(context, predictors=(context.predictor.narrowed(factor),))


def _in_other_basin(
    context: Context, search: Search, basins: Basins, best: float, least: float
) -> Array | None:
    """Return a point that improves on the best run of another basin. Every other one is greedy."""
    for row, box in basins:
        local = replace(context, is_feasible=np.arange(len(context.y)) == row)
        attempts = [local] if context.n_runs % 2 else [_greedy(local, 5 * NARROWING), local]
        for attempt in attempts:
            x, gain = search(attempt, box)
            if gain > math.log(max(least, LEAST_PROMISE * (context.y[row] - best))):
                return x
    return None


def next_run(
    context: Context, search: Search, n_initial: int, tried: Array, has_just_failed: bool
) -> Array:
    """Return the next point of a cycle of six steps.

    Steps 0 and 3 are greedy, and so is any after a new best run. The others maximise the expected
    improvement. Once the best basin is settled, only step 3 does, and the rest go to other basins.
    One step tries a mean of the best runs instead. `tried` has all the points, failed ones too.
    """
    y = np.where(context.is_feasible, context.y, np.inf)
    domain = context.domain
    best = int(y.argmin())
    step = context.n_runs % 6
    if step == (2 if domain.d >= MANY_INPUTS else 5):
        x = _mean_of_best(context)
        if domain.distances(x, tried) > NEW_POINT:
            return x[0]
    first = np.sort(context.y[: max(n_initial, 3)])
    depth = max(first[len(first) // 2] - y[best], 1e-200)
    earlier = y[: -(domain.d + 2)]
    basins = None
    progress = earlier.min() - y[best] if len(earlier) >= n_initial else np.inf
    # In a curved valley between high walls, the other basins are a better measure.
    if progress < SETTLED * depth and (basins := other_basins(context)):
        depth = min(depth, max(y[[row for row, _ in basins]].mean() - y[best], 1e-200))
    is_settled = progress < SETTLED * depth
    box = None
    if domain.d >= MANY_INPUTS and step < 5:
        radius = _radius(y[: len(y) - context.n_pending], n_initial)
        radii = np.where(domain.is_categorical, 1.0, radius)
        box = (domain.to_unit(context.X[best, None]) + np.array([-radii, radii])).clip(0, 1)
    elif domain.d >= MANY_INPUTS:
        x = _minimum_of_quadratic(context)
        if domain.distances(x, tried) > LEAST_DISTANCE:
            return x[0]
    if step % 3 == 0 or best == len(y) - 1:
        x, gain = search(_greedy(context), box)
        if gain > math.log((ROUGH if is_settled and step else POLISHED) * depth):
            return x
    x, gain = search(context, box)
    if box is not None and not gain > math.log(NEGLIGIBLE * depth):
        x, gain = search(context, None)
    # Another basin often runs into a region where f fails, whose edge would take all the runs.
    if has_just_failed or gain > math.log(
        (PROMISING if is_settled and step != 3 else NEGLIGIBLE) * depth
    ):
        return x
    basins = other_basins(context) if basins is None else basins
    other = _in_other_basin(context, search, basins, y[best], NEGLIGIBLE * depth)
    return x if other is None else other
