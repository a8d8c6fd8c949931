"""Reading labelled tables: pandas, xarray, and through Narwhals polars, pyarrow and their like.

Columns are matched by name and rows by label, here and nowhere else. Plain arrays pass through
untouched, and no table library is imported for them.
"""

import datetime
import numbers
import re
import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.errors import InputError, warn

Names = tuple[str, ...] | None
RowLabels = NDArray[Any] | None

_PLAIN = np.ndarray, list, tuple, float, type(None), str, np.generic, numbers.Number


class DataFrameView(ABC):
    """A view of a data frame, or of one column, whichever library it comes from."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.shape: tuple[int, ...] = frame.shape
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.array(self.to_numpy(), dtype, copy=copy)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns' labels as text. A single column has none."""
        return tuple(map(str, self.frame.columns)) if self.ndim == 2 else ()

    @property
    def row_labels(self) -> RowLabels:
        return None

    @abstractmethod
    def __getitem__(self, rows: slice | list[int]) -> "DataFrameView":
        """Return some rows, by position."""

    @abstractmethod
    def select(self, columns: list[int]) -> "DataFrameView":
        """Return some columns, by position."""

    @abstractmethod
    def to_numpy(self) -> NDArray[Any]:
        """Return the entries, as objects unless all are numbers."""


class _PandasView(DataFrameView):
    """A pandas object. Narwhals has no row labels, and refuses repeated column labels."""

    @property
    def row_labels(self) -> RowLabels:
        return self.frame.index.to_numpy()

    def __getitem__(self, rows: slice | list[int]) -> DataFrameView:
        return _PandasView(self.frame.iloc[rows])

    def select(self, columns: list[int]) -> DataFrameView:
        return _PandasView(self.frame.iloc[:, columns])

    def to_numpy(self) -> NDArray[Any]:
        return np.asarray(self.frame)


class _NarwhalsView(DataFrameView):
    def __getitem__(self, rows: slice | list[int]) -> DataFrameView:
        return _NarwhalsView(self.frame[rows])

    def select(self, columns: list[int]) -> DataFrameView:
        return _NarwhalsView(self.frame[:, columns])

    def to_numpy(self) -> NDArray[Any]:
        if self.ndim == 1:
            return _entries(self.frame)
        # A column at a time, as polars would turn dates into numbers to give all columns one type.
        columns = [_entries(column) for column in self.frame.iter_columns()]
        return np.column_stack(columns) if columns else np.empty(self.shape)


def _entries(column: Any) -> NDArray[Any]:
    if column.dtype.is_numeric():
        return column.to_numpy()
    entries = column.to_list()
    is_mask = all(isinstance(entry, bool) for entry in entries)
    return np.fromiter(entries, bool if is_mask else object, len(entries))


def _is_instance(data: Any, library: str, *kinds: str) -> bool:
    """Test a type without importing its library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, kind) for kind in kinds))


def _from_xarray(data: Any, name: str) -> DataFrameView | None:
    import pandas as pd  # xarray requires it

    if _is_instance(data, "xarray", "Dataset"):
        if len(data.sizes) > 1 or not data.data_vars:
            raise InputError(
                f"{name} is a Dataset with the dimensions {list(data.sizes)}. "
                "Use one variable a column, all along one dimension, as Dataset.stack makes them."
            )
        return _PandasView(data.reset_coords(drop=True).to_pandas()[list(data.data_vars)])
    if data.ndim not in (1, 2):
        return None
    kind = pd.Series if data.ndim == 1 else pd.DataFrame
    return _PandasView(kind(data.values, *map(data.get_index, data.dims), copy=False))


def _is_index(label: object, frame: object) -> bool:
    """Tell whether a column only holds the index of the pandas frame that Arrow or Parquet took."""
    metadata = getattr(getattr(frame, "schema", None), "pandas_metadata", None) or {}
    return str(label).startswith("__index_level_") or label in metadata.get("index_columns", ())


def _from_narwhals(data: Any, name: str) -> DataFrameView | None:
    import narwhals.stable.v2 as nw
    from narwhals.exceptions import DuplicateError

    if _is_instance(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].table(data)
    elif _is_instance(data, "pyarrow", "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    try:
        frame = nw.from_native(data, pass_through=True, allow_series=True)
    except DuplicateError:
        raise InputError(f"{name} repeats a column name. Make the names distinct.") from None
    if isinstance(frame, nw.LazyFrame):
        raise InputError(f"{name} is a lazy table. Compute it first, as with {name}.collect().")
    if isinstance(frame, nw.DataFrame):
        index = [label for label in frame.columns if _is_index(label, data)]
        if index and _is_instance(data, "pyarrow", "Table") and "pandas" in sys.modules:
            return _PandasView(data.to_pandas())  # which restores the row labels
        return _NarwhalsView(frame.drop(index) if index else frame)
    return _NarwhalsView(frame) if isinstance(frame, nw.Series) else None


def as_dataframe(data: Any, name: str = "X") -> DataFrameView | None:
    """Return a view of a table or a column, or None for anything else, such as an array."""
    if isinstance(data, _PLAIN):
        return None
    if isinstance(data, DataFrameView):
        return data
    if _is_instance(data, "pandas", "DataFrame", "Series"):
        return _PandasView(data)
    if _is_instance(data, "xarray", "DataArray", "Dataset"):
        return _from_xarray(data, name)
    return _from_narwhals(data, name)


def _positions(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def column_names(data: Any) -> Names:
    """Return a table's column labels, unless they are just the positions."""
    table = as_dataframe(data)
    labels = () if table is None else table.columns
    return None if labels == _positions(len(labels)) else labels


def row_labels(data: Any) -> RowLabels:
    """Return the labels of a table's rows, if its library has any."""
    table = as_dataframe(data)
    return None if table is None else table.row_labels


def labels_of_points(X: Any, n: int) -> RowLabels:
    """Return the row labels of n points. One point in a series has those of its columns instead."""
    table = as_dataframe(X)
    return None if table is None or (n == table.ndim == 1) else table.row_labels


def join_labels(first: RowLabels, second: RowLabels) -> RowLabels:
    if first is None or second is None:
        return None
    if first.dtype.kind == second.dtype.kind:
        return np.concatenate([first, second])
    # NumPy would turn dates into integers on the way to objects.
    return np.fromiter([*first, *second], object)


def match_columns(data: Any, count: int, names: Names, name: str, what: str = "inputs") -> Any:
    """Return a table, or one row of a table, with the `count` known columns in their order.

    Other columns are left out. What has no labels is returned as it is, to be read by position.
    """
    table = as_dataframe(data, name)
    if table is None:
        return data
    wanted = names or _positions(count)
    if table.ndim == 2:
        labels = table.columns
    elif count > 1 and (index := table.row_labels) is not None:
        labels = tuple(map(str, index))
    else:
        return table
    if labels == wanted:
        return table
    has_numbered_names = any(label.lstrip("-").isdecimal() for label in names or ())
    if labels == _positions(len(labels)) and not has_numbered_names:
        if names and table.ndim == 2 and len(table) == count:
            _refuse_transposed(table, names, name, what)
        return table
    if names is None and sorted(labels) != sorted(wanted):
        return table
    if any(labels.count(label) != 1 for label in wanted):
        shown = [*labels[:50], "..."] if len(labels) > 50 else list(labels)
        raise InputError(
            f"{name} has the columns {shown}, but the {what} are {list(wanted)}. "
            "Give each of those once, or pass a plain array in that order."
        )
    order = [labels.index(label) for label in wanted]
    return table.select(order) if table.ndim == 2 else table[order]


def _refuse_transposed(table: DataFrameView, names: tuple[str, ...], name: str, what: str) -> None:
    if (index := table.row_labels) is not None and set(map(str, index)) == set(names):
        raise InputError(f"{name} has the {what} {list(names)} along its rows. Pass {name}.T.")


def _are_positions(labels: NDArray[Any]) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _order(held: RowLabels, wanted: RowLabels, these: str, those: str) -> list[int] | None:
    """Return where each wanted label is among those held, or None to pair by position.

    The labels 0, 1, 2, ... may name rows or may only count them: `pd.Series(f(X.values))` has them
    whatever the order of X. Either reading could be wrong, so reordering them is refused.
    """
    if held is None or wanted is None or len(held) != len(wanted) or len(held) < 2:
        return None
    if held.dtype == wanted.dtype != object and np.array_equal(held, wanted):
        return None
    given = _keys(held)
    asked = _keys(wanted)
    if given == asked:
        return None
    places = {label: place for place, label in enumerate(given)}
    may_be_positions = _are_positions(held) or _are_positions(wanted)
    remedy = "or pass plain arrays, as from .to_numpy(), to pair them by position"
    if places.keys() != set(asked):
        if not may_be_positions and places.keys().isdisjoint(asked):
            _refuse_other_types(given, asked, these, those, remedy)
        elif not may_be_positions:
            warn(
                f"The {these} and the {those} share only some of their labels, and are paired "
                f"by position. Take both from the same rows, {remedy} on purpose."
            )
        return None
    if may_be_positions or len(places) < len(given):
        doubt = "0, 1, 2, ... may be mere positions" if may_be_positions else "some are repeated"
        raise InputError(
            f"The {these} have the labels of the {those} in another order, and {doubt}. "
            f"Put both in one order, as y.loc[X.index] does, {remedy}."
        )
    return [places[label] for label in asked]


def _refuse_other_types(
    given: list[Any], asked: list[Any], these: str, those: str, remedy: str
) -> None:
    """Refuse labels that differ only in type, as 7 and "7" do, unless their orders agree."""
    # A time zone, and the midnight of a date, are not always written.
    unwritten = re.compile(r"( 00:00:00)?([+-]\d\d:\d\d)?$")
    first = [unwritten.sub("", str(key)) for key in given]
    second = [unwritten.sub("", str(key)) for key in asked]
    if first != second and set(first) == set(second):
        raise InputError(
            f"The {these} have the labels of the {those} in another order and of another type, "
            f"as {given[0]!r} and {asked[0]!r}. Convert them to one type, {remedy}."
        )


def _keys(labels: NDArray[Any]) -> list[Any]:
    """Return labels that compare equal whatever their type of date, missing ones included."""
    import pandas as pd  # only its objects, and those of xarray, have row labels

    def key(label: Any) -> Any:
        if isinstance(label, tuple):
            return tuple(map(key, label))
        if pd.isna(label):
            return None
        if isinstance(label, datetime.date | np.datetime64):
            return pd.Timestamp(label)
        return pd.Timedelta(label) if isinstance(label, np.timedelta64) else label

    return labels.tolist() if labels.dtype.kind in "iu" else [key(label) for label in labels]


def match_rows(data: Any, labels: RowLabels, name: str, owner: str = "X") -> Any:
    """Return what has one row a run in the order of the runs, whose row labels are given."""
    if labels is None or (table := as_dataframe(data, name)) is None:
        return data
    order = _order(table.row_labels, labels, f"rows of {name}", f"rows of {owner}")
    return table if order is None else table[order]


def match_columns_to_rows(data: Any, labels: RowLabels, name: str, owner: str = "X") -> Any:
    """Return a matrix that has one column a run with its columns in the order of the runs."""
    table = None if labels is None else as_dataframe(data, name)
    if not isinstance(table, _PandasView) or table.ndim < 2:
        return data
    order = _order(table.frame.columns.to_numpy(), labels, f"columns of {name}", f"rows of {owner}")
    return table if order is None else table.select(order)


def align_rows(labels: RowLabels, owner: str = "X", /, **others: Any) -> list[Any]:
    """Return several arguments that have one row a run, each in the order of the runs.

    If the runs have no labels, nothing tells which order is theirs, so the others must agree.
    """
    if labels is not None:
        return [match_rows(data, labels, name, owner) for name, data in others.items()]
    for name, data in others.items():
        held = row_labels(data)
        if labels is None:
            labels = held
            first = name
        elif _order(held, labels, f"rows of {name}", f"rows of {first}"):
            raise InputError(
                f"{name} and {first} have the same row labels in different orders, and {owner} "
                f"has none. Put both in the order of {owner}."
            )
    return list(others.values())
