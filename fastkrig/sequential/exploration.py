"""The criteria for improving the model everywhere."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.gp.factor import Factor
from fastkrig.inputs.checks import Array
from fastkrig.runtime.memory import require_memory
from fastkrig.sequential.belief import Targets
from fastkrig.sequential.criterion import Aim, Criterion, Situation, in_logs, of_moments
from fastkrig.sequential.domain import Domain
from fastkrig.sequential.optimisation import sobol_grid

FEWEST_TARGETS, TARGETS_A_RUN = 512, 8
# The least noise, as a share of the variance, with which mutual information sees its grid.
GRID_NOISE = 1e-8


def _reference_points(domain: Domain, n: int, seed: int) -> Array:
    if domain.candidates is not None:
        return domain.candidates
    return sobol_grid(domain, max(FEWEST_TARGETS, 1 << (TARGETS_A_RUN * n).bit_length()), seed)


@dataclass(frozen=True)
class MaximumVariance(Criterion):
    """The largest predicted variance, which is the greedy way to the largest entropy."""

    _goal = "model"

    def _aim(self, situation: Situation) -> Aim:
        def formula(mean: Array, std: Array) -> Array:
            variance = std**2 + situation.belief.floor
            return np.array([np.log(variance), np.zeros(len(std)), 2 * std / variance])

        return Aim(of_moments(situation.belief, formula))


@dataclass(frozen=True)
class IntegratedVariance(Criterion):
    """IMSE: the largest fall of the mean variance, over the inputs' law or the candidates."""

    _goal = "model"

    def _aim(self, situation: Situation) -> Aim:
        belief = situation.belief
        targets = Targets(
            belief.posterior, _reference_points(situation.domain, len(situation.X), situation.seed)
        )

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = seen.variance + belief.noise + 100 * belief.floor
            gradient = None
            falls = np.mean(covariances**2, axis=1) / total
            if with_gradient:
                gradient = targets.gradient(
                    Z,
                    seen,
                    covariances * (2 / covariances.shape[1] / total)[:, None],
                    -falls / total,
                )
            return in_logs(falls, gradient, belief.floor)

        return Aim(score)


@dataclass(frozen=True)
class MutualInformation(Criterion):
    """The largest gain in mutual information between the runs and the rest of a grid.

    The grid is the study's candidates, or else a Sobol' set, and the proposals are points of it.
    """

    _goal = "model"

    def _grid(self, domain: Domain, n: int, seed: int) -> Array:
        return _reference_points(domain, n, seed)

    def _aim(self, situation: Situation) -> Aim:
        from scipy.spatial import KDTree

        belief, domain, prior = situation.belief, situation.domain, situation.belief.real.prior
        grid = self._grid(domain, len(situation.X), situation.seed)
        is_left = domain.gaps(grid, situation.X) > 0
        rest = grid[is_left]
        noise = belief.noise + GRID_NOISE * prior.variance
        require_memory(
            1.25 * len(rest) ** 2, "Mutual information on so many candidates", "Use fewer."
        )
        factor = Factor.of(
            prior.correlation,
            prior.correlation.points(rest),
            np.full(len(rest), noise / prior.variance),
        )
        precisions = factor.inverse_diagonal() / prior.variance
        tree = KDTree(domain.to_unit(rest))

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            # Off the grid, as in a plot, a point takes the precision of
            # its nearest neighbour on it.
            if with_gradient:
                moments, slopes = belief.moments_and_slopes(Z)
            else:
                moments, slopes = belief.moments(Z), None
            total = moments[1] ** 2 + noise
            gradient = None if slopes is None else slopes[1] * (2 * moments[1] / total)[:, None]
            return np.log(total * precisions[tree.query(domain.to_unit(Z))[1]]), gradient

        return Aim(score)
