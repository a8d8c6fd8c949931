"""Estimating a noise variance whose logarithm is a second Gaussian process.

The model is that of Goldberg, Williams and Bishop (1998). Its mode is found by Fisher scoring: each
step gives every distinct point a working value of its log noise with a known variance, and kriges
those. Replicates enter by their scatter alone, so the cost follows the distinct points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import Estimates, estimate_again
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import find_maximum
from fastkrig.gp.leave_out import UnidentifiableTrend, leave_one_out
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.sites import Sites
from fastkrig.kernels.families import Matern52
from fastkrig.kernels.geography import angle_columns, in_space

MOST_STEPS = 12
SETTLED = 0.1
TOLERANCE = 0.1
# Scoring overshoots where the noise is far above its present estimate, so a step is at most this.
LONGEST_STEP = 8.0
# With less information than about this many squared errors give, the noise stays constant.
FEWEST_ERRORS = 10
# Varying noise must raise the log evidence by this, and by half a unit for each of its parameters.
MARGIN = 1.5


class Step(NamedTuple):
    """A fit under one shape of the noise. `evidence` has that shape's prior integrated out."""

    problem: Problem
    found: Estimates
    evidence: float


def require_plain(problem: Problem, method: str) -> None:
    rows = problem.runs.rows
    obstacles = {
        "several outputs": rows.n_outputs > 1,
        "gradients": rows.gradients is not None,
        "correlated noise": rows.noise_correlations is not None,
        'regularization="pinv"': not problem.solver.is_exact,
        f'method="{method}"': method not in ("reml", "ml"),
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(
            f'nugget="varying" does not go with {found[0]}. Use nugget="estimate", or for several '
            "outputs fk.MultiOutputKriging."
        )


def working_values(fit: ExactFit) -> Sites:
    """Return each site's log factor after one scoring step, with its variance as the noise."""
    runs = fit.runs
    sites = fit.posterior.sites
    nugget = fit.prior.nugget
    rows = runs.transformed
    counts = np.bincount(runs.site_of)
    shares = rows.share[runs.leaders]
    scatter = np.bincount(runs.site_of, (rows.y - sites.y[runs.site_of]) ** 2) / (nugget * shares)
    freedom = np.rint(shares / sites.share) - 1
    mean, variance = leave_one_out(fit.posterior)
    total = (
        variance + sites.noise + nugget * sites.share + fit.posterior.jitter * fit.prior.variance
    )
    # The share of a left-out site's variance that is due to its own noise.
    noise_share = nugget * sites.share / total
    score = (
        scatter * (freedom + 1) / counts
        - freedom
        + noise_share * ((sites.y - mean) ** 2 / total - 1)
    )
    information = np.maximum(freedom + noise_share**2, 1e-6)
    # Counts that tie show only that the noise is below their step. Without the variance of that
    # rounding, the noise would vanish wherever the runs happen to agree.
    values = np.unique(rows.y)
    if 1 < len(values) <= len(rows) / 2:
        score += information * np.diff(values).min() ** 2 / 12 / (nugget * shares)
    step = (score / information).clip(-LONGEST_STEP, LONGEST_STEP)
    return Sites.of(sites.X, np.log(shares) + step, 2 / information)


def _smoothed(working: Sites, former: Array | None) -> tuple[NoiseShape, Array, float]:
    """Krige the working values. Also return theta, and Laplace's log of the Occam factor."""
    problem = Problem.of(working, None, Matern52(), "constant", 0.0)
    # Theta holds the variance in units of the values' own, which change from step to step.
    units = np.where(problem.space.roles == "variance", np.log(problem.space.unit), 0.0)
    found = estimate_again(problem, None if former is None else former - units, False)[0]
    fit = ExactFit.of(problem, "ml", found)
    weights = fit.posterior.weights
    kernel = fit.kernel
    residuals = weights * working.noise / fit.prior.variance
    at_mode = -np.sum(residuals**2 / working.noise + np.log(2 * np.pi * working.noise)) / 2
    occam = fit.log_likelihood(problem.likelihood(False)) - at_mode
    theta = found.theta + units
    lengthscales = np.broadcast_to(kernel.lengthscale, working.X.shape[1]).astype(float)  # type: ignore[attr-defined]
    return NoiseShape(lengthscales, working.X, weights.copy()), theta, occam - len(theta) / 2


def estimate_varying_noise(problem: Problem, found: Estimates, restricted: bool) -> Step:
    """Go on from the estimates for constant noise, and return to them unless the data say more."""
    if not found.is_searched:
        return Step(problem, found, 0.0)
    constant = step = Step(
        problem, found, problem.likelihood(restricted)(found.theta).value + MARGIN
    )
    theta = None
    d = problem.runs.sites.X.shape[1]
    angles = tuple(angle_columns(problem.space.correlation.program, d))
    for _ in range(MOST_STEPS):
        try:
            working = working_values(ExactFit.of(step.problem, "reml", step.found))
        except UnidentifiableTrend:
            return constant
        if np.sum(2 / working.noise) < FEWEST_ERRORS or len(working) < 2:
            return constant
        shape, theta, occam = _smoothed(replace(working, X=in_space(working.X, angles)), theta)
        shape = replace(shape, angles=angles)
        shaped = replace(problem, runs=problem.runs.with_noise_shape(shape))
        start = shaped.space.off_plateaus(step.found.theta)
        optimum = find_maximum(shaped.likelihood(restricted), former=start, tolerance=TOLERANCE)
        change = np.log(shaped.runs.transformed.share / step.problem.runs.transformed.share)
        step = Step(
            shaped, Estimates(optimum.theta, optimum.variance, found.status), optimum.value + occam
        )
        if change.std() < SETTLED:
            break
    return step if step.evidence > constant.evidence else constant
