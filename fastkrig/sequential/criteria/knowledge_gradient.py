"""The knowledge gradient."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.sequential.acquisition import lowest_lines
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    in_logs,
    of_moments,
)
from fastkrig.sequential.criteria.improvement import Minimising, constant, near_best_runs
from fastkrig.sequential.prediction import ReferencePoints


@dataclass(frozen=True)
class KnowledgeGradient(Minimising):
    """For noise: the expected fall of the best mean over the runs and the new point."""

    _needs_moments_only = False

    def _acquisition(self, context: Context) -> Acquisition:
        predictor, hints = context.predictor, near_best_runs(context)
        if not context.is_feasible.any():
            return Acquisition(of_moments(predictor, constant), hints)
        targets = ReferencePoints(predictor.posterior, context.X[context.is_feasible])

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            seen, covariances = targets.covariances(Z)
            total = np.sqrt(seen.variance + predictor.noise + predictor.floor)[:, None]
            heights = np.column_stack([np.tile(targets.seen.mean, (len(Z), 1)), seen.mean])
            slopes = np.column_stack([covariances, seen.variance]) / total
            gains = np.empty(len(Z))
            by_height, by_slope = np.zeros((2, *slopes.shape))
            lowest_lines(heights, slopes, gains, by_height, by_slope)
            gradient = None
            if with_gradient:
                through_total = np.sum(by_slope * slopes, axis=1) / total[:, 0] / 2
                by_variance = (by_slope[:, -1] - through_total) / total[:, 0]
                gradient = targets.gradient(Z, seen, by_slope[:, :-1] / total, by_variance)
                gradient += by_height[:, -1:] * predictor.posterior.mean_gradient(Z)
            return in_logs(gains, gradient, math.sqrt(predictor.floor))

        return Acquisition(score, hints)
