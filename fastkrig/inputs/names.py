"""The names of the inputs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.dataframes import Names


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


def two_columns(name: str, pair: Any, names: tuple[str, ...]) -> list[int]:
    """Return the columns of the two inputs that the argument `name` gives."""
    columns = [column_of(entry, names) for entry in (pair if np.ndim(pair) else [])]
    if not len(set(columns)) == len(columns) == 2:
        raise InputError(f"{name} is {pair!r}. Use two different inputs, by number or name.")
    return columns


def check_names(names: Any, d: int, columns: Names = None) -> Names:
    """Return the given names, or those of a table's columns. They must not disagree."""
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
