"""Finding the groups that come closest to a query."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.simd.lanes import WIDTH, at_most, load, splat, store

# Stands for the distance of a point so far that its square overflows.
FARTHEST = 1e300


@inner
def _squared_gap(
    x: Array, scales: Array, points: Array, start: int, stop: int, row: Array
) -> float:
    """Return the least squared distance from x to points start to stop."""
    for j in range(0, stop - start, WIDTH):
        squared = splat(0.0)
        for column in range(len(x)):
            gap = (load(points, (column, start + j)) - x[column]) * scales[column]
            squared += gap * gap
        store(row, j, at_most(squared, FARTHEST))
    least = FARTHEST
    for j in range(stop - start):
        least = min(least, row[j])
    return least


@jit
def nearest_groups(
    tickets: Indices,
    points: Array,
    edges: Indices,
    boxes: Array,
    scales: Array,
    Z: Array,
    homes: Indices,
    out: Indices,
    bounds: Array,
    gaps: Array,
    row: Array,
) -> None:
    """Write each query's groups in order of their nearest point. A task is one query.

    Groups are visited in order of the distance to their boxes, `boxes[low or high, input, group]`,
    until no box is close enough. A query's home, unless it is -1, comes first.
    """
    count = len(edges) - 1
    k = out.shape[1]
    for task in tasks(tickets):
        x = Z[task]
        for group in range(count):
            bounds[group] = 0.0
        for column in range(len(x)):
            for group in range(count):
                outside = max(
                    boxes[0, column, group] - x[column], x[column] - boxes[1, column, group]
                )
                bounds[group] += min((max(outside, 0.0) * scales[column]) ** 2, FARTHEST / len(x))
        if homes[task] >= 0:
            bounds[homes[task]] = -1.0
        for place in range(k):
            gaps[place] = math.inf
        for _ in range(count):
            group = 0
            for other in range(count):
                group = other if bounds[other] < bounds[group] else group
            if not bounds[group] < gaps[k - 1]:
                break
            gap = _squared_gap(x, scales, points, edges[group], edges[group + 1], row)
            gap = -1.0 if group == homes[task] else gap
            bounds[group] = math.inf
            place = k
            while place > 0 and gap < gaps[place - 1]:
                place -= 1
                if place < k - 1:
                    gaps[place + 1] = gaps[place]
                    out[task, place + 1] = out[task, place]
            if place < k:
                gaps[place] = gap
                out[task, place] = group
