"""Estimating a kernel on a grid, by how well each axis predicts its slices when they are left out.

The likelihood misleads on exact values. Most of its terms are mixed differences of a high order,
which say nothing about the errors between the nodes.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.estimation.blocks import Block
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, Likelihood
from fastkrig.estimation.maximum_likelihood import (
    Estimates,
    estimate,
    without_search,
)
from fastkrig.estimation.priors import LogPrior
from fastkrig.estimation.problem import Problem
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation
from fastkrig.runtime import progress
from fastkrig.solvers.grid import Grid
from fastkrig.solvers.kronecker_posterior import less_trend, plain_trend

# An axis is judged on so many of its lines. A long one is judged in a few windows, whose outer
# levels do not count.
MOST_LINES = 192
FEWEST_WHOLE_LINES = 4
MOST_LEVELS = 100
WINDOW = 48
MARGIN = 4
# An end slice is extrapolated, which no query inside the grid is.
END_WEIGHT = 0.1
# Length-scales are tried from one step to so many ranges of a window, in so many steps.
LONGEST = 30.0
TRIALS = 20
SWEEPS = 3
# Beside the total error, these weigh each axis's own error, and the mismatch between the axes'
# shares of the error and of the predicted variance.
EACH_AXIS = 0.1
MISMATCH = 0.5
CONDITIONING = 0.01
# The likelihood of a scattered axis takes so many lines and points, that of a noisy grid so many
# levels and nodes. It stands unless the slices' estimates leave this share of its squared errors.
LINES_FOR_LIKELIHOOD = 48
POINTS_FOR_LIKELIHOOD = 1000
NOISY_LEVELS = 128
NOISY_NODES = 20_000
CLEARLY_LESS = 0.8
SITES_TO_COMPARE = 4000


class Window(NamedTuple):
    """Some levels of an axis, the values there with a column a line, and each value's weight."""

    points: Array
    values: Array
    weights: Array


class Score(NamedTuple):
    """The mean squared error on an axis's left-out slices, and its mean predicted variance."""

    error: float
    variance: float

    @property
    def loss(self) -> float:
        """The error's logarithm. Of two that are as good, the better conditioned is preferred."""
        return math.log(self.error) - CONDITIONING * math.log(self.variance)


def score(windows: list[Window], correlation: Correlation) -> Score:
    """Leave out each level of each window. A matrix that cannot be factored scores infinity."""
    error = variance = 0.0
    for points, values, weights in windows:
        matrix = correlation.matrix(points, points)
        matrix.flat[:: len(points) + 1] += least_jitter(len(points))
        upper, failed = dpotrf(matrix.T, overwrite_a=True)
        if failed:
            return Score(math.inf, 1.0)
        root = dtrtri(upper, overwrite_c=True)[0]
        variances = 1 / np.einsum("ij,ij->i", root, root)
        duals = root @ (root.T @ values)
        error += np.einsum("ij,ij,ij->i", duals, duals, weights) @ variances**2
        variance += weights.sum(axis=1) @ variances
    return Score(error + 1e-300, variance)


def line_nodes(grid: Grid, j: int) -> Indices:
    """Return the nodes of some lines along an axis, as columns, if possible without holes."""
    size = grid.shape[j]
    stride = grid.stride(j)
    count = grid.size // size
    chosen = np.arange(count)
    broken = grid.holes // (stride * size) * stride + grid.holes % stride
    if len(whole := np.delete(chosen, broken)) >= FEWEST_WHOLE_LINES:
        chosen = whole
    if len(chosen) > MOST_LINES:
        chosen = np.random.default_rng(0).choice(chosen, MOST_LINES, replace=False)
    return chosen // stride * stride * size + chosen % stride + stride * np.arange(size)[:, None]


def windows_of(
    points: Array, values: Array, is_ordered: bool, gains: Array | None = None
) -> list[Window]:
    """Return the parts of an axis by which it is judged. `gains` multiply the squared errors."""
    size = len(values)
    weights = (np.ones(values.shape) if gains is None else gains) / values.size
    if not is_ordered:
        some = np.random.default_rng(0).permutation(size)[:POINTS_FOR_LIKELIHOOD]
        return [Window(points[some], values[some], weights[some] * size / len(some))]
    if size <= MOST_LEVELS:
        weights[[0, -1]] *= END_WEIGHT
        return [Window(points, values, weights)]
    # The roughest windows hold most of the error, so the others stand for ever more of their like.
    starts = np.linspace(0, size - WINDOW, size // (WINDOW - 2 * MARGIN) + 1).round().astype(int)
    roughness = np.sum(np.diff(values, MARGIN, axis=0) ** 2 * weights[MARGIN:], axis=1)
    tops = sorted(starts, key=lambda top: -roughness[top : top + WINDOW - MARGIN].sum())
    inner = np.pad(np.ones((WINDOW - 2 * MARGIN, 1)), ((MARGIN, MARGIN), (0, 0)))
    windows = []
    for start, stop in itertools.pairwise(np.unique([0, 1, 2, len(tops) // 4, len(tops)])):
        rows = tops[(start + stop) // 2] + np.arange(WINDOW)
        windows.append(Window(points[rows], values[rows], weights[rows] * inner * (stop - start)))
    return windows


def log_lengthscales(windows: list[Window], column: int, count: int) -> Array:
    """Return the logarithms of the length-scales to try along an ordered axis."""
    extents = [np.ptp(window.points[:, column]) for window in windows]
    shortest = min(np.median(np.diff(window.points[:, column])) for window in windows)
    return np.linspace(math.log(shortest), math.log(LONGEST * max(extents)), count)


def by_likelihood(space: Hyperparameters, window: Window) -> Array:
    """Return theta for a scattered axis, whose lines are the outputs of an ordinary fit."""
    points, values, _ = window
    spreads = values.std(axis=0)
    lines = values.T[spreads > 1e-8 * spreads.max()]
    lines = lines[:: len(lines) // LINES_FOR_LIKELIHOOD + 1]
    if not len(lines):
        return space.with_given_starts(space.start(1.0, 1e-8))
    lines = (lines - lines.mean(axis=1, keepdims=True)) / lines.std(axis=1, keepdims=True)
    sites = Sites.of(points, lines[0], np.zeros(len(points)))
    block = Block(sites, np.vstack([np.ones(len(points)), math.sqrt(space.unit) * lines]))
    return estimate(space, [lambda _: Likelihood(space, [block], True, len(lines))], 1).theta


def _loss(scores: list[Score]) -> float:
    errors, variances = np.transpose(scores)
    if np.isinf(errors).any():
        return math.inf
    shares = errors / errors.sum()
    mismatch = shares @ (np.log(shares + 1e-300) - np.log(variances / variances.sum()))
    return math.log(errors.sum()) + MISMATCH * mismatch + EACH_AXIS * np.log(errors).sum()


def _search(space: Hyperparameters, grid: Grid, axes: dict[int, list[Window]]) -> Array:
    """Try values for one entry of theta at a time. Each moves one axis, or else a few."""
    theta = space.with_given_starts(space.start(1.0, 1e-8))
    moves = {j: space.entries_of(grid.axes[j].columns) for j in axes}
    is_left = np.any([*moves.values()], axis=0)
    for j, windows in axes.items():
        if not grid.axes[j].is_ordered and moves[j].any():
            theta[moves[j]] = by_likelihood(space, windows[0])[moves[j]]
            is_left &= ~moves[j]
    known: dict[tuple[float, ...], Score] = {}

    def loss(trial: Array) -> float:
        keys = {j: (j, *trial[moves[j]]) for j in axes}
        for j, key in keys.items():
            if key not in known:
                known[key] = score(axes[j], space.at(trial).correlation)
                progress.advance()
        return _loss([known[key] for key in keys.values()])

    for entry in np.tile(np.flatnonzero(is_left), SWEEPS):
        trials = np.tile(theta, (TRIALS, 1))
        trials[:, entry] = np.linspace(space.lower[entry], space.upper[entry], TRIALS)
        if space.roles[entry] == "lengthscale":
            j = next(j for j in axes if moves[j][entry])
            (column,) = grid.axes[j].columns
            unit = math.log(space.frame.ranges[column])
            trials[:, entry] = log_lengthscales(axes[j], column, TRIALS) - unit
        theta = min(space.clipped(trials), key=loss)
    return theta


def _by_slices(problem: Problem, grid: Grid) -> Estimates:
    """Return the estimates for exact values. An estimated nugget is left at its lower limit."""
    space = problem.space
    sites = problem.runs.sites
    m = sites.n_outputs
    coefficients = plain_trend(problem.basis, sites, grid).coefficients
    tensors = grid.spread(less_trend(problem.basis, sites, coefficients))
    spreads = np.sqrt(np.einsum("ij,ij->i", tensors, tensors) / grid.size)
    if np.all(spreads <= 1e-12 * np.abs(problem.frame.level)) and (
        found := without_search(problem)
    ):
        return found
    units = np.where(spreads > 0, spreads, 1.0)
    lines = {
        j: tensors[:, line_nodes(grid, j)] / units[:, None, None]
        for j, size in enumerate(grid.shape)
        if size > 1
    }

    def windows(j: int, outputs: Array) -> list[Window]:
        values = np.hstack([*outputs])[:, :: len(outputs)]
        return windows_of(grid.line(j), values, grid.axes[j].is_ordered)

    theta = _search(space, grid, {j: windows(j, outputs) for j, outputs in lines.items()})
    correlation = space.at(theta).correlation
    variances = np.empty(m)
    for output in range(m):
        scores = [score(windows(j, lines[j][[output]]), correlation) for j in lines]
        error, variance = np.sum(scores, axis=0)
        variances[output] = max(units[output] ** 2 * error / variance, LEAST_VARIANCE * space.unit)
    if m > 1:
        variances = (variances * problem.gains**2)[problem.gains > 0]
    theta[space.roles == "variance"] = math.log(variances.mean() / space.unit)
    theta[space.roles == "nugget"] = -math.inf
    theta = space.clipped(theta)
    variance = space.at(theta).variance or (variances if m > 1 else float(variances[0]))
    return Estimates(theta, variance, "converged")


def _part_for_likelihood(problem: Problem, grid: Grid) -> Problem:
    """Return the problem on a full grid of a moderate size."""
    shape = np.minimum(
        grid.shape, [NOISY_LEVELS if a.is_ordered else MOST_LINES for a in grid.axes]
    )
    while shape.prod() > NOISY_NODES:
        shape[shape.argmax()] -= 1
    if shape.prod() == grid.size == len(problem.runs.sites) and not grid.holes.size:
        return problem
    levels = [
        np.linspace(0, n - 1, k).round().astype(int) for n, k in zip(grid.shape, shape, strict=True)
    ]
    nodes = np.ravel_multi_index(np.ix_(*levels), grid.shape).ravel()
    sites = problem.runs.sites
    y = grid.spread(sites.y.reshape(len(sites), -1).T)[:, nodes].T
    like = sites[np.full(len(nodes), grid.sample(1)[0])]
    rows = Sites(grid.points_at(nodes), y.reshape(like.y.shape).copy(), like.noise, like.share)
    return replace(problem, runs=Runs(rows, problem.runs.nugget))


def slice_error(fit: Fit[Any]) -> float:
    """Return the squared errors on left-out slices, over y's variance and summed over the axes."""
    posterior = fit.posterior
    grid = posterior.grid
    total = 0.0
    for j in np.flatnonzero(np.greater(grid.shape, 2)):
        sites = grid.inner(j, grid.sample(SITES_TO_COMPARE))
        (mean,) = fit.in_user_units(posterior.leave_slices_out(j, sites)[0])
        y = fit.rows.y[fit.runs.leaders[sites]]
        total += np.mean((mean - y) ** 2 / (y.var(axis=0) + 1e-300))
    return float(total)


def estimate_on_grid(
    problem: Problem, grid: Grid, restricted: bool, n_starts: int, prior: LogPrior | None
) -> Estimates:
    """Estimate by left-out slices. Where noise is allowed, the likelihood may do better."""
    space = problem.space
    if not space.is_estimated:
        return Estimates(np.empty(0), space.at(np.empty(0)).variance or 1.0, "fixed")
    exact = _by_slices(problem, grid)
    if not (space.allows_noise and exact.is_searched):
        return exact
    part = _part_for_likelihood(problem, grid)
    noisy = without_search(part) or estimate(
        space, [lambda _: part.likelihood(restricted, prior)], n_starts
    )
    noisy = noisy._replace(variance=problem.variance_from(part, noisy.variance))
    errors = [slice_error(ExactFit.of(problem, "reml", found)) for found in (exact, noisy)]
    return exact if errors[0] < CLEARLY_LESS * errors[1] else noisy
