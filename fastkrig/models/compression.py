"""Replacing any model by exact kriging on a few inducing points.

The points are chosen greedily, each where the interpolant of those before it errs most. Their
values are then fitted to the model's mean at many more points, and their noise and the kernel's
variance to the model's variance plus the squared change in the mean.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import EPSILON
from fastkrig.errors import InputError, UnsupportedError
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.maximum_likelihood import estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.vecchia import shuffled
from fastkrig.gp.neighbours import near_runs
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.runtime import progress
from fastkrig.runtime.memory import require_memory
from fastkrig.validation.assessment import name_outputs

# The mean is fitted at so many points for each inducing one, within limits, and checked at others.
POINTS_A_CENTRE = 8
FEWEST_POINTS = 3000
MOST_POINTS = 16_000
CHECKED_POINTS = 1500
# A search for the size goes up from the first to a limit, and then halves its last step thrice.
FIRST_SIZE = 16
DEFAULT_LIMIT = 1024
LIMIT = 4096
HALVINGS = 3
# A tolerance is met with this margin, as the change is measured on a sample.
MARGIN = 0.85
# Without a tolerance, a change of more than so many of the model's own deviations warns.
DEFAULT_SLACK = 2.0
# The inducing values leave the model's own only to gain at least this share of their squared shift.
RIDGE = 1e-4
RUNS_FOR_A_KERNEL = 500
# So many points lie beyond the runs in one input, by these shares of its range. There the median
# deviation must be this share of the model's own.
OUTSIDE_POINTS = 256
OUTSIDE = 0.05, 0.4
LEAST_SHARE_OUTSIDE = 0.9


class Compressed(NamedTuple):
    """A small fit, and the root mean square of the change in each output's mean."""

    fit: ExactFit
    change: Array


def _beyond_runs(X: Array, points: Array, rng: np.random.Generator) -> Array:
    """Return the points, each moved out of the box of the runs in one input."""
    columns = rng.integers(X.shape[1], size=len(points))
    steps = rng.uniform(*OUTSIDE, len(points)) * np.ptp(X, axis=0)[columns]
    above = X.max(axis=0)[columns] + steps
    low = X.min(axis=0)[columns]
    below = low - steps
    # An input that has always been positive stays so, as a logarithm may be taken of it.
    is_below = (rng.random(len(points)) < 0.5) & ((below > 0) | (low <= 0))
    moved = points.copy()
    moved[np.arange(len(points)), columns] = np.where(is_below, below, above)
    return moved


class _Source:
    """The model to compress, with the process that is to stand for it and its known means."""

    def __init__(self, model: Any, state: Any) -> None:
        self.model = model
        self.output_names = state.rows.output_names
        rng = np.random.default_rng(0)
        y = np.nan_to_num(state.rows.y)
        X = state.rows.X[shuffled(y.reshape(len(y), -1)[:, 0])[: 4 * MOST_POINTS]]
        new = near_runs(X, MOST_POINTS + CHECKED_POINTS, rng)
        self.checked = new[:CHECKED_POINTS]
        self.X = np.vstack([X, new[CHECKED_POINTS:]])
        self.mean, self.std = model.predict(self.checked, return_std=True)
        self.y = self.mean[:0]
        self.outside = _beyond_runs(X, self.checked[:OUTSIDE_POINTS], rng)
        try:
            self.std_outside = model.predict(self.outside, return_std=True)[1]
        except InputError:  # beyond a domain or a pole
            self.std_outside = None
        like = state if isinstance(state, Fit) else self._member_fit(state)
        self.fit = like or self._fit_to_means(state)
        self.output = self.fit.runs.output
        self.noise = like.new_noise() if like else self._noise_of_runs()
        # A mixture's mean can leave the domain of its member's transform.
        self.floor = self.mean.min() / 2 if self.output and like is not state else -np.inf

    def means(self, count: int) -> Array:
        """Return the model's means at the first reference points."""
        if count > len(self.y):
            self.y = np.concatenate([self.y, self.model.predict(self.X[len(self.y) : count])])
        return self.y[:count]

    def _member_fit(self, state: Any) -> Fit[Any] | None:
        """Return the fit of a mixture's heaviest member whose scale can hold the mean."""
        members = getattr(state, "members", ())
        # A member with learned features has no single process.
        fits = (member._fitted for member in members if isinstance(member._fitted, Fit))
        return next((fit for fit in fits if not fit.runs.output or self.mean.min() > 0), None)

    def _fit_to_means(self, state: Any) -> ExactFit:
        """Estimate a kernel for a model that has no single one."""
        X = self.X[:RUNS_FOR_A_KERNEL]
        y = self.means(RUNS_FOR_A_KERNEL)
        # Longitude and latitude need their own kernel, which the parts then all have.
        part = getattr(state, "models", [self.model])[0]
        kernel = part.kernel if getattr(part._fitted, "angles", None) else None
        problem = Problem.of(
            Sites.of(X, y, np.zeros(len(X))), state.names, kernel, "constant", "estimate"
        )
        return ExactFit.of(problem, "reml", estimate_exact(problem, True, 1))

    def _noise_of_runs(self) -> float:
        try:
            noisy = self.model.predict(self.checked[:64], return_std=True, include_noise=True)[1]
        except UnsupportedError:
            return 0.0
        return max(self.common(noisy**2 - self.std[:64] ** 2).mean(), 0.0)

    def on_process_scale(self, y: Array, squares: Array | None = None) -> Array:
        """Transform values, or to first order some squared errors of theirs."""
        if squares is None:
            return self.output(y) if self.output else y
        return squares * self.output.slope(y) ** 2 if self.output else squares

    def common(self, variances: Array) -> Array:
        """Return the variances that all outputs share, before each one's scale."""
        scales = self.fit.prior.scales
        return variances if scales is None else np.mean(variances / scales, axis=1)

    def variance_scale(self, fit: ExactFit, inside: Array) -> Array:
        """Return each output's factor on a small fit's variances, given those that suit the runs.

        Greedy points do better between the runs than their kernel expects, but not beyond them.
        """
        if self.std_outside is not None:
            moments = fit.posterior.mean_and_std(fit.transformed(self.outside))
            std = np.maximum(fit.in_user_units(*moments)[1], 1e-300)
            outside = np.minimum(LEAST_SHARE_OUTSIDE * np.median(self.std_outside / std, axis=0), 1)
            inside = np.fmax(inside, outside**2)
        # The noise of a run has each output's share of the variance, so that must stay.
        return np.maximum(np.mean(inside) if self.noise else inside, 1e-12)


def _greedy(source: _Source, X: Array, values: Array, size: int) -> tuple[Indices, Array]:
    """Return the chosen rows, and the mean squared error of the interpolant after each.

    This is a pivoted Cholesky factorisation, whose pivots are the largest residuals.
    """
    prior = source.fit.prior
    U = source.fit.transformed(X)
    points = prior.correlation.points(U)
    left = prior.correlation.diagonal(U)
    least = 16 * EPSILON * left
    terms = prior.basis(U)
    residuals = values.reshape(len(X), -1) / np.sqrt(prior.by_output(1.0))
    residuals = residuals - terms @ np.linalg.lstsq(terms, residuals)[0]
    factor = np.empty((size, len(X)))
    rows = []
    squares = []
    for k in range(size):
        row = int(np.argmax(np.where(left > least, np.sum(residuals**2, axis=1), -1.0)))
        if k and not left[row] > least[row]:
            break
        column = prior.correlation.against(U[row : row + 1], points)[0]
        factor[k] = (column - factor[:k, row] @ factor[:k]) / np.sqrt(left[row])
        residuals -= np.outer(factor[k], residuals[row] / np.sqrt(left[row]))
        left -= factor[k] ** 2
        left[row] = 0.0
        rows.append(row)
        squares.append(np.mean(residuals**2))
    return np.array(rows), np.array(squares)


def _conditioned(source: _Source, X: Array, z: Array, noise: Array, factors: Any = 1.0) -> ExactFit:
    """Return the fit on inducing values with that noise, each output's variances times a factor.

    The nugget stays the noise of a run, and an inducing value counts as the mean of several runs.
    """
    like = source.fit
    output = source.output
    scales = like.prior.scales
    scale = float(np.mean(factors))
    if scales is not None and np.ndim(factors):
        scale = float(np.mean(scales * factors))
        scales = scales * factors / scale
    kernel = like.kernel
    is_simple = "variance" in kernel._arguments
    kernel = kernel._replaced(variance=scale * kernel.variance) if is_simple else scale * kernel
    nugget = source.noise or scale * float(noise.mean())
    rows = Sites(X, output.inverse(z) if output else z, np.zeros(len(X)), scale * noise / nugget)
    rows = replace(rows, output_names=source.output_names)
    options: dict[str, Any] = {"transform": like.runs.transform, "output": output}
    problem = Problem.of(
        rows, like.names, kernel, like.problem.trend, nugget, **options, merges_replicates=True
    )
    posterior = Posterior.of(problem.prior_of(kernel, nugget, scales), problem.runs.sites)
    return ExactFit(problem, "reml", np.empty(0), kernel, posterior)


class _Level:
    """Greedy inducing points up to a size, of which `compressed` takes the first few."""

    def __init__(self, source: _Source, size: int) -> None:
        count = min(max(POINTS_A_CENTRE * size, FEWEST_POINTS), MOST_POINTS)
        require_memory(4.0 * count * size, f"Compressing to {size:,} points", "Use fewer.")
        self.source = source
        self.X = source.X[:count]
        self.z = source.on_process_scale(np.maximum(source.means(count), source.floor))
        self.rows, self.squares = _greedy(source, self.X, self.z, size)
        mean, std = source.model.predict(self.X[self.rows], return_std=True)
        self.variances = source.common(source.on_process_scale(mean, std**2))

    def compressed(self, size: int) -> Compressed:
        source = self.source
        rows = self.rows[:size]
        k = min(size, len(self.rows))
        centres = self.X[rows]
        z = self.z[rows]
        # Least squares about halves the interpolant's error.
        noise = self.variances[:k] + self.squares[k - 1] / 4 + EPSILON * source.fit.prior.variance
        first = _conditioned(source, centres, z, noise).posterior
        U = source.fit.transformed(self.X)
        projection = first.project(U, keep=True)
        weights = first.kriging_weights(projection.whitened, projection.excess)[0]
        gram = weights.T @ weights + RIDGE * len(U) / k * np.eye(k)
        z = z + solve(gram, weights.T @ (self.z - projection.mean), assume_a="pos")
        fit = _conditioned(source, centres, z, noise)
        projection = fit.posterior.project(fit.transformed(source.checked))
        changes = fit.in_user_units(projection.mean)[0] - source.mean
        wanted = source.on_process_scale(source.mean, changes**2 + source.std**2)
        variance = fit.prior.by_output(np.maximum(projection.variance, noise.min() / k))
        factors = source.variance_scale(fit, np.mean(wanted / variance, axis=0))
        progress.advance()
        fit = _conditioned(source, centres, z, noise, factors)
        return Compressed(fit, np.sqrt(np.mean(changes**2, axis=0)))


def _smallest(source: _Source, tolerance: Array, first: int, limit: int) -> Compressed:
    """Return about the smallest model within a tolerance, or else the best one up to the limit."""

    def excess(result: Compressed) -> float:
        return float(np.max(result.change / np.maximum(MARGIN * tolerance, 1e-300)))

    low = first - 1
    size = first
    tried = []
    while True:
        level = _Level(source, size)
        tried.append(best := level.compressed(size))
        if excess(best) <= 1:
            break
        if size == limit or len(level.rows) < size:
            return min(tried, key=excess)
        low = size
        size = min(2 * size, limit)
    for _ in range(HALVINGS):
        if (middle := (low + size + 1) // 2) < size:
            result = level.compressed(middle)
            low, size, best = (low, middle, result) if excess(result) <= 1 else (middle, size, best)
    return best


def compress(model: Any, state: Any, n_points: Any, tolerance: Any) -> Compressed | None:
    """Return a small fit that stands for a model, or None if its exact state is as small."""
    size = None if n_points is None else checks.check_count("n_points", n_points)
    if tolerance is not None and not (checks.is_number(tolerance) and 0 < tolerance < np.inf):
        raise InputError(f"tolerance is {tolerance!r}. Use a positive number, in the units of y.")
    if model.categories_:
        raise InputError(
            "compress needs continuous inputs, as it checks the model between the runs. "
            "Fit a model for each level, or fk.Kriging on a subset of the runs."
        )
    n_own = len(state.runs.sites) if isinstance(state, ExactFit) else np.inf
    limit = size or (DEFAULT_LIMIT if tolerance is None else LIMIT)
    if n_own <= limit and size and tolerance is None:
        return None
    with progress.Progress(False, ""):
        source = _Source(model, state)
    p = source.fit.prior.basis.n_free
    if limit <= p or limit > LIMIT:
        raise InputError(
            f"n_points is {n_points}. Use more than the trend's {p} terms, and at most {LIMIT:,}."
        )
    if size and tolerance is None:
        return _Level(source, size).compressed(size)
    allowed = np.sqrt(np.mean(source.std**2, axis=0)) if tolerance is None else np.array(tolerance)
    reach = int(min(limit, n_own))
    fit, change = _smallest(source, allowed, min(max(FIRST_SIZE, 2 * p), reach), reach)
    is_within = np.all(change <= allowed)
    if n_own <= limit and not (is_within and len(fit.rows) < n_own):
        return None
    worst = int(np.argmax(np.atleast_1d(change / np.maximum(allowed, 1e-300))))
    if is_within or (tolerance is None and np.all(change <= DEFAULT_SLACK * allowed)):
        return Compressed(fit, change)
    what = f"of {name_outputs([worst], source.output_names)} " if np.ndim(change) else ""
    bound = np.ravel(np.broadcast_to(allowed, change.shape))[worst]
    warning = (
        f"The compressed model, of {len(fit.rows):,} points, changes the mean {what}by "
        f"{np.ravel(change)[worst]:.3g} (RMS), above the tolerance of {bound:.3g}. Its deviations "
        "include that. Allow more points or a larger tolerance, or embed the original model."
    )
    if np.ndim(change):
        warning += " Unlike outputs do better apart: compress each model.output(j)."
    return Compressed(fit.with_warnings([warning]), change)
