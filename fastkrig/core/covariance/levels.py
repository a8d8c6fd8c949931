"""The form for a categorical input: a profile of the distance between two levels.

All column rows name the one input, whose values are the levels' numbers from zero on. The first
row's scale is a distance that any two levels have in common. Each level then has a row with its two
coordinates in a plane, and the squares of the two distances add up. A query that is no level's
number gives NaN.
"""

import math
from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance import lonlat, radial
from fastkrig.core.covariance.leaves import BY_INPUT, SLOPE, STORED, SUM
from fastkrig.core.covariance.program import COLUMN, COLUMN_COUNT, SCALE
from fastkrig.core.simd.lanes import WIDTH, splat, store


@inline
def _row_of(code: Indices, header: int, number: float) -> int:
    """Return the row of a level, or that of the first if the number is out of range."""
    return header + 2 + (int(number) if 0 <= number < code[header, COLUMN_COUNT] - 1 else 0)


@inner
def leaf_parts(
    family: None,
    code: Indices,
    values: Array,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    work: Array,
) -> None:
    column = code[header + 1, COLUMN]
    common = values[header + 1, SCALE] ** 2
    x_row = _row_of(code, header, x[column])
    first = values[x_row, 0]
    second = values[x_row, 1]
    for j in range((count + WIDTH - 1) // WIDTH * WIDTH):
        row = _row_of(code, header, points[column, start + j])
        a = first - values[row, 0]
        b = second - values[row, 1]
        apart = common if row != x_row else 0.0
        work[SUM + j] = apart + a * a + b * b
    if x[column] != x_row - header - 2:
        work[SUM] = math.nan


@inner
def leaf_values(
    family: Any,
    weight: float,
    offset: float,
    shape: float,
    count: int,
    with_derivatives: bool,
    work: Array,
    out: Array,
) -> None:
    offset = math.nan if math.isnan(work[SUM]) else offset
    radial.leaf_values(family, weight, offset, shape, count, with_derivatives, work, out)


@inner
def leaf_derivatives(
    family: None,
    code: Indices,
    values: Array,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    work: Array,
    shares: Array,
    mode: int,
    out: Array,
) -> None:
    if mode & BY_INPUT:
        return
    column = code[header + 1, COLUMN]
    common = values[header + 1, SCALE] ** 2
    x_row = _row_of(code, header, x[column])
    stop = header + 1 + code[header, COLUMN_COUNT]
    if mode & STORED:
        for part in range(2 * header + 2, 2 * stop):
            for j in range(0, count, WIDTH):
                store(out, (part, j), splat(0.0))
    for j in range(count):
        row = _row_of(code, header, points[column, start + j])
        share = shares[j] * work[SLOPE + j] if row != x_row else 0.0
        _add(out, mode, header + 1, SCALE, j, share * common)
        for side in range(2):
            pull = share * (values[x_row, side] - values[row, side])
            _add(out, mode, x_row, side, j, pull * values[x_row, side])
            _add(out, mode, row, side, j, -pull * values[row, side])


@inline
def _add(out: Array, mode: int, row: int, side: int, j: int, amount: float) -> None:
    if mode & STORED:
        out[2 * row + side, j] += amount
    else:
        out[row, side * WIDTH + j % WIDTH] += amount


FUNCTIONS = {
    "leaf_parts": leaf_parts,
    "leaf_values": leaf_values,
    "leaf_derivatives": leaf_derivatives,
    "leaf_diagonal": lonlat.leaf_diagonal,
}
