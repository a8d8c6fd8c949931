"""Reading and writing the caller's arrays, whatever their type and layout."""

import math
from typing import Any

from numba import types
from numba.extending import overload

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.embedding.interface import MERGED


def entry(values: Any, row: int, column: int) -> float:
    """Return an entry of a matrix. A vector stands for one row or one column, as does a number."""
    raise NotImplementedError


@overload(entry, jit_options=MERGED, strict=False)
def _entry(values: Any, row: Any, column: Any) -> Any:
    if isinstance(values, types.Number | types.Boolean):
        return lambda values, row, column: float(values)
    if getattr(values, "ndim", 1) == 1:
        return lambda values, row, column: float(values[row + column])
    return lambda values, row, column: float(values[row, column])


def has_shape(values: Any, rows: int, columns: int) -> bool:
    """Tell whether `entry` can take the values as a matrix of that shape."""
    raise NotImplementedError


@overload(has_shape, jit_options=MERGED, strict=False)
def _has_shape(values: Any, rows: Any, columns: Any) -> Any:
    if isinstance(values, types.Number | types.Boolean):
        return lambda values, rows, columns: rows == 1 and columns == 1
    if getattr(values, "ndim", 1) == 1:
        return lambda values, rows, columns: (
            len(values) == rows * columns and min(rows, columns) <= 1
        )
    return lambda values, rows, columns: values.shape[0] == rows and values.shape[1] == columns


@inline
def row_count(points: Array) -> int:
    """Return how many points there are. A vector is one point."""
    return 1 if points.ndim == 1 else len(points)


@inner
def copy_row(values: Any, row: int, out: Array, limit: float) -> bool:
    """Copy a row, and tell whether all its entries are below a limit in size, and not NaN."""
    is_within = True
    for column in range(len(out)):
        out[column] = entry(values, row, column)
        is_within &= abs(out[column]) < limit
    return is_within


def put_row(values: Array, out: Array, row: int) -> None:
    """Write a row of what `entry` reads. An array of integers does not compile."""
    raise NotImplementedError


@overload(put_row, jit_options=MERGED, strict=False)
def _put_row(values: Any, out: Any, row: Any) -> Any:
    def into_vector(values: Array, out: Array, row: int) -> None:
        for column in range(len(values)):
            out[row + column] = values[column]

    def into_matrix(values: Array, out: Array, row: int) -> None:
        for column in range(len(values)):
            out[row, column] = values[column]

    if not isinstance(out.dtype, types.Float):
        raise TypeError(f"Results need an array of floats, not of {out.dtype}. Use np.empty.")
    return into_vector if out.ndim == 1 else into_matrix


@inner
def fill_with_nan(out: Array) -> None:
    for index in range(out.size):
        out.flat[index] = math.nan
