"""What is analysed: a function or a fitted model, with its inputs."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig import checks, progress
from fastkrig.blas_threads import serial_blas
from fastkrig.calls import Caller
from fastkrig.checks import Array
from fastkrig.errors import InputError
from fastkrig.functions import Function
from fastkrig.laws import Laws
from fastkrig.models.exact.model import Kriging
from fastkrig.models.paths import Paths, posterior_paths


class Subject:
    """`state` is that of an exact kriging model, and None for anything else."""

    def __init__(
        self, f: Any, inputs: Any, vectorized: bool = True, executor: Executor | None = None
    ) -> None:
        self.state = f._single_output("Sensitivity analysis") if isinstance(f, Kriging) else None
        is_model = hasattr(f, "predict")
        names = f.names if isinstance(f, Function) else getattr(f, "feature_names_in_", None)
        self.laws = Laws(
            inputs, getattr(f, "n_features_in_", None), None if names is None else tuple(names)
        )
        self.call = Caller(f.predict if is_model else f, is_model or vectorized, executor)

    def paths(self, count: int, rng: np.random.Generator) -> Paths | None:
        """Return conditional simulations over the inputs' law, unless the count is zero."""
        if checks.check_count("n_paths", count, 0) == 0:
            return None
        if self.state is None or count < 10:
            raise InputError(
                f"n_paths is {count}. Simulations need a fk.Kriging model and at least 10 paths. "
                "Otherwise use n_paths=0."
            )
        with serial_blas, progress.Progress(False, ""):
            return posterior_paths(self.state, self.state.posterior, self.laws, count, rng)


def on_paths(paths: Paths, X: Array) -> Array:
    """Evaluate paths on points of any shape (..., d). The paths are the result's first axis."""
    with progress.Progress(False, ""):
        return paths(X.reshape(-1, X.shape[-1])).reshape(-1, *X.shape[:-1])
