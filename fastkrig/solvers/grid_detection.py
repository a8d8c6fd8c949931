"""Finding a grid in points of any order."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.solvers.grid import OFF_GRID, Axis, Grid

# Two prints of one number to six digits differ by at most the first share of it, and two ways to
# compute it by about the second. Such values are one level if the next is far beyond their spread.
PRINTED = 1e-5
COMPUTED = 1e-13
LEVEL_WIDTH = 0.02
# Holes cost a dense matrix of their own, and each point off the grid a copy of the grid.
MOST_HOLES = 2000
HOLES_A_POINT = 0.25
MOST_EXTRAS = 500
DOUBLES_FOR_EXTRAS = 2**26
# A level with less than this share of the usual number of points is not part of the grid.
RARE = 0.25


class Partition(NamedTuple):
    """The points, grouped by their values in some columns. Labels rise with those values."""

    columns: tuple[int, ...]
    labels: Indices
    size: int

    @classmethod
    def by_keys(cls, columns: Iterable[int], keys: Indices) -> "Partition":
        distinct, labels = np.unique(keys, return_inverse=True)
        return cls(tuple(sorted(columns)), labels, len(distinct))

    def joined(self, other: "Partition") -> "Partition":
        keys = self.labels * other.size + other.labels
        return Partition.by_keys(self.columns + other.columns, keys)

    def fill_with(self, other: "Partition") -> float:
        """Return the share of the pairs of levels that occur."""
        keys = np.sort(self.labels * other.size + other.labels)
        return (np.count_nonzero(np.diff(keys)) + 1) / (self.size * other.size)


def _level_starts(values: Array) -> Mask:
    """Return which of some rising values differ from the one before by more than rounding."""
    gaps = np.diff(values)
    largest = np.abs(values).max()
    for tolerance in PRINTED * largest, PRINTED * np.abs(values[1:]), COMPUTED * largest:
        is_start = np.append(True, gaps > tolerance)
        starts = np.flatnonzero(is_start)
        widths = values[np.append(starts[1:], len(values)) - 1] - values[starts]
        spreads = np.maximum(widths[1:], widths[:-1])
        if len(starts) > 1 and np.all(spreads < LEVEL_WIDTH * gaps[starts[1:] - 1]):
            return is_start
    return np.ones(len(values), dtype=bool)


def by_column(X: Array) -> list[Partition]:
    """Return each column's levels. Values that differ by rounding alone share one."""
    partitions = []
    for column, x in enumerate(X.T):
        values = np.unique(x)
        levels = values[_level_starts(values)]
        labels = np.searchsorted(levels, x, side="right") - 1
        partitions.append(Partition((column,), labels, len(levels)))
    return partitions


def _joined_until_full(parts: list[Partition], n: int) -> list[Partition]:
    """Join the columns that vary together, until n points leave few holes in the product."""
    most = n + min(MOST_HOLES, HOLES_A_POINT * n)
    while math.prod(part.size for part in parts) > most:
        # Among pairs that are equally full, as in a fractional factorial, the small ones go first.
        first, second = min(
            itertools.combinations([part for part in parts if part.size > 1], 2),
            key=lambda pair: (round(pair[0].fill_with(pair[1]), 2), pair[0].size * pair[1].size),
        )
        parts = [part for part in parts if part is not first and part is not second]
        parts.append(first.joined(second))
    return sorted(parts, key=lambda part: part.columns)


def _grid_on(X: Array, parts: list[Partition], rows: Indices) -> Grid | None:
    """Return the grid of some rows, given their partitions. The others are off it."""
    if any(2 * part.size > len(rows) + 1 for part in parts):
        return None
    parts = _joined_until_full(parts, len(rows))
    if sum(part.size > 1 for part in parts) < 2:
        return None
    axes = []
    for part in parts:
        # The least of a level's values stands for them all, whatever the order of the rows.
        points = np.full((len(part.columns), part.size), np.inf)
        for values, column in zip(points, part.columns, strict=True):
            np.minimum.at(values, part.labels, X[rows, column])
        axes.append(Axis(part.columns, points.T.copy()))
    flat = np.ravel_multi_index([part.labels for part in parts], [part.size for part in parts])
    # A second point on a node counts as one off the grid.
    taken, firsts = np.unique(flat, return_index=True)
    nodes = np.full(len(X), OFF_GRID)
    nodes[rows[firsts]] = taken
    grid = Grid(tuple(axes), nodes)
    most_extras = min(MOST_EXTRAS, DOUBLES_FOR_EXTRAS // grid.size, HOLES_A_POINT * len(X))
    return grid if len(X) - len(taken) <= most_extras else None


def find_grid(X: Array, together: Sequence[Iterable[int]] = ()) -> Grid | None:
    """Return the grid on which nearly all the points lie, in about n log n operations.

    Each set of columns in `together` stays within one axis.
    """
    parts = by_column(X)
    for columns in map(set, together):
        linked = [part for part in parts if columns.intersection(part.columns)]
        for part in linked[1:]:
            linked[0] = linked[0].joined(part)
        parts = [part for part in parts if columns.isdisjoint(part.columns)] + linked[:1]
    is_common = np.ones(len(X), dtype=bool)
    for part in parts:
        counts = np.bincount(part.labels)[part.labels]
        is_common &= counts > max(RARE * np.median(counts), 1)
    rows = np.flatnonzero(is_common)
    # Leaving out the rare levels first keeps a few updates from filling the grid with holes.
    if len(X) - MOST_EXTRAS <= len(rows) < len(X) and len(rows):
        common = [Partition.by_keys(part.columns, part.labels[rows]) for part in parts]
        if grid := _grid_on(X, common, rows):
            return grid
    return _grid_on(X, parts, np.arange(len(X)))
