"""A local search for the likelihood's maximum.

It is Newton's method in a trust region, with the average information for the Hessian and one secant
correction. That takes about a third of the evaluations of L-BFGS-B, and as its steps do not shrink
with the slope, it also crosses plateaus.
"""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.trust_region import best_step, correct_curvature
from fastkrig.estimation.likelihood import Evaluation, Likelihood

# How far one step may move an entry of theta.
FIRST_RADIUS, LARGEST_RADIUS = 1.5, 3.0
MOST_STEPS = 200
# A promised gain below this that fails twice is lost in the likelihood's rounding errors.
ROUNDING_GAIN = 0.02


class Optimum(NamedTuple):
    best: Evaluation
    converged: bool


def climb(likelihood: Likelihood, start: Array, tolerance: float) -> Optimum:
    """Climb until a step promises less than `tolerance` in log-likelihood."""
    size = len(start)
    limits = np.array([likelihood.space.lower, likelihood.space.upper])
    scratch = np.empty((size, size)), np.empty((3, size))
    here, radius, small_failures = likelihood(start), FIRST_RADIUS, 0
    step = slope = np.zeros(size)
    for _ in range(MOST_STEPS):
        former_slope, slope = slope, likelihood.gradient(here)
        curvature = likelihood.information(here)
        correct_curvature(curvature, step, former_slope - slope, np.empty(size))
        diagonal = curvature.diagonal() * (1 + 1e-10) + 1e-12
        while True:
            # Damping by the slope reins in the entries that the data say little about.
            curvature.flat[:: size + 1] = diagonal + np.abs(slope) * (0.5 / radius)
            box = (limits - here.theta).clip(-radius, radius)
            step = np.zeros(size)
            promise = best_step(curvature, slope, box, step, *scratch)
            if not promise > 0:
                return Optimum(here, promise == 0)
            there = likelihood((here.theta + step).clip(*limits))
            gain, length = there.value - here.value, float(np.abs(step).max())
            small_failures += not gain > 0 and promise < ROUNDING_GAIN
            if small_failures > 1 or (promise < tolerance and not gain > 4 * tolerance):
                return Optimum(there if gain > 0 else here, True)
            if gain > 0.6 * promise:
                radius = min(max(radius, 2 * length), LARGEST_RADIUS)
            elif not gain > 0.25 * promise:
                radius = length * (0.5 if gain > -promise else 0.25)
            if gain > 0:
                here = there
                break
    return Optimum(here, False)
