"""The shared input layer: everything a user passes is checked here before jitted code sees it."""

import numbers
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.errors import InputError
from fastkrig.runtime import progress

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Names = tuple[str, ...] | None
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None

# Beyond this, squares overflow.
LARGEST = 1e150


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use an integer of at least {least}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < np.inf):
        raise InputError(f"{name} is {value!r}. Use a positive number.")
    return float(value)


def check_share(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{name} is {value!r}. Use a number between 0 and 1.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def check_progress(value: object) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"progress is {value!r}. Use True, False, or None for a terminal only.")
    return None if value is None else bool(value)


def check_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng is {rng!r}. Use None, a non-negative integer or a numpy.random.Generator."
        ) from None


def as_real(name: str, data: Any) -> NDArray[Any]:
    """Return real numbers as an array, without a copy if possible. Missing entries become NaN."""
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is a sparse matrix. Pass a dense one: {name}.toarray().")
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
        lead = "Complex data not supported: " * (array.dtype.kind == "c")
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


def _labels(data: Any) -> Names:
    """Return a table's column labels, unless they are just the positions."""
    if not hasattr(data, "columns"):
        return None
    labels = tuple(str(label) for label in data.columns)
    return None if labels == _positions(len(labels)) else labels


def _positions(d: int) -> tuple[str, ...]:
    return tuple(str(column) for column in range(d))


def input_names(names: Names, d: int) -> tuple[str, ...]:
    """Return labels for summaries and plots."""
    return names or tuple(f"x{column}" for column in range(d))


def column_of(entry: Any, names: tuple[str, ...]) -> int:
    if isinstance(entry, str) and entry in names:
        return names.index(entry)
    if (
        isinstance(entry, int | np.integer)
        and not isinstance(entry, bool)
        and 0 <= entry < len(names)
    ):
        return int(entry)
    raise InputError(f"There is no input {entry!r}. Use one of {names}, or 0 to {len(names) - 1}.")


def check_names(names: Any, d: int, columns: Names = None) -> Names:
    """Return the given names, or those of a DataFrame's columns. They must not disagree."""
    if names is None:
        return columns
    labels = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if (
        not all(isinstance(label, str) for label in labels)
        or not len(set(labels)) == len(labels) == d
    ):
        raise InputError(f"names is {names!r}. Use {d} distinct strings, one an input.")
    if columns and labels != columns:
        raise InputError(f"names is {names!r}, but X has the columns {columns}. Give one only.")
    return tuple(map(str, labels))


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
    names = _labels(X)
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


def check_outputs(y: ArrayLike, n: int, m: int | None = None) -> Array:
    """Return a private copy, of shape (n,) for one output or else (n, m). m may be unknown."""
    if y is None:
        raise InputError(
            "The model requires y to be passed, but the target y is None. Give one value a row."
        )
    array = as_real("y", y)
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
    check_finite("y", values, limit=LARGEST)
    return values


def check_gradients(gradients: Any, n: int, d: int, names: Names) -> Array | None:
    """Return a private (n, d) copy, with NaN for an unknown derivative, or None if all are."""
    if gradients is None:
        return None
    if labels := _labels(gradients):
        gradients = _in_known_order(gradients, labels, d, names, "gradients")
    array = as_real("gradients", gradients)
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
    variances = check_values(np.full(n, array) if array.ndim == 0 else array, n, "noise")
    if variances.min() < 0:
        row = int(np.argmax(variances < 0))
        raise InputError(f"noise is {variances[row]:g} in row {row}. Variances cannot be negative.")
    return variances


def check_rows(rows: ArrayLike, n: int) -> Indices:
    """Return row numbers, given as integers that may count from the end, or as a mask."""
    array = as_real("rows", rows)
    if array.dtype == bool and array.shape == (n,):
        return np.flatnonzero(array)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(
            f"rows has shape {array.shape} and type {array.dtype}. "
            f"Use row numbers, or a boolean mask of length {n}."
        )
    outside = array[(array >= n) | (array < -n)]
    if outside.size:
        raise InputError(f"rows has {outside[0]}, but the rows are numbered 0 to {n - 1}.")
    return array.astype(np.int64).reshape(-1) % n


def check_labels(labels: ArrayLike, n: int, name: str) -> Indices:
    """Return one label a row as numbers from 0, in the labels' sorted order."""
    array = np.asanyarray(labels)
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


class Queries:
    """Points with a known number of inputs, converted and checked a block at a time.

    So no copy of a large table is made, whatever its type and layout.
    """

    def __init__(
        self, Z: Any, d: int, names: Names, name: str = "X", owner: str = "the model"
    ) -> None:
        self.d, self.name = d, name
        if labels := _labels(Z):
            Z = _in_known_order(Z, labels, d, names, name)
        elif names and d > 1 and hasattr(Z, "iloc") and Z.ndim == 1:
            Z = _in_known_order(Z, tuple(map(str, Z.index)), d, names, name)
        self.table = Z if hasattr(Z, "iloc") and Z.ndim == 2 else as_real(name, Z)
        shape = self.table.shape
        if len(shape) < 2 and (d == 1 or shape == (d,)):
            self.table = self.table.reshape(-1, d)
        if self.table.ndim != 2 or self.table.shape[1] != d or len(self.table) == 0:
            misfit = f"the number of inputs is {d}"
            if len(shape) == 2 and shape[1] != d:  # scikit-learn's checks want these words
                misfit = f"{name} has {shape[1]} features, but {owner} is expecting {d} features"
                misfit += " as input"
            raise InputError(
                f"{name} has shape {shape}: {misfit}. "
                f"Reshape your data to (q, {d}) with at least one row, or ({d},) for one point."
            )

    def __len__(self) -> int:
        return len(self.table)

    def _block(self, start: int, stop: int, limit: float = np.inf) -> Array:
        part = getattr(self.table, "iloc", self.table)[start:stop]
        block = np.array(as_real(self.name, part), dtype=np.float64, order="C")
        check_finite(self.name, block, start, limit)
        return block

    def whole(self, check_size: bool = False) -> Array:
        """Return all the points. With `check_size` they must be fit to become runs."""
        return self._block(0, len(self), LARGEST if check_size else np.inf)

    def map(
        self, function: Callable[[Array], tuple[Array, ...]], size: int, counts: bool = True
    ) -> tuple[Array, ...]:
        """Apply a function to blocks of points, and join each of its results.

        Without `counts`, the function reports its own progress.
        """
        q, size = len(self), max(size, 1)
        if q <= size:
            return function(self.whole())
        outputs: tuple[Array, ...] = ()
        for start in range(0, q, size):
            parts = function(self._block(start, start + size))
            outputs = outputs or tuple(np.empty((q, *part.shape[1:])) for part in parts)
            for output, part in zip(outputs, parts, strict=True):
                output[start : start + size] = part
            progress.advance(counts * len(parts[0]))
        return outputs


def _in_known_order(Z: Any, labels: tuple[str, ...], d: int, names: Names, name: str) -> Any:
    """Match a labelled table, or one row of it, to the inputs by name."""
    if labels == names or labels == _positions(d):
        return Z
    if names is None and sorted(labels) != sorted(_positions(d)):
        return Z
    wanted = names or _positions(d)
    if any(labels.count(label) != 1 for label in wanted):
        raise InputError(
            f"{name} has the columns {list(labels)}, but the inputs are {list(wanted)}. "
            "Give each of those once, or pass a plain array in that order."
        )
    own = list(Z.columns if hasattr(Z, "columns") else Z.index)
    return Z[[own[labels.index(label)] for label in wanted]]
