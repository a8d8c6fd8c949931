"""Checking runs and options that come with an entry for each level."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.reading import read_runs
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Names
from fastkrig.inputs.dataframes import column_names, match_columns


def by_level(name: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * count
    if not isinstance(value, list | tuple) or len(value) != count:
        raise InputError(
            f"{name} has {len(value)} entries. Give one value for all levels, or a list with an "
            f"entry for each of the {count}."
        )
    return list(value)


def check_levels(X: Any, y: Any) -> None:
    are_lists = all(isinstance(part, list | tuple) and part for part in (X, y))
    if not are_lists or len(X) != len(y) or any(map(checks.is_number, y)):
        raise InputError(
            "X and y must be lists with an entry for each level, from the coarsest to the finest, "
            "as in fit([X_coarse, X_fine], [y_coarse, y_fine])."
        )


def read_levels(X: Any, y: Any, noise: Any, names: Any) -> tuple[list[Sites], Names]:
    """Check each level's runs, whose columns are matched to those of the first that names them."""
    check_levels(X, y)
    runs: list[Sites] = []
    columns = next(filter(None, map(column_names, X)), None)
    for level, parts in enumerate(zip(X, y, by_level("noise", noise, len(X)), strict=True)):
        try:
            d = runs[0].X.shape[1] if runs else len(columns or ())
            extra = [name for name in column_names(parts[0]) or () if name not in (columns or ())]
            if extra and len(column_names(parts[0]) or ()) > d:
                raise InputError(
                    f"X has the columns {extra}, beside {list(columns or ())}. "
                    "Give every level the same: drop those, or add them as constants."
                )
            points = match_columns(parts[0], d, columns, "X") if columns else parts[0]
            level_runs = read_runs(points, *parts[1:])[0]
            if level_runs.X.shape[1] != (d or level_runs.X.shape[1]):
                raise InputError(
                    f"X has {level_runs.X.shape[1]} inputs. Give every level the same {d}."
                )
            if level_runs.n_outputs > 1:
                raise InputError(
                    f"y has {level_runs.n_outputs} outputs. "
                    "Use fk.MultiOutputKriging(fk.MultiFidelityKriging())."
                )
        except InputError as error:
            raise InputError(f"Level {level}: {error}") from None
        runs.append(level_runs)
    return runs, checks.check_names(names, runs[0].X.shape[1], columns)
