"""The maximin ordering, in which each point is the farthest from all before it."""

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.simd.lanes import WIDTH, at_most, load, store
from fastkrig.core.vecchia.tree import (
    LEAF,
    Tree,
    box_distance,
    children,
    leaf_distances,
    node_limit,
    root,
)


@jit
def order_maximin(
    tree: Tree,
    n: int,
    place: int,
    gaps: Array,
    widest: Array,
    visited: Indices,
    point: Array,
    out: Indices,
) -> None:
    """Write the first rows of the ordering that starts at a place in the tree.

    `gaps` holds each place's squared distance to the chosen points: infinity on entry, or -1 for a
    place that is empty or chosen. `widest` holds each node's largest gap, and is infinite on entry.
    A new point can only narrow gaps in boxes that are nearer to it than that, so the whole ordering
    takes about n·log n operations. `visited` is scratch space with an entry a node.
    """
    _, rows, leaves, boxes = tree
    limit = node_limit(n)
    top = root(limit)
    for rank in range(len(out)):
        out[rank] = rows[place]
        gaps[place] = -1.0
        for j in range(len(point)):
            point[j] = leaves[place // LEAF, j, place % LEAF]
        visited[0] = top
        done = 0
        size = 1
        while done < size:
            node = visited[done]
            done = done + 1
            if node & 1:  # a leaf
                continue
            for child in children(node, limit):
                if box_distance(boxes, child, point) <= widest[child]:
                    # Among copies of the point, only its own leaf has anything to change.
                    holds_point = abs(2 * (place // LEAF) + 1 - child) < (child & -child)
                    visited[size] = child
                    size = size + (holds_point | (widest[child] > 0))
        for k in range(size - 1, -1, -1):
            node = visited[k]
            if node & 1 == 0:
                left, right = children(node, limit)
                widest[node] = max(widest[left], widest[right])
                continue
            first = node // 2 * LEAF
            largest = -1.0
            for start in range(0, LEAF, WIDTH):
                squared = leaf_distances(leaves, node >> 1, start, point)
                store(gaps, first + start, at_most(squared, load(gaps, first + start)))
            leaf_gaps = gaps[first : first + LEAF]
            for i in range(LEAF):
                largest = max(largest, leaf_gaps[i])
            widest[node] = largest
        node = top
        while node & 1 == 0:
            left, right = children(node, limit)
            node = left if widest[left] >= widest[right] else right
        place = node // 2 * LEAF
        while gaps[place] < widest[node]:
            place += 1
