"""Pareto dominance: the front of some points, and the region that they leave undominated."""

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array, Indices

# The default reference point lies beyond the front by this share of each objective's range.
MARGIN = 0.1
FIRST_RUNS = 12


def is_undominated(Y: Array) -> Mask:
    """Tell which rows no other is at least as low as in every column. Of copies, the first is."""
    is_kept = np.zeros(len(Y), dtype=bool)
    left = np.lexsort(Y.T[::-1])
    while len(left):
        is_kept[left[0]] = True
        left = left[np.any(Y[left] < Y[left[0]], axis=1)]
    return is_kept


def default_reference(Y: Array) -> Array:
    """Return a point a little beyond the front, and beyond most of the first runs.

    The front alone may be one point, from which it could not grow. A few huge values do not count.
    """
    worst = np.maximum(Y[is_undominated(Y)].max(axis=0), np.quantile(Y[:FIRST_RUNS], 0.8, axis=0))
    ranges = worst - Y.min(axis=0)
    return worst + MARGIN * np.where(ranges > 0, ranges, np.abs(worst) + 1.0)


def undominated_boxes(Y: Array, reference: Array) -> tuple[Array, Indices]:
    """Split the region below the reference point that no row dominates into disjoint boxes.

    Returns the sorted levels of each objective, from -inf to the reference, and each box's lower
    and upper corner as positions among them. There is a box for each local upper bound, as in
    Lacour, Klamroth and Fonseca (2017). Working on ranks settles the ties.
    """
    front = Y[np.all(reference > Y, axis=1)]
    front = front[is_undominated(front)]
    n, m = front.shape
    levels = np.vstack([np.full(m, -np.inf), np.sort(front, axis=0), reference]).T.copy()
    # definers[u, k] is the point that sets the k-th coordinate of the upper bound u.
    definers = (n + 1) * np.eye(m, dtype=np.int64)[None]
    diagonal = np.eye(m, dtype=bool)
    for point in front.argsort(axis=0, kind="stable").argsort(axis=0) + 1:
        is_cut = np.all(point < definers[:, diagonal], axis=1)
        cut = definers[is_cut]
        bounds, objectives = np.nonzero(point > np.where(diagonal, 0, cut).max(axis=1))
        added = cut[bounds]
        added[np.arange(len(added)), objectives] = point
        definers = np.concatenate([definers[~is_cut], added])
    boxes = np.stack([np.triu(definers, 1).max(axis=1), definers[:, diagonal]], axis=1)
    corners = levels[np.arange(m), boxes]
    return levels, boxes[np.all(corners[:, 0] < corners[:, 1], axis=1)]


def dominated_volume(Y: Array, reference: Array) -> float:
    """Return the volume below the reference point that the rows dominate."""
    levels, boxes = undominated_boxes(Y, reference)
    corners = levels[np.arange(len(reference)), boxes]
    # What is dominated lies beyond the boxes in the first objective, where they start at -inf.
    depths = reference[0] - corners[:, 1, 0]
    sides = corners[depths > 0, 1, 1:] - corners[depths > 0, 0, 1:]
    return float(depths[depths > 0] @ sides.prod(axis=1))
