"""Nested dissection: an order of the points that keeps a sparse factor small.

A slab as thick as the support cuts the points into two sides that are uncorrelated. Each side is
cut in turn, and is eliminated before the slab. This needs no matrix, so the factor's size is known
before any work is done.
"""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices

# Smaller parts would save less arithmetic than their calls cost.
LARGEST_UNCUT = 96


class Front(NamedTuple):
    """A dense block of the factor: its columns are the `pivots`, and its rows the `members`.

    The `border` is what the pivots may be linked to among the points that are eliminated later. It
    lies at `in_parent` among the members of the last front before this one with a smaller depth.
    """

    pivots: Indices
    border: Indices
    in_parent: Indices
    depth: int

    @property
    def members(self) -> Indices:
        return np.concatenate([self.pivots, self.border])


def dissect(U: Array) -> list[Front]:
    """Return the fronts, each before those of its two sides. `U` is from `in_supports`."""
    fronts = []

    def cut(part: Indices, around: Indices, depth: int) -> None:
        places = U[part]
        low = places.min(axis=0)
        high = places.max(axis=0)
        near = np.flatnonzero(np.all((U[around] > low - 1) & (U[around] < high + 1), axis=1))
        along = places[:, np.argmax(high - low)]
        offsets = along - np.quantile(along, 0.5, method="lower")
        half = 0.5 if len(part) > LARGEST_UNCUT else np.inf
        front = Front(part[np.abs(offsets) <= half], around[near], near, depth)
        fronts.append(front)
        for side in part[offsets < -half], part[offsets > half]:
            if len(side):
                cut(side, front.members, depth + 1)

    cut(np.arange(len(U)), np.arange(0), 0)
    return fronts


def count_entries(fronts: list[Front]) -> float:
    """Return the most nonzero entries that the factor can have."""
    return sum(len(front.pivots) * (len(front.pivots) / 2 + len(front.border)) for front in fronts)
