"""What is analysed: a function or a fitted model, with its inputs."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig.errors import InputError, warn
from fastkrig.functions import Function
from fastkrig.gp.sample_paths import Paths, posterior_paths
from fastkrig.inputs import checks
from fastkrig.inputs.calls import Caller
from fastkrig.inputs.checks import Array
from fastkrig.inputs.laws import Laws
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.runtime import progress
from fastkrig.runtime.blas_threads import serial_blas

# Runs cover an input if its 10% and 90% quantiles are within this share of their range outside it.
BEYOND = 0.25


def warn_if_beyond(X: Array, laws: Laws) -> None:
    """Warn if the inputs' law lies largely where there are no runs."""
    low, high = X.min(axis=0), X.max(axis=0)
    first, last = laws.quantiles(np.tile([[0.1], [0.9]], len(laws)))
    is_beyond = (np.maximum(low - first, last - high) > BEYOND * (high - low)) & (high > low)
    if is_beyond.any():
        c = int(is_beyond.argmax())
        warn(
            f"The runs have {checks.input_names(laws.names, len(laws))[c]} from {low[c]:.4g} to "
            f"{high[c]:.4g}, and its law reaches from {first[c]:.4g} to {last[c]:.4g} and beyond, "
            "so the results are extrapolated. Check the inputs' order and units, or add runs."
        )


class Subject:
    """`fit` is that of an exact kriging model, and None for anything else."""

    def __init__(
        self, f: Any, inputs: Any, vectorized: bool = True, executor: Executor | None = None
    ) -> None:
        self.fit = fit_of(f, "Sensitivity analysis") if isinstance(f, Kriging) else None
        is_model = hasattr(f, "predict")
        names = f.names if isinstance(f, Function) else getattr(f, "feature_names_in_", None)
        self.laws = Laws(
            inputs, getattr(f, "n_features_in_", None), None if names is None else tuple(names)
        )
        self.call = Caller(f.predict if is_model else f, is_model or vectorized, executor)
        if hasattr(f, "X_"):
            warn_if_beyond(f.X_, self.laws)

    def paths(self, count: int, rng: np.random.Generator) -> Paths | None:
        """Return conditional simulations over the inputs' law, unless the count is zero."""
        if checks.check_count("n_paths", count, 0) == 0:
            return None
        if self.fit is None or count < 10:
            raise InputError(
                f"n_paths is {count}. Simulations need a fk.Kriging model and at least 10 paths. "
                "Otherwise use n_paths=0."
            )
        with serial_blas, progress.Progress(False, ""):
            return posterior_paths(self.fit.posterior, self.fit.runs, self.laws, count, rng)


def on_paths(paths: Paths, X: Array) -> Array:
    """Evaluate paths on points of any shape (..., d). The paths are the result's first axis."""
    with progress.Progress(False, ""):
        return paths(X.reshape(-1, X.shape[-1])).reshape(-1, *X.shape[:-1])
