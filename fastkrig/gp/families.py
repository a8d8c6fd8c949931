"""Runs that come in families: a grid's slices, a history's steps, a station's readings, a transect.

A run that is left out alone keeps its neighbours in the family, which predict it far better than
anything predicts a new point. So validation leaves out whole families.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.gp.categorical import without_levels
from fastkrig.gp.runs import Runs
from fastkrig.runtime.remembering import remembered
from fastkrig.solvers.grid_detection import PRINTED, Partition, by_column

# Smaller designs lose too much with a family. Long lines flatter so much that three will do.
FEWEST_FAMILIES = 5
FEWEST_BESIDE_LINES = 3
FEWEST_MEMBERS = 4
LONG_LINE = 8
# Few gaps between random values are below this share of their mean.
CHANCE_GAP = 0.2
# Columns belong together if less than this share of the pairs of their levels occur.
SPARSE = 0.25
# Runs lie on curves if this share of them have a few neighbours in line, by the angles' cosines.
FEWEST_ON_CURVES = 100
ON_CURVES = 0.5
CURVE_NEIGHBOURS = 4
STRAIGHT = 0.95
PROBES = 16


class Families(NamedTuple):
    """A label for each site, numbered from 0, and the columns whose values a family shares."""

    labels: Indices
    columns: tuple[int, ...] = ()

    @property
    def are_slices(self) -> bool:
        """Whether they are the levels of one input, in rising order."""
        return len(self.columns) == 1

    def judged(self, most: int) -> Indices:
        """Return up to so many sites to judge by. Without an end slice, a model extrapolates."""
        sites = np.arange(len(self.labels))
        if len(sites) > 2 * most:
            sites = np.random.default_rng(0).choice(len(sites), 2 * most, replace=False)
        if self.are_slices:
            labels = self.labels[sites]
            sites = sites[(labels > 0) & (labels < self.labels.max())]
        if len(sites) > most:
            sites = np.random.default_rng(0).permutation(sites)[:most]
        return sites

    def describe(self, names: Sequence[str]) -> str:
        """Return what makes up a family, such as "all runs with the same x0 and x1"."""
        if not self.columns:
            return "all runs of a group or curve"
        return f"all runs with the same {' and '.join(names[column] for column in self.columns)}"


def families_of(runs: Runs) -> list[Families]:
    """Return the user's groups, or else each way in which the sites form families."""
    return remembered(runs, "_families", lambda: _find_families(runs))


def _find_families(runs: Runs) -> list[Families]:
    rows = runs.rows
    if rows.lacks_values:
        return []
    if rows.groups is not None:
        labels = np.unique(rows.groups[runs.leaders], return_inverse=True)[1]
        return [Families(labels)] if labels.any() else []
    if len(runs.leaders) < FEWEST_FAMILIES**2 or rows.X.shape[1] < 2:
        return []
    X = rows.X if len(runs.leaders) == len(rows) else rows.X[runs.leaders]
    # Nothing lies between the levels of a categorical input, so none is left out.
    X = without_levels(X, rows.coding)
    return [Families(part.labels, part.columns) for part in shared_values(X)] or _by_curves(X)


def _usual_size(labels: Indices) -> float:
    """Return the size of the group of the median point."""
    return float(np.median(np.bincount(labels)[labels]))


def _joined_where_sparse(parts: list[Partition], n: int) -> list[Partition]:
    """Join the columns that vary together, as a run's parameters or a station's coordinates do."""
    for first, second in itertools.combinations(parts, 2):
        both = first.joined(second)
        if both.size < SPARSE * first.size * second.size and FEWEST_MEMBERS * both.size <= n:
            others = [part for part in parts if part is not first and part is not second]
            return _joined_where_sparse([both, *others], n)
    return parts


def _line_keys(parts: list[Partition], along: Partition) -> Indices:
    """Return a number for each point, which those share that differ along one part alone."""
    mixers = np.random.default_rng(0).integers(2**62, size=len(parts))
    keys = np.zeros(len(along.labels), dtype=np.int64)
    for part, mixer in zip(parts, mixers, strict=True):
        if part is not along:
            keys += part.labels * mixer
    return keys


def _longest_lines(parts: list[Partition]) -> float:
    """Return how many points usually agree in all columns but one, for the best such column."""
    longest = 0.0
    for part in parts:
        counts = np.unique(_line_keys(parts, part), return_counts=True)[1]
        # Replicates do not make a line.
        longest = max(longest, min(float(np.median(counts.repeat(counts))), part.size))
    return longest


def has_ties(X: Array) -> bool:
    """Tell quickly whether many points may share a value, which scattered ones do not."""
    ordered = np.sort(np.ascontiguousarray(X.T))
    gaps = ordered[:, 1:] - ordered[:, :-1]
    if 2 * np.count_nonzero(gaps < PRINTED * np.abs(X).max()) < len(X):  # the usual case
        return False
    ends = ordered[:, [0, -1]]
    chance = CHANCE_GAP * np.diff(ends) / len(X)
    limits = np.minimum(PRINTED * np.abs(ends).max(axis=1, keepdims=True), chance)
    return bool(np.any(2 * np.count_nonzero(gaps < limits, axis=1) >= len(X)))


def shared_values(X: Array) -> list[Partition]:
    """Return each set of columns whose values whole families of the points share."""
    if not has_ties(X):
        return []
    columns = [part for part in by_column(X) if part.size > 1]
    shared = [part for part in columns if _usual_size(part.labels) >= FEWEST_MEMBERS]
    if not shared or len(columns) < 2:
        return []
    line = _longest_lines(columns)
    fewest = FEWEST_BESIDE_LINES if line >= LONG_LINE else FEWEST_FAMILIES
    # Without lines, one input with few values is an integer among scattered ones.
    return [
        part
        for part in _joined_where_sparse(shared, len(X))
        if part.size >= fewest and (line >= FEWEST_MEMBERS or len(part.columns) > 1)
    ]


def balanced(X: Array, scales: Array) -> Array:
    """Return a metric in which a point's neighbours do not all lie in its own family.

    An input along which the points are far denser than across is stretched to match.
    """
    if len(X) < FEWEST_FAMILIES**2 or not (parts := shared_values(X)):
        return scales
    free = tuple(c for c in range(X.shape[1]) if all(c not in part.columns for part in parts))
    if np.any(scales[[*free]]):
        parts.append(Partition(free, np.arange(len(X)), len(X)))
    spacings = []
    for part in parts:
        keys = _line_keys(parts, part)
        distinct, counts = np.unique(keys, return_counts=True)
        rows = np.flatnonzero(keys == distinct[counts.argmax()])
        if len(rows) < FEWEST_MEMBERS:
            rows = np.unique(part.labels, return_index=True)[1]
        spacings.append(_spacing(X[rows][:, part.columns] * scales[[*part.columns]]))
    stretched = scales.copy()
    for part, spacing in zip(parts, spacings, strict=True):
        if spacing > 0:
            stretched[[*part.columns]] *= max(spacings) / spacing
    return stretched


def _spacing(points: Array) -> float:
    """Return the usual distance from a point to the last of its neighbours on every side."""
    from scipy.spatial import KDTree

    count = min(2 * points.shape[1] + 1, len(points))
    return float(np.median(KDTree(points).query(points, [count])[0]))


def _in_line(steps: Array) -> Array:
    """Tell for each point whether all the steps to its neighbours lie along the last one."""
    lengths = np.linalg.norm(steps, axis=2)
    overlaps = np.abs(np.einsum("ikj,ij->ik", steps, steps[:, -1]))
    return np.all(overlaps > STRAIGHT * lengths * lengths[:, -1:], axis=1)


def _by_curves(X: Array) -> list[Families]:
    """Return trajectories and transects, in pieces that end where they cross."""
    n = len(X)
    if n < FEWEST_ON_CURVES:
        return []
    extents = np.ptp(X, axis=0)
    U = (X - X[0]) / np.where(extents > 0, extents, 1.0)
    # A few probes spare scattered runs the search for all their neighbours.
    probes = np.argsort(U[:, 0], kind="stable")[n // PROBES // 2 :: n // PROBES]
    distances = (-2 * U[probes]) @ U.T
    distances += np.einsum("ij,ij->i", U, U)
    nearest = np.argpartition(distances, CURVE_NEIGHBOURS)[:, : CURVE_NEIGHBOURS + 1]
    ranks = np.argsort(np.take_along_axis(distances, nearest, axis=1))
    nearest = np.take_along_axis(nearest, ranks[:, 1:], axis=1)
    tangents = U[nearest] - U[probes, None]
    if _in_line(tangents).mean() < ON_CURVES:
        return []
    labels = _curve_labels(U)
    if labels.max() + 1 < FEWEST_FAMILIES:
        return []
    # Pieces that follow each other are one curve, on which the queries presumably lie too.
    others = np.where(labels[probes, None] == labels, np.inf, distances).argmin(axis=1)
    steps = np.stack([U[others] - U[probes], tangents[:, -1]], axis=1)
    return [Families(labels)] if _in_line(steps).mean() < ON_CURVES else []


def _curve_labels(U: Array) -> Indices:
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    neighbours = KDTree(U).query(U, CURVE_NEIGHBOURS + 1)[1][:, 1:]
    is_straight = _in_line(U[neighbours] - U[:, None])
    starts, ranks = np.nonzero(is_straight[:, None] & is_straight[neighbours])
    links = coo_array((np.ones(len(starts)), (starts, neighbours[starts, ranks])), (len(U),) * 2)
    pieces = csgraph.connected_components(links, directed=False)[1]
    is_long = np.bincount(pieces)[pieces] >= FEWEST_MEMBERS
    if not is_long.any():
        return np.zeros(len(U), dtype=np.int64)
    # The points at crossings join the nearest piece.
    return np.unique(pieces[is_long][KDTree(U[is_long]).query(U)[1]], return_inverse=True)[1]
