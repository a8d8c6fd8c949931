"""The knowledge gradient."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.sequential.acquisition import lowest_lines
from fastkrig.design.sequences import owen_sobol
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    in_logs,
    score_by_moments,
)
from fastkrig.sequential.criteria.improvement import Minimising, constant, near_best_runs
from fastkrig.sequential.modelling.prediction import ReferencePoints
from fastkrig.solvers.base import Projection

# The runs that may yet prove best, at most, and the draws of the pending runs' results.
MOST_RIVALS = 32
DRAWS = 16


class _PendingResults:
    """Draws of the pending runs' results, and how each would move the mean elsewhere."""

    def __init__(self, context: Context) -> None:
        from scipy.special import ndtri

        predictor = context.predictor
        count = context.n_pending
        pending = predictor.transformed(context.X[-count:])
        self.pending = ReferencePoints(predictor.observed, pending)
        covariance = self.pending.covariances(pending)[1]
        variances, axes = np.linalg.eigh(covariance)
        variances = np.maximum(variances, 0.0) + predictor.noise + 100 * predictor.floor
        normals = ndtri(owen_sobol(DRAWS // 2, count, context.rng))
        self.weights = (axes / np.sqrt(variances)) @ np.vstack([normals, -normals]).T

    def moves(self, Z: Array) -> tuple[Projection, Array]:
        """Return the queries' projection, and their moves with a row for each draw."""
        seen, covariances = self.pending.covariances(Z)
        return seen, (covariances @ self.weights).T

    def gradient(self, Z: Array, seen: Projection, by_moves: Array) -> Array:
        return self.pending.gradient(Z, seen, (self.weights @ by_moves).T, np.zeros(len(Z)))


@dataclass(frozen=True)
class KnowledgeGradient(Minimising):
    """For noise: the expected fall of the best mean at a run, once the new point is one too.

    In a batch, it is averaged over draws of the pending runs' results, so each point adds the most
    to the knowledge gradient of the whole batch.

    References
    ----------
    Frazier, Powell and Dayanik (2009); Wu and Frazier (2016).

    Examples
    --------
    >>> optimizer = fk.Optimizer([(0, 4)], fk.sequential.KnowledgeGradient(), nugget=0.01)
    >>> x = np.linspace(0, 4, 9)
    >>> optimizer.tell(x, (x - 1.25) ** 2).ask().round()
    array([[1.]])
    """

    _needs_moments_only = False

    def _acquisition(self, context: Context) -> Acquisition:
        predictor = context.predictor
        hints = near_best_runs(context)
        if not context.is_feasible.any():
            return Acquisition(score_by_moments(predictor, constant), hints)
        runs = np.unique(context.X[context.is_feasible], axis=0)
        means, stds = predictor.observed_moments(runs)
        points = predictor.transformed(runs[np.argsort(means - 3 * stds)[:MOST_RIVALS]])
        rivals = ReferencePoints(predictor.posterior, points)
        draws = _PendingResults(context) if context.n_pending else None
        # The rivals' means, with a row for each draw.
        known = rivals.seen.mean + (draws.moves(points)[1] if draws else np.zeros((1, 1)))
        best = known.min(axis=1, keepdims=True)

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = rivals.covariances(Z)
            before, moves = draws.moves(Z) if draws else (seen, np.zeros((1, 1)))
            means = seen.mean + moves
            total = np.sqrt(seen.variance + predictor.noise + predictor.floor)[:, None]
            slopes = np.column_stack([covariances, seen.variance]) / total
            heights = np.empty((len(known), *slopes.shape))
            heights[..., :-1] = known[:, None]
            heights[..., -1] = means
            gains = np.maximum(best - means, 0.0)
            by_mean = np.where(means < best, -1.0, 0.0)
            by_slope = np.zeros(slopes.shape)
            for draw, lines in enumerate(heights):
                falls = np.empty(len(Z))
                by_heights, by_slopes = np.zeros((2, *slopes.shape))
                lowest_lines(lines, slopes, falls, by_heights, by_slopes)
                gains[draw] += falls
                by_mean[draw] += by_heights[:, -1]
                by_slope += by_slopes / len(known)
            gradient = None
            if with_gradient:
                through_total = np.sum(by_slope * slopes, axis=1) / total[:, 0] / 2
                by_variance = (by_slope[:, -1] - through_total) / total[:, 0]
                gradient = rivals.gradient(Z, seen, by_slope[:, :-1] / total, by_variance)
                gradient += by_mean.mean(axis=0)[:, None] * predictor.posterior.mean_gradient(Z)
                if draws:
                    gradient += draws.gradient(Z, before, by_mean / len(known))
            return in_logs(gains.mean(axis=0), gradient, math.sqrt(predictor.floor))

        return Acquisition(predictor.through_transform(score), hints)
