"""Categorical inputs: finding them, and keeping them out of what suits only numbers.

Inside a model a level is its number, from zero on, and the runs' `Coding` translates.
"""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.transform import Transform, kinds_of
from fastkrig.gp.trend import Trend
from fastkrig.inputs.categories import Categorical, Coding
from fastkrig.inputs.checks import Array, Names, input_names
from fastkrig.inputs.dataframes import as_dataframe, column_names
from fastkrig.inputs.names import check_names
from fastkrig.kernels.algebra import Anova, Product, with_each_atom
from fastkrig.kernels.base import Kernel, OnColumns
from fastkrig.kernels.categories import LevelCorrelation


def _entries_and_types(X: Any) -> tuple[Any, list[str]]:
    """Return X as a table of objects, unless it is plainly numeric, and its columns' types."""
    table = as_dataframe(X)
    frame: Any = getattr(table, "frame", None)
    kinds = (
        frame.schema.values() if hasattr(frame, "collect_schema") else getattr(frame, "dtypes", ())
    )
    types = [str(kind).lower() for kind in (kinds if np.iterable(kinds) else [kinds])]
    if isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    return X if table is None else table.to_numpy(), types


def _is_text(column: Any) -> bool:
    return column.dtype.kind in "OU" and all(isinstance(entry, str) for entry in column)


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _declared(categorical: Any, labels: Iterable[str]) -> dict[int, Any]:
    """Return the levels that the user gave, or None, by column."""
    if isinstance(categorical, str) or not isinstance(categorical, Iterable):
        categorical = [categorical]
    known = list(labels)
    declared = {}
    for key in categorical:
        is_place = isinstance(key, numbers.Integral) and not isinstance(key, bool)
        if not (0 <= key < len(known) if is_place else isinstance(key, str) and key in known):
            raise InputError(
                f"categorical has {key!r}. Use the columns' positions, from 0 to {len(known) - 1}, "
                f"or their names {known}, as a list or as the keys of a dict of levels."
            )
        levels = categorical[key] if isinstance(categorical, Mapping) else None
        declared[int(key) if is_place else known.index(key)] = levels
    return declared


def _levels_in(column: Any, label: str) -> list[Any]:
    values = column.tolist()
    for row, value in enumerate(values):
        if not isinstance(value, str | numbers.Real | np.bool_) or value != value:
            raise InputError(
                f"X has {value!r} in row {row} of the categorical input {label}. Give every run a "
                "level, as text or a number, or leave that run out."
            )
    levels = {int(v) if isinstance(v, float) and v.is_integer() else v for v in values}
    # Sorting keeps the fit independent of the order of the runs.
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def find_coding(X: Any, categorical: Any, names: Any) -> Coding | None:
    """Return the coding of the columns that are declared, or hold text or a table's categories."""
    if categorical is None and isinstance(X, np.ndarray) and X.dtype.kind != "O":
        return None
    entries, types = _entries_and_types(X)
    if not isinstance(entries, np.ndarray) or entries.ndim not in (1, 2) or not entries.size:
        return None  # the usual checks say what is wrong
    columns = entries.reshape(len(entries), -1).T
    checked = check_names(names, len(columns), column_names(X))
    labels = input_names(checked, len(columns))
    declared = {} if categorical is None else _declared(categorical, labels)
    kinds: list[Categorical | None] = []
    for place, (column, label) in enumerate(zip(columns, labels, strict=True)):
        is_category = bool(types) and types[place].startswith(("categor", "enum"))
        # An empty list says that no numeric codes are levels.
        is_category &= categorical is None or bool(declared)
        is_found = is_category or (
            # Numbers as text, or a name for each run, are more likely mistakes than levels.
            entries.dtype.kind == "O"
            and _is_text(column)
            and not all(map(_reads_as_number, column))
            and len(set(column)) < len(column)
        )
        levels = declared.get(place)
        if levels is None and (is_found or place in declared):
            levels = _levels_in(column, label)
        kinds.append(levels if isinstance(levels, Categorical | None) else Categorical(levels))
    return Coding(kinds, checked) if any(kinds) else None


def _numeric(coding: Coding) -> list[int]:
    return [column for column, kind in enumerate(coding.kinds) if column not in coding.levels]


def _require_numeric(what: str, dims: Iterable[int], coding: Coding) -> None:
    for column in set(dims) & set(coding.levels):
        raise InputError(
            f"{what} reads the input {input_names(coding.names, len(coding.kinds))[column]}, which "
            "is categorical: its levels have no order. Leave it out of dims."
        )


def kernel_for(kernel: Kernel, coding: Coding) -> Kernel:
    """Return a kernel on the numeric inputs, times a correlation for each categorical one."""
    numeric = _numeric(coding)
    missing = dict(coding.levels)

    def on_numbers(atom: Any) -> Kernel:
        if isinstance(atom, LevelCorrelation):
            if len(coding.levels.get(atom._column, ())) != atom.n_levels:
                raise InputError(
                    f"The kernel has {atom.n_levels} levels in column {atom._column}, and the runs "
                    f"{len(coding.levels.get(atom._column, ()))}. Declare the same levels, as in "
                    "categorical={column: levels}."
                )
            missing.pop(atom._column, None)
        elif isinstance(atom, Anova):
            return atom._replaced(base=on_numbers(atom.base))
        elif isinstance(atom, OnColumns):
            _require_numeric(f"The kernel {type(atom).__name__}", atom.dims or (), coding)
            return atom._replaced(dims=atom.dims or numeric)
        return atom

    has_use = numeric or any(isinstance(atom, LevelCorrelation) for atom in kernel._atoms())
    parts = [with_each_atom(kernel, on_numbers)] if has_use else []
    for column, levels in missing.items():
        variance = 1.0 if parts else kernel.variance
        parts.append(LevelCorrelation(len(levels), variance=variance, dims=column))
    return Product(*parts) if len(parts) > 1 else parts[0]


def trend_for(trend: Trend, coding: Coding) -> Trend:
    """Return a trend whose polynomial reads the numeric inputs alone."""
    _require_numeric("The trend", trend.dims or (), coding)
    if callable(trend.basis) or trend.dims or trend.basis in ("zero", "constant"):
        return trend
    numeric = _numeric(coding)
    return Trend(trend.basis if numeric else "constant", trend.coefficients, dims=numeric or None)


def transform_for(option: Any, X: Array, coding: Coding | None) -> Any:
    """Return an `input_transform` that leaves the categorical inputs as they are."""
    if option is None or coding is None:
        return option
    columns = [*coding.levels]
    if not (isinstance(option, Transform) and len(option) == X.shape[1]):
        return [
            None if c in columns else kind for c, kind in enumerate(kinds_of(option, X.shape[1]))
        ]
    if not np.array_equal(option(X)[:, columns], X[:, columns]):
        raise InputError(
            "input_transform changes a categorical input. Name the transforms instead, as in "
            'input_transform="log", which leaves those inputs as they are.'
        )
    return option


def without_levels(X: Array, coding: Coding | None) -> Array:
    """Return points whose categorical inputs are zero, for checks that go by distances."""
    if coding is None:
        return X
    points = X.copy()
    points[:, [*coding.levels]] = 0.0
    return points


def coding_to_plain(coding: Coding | None) -> Any:
    return coding and [[column, [*levels]] for column, levels in coding.levels.items()]


def coding_from_plain(plain: Any, X: Array, names: Names) -> Coding | None:
    if not plain:
        return None
    levels = {column: Categorical(given) for column, given in plain}
    for column, kind in levels.items():
        if not (
            column in range(X.shape[1]) and np.isin(X[:, column], range(len(kind.levels))).all()
        ):
            raise ValueError("its levels do not fit its runs")
    return Coding(map(levels.get, range(X.shape[1])), names)
