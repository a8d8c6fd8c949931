"""Binning the pairs of a sample by distance."""

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.simd.lanes import WIDTH, load, on_stack, splat, sqrt, store

STRIP = 256


@jit
def bin_pairs(
    tickets: Indices, points: Array, y: Array, stops: Indices, width: float, sums: Array
) -> None:
    """Add 1, the distance and half the squared difference of each pair to `sums[task, bin]`.

    Point i is paired with those after it, up to `stops[i]`. Bins include their upper ends. A task
    takes every `len(sums)`-th point.
    """
    distances = on_stack(1, STRIP)[0]
    bins = sums.shape[1]
    for task in tasks(tickets):
        task_sums = sums[task]
        for i in range(task, len(y), len(sums)):
            for left in range(i + 1, stops[i], STRIP):
                count = min(STRIP, stops[i] - left)
                for j in range(0, count, WIDTH):
                    squared = splat(0.0)
                    for column in range(len(points)):
                        gap = load(points, (column, left + j)) - points[column, i]
                        squared += gap * gap
                    store(distances, j, sqrt(squared))
                for j in range(count):
                    place = distances[j] * ((1 - 1e-12) / width)
                    if place < bins:
                        task_sums[int(place), 0] += 1.0
                        task_sums[int(place), 1] += distances[j]
                        task_sums[int(place), 2] += (y[i] - y[left + j]) ** 2 / 2
