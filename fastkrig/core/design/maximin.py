"""Searching for a Latin hypercube whose closest points lie far apart.

A design is stored by coordinate, in units of one level, and padded with points that are far away.
An exchange swaps two points' values in one input, which keeps the design Latin. Each row of
`draws` holds the uniform numbers for one step. The first `fixed` points never move.
"""

import math

from fastkrig.core.compiler.jit import Array, inline, inner, jit
from fastkrig.core.simd.lanes import WIDTH, Lanes, at_most, load, on_stack, splat, store, total

FAR = 1e30


@inner
def _distances(levels: Array, i: int, out: Array) -> None:
    """Write point i's squared distances, and a far one for itself."""
    for j in range(0, len(out), WIDTH):
        squared = splat(0.0)
        for column in range(len(levels)):
            gap = load(levels, (column, j)) - levels[column, i]
            squared += gap * gap
        store(out, j, squared)
    out[i] = FAR


@inner
def _least(row: Array) -> float:
    least = splat(FAR)
    spill = on_stack(1, WIDTH)[0]
    for j in range(0, len(row), WIDTH):
        least = at_most(load(row, j), least)
    store(spill, 0, least)
    result = FAR
    for value in spill:
        result = min(result, value)
    return result


@inline
def _repulsion(scale: float, squared: Lanes, doublings: int) -> Lanes:
    # The floor keeps the powers of far pairs from becoming subnormal.
    value = scale / at_most(squared, 16 * scale)
    for _ in range(doublings):
        value *= value
    return value


@jit
def anneal(
    levels: Array,
    squared: Array,
    scale: float,
    doublings: int,
    temperature: float,
    reach: float,
    draws: Array,
    holders: Array,
    fixed: int,
) -> int:
    """Anneal the sum over pairs of (scale / squared distance) ** 2**doublings, in O(n) a step.

    `squared` holds the squared distances, with a far diagonal. `holders[input, level]` is the
    point at that level, and an exchange spans at most `reach` levels. Return how many were made.
    """
    n = len(squared)
    accepted = 0
    for draw in draws:
        column = int(draw[0] * len(levels))
        level = int(draw[1] * n)
        low = max(level - int(reach), 0)
        high = min(level + int(reach), n - 1)
        other = low + int(draw[2] * (high - low))
        other += other >= level
        a = int(holders[column, level])
        b = int(holders[column, other])
        if min(a, b) < fixed:
            continue
        values = levels[column]
        first = squared[a]
        second = squared[b]
        between = first[b]
        first[b] = FAR
        second[a] = FAR
        change = splat(0.0)
        for j in range(0, len(first), WIDTH):
            shift = ((level + other) - 2.0 * load(values, j)) * (other - level)
            old_a = load(first, j)
            old_b = load(second, j)
            change += _repulsion(scale, old_a + shift, doublings) - _repulsion(
                scale, old_a, doublings
            )
            change += _repulsion(scale, old_b - shift, doublings) - _repulsion(
                scale, old_b, doublings
            )
        rise = total(change)
        if rise <= 0 or (rise < 20 * temperature and draw[3] < math.exp(-rise / temperature)):
            for j in range(n):
                shift = ((level + other) - 2.0 * values[j]) * (other - level)
                first[j] = squared[j, a] = first[j] + shift
                second[j] = squared[j, b] = second[j] - shift
            values[a] = other
            values[b] = level
            holders[column, level] = b
            holders[column, other] = a
            first[a] = second[b] = FAR
            accepted += 1
        first[b] = second[a] = between
    return accepted


@inner
def _note_move(nearest: Array, i: int, row: Array) -> None:
    for j in range(0, len(row), WIDTH):
        store(nearest, j, at_most(load(row, j), load(nearest, j)))
    nearest[i] = _least(row)


@jit
def push_apart(
    levels: Array, n: int, fixed: int, nearest: Array, draws: Array, rows: Array
) -> None:
    """Move a point of the closest pair by exchanges, whenever that leaves no pair as close.

    `nearest` holds lower bounds on each point's least squared distance, which a step corrects if
    it finds one stale. No n×n matrix is needed.
    """
    for draw in draws:
        least = _least(nearest)
        a = int(draw[3] * n)
        while nearest[a] != least:
            a = a + 1 if a + 1 < n else 0
        if a < fixed:  # its close pairs are found from their other points
            nearest[a] = FAR
            continue
        _distances(levels, a, rows[0])
        nearest[a] = _least(rows[0])
        if nearest[a] > least:
            continue
        values = levels[int(draw[0] * len(levels))]
        b = fixed + int(draw[1] * (n - fixed))
        values[a], values[b] = values[b], values[a]
        _distances(levels, a, rows[0])
        if _least(rows[0]) > least:
            _distances(levels, b, rows[1])
            if _least(rows[1]) > least:
                _note_move(nearest, a, rows[0])
                _note_move(nearest, b, rows[1])
                continue
        values[a], values[b] = values[b], values[a]


@jit
def jitter(levels: Array, start: int, least: float, offsets: Array, rows: Array) -> None:
    """Shift each point from `start` on by the first of its offsets that keeps the distance."""
    for i in range(start, start + len(offsets)):
        for column in range(len(levels)):
            rows[1, column] = levels[column, i]
        for offset in offsets[i - start]:
            for column in range(len(levels)):
                levels[column, i] = rows[1, column] + offset[column]
            _distances(levels, i, rows[0])
            if _least(rows[0]) >= least:
                break
