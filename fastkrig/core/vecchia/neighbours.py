"""The nearest neighbours of points, from a tree."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.simd.lanes import WIDTH, if_less, on_stack, store, total
from fastkrig.core.vecchia.tree import (
    LEAF,
    Tree,
    box_distance,
    children,
    leaf_distances,
    node_limit,
    partition,
    root,
)

QUERIES_A_TASK = 16
DEEPEST = 64


def candidate_room(count: int) -> int:
    """Return how long the scratch arrays of a search for so many neighbours must be."""
    return 2 * count + 2 * LEAF


candidate_room_for = inner(candidate_room)


@inner
def nearest(
    tree: Tree,
    n: int,
    x: Array,
    count: int,
    before: int,
    skipped: int,
    point: Array,
    distances: Array,
    found: Indices,
) -> int:
    """Put the nearest `count` rows first in `found`, in any order, and return how many there are.

    Only rows below `before` count, apart from `skipped`. Among equally near rows the earlier win.
    Candidates pile up and are thinned now and then, which is several times faster than a heap.
    """
    frame, rows, leaves, boxes = tree
    for j in range(len(x)):
        point[j] = (x[j] - frame[0, j]) * frame[1, j]
    pending = on_stack(2, DEEPEST)
    lanes = on_stack(1, WIDTH)[0]
    limit = node_limit(n)
    bound = math.inf
    size = 0
    thin_at = count
    pending[0, 0] = root(limit)
    pending[1, 0] = 0.0
    depth = min(n, 1)
    while depth:
        depth -= 1
        node = int(pending[0, depth])
        if pending[1, depth] > bound:
            continue
        if node & 1 == 0:
            left, right = children(node, limit)
            to_left = box_distance(boxes, left, point)
            to_right = box_distance(boxes, right, point)
            # The nearer child goes on top, to be searched first.
            at_left = depth + 1 if to_left <= to_right else depth
            at_right = depth if to_left <= to_right else depth + 1
            pending[0, at_left] = left
            pending[1, at_left] = to_left
            pending[0, at_right] = right
            pending[1, at_right] = to_right
            depth += 2
            continue
        for start in range(0, LEAF, WIDTH):
            squared = leaf_distances(leaves, node >> 1, start, point)
            first = node // 2 * LEAF
            if total(if_less(bound, squared, 0.0, 1.0)) > 0:
                store(lanes, 0, squared)
                for i in range(min(WIDTH, n - first - start)):
                    row = rows[first + start + i]
                    distances[size] = lanes[i]
                    found[size] = row
                    size += (not lanes[i] > bound) & (row < before) & (row != skipped)
        if size >= thin_at:
            partition(distances, found, 0, size, count - 1)
            bound = distances[count - 1]
            size = count
            thin_at = count + count // 2 + 1
    if size > count:
        partition(distances, found, 0, size, count - 1)
    return min(size, count)


@jit
def find_neighbours(
    tickets: Indices,
    tree: Tree,
    n: int,
    Z: Array,
    before: Indices,
    skipped: Indices,
    out: Indices,
    point: Array,
    distances: Array,
    found: Indices,
) -> None:
    """Write each query's nearest rows in a row of `out`, and -1 after them if there are too few.

    `before` and `skipped` are as for `nearest`, with an entry a query.
    """
    count = out.shape[1]
    for task in tasks(tickets):
        for i in range(task * QUERIES_A_TASK, min((task + 1) * QUERIES_A_TASK, len(Z))):
            size = nearest(tree, n, Z[i], count, before[i], skipped[i], point, distances, found)
            for k in range(count):
                out[i, k] = found[k] if k < size else -1
