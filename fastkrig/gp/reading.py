"""Reading the runs that a user passes to any model."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError, UnsupportedError
from fastkrig.gp.categorical import find_coding
from fastkrig.gp.sites import Sites
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import (
    Array,
    CheckedRuns,
    Columns,
    Names,
    Queries,
    check_runs,
    input_names,
)
from fastkrig.inputs.dataframes import DataFrameView, RowLabels, column_names, labels_of_points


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
