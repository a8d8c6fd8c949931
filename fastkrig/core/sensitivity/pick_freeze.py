"""The kernel's part of the mean at pick-freeze points, with the work that they share done once.

The kernel is a single leaf. It is cut into pieces, one for each factor (a set of inputs) and a last
one for the other inputs. A pick-freeze point takes one factor from one parent and the rest from
the other, so its parts are the products and the sums of the parents' pieces.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.leaves import FACTOR, SUM, leaf_parts, leaf_values
from fastkrig.core.covariance.program import FAMILY, Program
from fastkrig.core.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    at_most,
    load,
    on_stack,
    splat,
    store,
    total,
)

PARENTS_A_TASK = 16
# A pass repays the calls that it makes, and its pieces stay near the first cache.
POINTS_A_PASS = 128
# The room for the parts of one pass. It is an odd number of cache lines.
PARTS_WIDTH = max(SUM, FACTOR) + POINTS_A_PASS + 8


@inner
def _mix(parts: Array, side: int, size: int, after: Array, mixed: Array) -> None:
    """Write the parts of one parent and of its children, if there is room."""
    count = parts.shape[1]
    first = 2 + side * (count - 1)
    for j in range(0, size, WIDTH):
        polynomial = splat(1.0)
        exponent = splat(0.0)
        for piece in range(count - 1, -1, -1):
            store(after, (piece, 0), polynomial * load(parts, (1 - side, piece, FACTOR + j)))
            store(after, (piece, WIDTH), exponent + load(parts, (1 - side, piece, SUM + j)))
            polynomial *= load(parts, (side, piece, FACTOR + j))
            exponent += load(parts, (side, piece, SUM + j))
        store(mixed, (side, FACTOR + j), polynomial)
        store(mixed, (side, SUM + j), exponent)
        polynomial = splat(1.0)
        exponent = splat(0.0)
        for piece in range(min(count - 1, len(mixed) - first)):
            store(mixed, (first + piece, FACTOR + j), polynomial * load(after, (piece, 0)))
            store(mixed, (first + piece, SUM + j), exponent + load(after, (piece, WIDTH)))
            polynomial *= load(parts, (side, piece, FACTOR + j))
            exponent += load(parts, (side, piece, SUM + j))


@jit
def pick_freeze_means(
    tickets: Indices,
    pieces: Program,
    headers: Indices,
    shape: float,
    points: Array,
    weights: Array,
    parents: Array,
    out: Array,
    parts: Array,
    after: Array,
    mixed: Array,
) -> None:
    """Add k(z, X)·weights for the parents A and B, each AB, and each BA if `out` has room.

    `parents[i]` holds a pair, and a task is `PARENTS_A_TASK` of them. `weights` is padded with
    zeros. The factors in `parts` start as ones, since a radial leaf writes none.
    """
    code, values = pieces
    count = len(headers)
    family = code[0, FAMILY]
    leaf = on_stack(1, POINTS_A_PASS)[0]
    for task in tasks(tickets):
        for i in range(task * PARENTS_A_TASK, min((task + 1) * PARENTS_A_TASK, len(parents))):
            for left in range(0, len(weights), POINTS_A_PASS):
                size = min(POINTS_A_PASS, len(weights) - left)
                for side in range(2):
                    for piece in range(count):
                        strip = headers[piece], parents[i, side], points, left, size
                        leaf_parts(family, (code, values, *strip, parts[side, piece]))
                for side in range(2):
                    _mix(parts, side, size, after, mixed)
                for point in range(len(mixed)):
                    leaf_values(family, (1.0, 0.0, shape, size, False, mixed[point], leaf))
                    partial = splat(0.0)
                    for j in range(0, size, WIDTH):
                        partial += load(leaf, j) * load(weights, left + j)
                    out[i, point] += total(partial)


@inline
def _accumulate(sums: Array, point: int, amount: Lanes) -> None:
    store(sums, (point, 0), load(sums, (point, 0)) + amount)


@jit
def separable_means(
    tickets: Indices,
    edges: Indices,
    scales: Array,
    linear: float,
    quadratic: float,
    points: Array,
    weights: Array,
    parents: Array,
    out: Array,
    factors: Array,
    sums: Array,
) -> None:
    """Do as `pick_freeze_means` for a tensor Matérn leaf, with no exponential in the loop.

    exp(-s·|z - x|) is the lesser of exp(s·z)·exp(-s·x) and its inverse. `parents[i, side, input]`
    and `points[group of lanes, input]` hold a coordinate and those two exponentials of it. The
    inputs of a piece lie between two `edges`. `factors` has room for the pieces of both sides, and
    a third set. `sums` starts as zeros.
    """
    count = len(edges) - 1
    for task in tasks(tickets):
        for i in range(task * PARENTS_A_TASK, min((task + 1) * PARENTS_A_TASK, len(parents))):
            for group in range(len(points)):
                for side in range(2):
                    for piece in range(count):
                        value = splat(1.0)
                        for c in range(np.uint64(edges[piece]), np.uint64(edges[piece + 1])):
                            z = parents[i, side, c]
                            u = absolute(load(points, (group, c, 0)) - z[0]) * scales[c]
                            rising = load(points, (group, c, WIDTH)) * z[2]
                            falling = load(points, (group, c, 2 * WIDTH)) * z[1]
                            value *= ((u * quadratic + linear) * u + 1.0) * at_most(rising, falling)
                        store(factors, (side, piece, 0), value)
                for side in range(2):
                    first = 2 + side * (count - 1)
                    after = load(weights, group * WIDTH)
                    before = splat(1.0)
                    for piece in range(count - 1, -1, -1):
                        store(factors, (2, piece, 0), after)
                        after *= load(factors, (side, piece, 0))
                    _accumulate(sums, side, after)
                    for piece in range(min(count - 1, len(sums) - first)):
                        others = before * load(factors, (2, piece, 0))
                        swapped = load(factors, (1 - side, piece, 0))
                        _accumulate(sums, first + piece, others * swapped)
                        before *= load(factors, (side, piece, 0))
            for point in range(len(sums)):
                out[i, point] = total(load(sums, (point, 0)))
                store(sums, (point, 0), splat(0.0))
