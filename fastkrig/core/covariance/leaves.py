"""The routines that each form of leaf supplies, and the helpers that the forms share.

A leaf is evaluated between one point and a strip of others. Point sets are stored by coordinate, as
(d, n) arrays with room for sixteen more points. They stay in the user's units: differences come
before any scaling, so a large offset costs no digits.
"""

from typing import Any

import numpy as np
from numba import types

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.family import routine
from fastkrig.core.covariance.program import COLUMN, OFFSET, SCALE, SHAPE, WEIGHT, Program
from fastkrig.core.simd.lanes import WIDTH, Lanes, absolute, if_less, load, store

# A leaf is evaluated for this many points at a time, in short loops that each fill the pipeline.
STRIP = 256
# Where the strips of a leaf's `work` begin. Over the leaf's columns, `leaf_parts` adds up SUM and
# multiplies FACTOR. `leaf_values` goes beyond these two only for derivatives.
SUM, FACTOR, PROFILE, SLOPE, BY_SHAPE, WORK_SIZE = range(0, 6 * STRIP, STRIP)
# The bits of a mode of `leaf_derivatives`. Without them, derivatives are by the program's log
# values, and go into running sums. The functions in `gradients` say where each mode writes.
BY_INPUT = 1
STORED = 2
# Products of smaller correlations would be subnormal, which slows BLAS down.
NEGLIGIBLE = 1e-100
# Scaled distances are cut to this, so that the polynomials in them do not overflow.
FAR = 1e50
# A profile with a cusp gets the slope zero at scaled distances below this.
NEAR = 1e-145


def _array(dimensions: int, layout: str = "C", kind: Any = types.float64, **flags: bool) -> Any:
    return types.Array(kind, dimensions, layout, **flags)


_CODE = _array(2, kind=types.int64, readonly=True)
_VALUES = _array(2, readonly=True)
_X = _array(1, "A", readonly=True)
_POINTS = _array(2, "A", readonly=True)
_ROW = _array(1, "A")
_INT = types.int64
_FLAG = types.boolean
_STRIP = _CODE, _VALUES, _INT, _X, _POINTS, _INT, _INT
_SCALARS = types.float64, types.complex128

# (code, values, header, x, points, start, count, work): write the parts for up to `STRIP` points.
leaf_parts = routine("leaf_parts", types.none(*_STRIP, _ROW))
# (weight, offset, shape, count, with_derivatives, work, out): write the leaf, from its parts.
leaf_values = routine("leaf_values", types.none(*[types.float64] * 3, _INT, _FLAG, _ROW, _ROW))
# (code, values, header, x, points, start, count, work, shares, mode, out): multiply the shares,
# which this overwrites, by the profile's derivatives for each of the leaf's columns.
leaf_derivatives = routine(
    "leaf_derivatives", types.none(*_STRIP, _ROW, _ROW, _INT, _array(2, "A"))
)
# (code, values, header, x): return the profile between x and itself, unless it is stationary.
leaf_diagonal = routine("leaf_diagonal", types.float64(_CODE, _VALUES, _INT, _X))
# (code, values, header, x, z, out, rows): see `derivative_observations`.
leaf_block = routine(
    "leaf_block",
    *(
        types.none(_CODE, _array(2, kind=k, readonly=True), _INT, _X, _X, *[_array(2, kind=k)] * 2)
        for k in _SCALARS
    ),
)
# (squared, shape): return a radial profile and its first two derivatives by half of `squared`.
radial_derivatives = routine("radial_derivatives", *(types.UniTuple(k, 3)(k, k) for k in _SCALARS))


@inline
def scaled_difference(program: Program, row: int, x: Array, points: Array, j: int) -> Lanes:
    """Return scale·(x - point) in the input of a column row, for the points from j on."""
    place = np.uint64(row)  # spares the test for a negative index
    column = program.code[place, COLUMN]
    return (x[np.uint64(column)] - load(points, (column, j))) * program.values[place, SCALE]


@inline
def unless_negligible(value: Lanes) -> Lanes:
    return if_less(absolute(value), NEGLIGIBLE, 0.0, value)


@inline
def add_to_sum(sums: Array, row: int, column: int, amount: Lanes) -> None:
    """Add to the running sum that belongs to one of the program's values."""
    store(sums, (row, column * WIDTH), load(sums, (row, column * WIDTH)) + amount)


@inline
def add_slope(program: Program, row: int, j: int, by_scaled_input: Lanes, out: Array) -> None:
    """Add to the stored derivatives by the input of a column row, for the points from j on."""
    place = program.code[row, COLUMN], j
    store(out, place, load(out, place) + by_scaled_input * program.values[row, SCALE])


@inline
def first_shape(values: Array, header: int) -> float:
    """Return the shape of a leaf's first column. For a leaf without columns it is any number."""
    return values[min(header + 1, len(values) - 1), SHAPE]


@inner
def fill_block(
    values: Any, header: int, profile: tuple[Any, Any, Any], rows: Any, out: Any
) -> None:
    """Write a stationary leaf's block of derivatives.

    With (value, slope, curvature) the `profile` and (g, e) the `rows`, the block has the value in
    its corner, ±slope·g at its edges, and -curvature·g·gᵀ - slope·diag(e) inside.
    """
    weight = values[header, WEIGHT]
    g = rows[0]
    e = rows[1]
    slope = profile[1] * weight
    curvature = profile[2] * weight
    out[0, 0] = profile[0] * weight + values[header, OFFSET]
    for b in range(1, len(g)):
        out[0, b] = -slope * g[b]
    for a in range(1, len(out)):
        out[a, 0] = slope * g[a]
        across = -curvature * g[a]
        for b in range(1, len(g)):
            out[a, b] = across * g[b]
        out[a, a] -= slope * e[a]
