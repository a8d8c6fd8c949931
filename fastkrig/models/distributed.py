"""What MPI ranks pass each other: runs, options to compare, and fitted models."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.gp.posterior import Posterior, StoredPosterior
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Names
from fastkrig.runtime.mpi import Team


def read_own_rows(
    team: Team, X: Any, read: Callable[[], tuple[Sites, Names]]
) -> tuple[Sites, Names]:
    """Read this rank's runs, which may be none, and check that all ranks have the same columns."""
    is_empty = X is None or (hasattr(X, "__len__") and len(X) == 0)
    given = None if is_empty else read()
    firsts = team.gather("rows", given and (given[0][np.arange(1)], given[1]))
    if not (parts := [part for part in firsts if part]):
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
    return given or (first[np.arange(0)], names)


def joined(rows: Sites, team: Team) -> Sites:
    """Give every rank the runs of all, in the order of the ranks."""
    parts = [part for part in team.gather("rows", replace(rows, row_labels=None)) if len(part)]
    # Joining in pairs copies each run a few times only, however many ranks there are.
    while len(parts) > 1:
        parts = [reduce(Sites.followed_by, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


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


def _by_weights(posterior: Posterior) -> tuple[Any, ...]:
    parts = posterior.sites, posterior.jitter, posterior.weights, posterior.coefficients
    return StoredPosterior, (posterior.prior, *parts)


# For `Team.map`. Sending a factor takes longer than making it again, if it is needed at all.
WITHOUT_FACTORS: dict[type, Any] = {Posterior: _by_weights}
