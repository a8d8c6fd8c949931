"""Clusters and grid levels in a design. A run that is left out alone has near copies in those."""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, for_python
from fastkrig.core.validation import screening, spacing
from fastkrig.core.validation.screening import LENGTHS, PARENTS
from fastkrig.core.validation.spacing import (
    CLOSE_VOLUME,
    FEWEST_CLUSTERS,
    FEWEST_LEVELS,
    MOST_GAPS,
    close_ratio,
)

FEWEST_RUNS = 8

is_irregular = for_python(screening.is_irregular)
_find_gaps = for_python(spacing.find_gaps)
_longest_short_link = for_python(spacing.longest_short_link)


class Structure(NamedTuple):
    """What an irregular design consists of: a label for each run, numbered from 0.

    `levels` has such labels, in rising order of the input, for each input that has few values.
    """

    clusters: Indices | None
    levels: dict[int, Indices]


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


def _clusters(U: Array, parents: Indices, lengths: Array, close: float) -> Indices | None:
    """Cut the spanning tree's long edges, if that leaves many small and compact groups."""
    limit = _longest_short_link(np.sort(lengths[1:]), close, FEWEST_CLUSTERS)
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
    limit = _longest_short_link(np.sort(gaps), CLOSE_VOLUME, FEWEST_LEVELS)
    labels[order[1:]] = np.cumsum(gaps > limit)
    sizes = np.bincount(labels)
    return labels if len(sizes) <= most and np.median(sizes) > 1 else None


def between_runs(X: Array) -> Array:
    """Return midpoints between a few well spread runs, each with the closest of those before it."""
    extents = np.ptp(X, axis=0)
    work = np.empty((X.shape[1] + 3, len(X)))
    work[:-3] = ((X - X.min(axis=0)) / np.where(extents > 0, extents, 1.0)).T
    ends = np.empty((2, MOST_GAPS))
    first, stop = _find_gaps(work, ends)
    return X[ends[:, first:stop].astype(np.int64)].sum(axis=0) / 2
