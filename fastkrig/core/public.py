"""The public names of `fastkrig.core`. They load together, as they share the kinds of state."""

from fastkrig.core.embedding.building_blocks import assemble, cholesky_append, cholesky_remove, loo
from fastkrig.core.embedding.growth import grow
from fastkrig.core.embedding.interface import (
    BUSY,
    ESSENTIAL,
    FULL,
    NOT_FINITE,
    OK,
    OUTSIDE,
    READ_ONLY,
    REPEATED,
    UNSUPPORTED,
    WRONG_SIZE,
)
from fastkrig.core.embedding.learning import append, forget, least_useful, remove
from fastkrig.core.embedding.prediction import (
    bounds,
    check_bounds,
    input_names,
    predict,
    predict_gradient,
    predict_jacobian,
    predict_many,
    predict_mean,
    size,
)
from fastkrig.core.embedding.refit import refit
from fastkrig.core.embedding.state import State
from fastkrig.core.embedding.workspace import Workspace, workspace, workspaces
from fastkrig.core.learner.jitted import ask, learn, tell, wanted
from fastkrig.core.learner.query import Query
from fastkrig.core.learner.state import LearnerState

__all__ = [
    "BUSY",
    "ESSENTIAL",
    "FULL",
    "NOT_FINITE",
    "OK",
    "OUTSIDE",
    "READ_ONLY",
    "REPEATED",
    "UNSUPPORTED",
    "WRONG_SIZE",
    "LearnerState",
    "Query",
    "State",
    "Workspace",
    "append",
    "ask",
    "assemble",
    "bounds",
    "check_bounds",
    "cholesky_append",
    "cholesky_remove",
    "forget",
    "grow",
    "input_names",
    "learn",
    "least_useful",
    "loo",
    "predict",
    "predict_gradient",
    "predict_jacobian",
    "predict_many",
    "predict_mean",
    "refit",
    "remove",
    "size",
    "tell",
    "wanted",
    "workspace",
    "workspaces",
]
