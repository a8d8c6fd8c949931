"""Reading the runs that a user passes to any model."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Queries


def _rows(X: Array, y: Any, m: int | None, noise: Any, gradients: Any, names: Names) -> Sites:
    n, d = X.shape
    values, variances = checks.check_outputs(y, n, m), checks.check_noise(noise, n)
    return Sites.of(X, values, variances, checks.check_gradients(gradients, n, d, names))


def read_runs(
    X: Any, y: Any, noise: Any = None, gradients: Any = None, names: Any = None
) -> tuple[Sites, Names]:
    """Return checked copies of the runs of a fit, and the inputs' names if they have any."""
    table, columns = checks.check_table(X)
    names = checks.check_names(names, table.shape[1], columns)
    return _rows(table, y, None, noise, gradients, names), names


def read_more_runs(
    known: Sites, names: Names, X: Any, y: Any, noise: Any = None, gradients: Any = None
) -> Sites:
    """Return checked copies of runs like the known ones, whose shared noise is the default."""
    table = Queries(X, known.X.shape[1], names).whole(check_size=True)
    if noise is None:
        if np.ptp(known.noise) > 0:
            raise InputError(
                "The earlier runs have noise variances of their own, so the new ones need "
                "them too. Pass noise=, with 0 for an exact run."
            )
        noise = known.noise[0]
    return _rows(table, y, known.n_outputs, noise, gradients, names)
