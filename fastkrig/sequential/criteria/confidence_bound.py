"""The lower confidence bound, GP-UCB."""

import math
from dataclasses import dataclass

import numpy as np

from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import (
    Context,
    Formula,
)
from fastkrig.sequential.criteria.improvement import Minimising
from fastkrig.sequential.search.domain import Domain, sobol_grid

SMALLEST_GRID = 256
LARGEST_GRID = 2**15


@dataclass(frozen=True)
class ConfidenceBound(Minimising):
    """GP-UCB, turned to minimise: the lowest mean - √βₜ·deviation, with βₜ = 2·log(|D|·t²·π²/6δ).

    D is the study's candidates. On a box it is a Sobol' set that grows as t^(d/2),
    up to 32,768 points.

    Parameters
    ----------
    delta : float
        δ, the chance that the bound ever fails.

    References
    ----------
    Srinivas, Krause, Kakade and Seeger (2010).

    Examples
    --------
    >>> optimizer = fk.Optimizer([(0, 4)], fk.sequential.ConfidenceBound(), nugget=0.01)
    >>> x = np.linspace(0, 4, 9)
    >>> optimizer.tell(x, (x - 1.25) ** 2).ask().round()
    array([[1.]])
    """

    delta: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", checks.check_share("delta", self.delta))

    def _grid(self, domain: Domain, n: int, seed: int) -> Array:
        if domain.grid is not None:
            return domain.grid
        doublings = min(math.ceil(domain.d / 2 * math.log2(n + 1)) + 4, 62)
        return sobol_grid(domain, int(np.clip(2**doublings, SMALLEST_GRID, LARGEST_GRID)), seed)

    def _formula(self, context: Context) -> Formula:
        t = len(context.X)
        y = context.y
        size = len(self._grid(context.domain, t, context.seed))
        reach = math.sqrt(2 * math.log(size * t**2 * math.pi**2 / (6 * self.delta)))
        # Dividing by the spread of y puts the bound on the scale of the log probabilities.
        spread = y.std() or math.sqrt(context.predictor.observed.prior.variance)
        slopes = np.array([[-1.0], [reach]]) / spread
        return lambda mean, std: np.vstack(
            [(mean - y.min()) * slopes[0] + std * slopes[1], np.tile(slopes, len(mean))]
        )
