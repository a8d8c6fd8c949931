"""Fitting a candidate at a fraction of the usual cost.

Its search starts from a similar model's result, and stops once the gains are of no statistical
weight. Its warnings wait until someone asks for them.
"""

from typing import Any

import numpy as np

from fastkrig.core.estimation.multistart import FORMER, FROM_SCRATCH, ISOTROPIC
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.maximum_likelihood import Estimates, without_search
from fastkrig.estimation.search import find_maximum
from fastkrig.estimation.transforms import learn_warps
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import kinds_of
from fastkrig.inputs.checks import Array, Names
from fastkrig.models.base import fit_quietly
from fastkrig.models.hooks import Estimated
from fastkrig.models.kriging import Kriging
from fastkrig.runtime.mpi import ALONE
from fastkrig.solvers.dense import DenseSolver

# A search stops when a step promises less log-likelihood than this for each parameter.
TOLERANCE = 0.01
# Another kernel starts with at least this log nugget, as the likelihood is flat below it. A
# Gaussian one starts with log length-scales that are so much shorter.
LEAST_NUGGET = -16.0
GAUSSIAN_SHORTENING = 0.7


def _start(space: Hyperparameters, kernel: Any, similar: Kriging) -> Array:
    """Return the similar model's theta where the names agree, and typical values elsewhere."""
    known = dict(zip(similar.theta_names_, similar.theta_, strict=True))
    typical = space.start(1.0, 1e-4)
    theta = np.array([known.get(free.name, t) for free, t in zip(space.free, typical, strict=True)])
    if similar.kernel != kernel:
        theta = np.where(space.roles == "nugget", np.maximum(theta, LEAST_NUGGET), theta)
        if "Gaussian" in kernel._title():
            theta[space.roles == "lengthscale"] -= GAUSSIAN_SHORTENING
    return space.off_plateaus(space.clipped(theta))


def fit_roughly(model: Any, rows: Sites, names: Names, similar: Any = None) -> Any:
    """Return the fitted model. `similar` is a fitted one with inputs of the same meaning."""
    if rows.coding or not isinstance(model, Kriging):
        return fit_quietly(model, **as_arguments(rows, names))
    options = model._checked_options(None)
    problem = model._pose(rows, names, options)
    space = problem.space
    if not isinstance(problem.solver, DenseSolver) or not space.free or without_search(problem):
        return fit_quietly(model, **as_arguments(rows, names))
    prior = problem.log_prior(options.prior)
    start = None if similar is None else _start(space, model.kernel, similar)
    strategies = FROM_SCRATCH if start is None else FORMER
    if start is not None and similar.output_transform != model.output_transform:
        strategies |= ISOTROPIC
    likelihood = problem.likelihood(True, prior, problem.search_order)
    optimum = find_maximum(likelihood, strategies, start, 0, TOLERANCE * len(space.free))
    found = Estimates(optimum.theta, optimum.variance, "converged")
    if isinstance(options.input_transform, str | list):
        is_learned = np.equal(kinds_of(options.input_transform, rows.X.shape[1]), "learned")
        is_learned &= problem.frame.ranges > 0
        if is_learned.any():
            problem, found = learn_warps(problem, found, is_learned, True, options.prior)
    return model._with_state(model._condition(Estimated(problem, found), options, ALONE))
