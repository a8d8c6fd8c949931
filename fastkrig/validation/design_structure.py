"""Clusters and grid levels in a design. A run that is left out alone has near copies in those."""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.validation.screening import LENGTHS, PARENTS, is_irregular

# Runs are close if the ball between them has this share of the volume of that between groups.
CLOSE_VOLUME = 0.05
CLOSE_AT_MOST = 1 / 3
# With fewer groups, leaving one out is extrapolation.
FEWEST_CLUSTERS = 4
FEWEST_LEVELS = 3
FEWEST_RUNS = 8
PROBES = 16


class Structure(NamedTuple):
    """What an irregular design consists of: a label for each run, numbered from 0.

    `levels` has such labels, in rising order of the input, for each input that has few values.
    """

    clusters: Indices | None
    levels: dict[int, Indices]


def close_ratio(d: int) -> float:
    """Return the distance of close runs over that of groups, in d inputs."""
    return min(CLOSE_VOLUME ** (1 / d), CLOSE_AT_MOST)


def find_structure(X: Array) -> Structure | None:
    """Return the clusters and levels of distinct points, or None if they are evenly spread."""
    n, d = X.shape
    close = close_ratio(d)
    work = np.empty((d + 3, n))
    if n < FEWEST_RUNS or not is_irregular(np.ascontiguousarray(X), close, work):
        return None
    clusters = _clusters(work[:d].T, work[PARENTS].astype(np.int64), work[LENGTHS], close)
    most = (n if clusters is None else clusters.max() + 1) // 2
    levels = {column: _levels(work[column], most) for column in range(d)}
    return Structure(clusters, {c: labels for c, labels in levels.items() if labels is not None})


def _longest_short_link(lengths: Array, close: float, fewest_groups: int) -> float:
    """Return the longest of the links that are far shorter than most of the others, or else -1."""
    ordered = np.sort(lengths)
    counts = np.arange(1, len(lengths) + 2 - fewest_groups)
    is_short = ordered[counts - 1] < close * ordered[(counts + len(lengths) - 1) // 2]
    return float(ordered[counts[is_short][-1] - 1]) if is_short.any() else -1.0


def _clusters(U: Array, parents: Indices, lengths: Array, close: float) -> Indices | None:
    """Cut the spanning tree's long edges, if that leaves many small and compact groups."""
    limit = _longest_short_link(lengths[1:], close, FEWEST_CLUSTERS)
    roots = np.where(lengths <= limit, parents, np.arange(len(U)))
    while not np.array_equal(further := roots[roots], roots):
        roots = further
    _, labels, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    if np.count_nonzero(sizes > 1) < max(len(sizes) / 3, FEWEST_CLUSTERS):
        return None
    extents = np.zeros(len(sizes))
    np.maximum.at(extents, labels, np.linalg.norm(U - U[roots], axis=1))
    is_compact = np.median(extents[sizes > 1]) < np.median(lengths[lengths > limit]) / 2
    return labels if is_compact else None


def _levels(x: Array, most: int) -> Indices | None:
    """Label the values that are equal or nearly so, if there are few such levels."""
    order = np.argsort(x, kind="stable")
    gaps = np.diff(x[order])
    labels = np.zeros(len(x), dtype=np.int64)
    labels[order[1:]] = np.cumsum(gaps > _longest_short_link(gaps, CLOSE_VOLUME, FEWEST_LEVELS))
    sizes = np.bincount(labels)
    return labels if len(sizes) <= most and np.median(sizes) > 1 else None


def between_runs(X: Array) -> Array:
    """Return midpoints between a few well spread runs, each with the closest of those before it."""
    extents = np.ptp(X, axis=0)
    U = ((X - X[0]) / np.where(extents > 0, extents, 1.0)).T.copy()
    row = int(np.argmax(U.sum(axis=0)))
    rows = []
    partners = []
    distances = np.full(len(X), np.inf)
    closest = np.zeros(len(X), dtype=np.int64)
    for _ in range(min(PROBES, len(X) - 1)):
        to_row = np.square(U - U[:, row, None]).sum(axis=0)
        closest[to_row < distances] = row
        row = int(np.minimum(distances, to_row, out=distances).argmax())
        rows.append(row)
        partners.append(closest[row])
    return (X[rows] + X[partners])[len(rows) // 4 :] / 2
