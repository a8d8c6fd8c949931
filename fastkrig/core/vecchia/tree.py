"""A k-d tree without pointers, to which points can be appended.

The points lie in leaves of `LEAF` places each. Nodes are numbered from 1 in order from left to
right: leaf j is node 2j + 1, and a node whose lowest set bit is s has the children node ± s/2. A
node exists if it is below twice the number of leaves, and otherwise its left child stands for it.

Searches rely on the bounding boxes alone, so they are exact however the points are arranged.
"""

from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.simd.lanes import WIDTH, Lanes, load, splat

LEAF = 2 * WIDTH
# The input to split along is the widest among this many of a node's points.
SAMPLE = 64


class Tree(NamedTuple):
    """Rows of a table of points, arranged by position. Coordinates are (x - centre)·scale."""

    frame: Array  # (2, d): the centre, and below it the scale
    rows: Indices  # (leaves·LEAF,): the row at each place
    leaves: Array  # (leaves, d, LEAF): the coordinates at each place
    boxes: Array  # (2·leaves, 2, d): each node's lowest and highest coordinates


@inline
def node_limit(n: int) -> int:
    """Return the number below which nodes exist, in a tree of n points."""
    return 2 * ((n + LEAF - 1) // LEAF)


@inline
def root(limit: int) -> int:
    node = 1
    while 2 * node < limit:
        node *= 2
    return node


@inline
def children(node: int, limit: int) -> tuple[int, int]:
    step = (node & -node) >> 1
    right = node + step
    while right >= limit:
        right -= (right & -right) >> 1
    return node - step, right


@inline
def box_distance(boxes: Array, node: int, point: Array) -> float:
    """Return the squared distance from a point to a node's box."""
    squared = 0.0
    for j in range(boxes.shape[2]):
        gap = point[j] - min(max(point[j], boxes[node, 0, j]), boxes[node, 1, j])
        squared += gap * gap
    return squared


@inline
def leaf_distances(leaves: Array, leaf: int, start: int, point: Array) -> Lanes:
    """Return the squared distances from a point to sixteen places of a leaf."""
    squared = splat(0.0)
    for j in range(leaves.shape[1]):
        gap = load(leaves, (leaf, j, start)) - point[j]
        squared += gap * gap
    return squared


@inner
def partition(keys: Array, rows: Indices, start: int, stop: int, place: int) -> None:
    """Put the pair (key, row) that sorts to `place` there, and the smaller ones before it.

    This is quickselect, with a pass that has no branch to mispredict.
    """
    seed = 1
    while stop - start > 1:
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
        chosen = start + (seed * (stop - start) >> 31)
        last = stop - 1
        pivot = keys[chosen]
        pivot_row = rows[chosen]
        keys[chosen] = keys[last]
        rows[chosen] = rows[last]
        part_keys = keys[start:stop]
        part_rows = rows[start:stop]
        below = 0
        for i in range(last - start):
            key = part_keys[i]
            row = part_rows[i]
            part_keys[i] = part_keys[below]
            part_rows[i] = part_rows[below]
            part_keys[below] = key
            part_rows[below] = row
            below += (key < pivot) | ((key == pivot) & (row < pivot_row))
        middle = start + below
        keys[last] = keys[middle]
        rows[last] = rows[middle]
        keys[middle] = pivot
        rows[middle] = pivot_row
        if middle == place:
            return
        start, stop = (middle + 1, stop) if middle < place else (start, middle)


@inner
def _widest_input(tree: Tree, X: Array, start: int, stop: int) -> int:
    widest = 0
    largest = -1.0
    stride = (stop - start + SAMPLE - 1) // SAMPLE
    for j in range(X.shape[1]):
        origin = X[tree.rows[start], j]
        first = 0.0
        second = 0.0
        count = 0
        for place in range(start, stop, stride):
            value = (X[tree.rows[place], j] - origin) * tree.frame[1, j]
            first = first + value
            second = second + value * value
            count = count + 1
        if second - first * first / count > largest:
            widest = j
            largest = second - first * first / count
    return widest


@inner
def _fill_leaf(tree: Tree, X: Array, n: int, leaf: int) -> None:
    """Write a leaf's coordinates and box. Empty places repeat its last point."""
    frame, rows, leaves, boxes = tree
    for j in range(X.shape[1]):
        low = high = (X[rows[leaf * LEAF], j] - frame[0, j]) * frame[1, j]
        for i in range(LEAF):
            value = (X[rows[min(leaf * LEAF + i, n - 1)], j] - frame[0, j]) * frame[1, j]
            leaves[leaf, j, i] = value
            low = min(low, value)
            high = max(high, value)
        boxes[2 * leaf + 1, 0, j] = low
        boxes[2 * leaf + 1, 1, j] = high


@jit
def arrange(tree: Tree, X: Array, start: int, n: int, keys: Array) -> None:
    """Arrange the places from `start` on, in a tree of n points, and mend the boxes above them.

    `start` is the first place of a node that ends with the last point. `keys` is scratch space
    like `tree.rows`.
    """
    limit = node_limit(n)
    first = 2 * (start // LEAF)
    boxes = tree.boxes
    span = root(limit - first)
    while span > 1:
        for node in range(first + span, limit, 2 * span):
            low = (node - span) // 2 * LEAF
            high = min((node + span) // 2 * LEAF, n)
            j = _widest_input(tree, X, low, high)
            for place in range(low, high):
                keys[place] = X[tree.rows[place], j]
            partition(keys, tree.rows, low, high, node // 2 * LEAF)
        span //= 2
    for leaf in range(first // 2, limit // 2):
        _fill_leaf(tree, X, n, leaf)
    span = 2
    while span < limit:
        for node in range(first - first % (2 * span) + span, limit, 2 * span):
            left, right = children(node, limit)
            for j in range(X.shape[1]):
                boxes[node, 0, j] = min(boxes[left, 0, j], boxes[right, 0, j])
                boxes[node, 1, j] = max(boxes[left, 1, j], boxes[right, 1, j])
        span *= 2


@inner
def insert(tree: Tree, X: Array, row: int, keys: Array) -> None:
    """Add a row to the tree of all the rows before it.

    The largest node that it completes is arranged anew. That costs O(log² n) on average, in
    whatever order points arrive (Bentley and Saxe, 1980).
    """
    tree.rows[row] = row
    n = row + 1
    arrange(tree, X, row - row % LEAF if n % LEAF else n - (n & -n), n, keys)
