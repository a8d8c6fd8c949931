"""From the columns of a sheet to the points and values that models take, and back."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.commands.sheets import Sheet
from fastkrig.errors import InputError, warn
from fastkrig.inputs.checks import Array

MOST_ROWS_NAMED = 10


def read_points(sheet: Sheet, names: Sequence[str], categorical: Collection[int]) -> NDArray[Any]:
    """Return the named columns as an array, of objects if some are categorical."""
    X = np.empty((len(sheet.lines), len(names)), object if categorical else float)
    for column, name in enumerate(names):
        X[:, column] = sheet.levels(name) if column in categorical else sheet.numbers(name)
    return X


def read_values(sheet: Sheet, names: Sequence[str]) -> tuple[Array, str]:
    """Return the outputs, with NaN for a failure, and a sentence that names the failed rows."""
    Y = np.column_stack([sheet.numbers(name, may_fail=True) for name in names])
    failed = np.flatnonzero(np.isnan(Y).any(axis=1)).tolist()
    places = ", ".join(map(sheet.place, failed[:MOST_ROWS_NAMED]))
    if len(failed) > MOST_ROWS_NAMED:
        places += f" and {len(failed) - MOST_ROWS_NAMED} more"
    failures = f"In {sheet.source}, the run is missing or failed at {places}." if failed else ""
    return Y if len(names) > 1 else Y[:, 0], failures


def finished_rows(y: Array, failures: str, skip_failed: bool) -> NDArray[np.bool_]:
    """Return the mask of the runs that have all their values, if the user allows others."""
    if failures and not skip_failed:
        raise InputError(f"{failures} Run it again, or leave it out with --skip-failed.")
    if failures:
        warn(f"{failures} It is left out.")
    return np.isnan(y).reshape(len(y), -1).sum(axis=1) == 0


def choose_inputs(sheet: Sheet, others: Sequence[str]) -> list[str]:
    """Return the columns that are not named for another use, but for one that numbers the rows."""
    taken = {sheet.find(name) for name in others}
    names = [name for name in sheet.cells if name not in taken]
    for name in names.copy():
        cells = sheet.cells[name]
        is_counter = cells in ([str(i + start) for i in range(len(cells))] for start in (0, 1))
        if not name:  # pandas and R write the index so
            names.remove(name)
            if not is_counter:
                warn(f"{sheet.source} has a column without a name, which is left out.")
        elif not any(cells):
            raise InputError(f"The column {name} is empty. Leave it out with --ignore {name}.")
        elif sheet.is_text(name) and len(set(cells)) == len(cells) > 2:
            raise InputError(
                f"The column {name} of {sheet.source} has another text in every row, so it cannot "
                f"be an input. Leave it out with --ignore {name}."
            )
        elif is_counter and len(names) > 1:
            warn(f"The input {name} counts the rows. If it numbers the runs, use --ignore {name}.")
    if not names:
        raise InputError(f"{sheet.source} has no column left for inputs: {list(sheet.cells)}.")
    return names


def by_name(names: Sequence[str], array: NDArray[Any], suffix: str = "") -> dict[str, Any]:
    """Return the columns of an array under their names."""
    columns = np.reshape(array, (len(array), -1)).T
    return {name + suffix: column for name, column in zip(names, columns, strict=True)}
