"""Differences between one point and a group of others."""

import numpy as np

from fastkrig.core.compiler.jit import Array, inline
from fastkrig.core.covariance.program import COLUMN, SCALE, Program
from fastkrig.core.simd.lanes import Lanes, load, splat


@inline
def scaled_gap(program: Program, row: int, x: Array, points: Array, j: int) -> Lanes:
    """Return scale·(x - point) in the input of a column row, for the points from j on."""
    place = np.uint64(row)  # spares the test for a negative index
    column = program.code[place, COLUMN]
    return (x[np.uint64(column)] - load(points, (column, j))) * program.values[place, SCALE]


@inline
def squared_gap(program: Program, first: int, stop: int, x: Array, points: Array, j: int) -> Lanes:
    """Return the sum of the squared scaled gaps over some column rows."""
    squared = splat(0.0)
    for row in range(first, stop):
        u = scaled_gap(program, row, x, points, j)
        squared += u * u
    return squared
