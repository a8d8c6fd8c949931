"""Reading the runs that a user passes to any model."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError, UnsupportedError, warn
from fastkrig.gp.categorical import find_coding
from fastkrig.gp.sites import Sites
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import (
    Array,
    CheckedRuns,
    Columns,
    Names,
    Queries,
    as_real,
    check_names,
    check_noise,
    check_runs,
    check_table,
    input_names,
)
from fastkrig.inputs.dataframes import (
    DataFrameView,
    RowLabels,
    column_names,
    labels_of_points,
    match_columns_to_rows,
    match_rows,
    row_labels,
)
from fastkrig.solvers.grid import Axis, Grid, NodeTable


def _sites(runs: CheckedRuns, coding: Coding | None) -> Sites:
    return Sites(
        runs.X,
        runs.y,
        runs.noise,
        share=np.ones(len(runs.X)),
        gradients=runs.gradients,
        output_names=runs.output_names,
        row_labels=runs.row_labels,
        noise_correlations=runs.noise_correlations,
        coding=coding,
    )


def read_runs(
    X: Any,
    y: Any,
    noise: Any = None,
    gradients: Any = None,
    names: Any = None,
    *,
    is_exact: bool = False,
    categorical: Any = None,
    refusal: str | None = "This model",
) -> tuple[Sites, Names]:
    """Return checked copies of the runs of a fit, and the inputs' names if they have any.

    `refusal` names a model that takes no categorical inputs, and is None for one that does.
    """
    if isinstance(X, NodeTable):
        return _grid_sites(X, y, noise), names and tuple(names)
    coding = find_coding(X, categorical, names)
    if coding and refusal:
        label = input_names(coding.names, len(coding.kinds))[min(coding.levels)]
        raise UnsupportedError(
            f"{refusal} does not support categorical inputs, such as {label}. Use a plain "
            "fk.Kriging or fk.AutoKriging, or give a column of zeros and ones for each level."
        )
    points = X if coding is None else _encoded(X, Coding(coding.kinds, column_names(X)))
    runs = check_runs(points, y, noise, gradients, names=names, is_exact=is_exact)
    return _sites(runs, coding), runs.names


def _encoded(X: Any, coding: Coding) -> Any:
    """Return a table with the levels' numbers in place of the levels."""
    points = coding.encode(X)
    return _LabelledArray(points, coding.names, labels_of_points(X, len(points)))


def read_queries(
    X: Any, d: int, names: Names, coding: Coding | None, owner: str = "the model"
) -> Queries:
    return Queries(X if coding is None else coding.encode(X), d, names, owner=owner)


class _LabelledArray(DataFrameView):
    def __init__(self, values: Array, names: Names, labels: RowLabels = None) -> None:
        super().__init__(values)
        self.names = names
        self.labels = labels

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(self.shape[1])))

    @property
    def row_labels(self) -> RowLabels:
        return self.labels

    def __getitem__(self, rows: slice | list[int]) -> DataFrameView:
        labels = None if self.labels is None else self.labels[rows]
        return _LabelledArray(self.frame[rows], self.names, labels)

    def select(self, columns: list[int]) -> DataFrameView:
        names = tuple(self.columns[column] for column in columns)
        return _LabelledArray(self.frame[:, columns], names, self.labels)

    def to_numpy(self) -> Array:
        return self.frame


def as_arguments(rows: Sites, names: Names) -> dict[str, Any]:
    """Return the arguments of a fit from which `read_runs` gives these runs, with their labels."""
    X = rows.decoded(rows.X)
    arguments = {
        "X": X if rows.row_labels is None else _LabelledArray(X, names, rows.row_labels),
        "categorical": rows.coding and rows.coding.levels,
        "y": rows.y if rows.output_names is None else _LabelledArray(rows.y, rows.output_names),
        "noise": rows.noise_covariance() if rows.noise.any() else None,
        "gradients": rows.gradients,
        "names": names,
        "groups": rows.groups,
    }
    return {name: value for name, value in arguments.items() if value is not None}


def read_more_runs(
    known: Sites,
    names: Names,
    X: Any,
    y: Any,
    noise: Any = None,
    gradients: Any = None,
    *,
    is_exact: bool = False,
) -> Sites:
    """Return checked copies of runs like the known ones, whose shared noise is the default."""
    if noise is None:
        if np.ptp(known.noise) > 0 or known.noise_correlations is not None:
            raise InputError(
                "The earlier runs have noise variances of their own, so the new ones need "
                "them too. Pass noise=, with 0 for an exact run."
            )
        noise = known.noise[0]
    like = Columns(known.X.shape[1], names, known.n_outputs, known.output_names)
    points = X if known.coding is None else _encoded(X, known.coding)
    runs = check_runs(points, y, noise, gradients, like=like, is_exact=is_exact)
    return _sites(runs, known.coding)


def _grid_sites(X: Any, y: Array, noise: Any) -> Sites:
    """Return the runs of a checked grid. What they all share is stored once."""
    if np.ndim(noise) == 0:
        noise = np.broadcast_to(check_noise(noise, 1), len(X))
    else:
        noise = check_noise(noise, len(X))
    return Sites(X, y, noise, np.broadcast_to(1.0, len(X)))


def _unpack_data_array(array: Any) -> tuple[list[Array], Array, list[str]]:
    if missing := [dim for dim in array.dims if dim not in array.coords]:
        raise InputError(
            f"The dimension {missing[0]!r} has no coordinates. Give it some with assign_coords."
        )
    return [array[dim].values for dim in array.dims], array.values, [*map(str, array.dims)]


def _match_to_axes(table: Any, axes: Any, levels: list[Array], name: str) -> Any:
    """Return a data frame with its rows and columns in the order of the first two axes.

    A scattered axis has the row labels of its runs, and any other is labelled by its levels.
    """
    matchers = match_rows, match_columns_to_rows
    for j, (match, axis, points) in enumerate(zip(matchers, axes, levels, strict=False)):
        labels = row_labels(axis) if np.ndim(axis) == 2 else points[:, 0]
        table = match(table, labels, name, f"axes[{j}]")
    return table


def _axis_names(axes: Any, levels: list[Array]) -> list[str] | None:
    """Return the names that data frames and their columns bring, or None if none does."""
    given: list[Any] = []
    for axis, points in zip(axes, levels, strict=True):
        given += column_names(axis) or [getattr(axis, "name", None)] * points.shape[1]
    if not any(isinstance(name, str) and name for name in given):
        return None
    defaults = input_names(None, len(given))
    return [str(name or default) for name, default in zip(given, defaults, strict=True)]


def grid_arguments(
    axes: Any, values: Any, noise: Any, names: Any, most_in_table: int
) -> dict[str, Any]:
    """Return the arguments of `fit` for values on a grid. A large one gets no table of points."""
    if hasattr(axes, "coords") and hasattr(axes, "ndim") and values is None:
        axes, values, dims = _unpack_data_array(axes)
        names = dims if names is None else names
    if values is None or not isinstance(axes, list | tuple | np.ndarray) or not len(axes):
        raise InputError("Pass a list of axes and an array of values, or one xarray.DataArray.")
    if hasattr(values, "coords"):
        raise InputError("values has coordinates of its own. Pass it alone, without axes.")
    tables = [check_table(axis, f"axes[{j}]")[0] for j, axis in enumerate(axes)]
    shape = tuple(map(len, tables))
    values = _match_to_axes(values, axes, tables, "values")
    noise = _match_to_axes(noise, axes, tables, "noise")
    names = _axis_names(axes, tables) if names is None else names
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    y = as_real("values", values)
    if y.shape[: len(shape)] != shape or y.ndim > len(shape) + 1 or not y.size:
        raise InputError(
            f"values has shape {y.shape}, but the axes have the lengths {shape}. Give it that "
            'shape, as np.meshgrid(..., indexing="ij") does, and a last axis for several outputs.'
        )
    if np.ndim(noise) and np.shape(noise) != shape:
        raise InputError(f"noise has shape {np.shape(noise)}. Use one number, or shape {shape}.")
    sorted_axes: list[Axis] = []
    orders = []
    for j, table in enumerate(tables):
        points, order = np.unique(table, axis=0, return_index=True)
        if len(points) < len(table):
            raise InputError(f"axes[{j}] has a value twice. Remove one, with its slice of values.")
        first = sum(len(axis.columns) for axis in sorted_axes)
        sorted_axes.append(Axis(tuple(range(first, first + table.shape[1])), points))
        orders.append(order)
    X = NodeTable(Grid(tuple(sorted_axes)))
    y = np.asarray(y[np.ix_(*orders)], np.float64).reshape(len(X), -1)
    noise = np.asarray(noise)[np.ix_(*orders)].ravel() if np.ndim(noise) else noise
    if np.isinf(y).any():
        point = X[np.flatnonzero(np.isinf(y).any(axis=1))[:1]][0]
        raise InputError(f"values is infinite at {point.tolist()}. Use NaN for a failed run.")
    is_missing = np.isnan(y).any(axis=1)
    if is_missing.all():
        raise InputError("values is NaN or masked at every node. Give it some numbers.")
    y = y if y.shape[1] > 1 else y[:, 0]
    names = check_names(names, X.shape[1])
    if len(X) > most_in_table and sum(size > 1 for size in shape) > 1 and not is_missing.any():
        return {"X": X, "y": y, "noise": noise, "names": names}
    if is_missing.any():
        warn(
            f"values is NaN or masked at {is_missing.sum():,} nodes, the first at "
            f"{X[np.flatnonzero(is_missing)[:1]][0].tolist()}. They are taken for failed runs."
        )
    kept = np.flatnonzero(~is_missing)
    noise = noise[kept] if np.ndim(noise) else noise
    return {"X": X[kept], "y": y[kept], "noise": noise, "names": names}
