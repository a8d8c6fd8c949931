"""What is analysed: a function or a fitted model, with its inputs."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig.design.sequences import owen_sobol
from fastkrig.errors import InputError, warn
from fastkrig.functions import Function
from fastkrig.inputs import checks
from fastkrig.inputs.calls import Caller
from fastkrig.inputs.checks import Array
from fastkrig.inputs.laws import Laws
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import progress

PROBES = 256
BEYOND = 0.25


def probes(laws: Laws) -> Array:
    """Return the points at which a model is judged for use under the inputs' law."""
    return laws.quantiles(owen_sobol(PROBES, len(laws), 0))


def beyond_warnings(X: Array, laws: Laws) -> list[str]:
    low, high = X.min(axis=0), X.max(axis=0)
    first, last = laws.quantiles(np.tile([[0.1], [0.9]], len(laws)))
    is_beyond = (np.maximum(low - first, last - high) > BEYOND * (high - low)) & (high > low)
    c = int(is_beyond.argmax())
    return [
        f"The runs have {checks.input_names(laws.names, len(laws))[c]} from {low[c]:.4g} to "
        f"{high[c]:.4g}, and its law reaches from {first[c]:.4g} to {last[c]:.4g} and beyond, "
        "so the results are extrapolated. Check the inputs' order and units, or add runs."
    ] * bool(is_beyond.any())


class Subject:
    """A function or a model with the laws of its inputs. Making one judges the model for them."""

    def __init__(
        self, f: Any, inputs: Any, vectorized: bool = True, executor: Executor | None = None
    ) -> None:
        self.f, self.vectorized, self.executor = f, vectorized, executor
        names = f.names if isinstance(f, Function) else getattr(f, "feature_names_in_", None)
        d, names = getattr(f, "n_features_in_", None), None if names is None else tuple(names)
        self.laws = Laws(inputs, d, names, categorical=True)
        self.warnings = beyond_warnings(f.X_, self.laws) if hasattr(f, "X_") else []
        for message in self.warnings:
            warn(message)

    def caller(self, f: Any, several_outputs: bool = False) -> Caller:
        """Return a way to call the subject, or one of its members, on encoded points."""
        is_model = hasattr(f, "predict")
        if not several_outputs and np.ndim(getattr(f, "y_", 0)) == 2:
            raise InputError("Effects need a single output. Choose one with model.output(j).")
        function, vectorized = f.predict if is_model else f, is_model or self.vectorized
        return Caller(self.laws.decoding(function), vectorized, self.executor, several_outputs)

    def has_posterior(self, model: Any) -> bool:
        """Tell whether a model's mean is that of one exact posterior, at encoded points."""
        return isinstance(model, Kriging) and model.y_.ndim == 1 and not self.laws.coding.levels

    @property
    def has_paths(self) -> bool:
        return hasattr(self.f, "sample_paths") and self.f.y_.ndim == 1

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[Array], Array] | None:
        """Return conditional simulations over the inputs' law, unless the count is zero."""
        if checks.check_count("n_paths", count, 0) == 0:
            return None
        if not self.has_paths or count < 10:
            raise InputError(
                f"n_paths is {count}. Simulations need at least 10 paths, and a model of one "
                "output that has sample_paths, such as fk.Kriging. Otherwise use n_paths=0."
            )
        inputs = [law.distribution for law in self.laws.each]
        return self.laws.decoding(self.f.sample_paths(count, inputs=inputs, rng=rng))


def on_paths(paths: Callable[[Array], Array], X: Array) -> Array:
    """Evaluate paths on points of any shape (..., d). The paths are the result's first axis."""
    with progress.Progress(False, ""):
        return paths(X.reshape(-1, X.shape[-1])).reshape(-1, *X.shape[:-1])
