"""A function or a model, seen as a simulator with parameters and settings."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.categorical import find_coding
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Categorical, Coding
from fastkrig.inputs.checks import Array
from fastkrig.inputs.dataframes import column_names, match_columns
from fastkrig.inputs.distributions import Laws
from fastkrig.models.base import Model, output_names_of
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity.subject import Subject, has_intervals, input_names_of, owner_of

DRAWS_OF_THE_ERROR = 1024


class Simulator:
    """The parameters fill some columns of its inputs, and the settings fill the others."""

    def __init__(
        self,
        f: Any,
        prior: Laws,
        settings: Any,
        columns: Any,
        vectorized: bool,
        executor: Executor | None,
    ) -> None:
        self.f = f
        self.prior = prior
        self.is_surrogate = has_intervals(f)
        self.names = input_names_of(owner_of(f))
        d = getattr(f, "n_features_in_", None) or len(self.names or ())
        if not d:
            d = len(prior) + _count_columns(settings)
        self.columns = _parameter_columns(prior, columns, d, self.names)
        self.others = np.setdiff1d(np.arange(d), self.columns)
        self.coding = self._find_coding(settings)
        self.settings = self.read_settings(settings)
        ranges = [
            kind or (column.min(), column.max())
            for kind, column in zip(self.coding.kinds, self.settings.T, strict=True)
        ]
        self.subject = Subject(f, self.arrange(ranges), vectorized, executor, is_judged=False)
        self._call = self.subject.caller(f, several_outputs=True)

    @property
    def labels(self) -> tuple[str, ...]:
        """The parameters' names."""
        labels = checks.input_names(self.names, len(self.columns) + len(self.others))
        return self.prior.names or tuple(labels[column] for column in self.columns)

    def _find_coding(self, settings: Any) -> Coding:
        """Return the settings' names and levels: the model's, or else those that they show."""
        names = column_names(settings)
        if self.names:
            names = tuple(self.names[column] for column in self.others)
        is_sized = self.names or hasattr(self.f, "n_features_in_")
        if not is_sized and (coding := find_coding(settings, None, None)):
            return coding
        levels = getattr(owner_of(self.f), "categories_", {})
        kinds = [Categorical(levels[j]) if j in levels else None for j in self.others]
        return Coding(kinds, names)

    def read_settings(self, settings: Any) -> Array:
        if (settings is None) != (len(self.others) == 0):
            raise InputError(
                f"The model has {len(self.others)} inputs besides the {len(self.columns)} "
                "parameters of the prior. Give settings for just those inputs, a row for each "
                "measurement."
            )
        if settings is None:
            return np.empty((1, 0))
        return self.coding.encode(settings, "settings")

    def match_outputs(self, table: Any, m: int, name: str) -> Any:
        """Return a labelled table with its columns in the order of the model's outputs."""
        if m == 1 or not isinstance(self.f, Model):
            return table
        return match_columns(table, m, output_names_of(self.f), name, "outputs")

    def arrange(self, marginals: list[Any]) -> list[Any]:
        """Return the marginals of all the inputs, given those of the settings."""
        given = [law.distribution for law in self.prior.each] + marginals
        return [given[place] for place in np.argsort([*self.columns, *self.others])]

    def join(self, parameters: Array, settings: Array) -> Array:
        """Return the simulator's points from two tables, whose leading axes broadcast."""
        shape = np.broadcast_shapes(parameters.shape[:-1], settings.shape[:-1])
        X = np.empty((*shape, len(self.columns) + len(self.others)))
        X[..., self.columns] = parameters
        X[..., self.others] = settings
        return X.reshape(-1, X.shape[-1])

    def moments(self, parameters: Array, settings: Array) -> tuple[Array, Array]:
        """Return means and a surrogate's variances: a row of all settings' outputs a parameter."""
        X = self.join(parameters[:, None], settings)
        with Progress(False, ""):
            if not self.is_surrogate:
                mean = self._call(X).reshape(len(parameters), -1)
                return mean, np.zeros((1, mean.shape[1]))
            mean, std = self.f.predict(self.subject.laws.decode(X), return_std=True)
        return mean.reshape(len(parameters), -1), std.reshape(len(parameters), -1) ** 2

    def error_correlation(
        self, parameters: Array, settings: Array, rng: np.random.Generator
    ) -> Array:
        """Return that of a surrogate's errors across the settings and outputs, from joint draws.

        The errors of a model that has none are taken to be independent between settings.
        """
        covariance = np.zeros(1)
        for row in parameters:
            X = self.subject.laws.decode(self.join(row, settings))
            try:
                draws = self.f.sample(X, DRAWS_OF_THE_ERROR, rng=rng)
            except (InputError, AttributeError):
                return np.kron(np.eye(len(settings)), getattr(self.f, "output_correlation_", 1.0))
            draws = (draws - draws.mean(axis=0)).reshape(DRAWS_OF_THE_ERROR, -1)
            covariance = covariance + draws.T @ draws
        lengths = np.sqrt(covariance.diagonal()) + 1e-150
        return covariance / np.outer(lengths, lengths)


def _count_columns(settings: Any) -> int:
    if settings is None:
        return 0
    coding = find_coding(settings, None, None)
    return len(coding.kinds) if coding else checks.check_table(settings, "settings")[0].shape[1]


def _parameter_columns(prior: Laws, columns: Any, d: int, names: checks.Names) -> list[int]:
    """Find the parameters among the inputs: as given, or by their names, or else as the last."""
    p = len(prior)
    if p > d:
        raise InputError(f"prior has {p} parameters, but the model has only {d} inputs.")
    if columns is None and not (names and prior.names):
        return list(range(d - p, d))
    given: Any = prior.names if columns is None else columns
    if isinstance(given, str | Mapping) or np.ndim(given) != 1:
        raise InputError(f"columns is {given!r}. Use a list of the parameters' columns or names.")
    found = [checks.column_of(entry, checks.input_names(names, d)) for entry in given]
    if len(set(found)) != p or len(found) != p:
        raise InputError(f"columns is {given!r}. Give {p} different columns, one a parameter.")
    return found
