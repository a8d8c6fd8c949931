"""A grid: a product of axes, each one input or a scattered set."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastkrig.core.compiler.jit import Array, Indices

OFF_GRID = -1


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
