"""Reading runs that MPI ranks pass, and comparing their options."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Names
from fastkrig.runtime.mpi import Team


def from_all_ranks(
    team: Team, own_rows: Any, X: Any, read: Callable[[], tuple[Sites, Names]]
) -> tuple[Sites, Names]:
    """Read runs. With `own_rows`, join those of all ranks in order, some of which may have none."""
    if not checks.check_flag("own_rows", own_rows):
        return read()
    is_empty = X is None or (hasattr(X, "__len__") and len(X) == 0)
    parts = [part for part in team.gather("rows", None if is_empty else read()) if part]
    if not parts:
        raise InputError("No rank has any rows. Pass at least one run.")
    layouts = [(rows.X.shape[1], rows.n_outputs, names, rows.output_names) for rows, names in parts]
    if len(set(layouts)) > 1:
        raise InputError(
            "The ranks' rows differ in their numbers or names of inputs and outputs: "
            f"{list(dict.fromkeys(layouts))}. Give all ranks the same columns in the same order."
        )
    if len({repr(rows.coding and dict(rows.coding.levels)) for rows, _ in parts}) > 1:
        raise InputError(
            "The ranks' categorical inputs have different levels. "
            "List them all on every rank, as categorical={column: levels}."
        )
    first, names = parts[0]
    fields = ("X", "y", "noise", "share")
    joined: dict[str, Any] = {
        field: np.concatenate([getattr(rows, field) for rows, _ in parts]) for field in fields
    }
    return replace(first, **joined, row_labels=None), names


def problem_options(problem: Problem) -> tuple[Any, ...]:
    """Return the options that made a problem, in a form that ranks can compare."""
    space = problem.space
    return (
        space.lowered.code.tobytes(),
        space.lowered.factors.tolist(),
        space.free,
        problem.basis.n_free,
        None if callable(problem.trend.basis) else problem.trend,
        space.nugget,
        space.variance,
        space.is_estimated,
    )
