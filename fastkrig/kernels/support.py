"""Compact support: the distance beyond which a kernel is exactly zero."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.program import SCALE, Program
from fastkrig.kernels.geography import on_sphere
from fastkrig.kernels.pieces import Leaf, terms

# One column, or the two of a longitude and a latitude.
Axis = tuple[int, ...]


class CompactProfile(Profile):
    """A profile that is zero from u = 1 on, which the sparse solver relies on."""


def is_compact(leaf: Leaf) -> bool:
    return isinstance(leaf.family.definition, CompactProfile) and leaf.offset == 0


def _term_supports(leaves: list[Leaf]) -> dict[Axis, float]:
    """A product is zero where any of its leaves is."""
    radii = dict[Axis, float]()
    for leaf in filter(is_compact, leaves):
        columns = leaf.columns.tolist()
        axes = [tuple(columns)] if leaf.family.form == "lonlat" else [(c,) for c in columns]
        for axis, scale in zip(axes, leaf.values[:, SCALE], strict=False):
            radii[axis] = min(radii.get(axis, math.inf), 1 / scale)
    return radii


def supports(program: Program) -> dict[Axis, float]:
    """Return the distance along each axis beyond which the kernel is zero, where there is one."""
    # A white term is zero between any two points that differ in its columns.
    by_term: list[Mapping[Any, float]] = [
        {(column,): 0.0 for column in leaves[0].columns.tolist()}
        if len(leaves) == 1 and leaves[0].is_white
        else _term_supports(leaves)
        for leaves in terms(program)
    ]
    shared = [axis for axis in by_term[0] if all(axis in radii for radii in by_term)]
    widest = {axis: max(radii[axis] for radii in by_term) for axis in shared}
    return {axis: radius for axis, radius in widest.items() if radius > 0}


def in_supports(program: Program, X: Array) -> Array:
    """Return coordinates in which points are uncorrelated if any one differs by 1 or more."""
    coordinates = [np.zeros(len(X))]
    for axis, radius in supports(program).items():
        places = on_sphere(*X.T[[*axis]]) if len(axis) == 2 else X[:, axis]
        coordinates.append((places - places[0]) / radius)
    return np.column_stack(coordinates)
