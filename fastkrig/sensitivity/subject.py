"""What is analysed: a function or a fitted model, with its inputs."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig.design.sequences import owen_sobol
from fastkrig.errors import InputError, warn_each
from fastkrig.functions import Function
from fastkrig.inputs import checks
from fastkrig.inputs.calls import Caller
from fastkrig.inputs.checks import Array, Names
from fastkrig.inputs.distributions import Copula, Laws
from fastkrig.kernels.fourier_features import N_FEATURES
from fastkrig.models.base import Model
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.runtime import progress
from fastkrig.validation.extrapolation import extrapolation_warnings

PROBES = 256


def probes(laws: Laws) -> Array:
    """Return the points at which a model is judged for use under the inputs' law."""
    return laws.quantiles(owen_sobol(PROBES, len(laws), 0))


def require_independent(inputs: Any) -> None:
    if isinstance(inputs, Copula) and Laws(inputs, categorical=True).correlation is not None:
        raise InputError(
            "Sobol' indices and main effects need independent inputs, and these are correlated. "
            "Use Shapley effects: fk.sensitivity.shapley_effects(f_or_model, inputs)."
        )


def input_names_of(f: Any) -> Names:
    """Return the names that a model or a test function gives its inputs, if any."""
    names = f.names if isinstance(f, Function) else getattr(f, "feature_names_in_", None)
    return None if names is None else tuple(names)


def owner_of(f: Any) -> Any:
    """Return the model behind a bound method such as `model.predict`, or else f itself."""
    while isinstance(f, functools.partial) and not f.args:
        f = f.func
    return getattr(f, "__self__", f)


def order_of(f: Any, names: Names) -> Names:
    """Return the names in the order in which f takes them, if it has the same ones in another."""
    taken = input_names_of(owner_of(f))
    return taken if taken and names and taken != names and set(taken) == set(names) else None


def has_intervals(f: Any) -> bool:
    """Tell a model that knows the size of its errors from a function, or from any other model."""
    return hasattr(f, "predict_interval") and hasattr(f, "calibration_")


def interval_warnings(f: Any) -> list[str]:
    if has_intervals(f) or not hasattr(f, "predict"):
        return []
    return [
        "This model has no calibrated intervals, so the result leaves out its own error. "
        "Use a kriging model to include that."
    ]


def coverage_warnings(X: Any, laws: Laws, points: Array) -> list[str]:
    """Judge whether the numeric inputs of some runs lie where those of some points do."""
    numeric = [column for column, law in enumerate(laws.each) if not law.levels]
    if not numeric:
        return []
    names = tuple(checks.input_names(laws.names, len(laws))[column] for column in numeric)
    return extrapolation_warnings(X[:, numeric].astype(np.float64), points[:, numeric], names)


class Subject:
    """A function or a model with the laws of its inputs. Making one judges the model for them.

    A study that needs the model elsewhere passes `is_judged=False`, and calls `judge` itself.
    """

    def __init__(
        self,
        f: Any,
        inputs: Any,
        vectorized: bool = True,
        executor: Executor | None = None,
        *,
        is_judged: bool = True,
    ) -> None:
        self.f = f
        self.vectorized = vectorized
        self.executor = executor
        d = getattr(f, "n_features_in_", None)
        self.laws = Laws(inputs, d, input_names_of(f), categorical=True)
        # A model's method takes its columns in the model's order, whatever that of the inputs.
        if names := order_of(f, self.laws.names):
            self.laws = Laws(inputs, d, names, categorical=True)
        self.warnings: tuple[str, ...] = ()
        if is_judged and hasattr(f, "predict"):
            self.judge(probes(self.laws))

    def judge(self, points: Array) -> None:
        """Issue a model's own warnings, and one if it has no runs near these points."""
        f = self.f
        runs = f._covered_points() if isinstance(f, Model) else getattr(f, "X_", None)
        doubts = [] if runs is None else coverage_warnings(runs, self.laws, points)
        self.warnings = *getattr(f, "warnings_", ()), *doubts
        warn_each(self.warnings)

    def caller(self, f: Any, several_outputs: bool = False) -> Caller:
        """Return a way to call the subject, or one of its members, on encoded points."""
        is_model = hasattr(f, "predict")
        if not several_outputs and np.ndim(getattr(f, "y_", 0)) == 2:
            raise InputError("Effects need a single output. Choose one with model.output(j).")
        function = f.predict if is_model else f
        vectorized = is_model or self.vectorized
        return Caller(self.laws.decoding(function), vectorized, self.executor, several_outputs)

    def has_posterior(self, model: Any) -> bool:
        """Tell whether a model's mean is that of one exact posterior, at encoded points."""
        is_single = isinstance(model, Kriging) and model.y_.ndim == 1
        return is_single and not (self.laws.coding.levels or model.categories_)

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[Array], Array] | None:
        """Return conditional simulations over the inputs' law, unless the count is zero."""
        if checks.check_size("n_paths", count, N_FEATURES, 0) == 0:
            return None
        if not (hasattr(self.f, "sample_paths") and self.f.y_.ndim == 1 and count >= 10):
            raise InputError(
                f"n_paths is {count}. Simulations need at least 10 paths, and a model of one "
                "output that has sample_paths, such as fk.Kriging. Otherwise use n_paths=0."
            )
        inputs = self.laws.joined([law.distribution for law in self.laws.each])
        model = self.f
        paths = self.f.sample_paths(count, inputs=inputs, rng=rng)
        factors = model.calibration_.factors(count, rng)[:, None]
        output = fit_of(model, "n_paths").runs.output if isinstance(model, Kriging) else None

        def calibrated(X: Array) -> Array:
            """Stretch each path about the mean, as far as the model's left-out errors ask."""
            mean = model.predict(X)
            values = paths(X)
            if output:
                return output.inverse(output(mean) + factors * (output(values) - output(mean)))
            return mean + factors * (values - mean)

        return self.laws.decoding(calibrated)


def on_paths(paths: Callable[[Array], Array], X: Array) -> Array:
    """Evaluate paths on points of any shape (..., d). The paths are the result's first axis."""
    with progress.Progress(False, ""):
        return paths(X.reshape(-1, X.shape[-1])).reshape(-1, *X.shape[:-1])
