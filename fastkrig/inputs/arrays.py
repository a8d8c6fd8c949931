"""Checking arrays: the points, values, noise and gradients of runs, and row numbers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.errors import InputError
from fastkrig.inputs.dataframes import (
    Names,
    RowLabels,
    as_dataframe,
    column_names,
    match_columns,
    match_rows,
)

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

# Beyond this, squares overflow.
LARGEST = 1e150


def as_real(name: str, data: Any) -> NDArray[Any]:
    """Return real numbers as an array, without a copy if possible. Missing entries become NaN."""
    if type(data) is np.ndarray and data.dtype.kind in "biuf":
        return data
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is a sparse matrix. Pass a dense one: {name}.toarray().")
    if (table := as_dataframe(data, name)) is not None:
        data = table.to_numpy()
    holds_masks = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
    try:
        array = np.ma.array(data) if holds_masks else np.asanyarray(data)
    except ValueError:
        raise InputError(f"{name} has rows of unequal lengths. Pass a rectangular table.") from None
    mask = np.ma.getmask(array)
    array = np.asarray(array)
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind)
        lead = "Complex data not supported: " if array.dtype.kind == "c" else ""
        raise InputError(
            f"{lead}{name} holds {kind or array.dtype}. Only real numbers are accepted."
        )
    return array if mask is np.ma.nomask or not mask.any() else np.where(mask, np.nan, array)


def _from_objects(name: str, objects: NDArray[Any]) -> Array:
    converted = np.empty(objects.shape)
    for index, value in np.ndenumerate(objects):
        if value is None or type(value).__name__ == "NAType":
            converted[index] = np.nan
        elif hasattr(value, "__float__") and np.ndim(value) == 0 and not np.iscomplexobj(value):
            converted[index] = float(value)
        else:
            place = f" in row {index[0]}" if index else ""
            kind = "the text " if isinstance(value, str) else ""
            raise InputError(
                f"{name} holds {kind}{value!r}{place}. Only real numbers are accepted: "
                "the argument must be free of any string or object that is no number."
            )
    return converted


def check_finite(name: str, array: Array, first_row: int = 0, limit: float = np.inf) -> None:
    if array.size == 0 or (array.max() < limit and array.min() > -limit):
        return
    place = np.argwhere(~(np.abs(array) < limit))[0]
    value = array[tuple(place)]
    where = f"row {first_row + place[0]}" + (f", column {place[1]}" if array.ndim == 2 else "")
    if np.isfinite(value):
        raise InputError(f"{name} has {value:g} in {where}, too large to square. Rescale {name}.")
    what = "NaN or a masked entry" if np.isnan(value) else "infinity"
    raise InputError(f"{name} has {what} in {where}. Drop that row or give it a finite value.")


def check_table(X: ArrayLike, name: str = "X") -> tuple[Array, Names]:
    """Return a private (n, d) copy of a table of points, and its column names if it has any."""
    array = as_real(name, X)
    if array.ndim == 2 and len(array) and not array.size:
        raise InputError(
            f"{name} has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required. "
            "Give it a column."
        )
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}. Use (n, d), or (n,) for one input, "
            "with at least one row and one column."
        )
    table = np.array(array.reshape(len(array), -1), dtype=np.float64, order="C")
    check_finite(name, table, limit=LARGEST)
    names = column_names(X)
    if names and len(set(names)) < len(names):
        raise InputError(f"{name} repeats a column name in {list(names)}. Make the names distinct.")
    return table, names


def check_unit_table(U: ArrayLike, name: str = "U") -> tuple[Array, Names]:
    table, names = check_table(U, name)
    if table.min() < 0 or table.max() > 1:
        row, column = np.argwhere((table < 0) | (table > 1))[0]
        raise InputError(
            f"{name} has {table[row, column]:g} in row {row}, column {column}. "
            "Scale the points to the unit cube."
        )
    return table, names


def check_values(y: ArrayLike, n: int, name: str = "y") -> Array:
    """Return a private copy of one value a row."""
    array = as_real(name, y)
    if array.shape not in ((n,), (n, 1)) and not (array.ndim == 0 and n == 1):
        raise InputError(
            f"{name} has shape {array.shape}, but there are {n} points. "
            f"Use one value a point: shape ({n},) or ({n}, 1)."
        )
    values = np.array(array.reshape(n), dtype=np.float64)
    check_finite(name, values, limit=LARGEST)
    return values


def check_outputs(y: ArrayLike, n: int, m: int | None = None, names: Names = None) -> Array:
    """Return a private copy, of shape (n,) for one output or else (n, m).

    If the number m of outputs is known, a table's columns are matched to their `names`.
    """
    if y is None:
        raise InputError(
            "The model requires y to be passed, but the target y is None. Give one value a row."
        )
    array = as_real("y", match_columns(y, m, names, "y", "outputs") if m and m > 1 else y)
    if n == 1 and array.shape == (m,):
        array = array[None]
    if (m or (array.shape[1] if array.ndim == 2 else 1)) <= 1:
        return check_values(array, n)
    if array.shape != (n, m or array.shape[1]):
        raise InputError(
            f"y has shape {array.shape}. "
            f"Use one row a point and one column an output: ({n}, {m or 'm'})."
        )
    values = np.array(array, dtype=np.float64, order="C")
    if (is_missing := np.isnan(values)).any():
        row, column = np.argwhere(is_missing)[0]
        raise InputError(
            f"y has NaN or a masked entry in row {row}, column {column}. Drop that row or give it "
            "a finite value. To keep its other outputs, use fk.AutoKriging, or "
            "fk.MultiOutputKriging without components."
        )
    check_finite("y", values, limit=LARGEST)
    return values


def check_gradients(gradients: Any, n: int, d: int, names: Names) -> Array | None:
    """Return a private (n, d) copy, with NaN for an unknown derivative, or None if all are."""
    if gradients is None:
        return None
    array = as_real("gradients", match_columns(gradients, d, names, "gradients"))
    if array.shape != (n, d) and not (array.shape == (n * d,) and min(n, d) == 1):
        raise InputError(
            f"gradients has shape {array.shape}. "
            f"Use ({n}, {d}), with NaN where a derivative is unknown."
        )
    table = np.array(array.reshape(n, d), dtype=np.float64, order="C")
    check_finite("gradients", np.where(np.isnan(table), 0.0, table), limit=LARGEST)
    return None if np.isnan(table).all() else table


def check_noise(noise: ArrayLike | None, n: int) -> Array:
    """Return one known noise variance a row."""
    if noise is None:
        return np.zeros(n)
    array = as_real("noise", noise)
    if n > 1 and array.shape == (n, n):
        raise InputError(
            "noise is a matrix, and only fk.Kriging and fk.AutoKriging fit correlated noise. "
            f"Use one of them, or give {n} variances."
        )
    variances = check_values(np.full(n, array) if array.ndim == 0 else array, n, "noise")
    if variances.min() < 0:
        row = int(np.argmax(variances < 0))
        raise InputError(f"noise is {variances[row]:g} in row {row}. Variances cannot be negative.")
    return variances


def check_noise_matrix(noise: ArrayLike, n: int) -> tuple[Array, Array | None]:
    """Return a covariance matrix as its diagonal, and the correlations off it if it has any."""
    matrix = np.array(as_real("noise", noise), dtype=np.float64)
    check_finite("noise", matrix)
    variances = check_noise(matrix.diagonal(), n)
    deviations = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
    correlations = matrix / deviations / deviations[:, None]
    if np.abs(correlations - correlations.T).max() > 1e-8:
        raise InputError("noise is a matrix that is not symmetric. Give the noise's covariance.")
    correlations = (correlations + correlations.T) / 2
    if (least := np.linalg.eigvalsh(correlations)[0]) < -1e-10 * n:
        raise InputError(
            f"noise is no covariance matrix: its correlations have the eigenvalue {least:.3g}. "
            "Give a positive semi-definite one."
        )
    np.fill_diagonal(correlations, 0.0)
    return variances, correlations if correlations.any() else None


def check_weights(weights: ArrayLike, n: int) -> Array:
    values = check_values(weights, n, "sample_weight")
    if values.min() < 0 or values.max() == 0:
        raise InputError("sample_weight is negative or all zero. Use weights of at least zero.")
    return values


def check_rows(rows: ArrayLike, n: int, row_labels: RowLabels = None) -> Indices:
    """Return row numbers, given as integers that may count from the end, or as a mask."""
    array = as_real("rows", rows)
    if array.dtype == bool and array.shape == (n,):
        return np.flatnonzero(as_real("rows", match_rows(rows, row_labels, "rows")))
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(
            f"rows has shape {array.shape} and type {array.dtype}. "
            f"Use row numbers, or a boolean mask of length {n}."
        )
    outside = array[(array >= n) | (array < -n)]
    if outside.size:
        raise InputError(f"rows has {outside[0]}, but the rows are numbered 0 to {n - 1}.")
    return array.astype(np.int64).reshape(-1) % n


def check_labels(labels: ArrayLike, n: int, name: str, row_labels: RowLabels = None) -> Indices:
    """Return one label a row as numbers from 0, in the labels' sorted order."""
    table = as_dataframe(match_rows(labels, row_labels, name), name)
    array = np.asanyarray(labels) if table is None else table.to_numpy()
    if array.shape not in ((n,), (n, 1)):
        raise InputError(f"{name} has shape {array.shape}. Use one label a row: shape ({n},).")
    array = array.reshape(n)
    try:
        missing = np.ma.getmaskarray(array) | np.asarray(array != array)
        numbered = np.unique(np.asarray(array), return_inverse=True)[1]
    except TypeError:
        raise InputError(f"{name} mixes kinds of label. Use all numbers or all text.") from None
    if missing.any():
        raise InputError(f"{name} is missing in row {np.argmax(missing)}. Label every row.")
    return numbered.astype(np.int64)
