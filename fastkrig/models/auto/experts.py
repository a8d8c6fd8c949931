"""A member of a mixture that is itself made of kriging models, its experts.

Each expert sees learned inputs of its own, and has a learned weight at each point. That serves both
fronts, whose experts have a network's output as a further input, and jumps, whose experts each
know one side.
"""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import UnsupportedError, silenced
from fastkrig.gp.leave_out import check_folds
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, check_transform
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Names, Seed
from fastkrig.inputs.differences import central_differences
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging
from fastkrig.models.members import Combination, CombinedModel, members_to_plain, read_members
from fastkrig.models.serialization import decode, encode
from fastkrig.models.summary import Summary
from fastkrig.runtime.remembering import remembered
from fastkrig.storage import archive
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

QUERIES_A_BLOCK = 2**12


class View(NamedTuple):
    """Some of the inputs, transformed and then standardised."""

    transform: Transform | None
    columns: Indices
    centre: Array
    spread: Array

    @classmethod
    def on(cls, X: Array, transform: Transform | None, columns: Indices) -> "View":
        U = transform(X) if transform else X
        columns = columns[np.ptp(U[:, columns], axis=0) > 0]
        return cls(transform, columns, U[:, columns].mean(axis=0), U[:, columns].std(axis=0))

    def __call__(self, X: Array) -> Array:
        U = self.transform(X) if self.transform else X
        return (U[:, self.columns] - self.centre) / self.spread


@dataclass(frozen=True, eq=False)
class ExpertFit(Combination):
    """The experts, and for each run the one that answers for it.

    `smooth` is the best model without learned features. It keeps the runs, and advises studies.
    """

    smooth: Kriging
    view: View
    experts: tuple[Kriging, ...]
    labels: Indices
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def rows(self) -> Sites:
        return self.smooth._fitted.rows

    @property
    def names(self) -> Names:
        return self.smooth._fitted.names

    @functools.cached_property
    def runs(self) -> Runs:
        return Runs(self.rows, 0.0)

    @abstractmethod
    def inputs(self, Z: Array) -> Sequence[Array]:
        """Return some points as each expert sees them."""

    @abstractmethod
    def weights(self, Z: Array) -> Array:
        """Return a row of weights for each expert. Each column sums to one."""

    @abstractmethod
    def left_out(self, folds: Indices | None = None) -> Validation:
        """Predict each run by features that were learned without it."""

    @abstractmethod
    def with_runs(self, smooth: Kriging, added: Sites) -> Self:
        """Return the fit with more runs, which `smooth` has already."""

    @abstractmethod
    def without_runs(self, smooth: Kriging, rows: Indices) -> Self:
        """Return the fit without some runs, which `smooth` has lost already."""

    def ask(self, Z: Array, question: Callable[[Kriging, Array], Any]) -> Array:
        """Return the answers of all the experts at some points, stacked."""
        return np.array(list(map(question, self.experts, self.inputs(Z))))

    def predict_mean(self, Z: Array) -> Array:
        return np.sum(self.weights(Z) * self.ask(Z, Kriging.predict), axis=0)

    def each_moments(self, Z: Array, include_noise: bool = False) -> Array:
        """Return the experts' means, and below them their standard deviations."""
        predict = functools.partial(Kriging.predict, return_std=True, include_noise=include_noise)
        return self.ask(Z, predict).swapaxes(0, 1)

    def predict_moments(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        return blend(self.weights(Z), *self.each_moments(Z, include_noise))

    def predict_noise(self, Z: Array) -> Array:
        """Return the noise variance of a new run."""
        return np.sum(self.weights(Z) * self.ask(Z, Kriging.predict_noise), axis=0)

    def predict_covariance(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        """Return the mean, and the covariance of the draws that `choose` makes."""
        pairs = zip(self.experts, self.inputs(Z), strict=True)
        parts = [expert.predict(U, return_cov=True) for expert, U in pairs]
        weights = self.weights(Z)
        means = np.array([part[0] for part in parts])
        mean = np.sum(weights * means, axis=0)
        ends = np.cumsum(weights, axis=0)
        starts = ends - weights
        covariance = np.diag(self.predict_noise(Z) if include_noise else np.zeros(len(Z)))
        for j, k in np.ndindex(len(parts), len(parts)):
            overlap = np.minimum.outer(ends[j], ends[k]) - np.maximum.outer(starts[j], starts[k])
            products = np.outer(means[j] - mean, means[k] - mean)
            covariance += np.maximum(overlap, 0.0) * (
                products + parts[j][1] if j == k else products
            )
        return mean, covariance

    def choose(self, Z: Array, draws: Array, levels: Array) -> Array:
        """Return at each point the draw of the expert whose weight spans a path's level.

        A path keeps its level, so it follows one network, or crosses each boundary at one surface.
        """
        ends = np.cumsum(self.weights(Z), axis=0)[:-1]
        chosen = np.sum(ends[:, None] <= levels[:, None], axis=0)
        return np.take_along_axis(draws, chosen[None], axis=0)[0]

    def _chain(self, Z: Array, by_weights: Array, by_inputs: Array) -> Array:
        """Turn derivatives by the experts' weights and inputs into those by the user's inputs."""
        inputs = np.array(self.inputs(Z))

        def linearised(moved: Array) -> Array:
            through_inputs = np.sum(by_inputs * (self.inputs(moved) - inputs), axis=2)
            return np.sum(by_weights * self.weights(moved) + through_inputs, axis=0)

        return central_differences(linearised, Z, np.ptp(self.rows.X, axis=0) / 10)

    def predict_gradients(self, Z: Array, with_std: bool, with_cov: bool) -> tuple[Array, ...]:
        if with_cov:
            raise UnsupportedError(
                "With learned features, the gradient is not Gaussian. "
                "Take differences of sample_paths."
            )
        weights = self.weights(Z)
        means, stds = self.each_moments(Z)
        mean, std = blend(weights, means, stds)
        gaps = means - mean
        mean_slopes = weights[..., None] * self.ask(Z, Kriging.predict_gradient)
        mean_gradient = self._chain(Z, gaps, mean_slopes)
        if not with_std:
            return (mean_gradient,)
        std_slopes = self.ask(Z, lambda expert, U: expert.predict_gradient(U, return_std=True)[1])
        slopes = (weights * stds)[..., None] * std_slopes + gaps[..., None] * mean_slopes
        halves = self._chain(Z, (stds**2 + gaps**2) / 2, slopes)
        return mean_gradient, halves / np.where(std > 0, std, np.inf)[:, None]

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        draws = self.ask(Z, lambda expert, U: expert.sample(U, count, rng=rng))
        return self.choose(Z, draws, rng.random(count))

    def loo(self) -> Validation:
        return remembered(self, "_loo", self.left_out)

    def evidence(self) -> Validation:
        return self.loo()

    def cross_validate(self, folds: int | ArrayLike) -> Validation:
        labels = check_folds(folds, self.runs.leaders, len(self.rows))
        with silenced():
            return self.left_out(labels[self.runs.distinct_of])

    def predictive(self, Z: Array, include_noise: bool) -> StudentT | None:
        return None

    def noise_scale(self) -> float | None:
        return None

    def validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        nugget = np.maximum(self.predict_noise(Z) - self.rows.noise.mean(), 0.0)
        return Validation(y, *self.predict_moments(Z, False), noise + nugget)

    def without(self, rows: Indices) -> tuple[Self, list[str]]:
        with silenced():
            return self.without_runs(copy.copy(self.smooth).remove(rows), rows), []


def blend(weights: Array, means: Array, stds: Array) -> tuple[Array, Array]:
    """Return the mean, and a standard deviation that includes the experts' disagreement."""
    mean = np.sum(weights * means, axis=0)
    return mean, np.sqrt(np.sum(weights * (stds**2 + (means - mean) ** 2), axis=0))


def fit_expert(expert: Kriging, U: Array, rows: Sites) -> Kriging:
    return fit_quietly(expert, U, rows.y, rows.noise if rows.noise.any() else None)


@dataclass(frozen=True, eq=False, repr=False)
class ExpertPaths:
    """Sample paths as functions. They are called as `Paths` are."""

    _model: "Experts[Any]"
    _parts: Sequence[Callable[[Array], Array]]
    _levels: Array

    def __len__(self) -> int:
        return len(self._levels)

    def _at(self, Z: Array) -> tuple[Array]:
        fit = self._model._fitted
        draws = np.array([paths(U) for paths, U in zip(self._parts, fit.inputs(Z), strict=True)])
        return (fit.choose(Z, draws, self._levels).T,)

    def __call__(self, X: ArrayLike) -> Array:
        return self._model._queries(X).map(self._at, QUERIES_A_BLOCK)[0].T

    def condition(self, *runs: Any, **options: Any) -> "ExpertPaths":
        raise UnsupportedError(
            "Paths of a model with learned features cannot be conditioned. "
            "Update the model with the runs, and draw new paths."
        )


Fitted = TypeVar("Fitted", bound=ExpertFit)


class Experts(CombinedModel[Fitted]):
    """A model that `AutoKriging` made for a hard response. Its methods are those of `Kriging`."""

    _limitation = (
        "It has features that AutoKriging learned. Call fit on the AutoKriging, "
        "and use tabulate() for a lookup table that has a state and can be exported."
    )

    @abstractmethod
    def _description(self) -> str:
        """Say in a sentence what was found."""

    @abstractmethod
    def _features(self) -> str:
        """Name the learned features, for a table."""

    def _expected_errors(self) -> Array:
        """Return the left-out errors, at the size that new ones are likely to have."""
        return self._fitted.loo().mean - self.y_

    def fit(self, *runs: Any, **options: Any) -> Self:
        raise self._refusal("fit")

    def update(self, X: ArrayLike, y: ArrayLike, noise: Any = None, gradients: Any = None) -> Self:
        with self._changing(), silenced():
            fit = self._fitted
            smooth = copy.copy(fit.smooth).update(X, y, noise, gradients)
            added = smooth._fitted.rows[len(fit.rows) :]
            checks.check_values(added.y, len(added))
            return self._commit(fit.with_runs(smooth, added), [])

    def sample_paths(self, n_samples: int = 1, *, inputs: Any = None, rng: Seed = None) -> Any:
        fit = self._fitted
        generator = checks.check_rng(rng)
        # Each expert's paths are anchored all over the runs' box, not only on its own side.
        boxes = [np.column_stack([U.min(axis=0), U.max(axis=0)]) for U in fit.inputs(fit.rows.X)]
        pairs = zip(fit.experts, boxes, strict=True)
        parts = [expert.sample_paths(n_samples, inputs=box, rng=generator) for expert, box in pairs]
        return ExpertPaths(copy.copy(self), parts, generator.random(n_samples))

    def summary(self) -> Summary:
        return Summary(self._description())

    def _write_with(self, more: Sequence[Kriging]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the parts of a file that all experts have, with more models after the experts."""
        fit = self._fitted
        header, arrays = members_to_plain([fit.smooth, *fit.experts, *more])
        header["view"] = encode("view", fit.view.transform)
        arrays["columns"] = fit.view.columns
        arrays["standard"] = np.array([fit.view.centre, fit.view.spread])
        arrays["labels"] = fit.labels
        return header, arrays


def read_experts(
    file: archive.Contents, count: int
) -> tuple[Kriging, View, list[Kriging], Indices]:
    """Return what `_write_with` stored, for so many experts."""
    smooth, *models = read_members(file, ["Kriging"])
    n, d = smooth.X_.shape
    columns = file.array("columns", (None,), "i8")
    centre, spread = file.array("standard", (2, len(columns)))
    labels = file.array("labels", (n,), "i8")
    file.require(set(columns) <= set(range(d)) and spread.min() > 0, "its view is of no inputs")
    file.require(set(labels) <= set(range(count)) and len(models) >= count, "it lacks experts")
    view = View(check_transform(decode(file.header["view"]), smooth.X_), columns, centre, spread)
    return smooth, view, models, labels
