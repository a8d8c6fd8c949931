"""The criteria for improving the model everywhere."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.runtime.memory import require_memory
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    Criterion,
    in_logs,
    score_by_moments,
)
from fastkrig.sequential.modelling.prediction import ReferencePoints
from fastkrig.sequential.search.domain import Domain, sobol_grid
from fastkrig.solvers.dense import DENSE

FEWEST_TARGETS = 512
TARGETS_A_RUN = 8
# The least noise, as a share of the variance, with which mutual information sees its grid.
GRID_NOISE = 1e-8


def _reference_points(domain: Domain, n: int, seed: int) -> Array:
    if domain.grid is not None:
        return domain.grid
    return sobol_grid(domain, max(FEWEST_TARGETS, 1 << (TARGETS_A_RUN * n).bit_length()), seed)


@dataclass(frozen=True)
class MaximumVariance(Criterion):
    """The largest predicted variance, which is the greedy way to the largest entropy.

    References
    ----------
    Shewry and Wynn (1987).

    Examples
    --------
    >>> criterion = fk.sequential.MaximumVariance()
    >>> study = fk.sequential.Study([(0, 1)], criterion, n_initial=6, rng=0)
    >>> x = np.array([0.0, 0.05, 0.1, 0.9, 0.95, 1.0])
    >>> bool(0.2 < study.tell(x, np.sin(6 * x)).ask()[0, 0] < 0.8)
    True
    """

    _goal = "model"

    def _acquisition(self, context: Context) -> Acquisition:
        def formula(mean: Array, std: Array) -> Array:
            variance = std**2 + context.predictor.floor
            return np.array([np.log(variance), np.zeros(len(std)), 2 * std / variance])

        return Acquisition(score_by_moments(context.predictor, formula))


@dataclass(frozen=True)
class IntegratedVariance(Criterion):
    """IMSE: the largest fall of the mean variance, over the inputs' law or the candidates.

    References
    ----------
    Sacks, Welch, Mitchell and Wynn (1989).

    Examples
    --------
    >>> criterion = fk.sequential.IntegratedVariance()
    >>> study = fk.sequential.Study([(0, 1)], criterion, n_initial=6, rng=0)
    >>> x = np.array([0.0, 0.05, 0.1, 0.9, 0.95, 1.0])
    >>> bool(0.2 < study.tell(x, np.sin(6 * x)).ask()[0, 0] < 0.8)
    True
    """

    _goal = "model"

    def _acquisition(self, context: Context) -> Acquisition:
        predictor = context.predictor
        points = _reference_points(context.domain, len(context.X), context.seed)
        targets = ReferencePoints(predictor.posterior, predictor.transformed(points))

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = seen.variance + predictor.noise + 100 * predictor.floor
            gradient = None
            falls = np.mean(covariances**2, axis=1) / total
            if with_gradient:
                gradient = targets.gradient(
                    Z,
                    seen,
                    covariances * (2 / covariances.shape[1] / total)[:, None],
                    -falls / total,
                )
            return in_logs(falls, gradient, predictor.floor)

        return Acquisition(predictor.through_transform(score))


@dataclass(frozen=True)
class MutualInformation(Criterion):
    """The largest gain in mutual information between the runs and the rest of a grid.

    The grid is the study's candidates, or else a Sobol' set, and the proposals are points of it.

    References
    ----------
    Krause, Singh and Guestrin (2008).

    Examples
    --------
    >>> criterion = fk.sequential.MutualInformation()
    >>> study = fk.sequential.Study([(0, 1)], criterion, n_initial=6, rng=0)
    >>> x = np.array([0.0, 0.05, 0.1, 0.9, 0.95, 1.0])
    >>> bool(0.2 < study.tell(x, np.sin(6 * x)).ask()[0, 0] < 0.8)
    True
    """

    _goal = "model"

    def _grid(self, domain: Domain, n: int, seed: int) -> Array:
        return _reference_points(domain, n, seed)

    def _acquisition(self, context: Context) -> Acquisition:
        from scipy.spatial import KDTree

        predictor = context.predictor
        domain = context.domain
        prior = context.predictor.observed.prior
        grid = self._grid(domain, len(context.X), context.seed)
        is_left = domain.distances(grid, context.X) > 0
        rest = grid[is_left]
        noise = predictor.noise + GRID_NOISE * prior.variance
        require_memory(
            1.25 * len(rest) ** 2, "Mutual information on so many candidates", "Use fewer."
        )
        factor = DENSE.factor(
            prior.correlation,
            prior.correlation.points(predictor.transformed(rest)),
            np.full(len(rest), noise / prior.variance),
        )
        precisions = factor.inverse_diagonal() / prior.variance
        tree = KDTree(domain.to_unit(rest))

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            # Off the grid, as in a plot, a point takes the precision of the nearest grid point.
            if with_gradient:
                moments, slopes = predictor.moments_and_slopes(Z)
            else:
                moments = predictor.moments(Z)
                slopes = None
            total = moments[1] ** 2 + noise
            gradient = None if slopes is None else slopes[1] * (2 * moments[1] / total)[:, None]
            return np.log(total * precisions[tree.query(domain.to_unit(Z))[1]]), gradient

        return Acquisition(score)
