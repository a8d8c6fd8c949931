"""Validation on a grid: slices left out in closed form, and linear interpolation as a yardstick."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.estimation.fit import Fit
from fastkrig.estimation.slices import line_nodes
from fastkrig.gp.families import Families
from fastkrig.solvers.grid import Grid
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.validation.cross_validation import FamilyCheck
from fastkrig.validation.scores import Validation

SITES_TO_JUDGE = 2000
# Errors below this share of the standard deviation of y are no cause for concern.
NEGLIGIBLE = 1e-3


def leave_slices_out(fit: Fit[KroneckerPosterior], j: int, rows: Indices) -> Validation:
    """Predict some runs on nodes, each without its slice of axis j, on the process's scale."""
    prior = fit.prior
    runs = fit.runs.transformed
    mean, variance = fit.posterior.leave_slices_out(j, fit.runs.site_of[rows])
    return Validation(
        runs.y[rows],
        mean,
        np.sqrt(prior.by_output(variance)),
        prior.by_output(runs.noise[rows] + prior.nugget * runs.share[rows]),
        _jitter=prior.by_output(fit.posterior.jitter * prior.variance),
    )


def check_slices(fit: Fit[KroneckerPosterior]) -> FamilyCheck:
    """Return the errors along the axis that limits the accuracy."""
    grid = fit.posterior.grid
    sample = grid.sample(SITES_TO_JUDGE)
    scores = {}
    for j, size in enumerate(grid.shape):
        # Without one of two slices, a model can only extrapolate.
        if size >= min(max(grid.shape), 3):
            rows = fit.runs.leaders[grid.inner(j, sample)]
            scores[j] = leave_slices_out(fit, j, rows)._in_user_units(
                fit.runs.output, fit.rows.y[rows]
            )
    # The intervals are made on the process's scale, so that decides.
    j = min(scores, key=lambda j: np.mean((scores[j]._transformed or scores[j]).q2))
    labels = grid.levels(j, np.arange(len(fit.posterior.sites)))
    labels[grid.extras] = grid.shape[j]
    return FamilyCheck(Families(labels, grid.axes[j].columns), scores[j])


def over_linear(fit: Fit[Any], grid: Grid, check: FamilyCheck) -> float:
    """Return the errors on left-out slices over those of linear interpolation, where they count."""
    if not all(axis.is_ordered for axis in grid.axes) or not check.families.are_slices:
        return 0.0
    y = fit.rows.y[fit.runs.leaders] if len(fit.runs.leaders) < len(fit.rows) else fit.rows.y
    tensors = grid.spread(y.reshape(len(y), -1).T)
    worst = np.zeros(len(tensors))
    for j, axis in enumerate(grid.axes):
        if len(axis.points) > 2:
            lines = tensors[:, line_nodes(grid, j)]
            x = axis.points
            shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
            errors = lines[:, 1:-1] - (1 - shares) * lines[:, :-2] - shares * lines[:, 2:]
            worst = np.maximum(worst, np.sqrt(np.mean(errors**2, axis=(1, 2))))
    scores = check.validation
    return float(
        np.max(scores.rmse / (np.maximum(worst, NEGLIGIBLE * scores.y.std(axis=0)) + 1e-300))
    )
