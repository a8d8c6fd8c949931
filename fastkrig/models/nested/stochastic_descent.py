"""Stochastic descent of the leave-one-out error (Bachoc et al., equations 12 and 13)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.loo import calibrated
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.runtime import progress
from fastkrig.validation.scores import Validation

STEPS = 100
RUNS_A_STEP = 100
RUNS_TO_COMPARE = 2000
# The first gain and probe, in theta. They decay with Spall's exponents.
GAIN = 1.0
PROBE = 0.2

# Leaves out each of some sites, given theta and the variance.
LeaveOut = Callable[[Array, float, Indices], Validation]


def descend(
    leave_out: LeaveOut, space: Hyperparameters, start: Estimates, n: int, rng: np.random.Generator
) -> Estimates:
    """Improve on the likelihood's estimates, which stay if the descent ends no better."""

    def loss(theta: Array, sites: Indices) -> float:
        errors = leave_out(theta, space.at(theta).variance or start.variance, sites).rmse
        return float(np.exp(np.mean(np.log(np.square(errors) + 1e-300))))

    theta = start.theta
    is_variance = space.roles == "variance"
    count = np.count_nonzero(~is_variance)
    for step in range(STEPS if count else 0):
        sites = rng.choice(n, min(n, RUNS_A_STEP), replace=False)
        direction = rng.choice([-1.0, 1.0], len(theta)) * ~is_variance
        probe = PROBE / (step + 1) ** 0.101
        above, below = (loss(space.clipped(theta + s * direction), sites) for s in (probe, -probe))
        # Dividing the gain by the present error frees it of y's units and bounds the step.
        gain = GAIN / math.sqrt(count) / (1 + step / 10) ** 0.602 / ((above + below) / 2 or 1.0)
        move = np.clip(gain * (above - below) / (2 * probe), -2 * PROBE, 2 * PROBE)
        theta = space.clipped(theta - move * direction)
        progress.advance()
    sites = rng.choice(n, min(n, RUNS_TO_COMPARE), replace=False)
    theta = min(start.theta, theta, key=lambda theta: loss(theta, sites))

    def suited(theta: Array, variance: Any) -> Any:
        squares = leave_out(theta, variance, sites).standardized_residuals ** 2
        return variance * (np.mean(squares, axis=0) + 1e-30)

    return calibrated(space, theta, start.variance, suited)
