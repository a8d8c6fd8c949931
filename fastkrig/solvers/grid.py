"""Finding a grid in points of any order: a product of axes, each one input or a scattered set."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastkrig.core.compiler.jit import Array, Indices, Mask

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
OFF_GRID = -1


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


class Axis(NamedTuple):
    """A factor of a grid: some columns, and a row of their values for each of its levels."""

    columns: tuple[int, ...]
    points: Array

    @property
    def is_ordered(self) -> bool:
        """Whether the axis is one input. Its levels then rise."""
        return len(self.columns) == 1


@dataclass(frozen=True, eq=False)
class Grid:
    """Points on a product of axes.

    `nodes` has each point's flat index in an array of the grid's `shape`, or `OFF_GRID`. It is None
    if the points are all the nodes, in that order.
    """

    axes: tuple[Axis, ...]
    nodes: Indices | None = None

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.points) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_inputs(self) -> int:
        return sum(len(axis.columns) for axis in self.axes)

    def describe(self) -> str:
        text = f"{' × '.join(f'{size:,}' for size in self.shape)} nodes"
        if holes := len(self.holes):
            text += f", {holes:,} of them empty"
        if extras := len(self.extras):
            text += f", and {extras:,} runs off them"
        return text

    @functools.cached_property
    def holes(self) -> Indices:
        """The nodes that have no point."""
        if self.nodes is None:
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero(np.bincount(self.nodes + 1, minlength=self.size + 1)[1:] == 0)

    @functools.cached_property
    def extras(self) -> Indices:
        """The points that are on no node."""
        if self.nodes is None:
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero(self.nodes == OFF_GRID)

    def points_at(self, nodes: Indices) -> Array:
        X = np.empty((len(nodes), self.n_inputs))
        for axis, levels in zip(self.axes, np.unravel_index(nodes, self.shape), strict=True):
            X[:, axis.columns] = axis.points[levels]
        return X

    def stride(self, j: int) -> int:
        """Return the step in the flat index from one level of axis j to the next."""
        return math.prod(self.shape[j + 1 :])

    def nodes_of(self, rows: Indices) -> Indices:
        return rows if self.nodes is None else self.nodes[rows]

    def levels(self, j: int, rows: Indices) -> Indices:
        """Return the levels of axis j at some points on nodes."""
        return self.nodes_of(rows) // self.stride(j) % self.shape[j]

    def inner(self, j: int, rows: Indices) -> Indices:
        """Return those of some points on nodes that are at no end of axis j."""
        if not self.axes[j].is_ordered or self.shape[j] < 3:
            return rows
        return rows[self.levels(j, rows) % (self.shape[j] - 1) > 0]

    @functools.cached_property
    def _in_order(self) -> Indices | None:
        return None if self.nodes is None else np.argsort(self.nodes)[len(self.extras) :]

    def sample(self, count: int) -> Indices:
        """Return up to so many points on nodes, in a random order that their own does not sway."""
        total = self.size if self._in_order is None else len(self._in_order)
        places = np.random.default_rng(0).choice(total, min(count, total), replace=False)
        return places if self._in_order is None else self._in_order[places]

    def _from_corner(self, j: int, values: Array) -> Array:
        X = self.points_at(np.zeros(1, dtype=np.int64)).repeat(len(values), axis=0)
        X[:, self.axes[j].columns] = values
        return X

    def line(self, j: int) -> Array:
        """Return the nodes along axis j from the first. There a kernel is that axis's factor."""
        return self._from_corner(j, self.axes[j].points)

    def onto_line(self, j: int, Z: Array) -> Array:
        """Return points that differ from the first node along axis j alone, as those of Z do."""
        return self._from_corner(j, Z[:, self.axes[j].columns])

    def spread(self, rows: Array) -> Array:
        """Take rows from an entry a point to an entry a node, with rough guesses in the holes."""
        if self.nodes is None:
            return rows
        # The points off the grid fall in one more entry at the end.
        tensors = np.zeros((len(rows), self.size + 1))
        tensors[:, self.nodes] = rows
        if self.holes.size:
            taken = np.delete(np.arange(self.size), self.holes)
            for tensor in tensors:
                tensor[self.holes] = np.interp(self.holes, taken, tensor[taken])
        return tensors[:, :-1]

    def gather(self, tensors: Array) -> Array:
        """Undo `spread`. The entries of points off the grid have no meaning."""
        return tensors if self.nodes is None else tensors.take(self.nodes, axis=1)


class NodeTable(NDArrayOperatorsMixin):
    """The table of all a grid's nodes, in the place of X. Its rows are made when they are read."""

    ndim = 2

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.shape = grid.size, grid.n_inputs

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, index: Any) -> Array:
        if isinstance(index, slice):
            return self.grid.points_at(np.arange(*index.indices(len(self))))
        if isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind == "i":
            return self.grid.points_at(index)
        return self[:][index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "grid":
            raise AttributeError(name)
        return getattr(self[:], name)

    def mapped(self, function: Callable[[Array], Array]) -> "NodeTable":
        """Return the table after a rising map of each input."""
        axes = (
            axis._replace(points=function(self.grid.line(j))[:, axis.columns])
            for j, axis in enumerate(self.grid.axes)
        )
        return NodeTable(Grid(tuple(axes)))


def outline(X: Array) -> Array:
    """Return rows that hold every value of every column, without making a grid's table."""
    if not isinstance(X, NodeTable):
        return X
    return np.vstack([X.grid.line(j) for j in range(len(X.grid.axes))])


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
