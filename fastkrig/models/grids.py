"""What `Kriging` does differently on a grid, and on other runs that lie along lines."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.errors import warn
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.maximum_likelihood import estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.slices import CLEARLY_LESS, estimate_on_grid
from fastkrig.gp.families import Families
from fastkrig.gp.interpolation import interpolation_warnings
from fastkrig.gp.posterior import Posterior
from fastkrig.models.hooks import Estimated, Options
from fastkrig.models.vecchia.estimation import scattered_part, with_learned_transforms
from fastkrig.solvers.dense import DENSE, require_triangle
from fastkrig.solvers.grid import OFF_GRID, Grid, NodeTable
from fastkrig.solvers.grid_detection import find_grid
from fastkrig.solvers.kronecker import SMALL_GRID, KroneckerSolver, NoGrid
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.validation.cross_validation import FamilyCheck
from fastkrig.validation.scores import Validation
from fastkrig.validation.slices import leave_slices_out, over_linear

SITES_FOR_MISSES = 128
# The errors on left-out slices, over linear interpolation's, that bring a new search or a warning.
MISLED = 1.1
FAR_WORSE = 1.5
# With more rows a family than this, a scattered part of the runs gives a second opinion.
LONG_HISTORY = 25
# A dense factor of a grid may move the mean by so many of its errors.
MOVED = 2.0
# Beyond so many nodes, it takes long enough to warn beforehand.
SLOW_TO_FACTOR = 10_000


def for_its_solver(problem: Problem) -> Problem:
    """Leave the Kronecker solver if the noise varies, and give any other a table of the points."""
    if problem.runs.noise_shape and isinstance(problem.solver, KroneckerSolver):
        problem = replace(problem, solver=DENSE)
    if isinstance(problem.runs.rows.X, NodeTable) and not isinstance(
        problem.solver, KroneckerSolver
    ):
        problem.solver.require_room(len(problem.runs))
        return problem.with_rows(problem.runs.rows[:])
    return problem


def estimate(problem: Problem, options: Options) -> Estimated:
    """Estimate the parameters of a problem that has the Kronecker solver."""
    learned = with_learned_transforms(problem, options.input_transform)
    solver = learned.solver.with_sites(learned.runs.sites)
    assert isinstance(solver, KroneckerSolver)
    problem = replace(learned, solver=solver)
    prior = problem.log_prior(options.prior)
    found = estimate_on_grid(problem, solver.grid, options.is_restricted, options.n_starts, prior)
    return Estimated(problem, found)


def _grid_of(fit: Fit[Any], check: FamilyCheck | None) -> Grid | None:
    if isinstance(fit.posterior, KroneckerPosterior):
        return fit.posterior.grid
    is_plain = check and check.families.are_slices and not fit.rows.coding
    return find_grid(fit.runs.sites.X) if is_plain else None


def _second_opinion(fit: ExactFit, check: FamilyCheck, options: Options) -> ExactFit | None:
    """Return a fit that families cannot mislead, if there is reason to doubt the likelihood's."""
    problem = fit.problem
    restricted = options.is_restricted
    if (grid := _grid_of(fit, check)) and over_linear(fit, grid, check) > MISLED:
        with contextlib.suppress(NoGrid):
            solver = KroneckerSolver.for_kernel(problem.runs.sites, problem.space.correlation)
            problem = replace(problem, solver=solver)
            found = estimate_on_grid(problem, solver.grid, restricted, options.n_starts, None)
            return ExactFit.of(problem, fit.method, found)
    is_long = len(problem.runs.sites) > LONG_HISTORY * (check.families.labels.max() + 1)
    is_exact = not problem.space.allows_noise and fit.rows.n_outputs == 1
    if is_long and is_exact and not find_grid(problem.runs.sites.X):
        part = scattered_part(problem, [check.families])
        return ExactFit.of(problem, fit.method, estimate_exact(part, restricted, options.n_starts))
    return None


def unless_misled(
    fit: ExactFit, options: Options, judge: Callable[[ExactFit], FamilyCheck | None]
) -> ExactFit:
    """Return the dense solver's fit, or another that predicts left-out families clearly better."""
    rows = fit.rows
    is_plain = rows.gradients is None and not (rows.coding or fit.runs.noise_shape or options.prior)
    if fit.problem.solver is not DENSE or not is_plain or not (check := judge(fit)):
        return fit
    other = _second_opinion(fit, check, options)
    if other and (second := judge(other)) and second.unexplained < CLEARLY_LESS * check.unexplained:
        return other
    return fit


def linear_warnings(fit: Fit[Any], check: FamilyCheck) -> list[str]:
    """Tell if linear interpolation predicts the left-out slices far better."""
    grid = _grid_of(fit, check)
    if not grid or (ratio := over_linear(fit, grid, check)) < FAR_WORSE:
        return []
    return [
        f"On left-out slices of the grid, the errors are {ratio:.2g} times those of linear "
        "interpolation. Use fk.AutoKriging, which chooses a kernel and a warp for each axis. Or "
        'try a rougher kernel, or input_transform="log" for a logarithmic axis.'
    ]


def leave_out_in_closed_form(fit: Fit[Any], families: Families, rows: Indices) -> Validation | None:
    """Leave out a large grid's slices. Return None for other families, which need refits."""
    posterior: Any = fit.posterior
    grid = posterior.grid
    axes = [j for j, axis in enumerate(grid.axes) if axis.columns == families.columns]
    if not axes or grid.size <= SMALL_GRID:
        return None
    scores = leave_slices_out(fit, axes[0], rows)
    is_off = grid.nodes_of(fit.runs.site_of[rows]) == OFF_GRID
    if is_off.any():  # these runs are predicted by the grid alone
        nodes = fit.for_rows(np.flatnonzero(grid.nodes_of(fit.runs.site_of) != OFF_GRID))
        scores.mean[is_off], scores.std[is_off] = nodes.posterior.mean_and_std(
            fit.runs.transformed.X[rows[is_off]]
        )
    return scores._in_user_units(fit.runs.output, fit.rows.y[rows])


def miss_warnings(posterior: KroneckerPosterior) -> list[str]:
    """Tell if the jitter keeps the mean from passing through some of the exact values."""
    if not posterior.jitter:
        return []
    sites = posterior.sites[
        np.append(posterior.grid.sample(SITES_FOR_MISSES), posterior.factor.extras)
    ]
    misses = np.where(sites.noise == 0, np.abs(posterior.mean(sites.X) - sites.y).T, 0.0)
    return interpolation_warnings(sites, misses)


def with_triangle(fit: ExactFit, job: str) -> ExactFit:
    """Return a fit with a dense factor, for a job that needs one. On a grid it has fewer digits."""
    posterior = fit.posterior
    if not isinstance(posterior, KroneckerPosterior):
        return fit
    n = len(posterior.sites)
    require_triangle(n, job)
    if n > SLOW_TO_FACTOR:
        warn(
            f"{job} uses the whole matrix of the grid's {n:,} nodes, which takes at least "
            f"{8e-9 * n * n:.2g} GB and can take many minutes. Use tabulate for a solver, sample "
            "for draws, or sobol_indices."
        )
    problem = replace(fit.problem, solver=DENSE).with_rows(fit.rows[:])
    dense = Posterior.of(fit.prior._replace(solver=DENSE), problem.runs.sites)
    X = dense.sites.X[posterior.grid.sample(2 * SITES_FOR_MISSES)]
    probes = 0.382 * X + 0.618 * np.roll(X, 1, axis=0)
    mean, std = posterior.mean_and_std(probes)
    change = np.sqrt(np.mean((dense.mean(probes) - mean) ** 2))
    if change > max(MOVED * np.sqrt(np.mean(std**2)), 1e-6 * mean.std()):
        warn(
            f"{job} uses the whole matrix of the grid, whose rounding moves the mean by about "
            f"{change / mean.std():.1g} of its spread. For the model's full accuracy in a solver, "
            "use tabulate."
        )
    return replace(fit, problem=problem, posterior=dense)
