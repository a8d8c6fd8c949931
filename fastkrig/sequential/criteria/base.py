"""What every criterion is: a small immutable object that scores points, given a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array
from fastkrig.sequential.domain import Domain
from fastkrig.sequential.prediction import Predictor

# Takes points and whether their gradients are wanted, and returns values and gradients or None.
Score = Callable[[Array, bool], tuple[Array, Any]]
# Takes means and deviations, and returns rows of values and their derivatives by the two.
Formula = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Context:
    """`X` has the points with a real or predicted result, and `y` those results."""

    predictor: Predictor
    domain: Domain
    X: Array
    y: Array
    is_feasible: Mask
    seed: int
    rng: np.random.Generator


class Acquisition(NamedTuple):
    """A score to maximise, on a logarithmic scale, and points that are worth a look."""

    score: Score
    hints: Array | None = None


class Criterion(ABC):
    """The base of all criteria. It is not meant to be subclassed by users."""

    # What a study with it returns: "minimum", "excursion" or "model".
    _goal: ClassVar[str]
    _needs_moments_only: ClassVar[bool] = False

    @abstractmethod
    def _acquisition(self, context: Context) -> Acquisition:
        """Return the score of the next run."""

    def _grid(self, domain: Domain, n: int, seed: int) -> Array | None:
        """Return the only points that may follow n runs, or None for the whole box."""
        return domain.candidates


def of_moments(predictor: Predictor, formula: Formula) -> Score:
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
