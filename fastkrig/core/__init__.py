"""The jitted core. The names listed here are stable, and work from Python and from Numba code.

The modules below are private. They take float64 arrays, write into the caller's buffers, and do not
check their arguments.
"""

from fastkrig.core.embedding.building_blocks import assemble, cholesky_append, cholesky_remove, loo
from fastkrig.core.embedding.learning import append
from fastkrig.core.embedding.prediction import predict, predict_gradient, predict_mean
from fastkrig.core.embedding.state import (
    FULL,
    NOT_FINITE,
    OK,
    REPEATED,
    WRONG_SIZE,
    State,
    Workspace,
    size,
    workspace,
)

__all__ = [
    "FULL",
    "NOT_FINITE",
    "OK",
    "REPEATED",
    "WRONG_SIZE",
    "State",
    "Workspace",
    "append",
    "assemble",
    "cholesky_append",
    "cholesky_remove",
    "loo",
    "predict",
    "predict_gradient",
    "predict_mean",
    "size",
    "workspace",
]
