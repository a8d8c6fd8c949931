"""What every criterion is: a small immutable object that scores points, given a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array
from fastkrig.sequential.loop.history import Outputs
from fastkrig.sequential.modelling.prediction import Believer, Score
from fastkrig.sequential.search.domain import Domain

# Takes means and deviations, and returns rows of values and their derivatives by the two.
Formula = Callable[[Array, Array], Array]
# Hints lie at distances between these shares of the ranges.
LOG_SCATTER = math.log(1e-4), math.log(0.5)


@dataclass(frozen=True)
class Context:
    """What a criterion knows when it scores the next run.

    `X` has the points with a real or a predicted result, the pending ones last. `values` has those
    results, with a column for each of `predictors` and on its scale: the objectives, and then the
    constraints. `n_runs` also counts the runs that failed.
    """

    predictors: tuple[Believer, ...]
    outputs: Outputs
    domain: Domain
    X: Array
    values: Array
    is_feasible: Mask
    n_pending: int
    n_runs: int
    seed: int
    rng: np.random.Generator

    @property
    def predictor(self) -> Believer:
        return self.predictors[0]

    @property
    def y(self) -> Array:
        return self.values[:, 0]


class Acquisition(NamedTuple):
    """A score to maximise, on a logarithmic scale.

    `hints` are points of the unit cube that are worth a look, and `n_candidates` replaces the usual
    number of random ones. `improvement` is a predictor and a value, if the score is just the
    expected improvement below that, whose local searches are compiled whole.
    """

    score: Score
    hints: Array | None = None
    n_candidates: int | None = None
    improvement: tuple[Believer, float] | None = None


class Criterion(ABC):
    """The base of all criteria. It is not meant to be subclassed by users.

    Examples
    --------
    >>> isinstance(fk.sequential.ExpectedImprovement(), fk.sequential.Criterion)
    True
    """

    # What a study with it returns: "minimum", "front", "excursion" or "model".
    _goal: ClassVar[str]
    _needs_moments_only: ClassVar[bool] = False

    @abstractmethod
    def _acquisition(self, context: Context) -> Acquisition:
        """Return the score of the next run."""

    def _grid(self, domain: Domain, n: int, seed: int) -> Array | None:
        """Return the only points that may follow n runs, or None for the whole box."""
        return domain.grid


def score_by_moments(predictor: Believer, formula: Formula) -> Score:
    def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
        if not with_gradient:
            return formula(*predictor.moments(Z))[0], None
        moments, slopes = predictor.moments_and_slopes(Z)
        value, by_mean, by_std = formula(*moments)
        return value, by_mean[:, None] * slopes[0] + by_std[:, None] * slopes[1]

    return score


def below(worker: Callable[[Array, Array, Array], None], level: float) -> Formula:
    """Return a core formula of the gap from the mean up to a level."""

    def formula(mean: Array, std: Array) -> Array:
        out = np.empty((3, len(mean)))
        worker(level - mean, std, out)
        out[1] *= -1
        return out

    return formula


def in_logs(values: Array, gradient: Array | None, unit: float) -> tuple[Array, Any]:
    """Return the logarithm of gains that may be zero, and its gradient."""
    values = values + 1e-100 * unit
    return np.log(values), None if gradient is None else gradient / values[:, None]


def weighted_sum(scores: list[Score], weights: Array) -> Score:
    def total(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
        values, gradients = zip(*(score(Z, with_gradient) for score in scores), strict=True)
        return weights @ values, np.tensordot(weights, gradients, 1) if with_gradient else None

    return total


def score_by_all_moments(
    predictors: tuple[Believer, ...], formula: Callable[[Array], tuple[Array, Array]]
) -> Score:
    """Return a score from a formula of several outputs' moments, of shape (outputs, 2, points).

    The formula returns the values, and their derivatives in the shape of its argument.
    """

    def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
        if not with_gradient:
            return formula(np.array([predictor.moments(Z) for predictor in predictors]))[0], None
        moments, slopes = zip(
            *(predictor.moments_and_slopes(Z) for predictor in predictors), strict=True
        )
        values, by_moments = formula(np.array(moments))
        return values, np.einsum("jki,jkid->id", by_moments, np.array(slopes))

    return score


def scattered(centres: Array, rng: np.random.Generator) -> Array:
    """Return a point of the unit cube near each centre, at a random scale.

    Where inputs are many, most move in only a few of them, as in Regis and Shoemaker (2013).
    """
    count, d = centres.shape
    steps = np.exp(rng.uniform(*LOG_SCATTER, (count, 1))) * rng.standard_normal((count, d))
    if d > 3:
        steps *= rng.random((count, d)) < rng.uniform(1 / d, 1, (count, 1))
    return (centres + steps).clip(0, 1)
