"""Closer looks at an irregular design: whether it may have clusters or levels, and its gaps."""

import math

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.validation.screening import DISTANCES, LENGTHS, TIE

# Runs are close if the ball between them has this share of the volume of that between groups.
CLOSE_VOLUME = 0.05
# With fewer groups, leaving one out is extrapolation.
FEWEST_CLUSTERS = 4
FEWEST_LEVELS = 3
CLOSE_AT_MOST = 1 / 3
MOST_GAPS = 16
# A model is vague if its deviation between the runs, at some points, is this share of y's.
VAGUE = 0.8


def close_ratio(d: int) -> float:
    """Return the distance of close runs over that of groups, in d inputs."""
    return min(CLOSE_VOLUME ** (1 / d), CLOSE_AT_MOST)


@inner
def longest_short_link(ordered: Array, close: float, fewest_groups: int) -> float:
    """Return the longest of the links that are far shorter than most of the others, or else -1."""
    for count in range(len(ordered) + 1 - fewest_groups, 0, -1):
        if ordered[count - 1] < close * ordered[(count + len(ordered) - 1) // 2]:
            return ordered[count - 1]
    return -1.0


@inner
def _sort(numbers: Array) -> None:
    """Sort a few numbers by insertion, which compiles far faster than Numba's own sort."""
    for i in range(1, len(numbers)):
        number = numbers[i]
        place = i
        while place > 0 and numbers[place - 1] > number:
            numbers[place] = numbers[place - 1]
            place -= 1
        numbers[place] = number


@inner
def _are_short(links: Array, count: int, close: float, fewest_groups: int) -> bool:
    """Sort the links, and tell whether so many of them are short."""
    _sort(links)
    return links[count - 1] <= longest_short_link(links, close, fewest_groups)


@inner
def may_have_groups(work: Array, close: float) -> bool:
    """Tell whether enough links are short for clusters or levels, after `is_irregular`."""
    n = work.shape[1]
    gaps = work[DISTANCES]
    has_groups = _are_short(work[LENGTHS][1:], max(n // 4, 1), close, FEWEST_CLUSTERS)
    for column in range(len(work) - 3):
        for i in range(n):
            gaps[i] = work[column, i]
        _sort(gaps)
        for i in range(n - 1):
            gaps[i] = gaps[i + 1] - gaps[i]
        has_groups |= _are_short(gaps[: n - 1], n // 2, CLOSE_VOLUME, FEWEST_LEVELS)
        has_groups |= gaps[n // 2 - 1] < TIE / n
    return has_groups


@inner
def find_gaps(work: Array, ends: Array) -> tuple[int, int]:
    """Pair some well spread runs, each with the closest of those before it.

    `work` is as for `is_irregular`, with the points in it. The pairs' rows go into the two rows of
    `ends`. Return the range of those to judge by, as the first few span the whole domain.
    """
    d = len(work) - 3
    n = work.shape[1]
    squares = work[DISTANCES]
    closest = work[LENGTHS]
    row = 0
    largest = -math.inf
    for i in range(n):
        squares[i] = math.inf
        position = 0.0
        for column in range(d):
            position += work[column, i]
        if position > largest:
            row = i
            largest = position
    count = min(MOST_GAPS, n - 1)
    for number in range(count):
        farthest = 0
        for i in range(n):
            square = 0.0
            for column in range(d):
                gap = work[column, i] - work[column, row]
                square += gap * gap
            if square < squares[i]:
                squares[i] = square
                closest[i] = row
            if squares[i] > squares[farthest]:
                farthest = i
        row = farthest
        ends[0, number] = row
        ends[1, number] = closest[row]
    return count // 4, count
