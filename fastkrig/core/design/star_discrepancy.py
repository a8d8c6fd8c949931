"""The star discrepancy in the sup norm, by branch and bound over the corners of anchored boxes."""

import math

from fastkrig.core.compiler.jit import Array, Indices, jit


@jit
def bound_star_discrepancy(
    U: Array,
    low: float,
    tolerance: float,
    budget: float,
    boxes: Array,
    counts: Indices,
    rows: Indices,
) -> tuple[float, float]:
    """Return a lower bound of at least `low`, and an upper one within `tolerance` of it.

    A node is a box of corners. A point below its lowest corner is counted for all of them, and one
    at or beyond its highest in any input for none. The undecided points bound the error both ways,
    and the box is split at one of them. The upper bound is infinite if the search looks at more
    than `budget` coordinates or outgrows its stack.

    `boxes` (depth, 2, d) and `counts` (depth, 2) are the stack, and `rows` holds 0, ..., n - 1 in
    any order. A node's undecided points are the first of `rows`, which its children only permute.
    """
    n, d = U.shape
    for column in range(d):
        boxes[0, 0, column] = 0.0
        boxes[0, 1, column] = 1.0 + 2.0**-52
    counts[0, 0] = 0
    counts[0, 1] = n
    top = 0
    high = low
    while top >= 0:
        inside = counts[top, 0]
        undecided = counts[top, 1]
        i = 0
        budget -= (undecided + 4) * d
        if budget < 0 or top + 1 == len(boxes):
            return low, math.inf
        while i < undecided:
            is_inside = True
            is_outside = False
            for column in range(d):
                x = U[rows[i], column]
                is_inside &= x <= boxes[top, 0, column]
                is_outside |= x >= boxes[top, 1, column]
            if is_inside or is_outside:
                inside += is_inside
                undecided -= 1
                rows[i], rows[undecided] = rows[undecided], rows[i]
            else:
                i += 1
        least = most = 1.0
        for column in range(d):
            least *= boxes[top, 0, column]
            most *= min(boxes[top, 1, column], 1.0)
        # The closed box at the lowest corner, and the open box at the highest.
        low = max(low, inside / n - least, most - (inside + undecided) / n)
        bound = max((inside + undecided) / n - least, most - inside / n)
        if bound <= low + tolerance:
            high = max(high, bound)
            top = top - 1
            continue
        # Split the relatively widest side that a point cuts, as near its middle as possible.
        widest = -1.0
        side = 0
        cut = 0.0
        for column in range(d):
            start = boxes[top, 0, column]
            stop = boxes[top, 1, column]
            width = 1 - start / stop
            if width > widest:
                offset = math.inf
                for i in range(undecided):
                    x = U[rows[i], column]
                    if x > start and abs(2 * x - start - stop) < offset:
                        offset = abs(2 * x - start - stop)
                        side = column
                        cut = x
                if offset < math.inf:
                    widest = width
        for column in range(d):
            boxes[top + 1, 0, column] = boxes[top, 0, column]
            boxes[top + 1, 1, column] = boxes[top, 1, column]
        boxes[top, 1, side] = boxes[top + 1, 0, side] = cut
        counts[top, 0] = counts[top + 1, 0] = inside
        counts[top, 1] = counts[top + 1, 1] = undecided
        top += 1
    return low, max(low, high)
