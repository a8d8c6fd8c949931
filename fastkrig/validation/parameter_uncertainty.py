"""How far the mean of exact kriging would move if its parameters were slightly different.

To first order, that adds gᵀI⁻¹g to the variance, with g the mean's derivative by theta and I the
information (Zimmerman and Cressie, 1992). Here theta takes a step of one standard error each way
along each principal axis of I, which stays finite where the likelihood is flat.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.gp.posterior import Posterior
from fastkrig.runtime import progress

# The precision of a weak prior on each entry of theta.
RIDGE = 0.25
# Theory gives the term a weight of two. A simulator is no Gaussian process, so the information
# overstates what the runs say, and the accuracy benchmark's tuning cases need this much.
WEIGHT = 4.0
# Beyond this much work, in units of one factorisation of 1,000 runs, a constant stands in.
LARGEST_WORK = 100.0
# Each step costs two means a query, so very many parameters share this many steps.
SHARED_STEPS = 24


class ParameterUncertainty(NamedTuple):
    """Posteriors at other plausible parameters, and how many parameters the runs determine."""

    posteriors: list[Posterior]
    n_effective: float

    def variance(self, U: Array, mean: Array) -> Array:
        """Return what the parameters add to the variance, given the mean at the estimates."""
        total = np.zeros(mean.shape)
        for posterior in self.posteriors:
            total += (posterior.mean(U) - mean) ** 2
        return WEIGHT / 2 * total


def parameter_uncertainty(fit: ExactFit) -> ParameterUncertainty | None:
    """Return the steps of theta, or None if it was not searched or the runs are too many."""
    problem = fit.problem
    sites = fit.posterior.sites
    p = len(fit.theta)
    if not p or 2 * p * (len(sites) / 1000) ** 3 > LARGEST_WORK or not fit.prior.solver.is_exact:
        return None
    if len(problem.sites) <= problem.basis.n_free or problem.is_trend_only:
        return None
    likelihood = problem.likelihood(True)
    at = likelihood(fit.theta)
    precisions, axes = np.linalg.eigh(likelihood.information(at))
    precisions = np.maximum(precisions, 0.0)
    steps = (axes / np.sqrt(precisions + RIDGE)).T
    if p > 2 * SHARED_STEPS:
        # The squared effects of independent steps add up on average, so several can share one.
        steps *= np.sign(steps[np.arange(p), np.abs(steps).argmax(axis=1)])[:, None]
        steps = np.array([steps[first::SHARED_STEPS].sum(axis=0) for first in range(SHARED_STEPS)])
    posteriors: list[Posterior] = []
    for step in np.vstack([steps, -steps]):
        # A power, for one, must keep to its bounds. A kernel of the user's may fail off its fit.
        with contextlib.suppress(InputError):
            prior = problem.prior_at(problem.space.clipped(fit.theta + step), at.variance)[1]
            posteriors.append(Posterior.of(prior, sites, fit.posterior.jitter).for_means())
        progress.advance()
    return ParameterUncertainty(posteriors, float(np.sum(precisions / (precisions + RIDGE))))
