"""Reading the runs that a user passes to any model."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import CheckedRuns, Columns, Names, check_runs


def _sites(runs: CheckedRuns) -> Sites:
    share, labels = np.ones(len(runs.X)), (runs.output_names, runs.row_labels)
    return Sites(runs.X, runs.y, runs.noise, share, runs.gradients, False, *labels)


def read_runs(
    X: Any, y: Any, noise: Any = None, gradients: Any = None, names: Any = None
) -> tuple[Sites, Names]:
    """Return checked copies of the runs of a fit, and the inputs' names if they have any."""
    runs = check_runs(X, y, noise, gradients, names=names)
    return _sites(runs), runs.names


def read_more_runs(
    known: Sites, names: Names, X: Any, y: Any, noise: Any = None, gradients: Any = None
) -> Sites:
    """Return checked copies of runs like the known ones, whose shared noise is the default."""
    if noise is None:
        if np.ptp(known.noise) > 0:
            raise InputError(
                "The earlier runs have noise variances of their own, so the new ones need "
                "them too. Pass noise=, with 0 for an exact run."
            )
        noise = known.noise[0]
    like = Columns(known.X.shape[1], names, known.n_outputs, known.output_names)
    return _sites(check_runs(X, y, noise, gradients, like=like))
