"""Estimating a Box-Cox power and the inputs' warps together with the kernel."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.callbacks import python_callback
from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.core.estimation.multistart import FORMER, POOR_GAIN, maximise
from fastkrig.core.estimation.search import ENTRY, VALUE
from fastkrig.errors import InputError
from fastkrig.estimation.maximum_likelihood import Estimates, estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import new_search
from fastkrig.gp.categorical import transform_for
from fastkrig.gp.output_transform import POWERS
from fastkrig.gp.products import add_gram
from fastkrig.gp.runs import Runs
from fastkrig.gp.transform import Transform, bending_warps, end_spacings, kinds_of

POWER_TOLERANCE = 0.01
# The prior of a warp's bend is Student's t with this scale and two degrees of freedom. It keeps
# weak inputs straight, and lets the data reach a logarithm over many decades.
BEND_SCALE = 1.0
# A warp's pole stays this share of the runs' spacing away, or it would single one run out.
LEAST_CLEARANCE = 0.25
MOST_STEPS = 40
MOST_CLIMBS = 3
STEEP = 30.0
# The curvature is set to the average information at these steps.
FRESH_STEPS = 0, 2
LEAST_GAIN = 0.1
# Runs that take a larger bend than this to spread evenly give the search a second start.
SKEWED = 2.0


def _likelihood(problem: Problem, restricted: bool, prior: Any) -> Any:
    return problem.likelihood(restricted, problem.log_prior(prior))


def estimate_with_transforms(
    problem: Problem, input_option: Any, restricted: bool, n_starts: int, prior: Any
) -> tuple[Problem, Estimates]:
    """Return the problem under the likeliest transforms, and its estimates.

    `prior` is the user's option, or None for the likelihood alone.
    """

    def estimated(problem: Problem) -> tuple[Problem, Estimates]:
        log_prior = problem.log_prior(prior)
        return problem, estimate_exact(problem, restricted, n_starts, log_prior)

    def with_best_power(problem: Problem) -> tuple[Problem, Estimates]:
        from scipy.optimize import minimize_scalar

        tried: dict[float, tuple[Problem, Estimates]] = {}

        def loss(power: float) -> float:
            assert output
            powered, found = estimated(
                problem.with_transforms(problem.runs.transform, replace(output, power=float(power)))
            )
            likelihood = _likelihood(powered, restricted, prior)
            value = -likelihood(found.theta).value - powered.log_units(likelihood)
            tried[value] = powered, found
            return value

        loss(POWERS[0])
        minimize_scalar(loss, bounds=POWERS, method="bounded", options={"xatol": POWER_TOLERANCE})
        return tried[min(tried)]

    output = problem.runs.output
    has_power = output is not None and output.kind == "box-cox" and not problem.is_trend_only
    fit = with_best_power if has_power else estimated
    problem, found = fit(problem)
    input_option = transform_for(input_option, problem.runs.rows.X, problem.runs.rows.coding)
    if input_option is None or isinstance(input_option, Transform):
        return problem, found
    is_learned = np.equal(kinds_of(input_option, len(problem.frame.ranges)), "learned")
    is_learned &= problem.frame.ranges > 0
    if not is_learned.any() or found.status in ("trend only", "no freedom"):
        return problem, found
    problem, found = learn_warps(problem, found, is_learned, restricted, prior)
    return fit(problem) if has_power else (problem, found)


class WarpedLikelihood:
    """The log-likelihood plus the bends' log prior, as a function of theta and then the bends."""

    def __init__(self, problem: Problem, is_learned: Mask, restricted: bool, prior: Any) -> None:
        if problem.sites.has_derivatives or not problem.solver.is_exact:
            raise InputError(
                'input_transform="learned" goes with neither gradients nor regularization="pinv". '
                "Learn the warps without them, and pass that model's input_transform_."
            )
        self.start = problem
        self.is_learned = is_learned
        self.restricted = restricted
        self.prior = prior
        self.log_prior = problem.log_prior(prior)

    def problem(self, bends: Array, is_final: bool = False) -> Problem:
        runs = self.start.runs
        every = np.zeros(len(self.is_learned))
        assert runs.transform
        every[self.is_learned] = bends
        logs = np.where(
            self.is_learned[:, None], bending_warps(runs.rows.X, every), runs.transform._logs
        )
        transform = Transform._smooth(logs, runs.transform._knots)
        correlation = self.start.space.correlation
        if is_final or not (correlation.is_built_in and correlation.is_unit):
            return self.start.with_transforms(transform, runs.output)
        # A warp keeps the runs' box, and with it the meaning of a stationary kernel's theta.
        warped = Runs(
            runs.rows, runs.nugget, runs.merges_replicates, transform, runs.output, runs.noise_shape
        )
        return replace(self.start, runs=warped)

    def __call__(self, parameters: Array) -> float:
        """Return the value. The other methods then work at these parameters."""
        theta = parameters[: len(self.start.space.free)]
        self.bends = parameters[len(theta) :]
        self.warped = self.problem(self.bends)
        is_same_space = self.warped.space is self.start.space
        log_prior = self.log_prior if is_same_space else self.warped.log_prior(self.prior)
        self.likelihood = self.warped.likelihood(self.restricted, log_prior)
        self.at = self.likelihood(theta)
        of_bends = -1.5 * float(np.log(2 * BEND_SCALE**2 + self.bends**2).sum())
        return self.at.value + self.warped.log_units(self.likelihood) + of_bends

    def gradient(self) -> Array:
        slopes = _bend_slopes(self.warped.sites.X[:, self.is_learned], self.bends)
        by_theta = self.likelihood.gradient(self.at)
        by_bends = np.sum(self._by_points()[:, self.is_learned] * slopes, axis=0)
        return np.append(by_theta, by_bends - self._prior_precisions() * self.bends)

    def information(self) -> Array:
        """Return the average information, after `gradient`."""
        slopes = _bend_slopes(self.warped.sites.X[:, self.is_learned], self.bends)
        information = self.likelihood.information(self.at, self._images(slopes))
        size = len(self.at.theta)
        information[size:, size:] += np.diag(self._prior_precisions())
        return information

    def _prior_precisions(self) -> Array:
        return 3 / (2 * BEND_SCALE**2 + self.bends**2)

    def _by_points(self) -> Array:
        """Return the likelihood's derivative by each coordinate of each warped site."""
        likelihood = self.likelihood
        block = likelihood.blocks[0]
        X = block.sites.X
        m = likelihood.n_outputs
        duals = block.factor.whiten(likelihood.duals[:, block.span].copy(), transposed=True)
        # The likelihood changes by tr(G·∂C)/2, and a site has one row and one column of C.
        G = np.zeros((len(X), len(X)))
        add_gram(G, [(-m, block.factor.whitened_identity()), (m, duals.T)])
        out = block.correlation.gradients(X, block.points, G)
        basis = self.warped.basis
        if basis.prior.shape[-1] > 1 or callable(self.warped.trend.basis):
            fit = likelihood.fit
            gains = self.warped.gains
            coefficients = (basis.prior * gains[:, None])[gains > 0]
            coefficients[:, : basis.n_free] += fit.coefficients
            by_terms = duals[-m:].T @ (coefficients.T * np.sqrt(m / self.at.variances[0])).T
            if self.restricted and basis.n_free:
                by_terms -= m * fit.by_triangle(duals[:-m].T, transposed=False)
            out += basis.gradient(X, by_terms)
        return out

    def _images(self, slopes: Array) -> Array:
        """Return W·∂C·weights for each probe of the likelihood and each bend."""
        block = self.likelihood.blocks[0]
        probes = self.likelihood.probes
        times = functools.partial(block.correlation.gradients, block.sites.X, block.points)
        images = np.zeros((len(probes), len(self.bends), probes.shape[1]))
        weights = block.factor.whiten(probes[:, block.span].copy(), transposed=True)
        for image, weight in zip(images, weights[:, None], strict=True):
            # A stationary kernel changes by its slope times the difference of the two sites' moves.
            moved = slopes.T * times(weight).T[self.is_learned]
            for k, column in enumerate(np.flatnonzero(self.is_learned)):
                moved[k] -= times(weight * slopes[:, k])[:, column]
            image[:, block.span] = block.factor.whiten(np.ascontiguousarray(moved))
        return images


def _bend_slopes(W: Array, bends: Array) -> Array:
    """Return the derivative of w = log(1 + (eᶜ - 1)·u)/c by the bend c, given w."""
    c = np.where(np.abs(bends) > 1e-4, bends, 1e-4)
    return (np.expm1(-c * W) / np.expm1(-c) - W) / c


def evening_bends(X: Array) -> Array:
    """Return the bend that takes each clearly skewed input's median to the middle of its range.

    A design's skew is often the response's.
    """
    middles = (np.median(X, axis=0) - X.min(axis=0)) / np.maximum(np.ptp(X, axis=0), 1e-300)
    bends = 2 * np.log(1 / middles.clip(1e-9, 1 - 1e-9) - 1)
    return np.where(np.abs(bends) > SKEWED, bends, 0.0)


def learn_warps(
    problem: Problem, found: Estimates, is_learned: Mask, restricted: bool, prior: Any
) -> tuple[Problem, Estimates]:
    """Go on by Newton's method, from straight warps unless bent ones are likelier."""
    objective = WarpedLikelihood(problem, is_learned, restricted, prior)
    space = problem.space
    count = int(is_learned.sum())
    X = problem.runs.rows.X[:, is_learned]
    upper, lower = np.log1p(np.ptp(X, axis=0) / (LEAST_CLEARANCE * end_spacings(X)))
    starts = [np.append(space.off_plateaus(found.theta), np.zeros(count))]
    evening = evening_bends(X).clip(-lower, upper)
    others = [evening] if evening.any() else []
    straight = _likelihood(problem, restricted, None)
    if straight(found.theta).value - straight.without_correlation < POOR_GAIN * len(problem.sites):
        # A fit that finds little correlation has no slope toward a better warp.
        others += [np.minimum(2 * SKEWED, upper), -np.minimum(2 * SKEWED, lower)]
    for bends in others:
        bent = objective.problem(bends)
        theta = estimate_exact(bent, restricted, 1, bent.log_prior(prior)).theta
        starts.append(np.append(space.off_plateaus(theta), bends))
    best = max(starts, key=objective) if others else starts[0]
    bounds = np.append(space.lower, -lower), np.append(space.upper, upper)
    for _ in range(MOST_CLIMBS):
        best, is_stuck = _climb(objective, best, *bounds)
        if not is_stuck:
            break
    objective(best)
    estimates = Estimates(objective.at.theta, objective.at.variance, found.status)
    return objective.problem(objective.bends, is_final=True), estimates


def _climb(
    objective: WarpedLikelihood, start: Array, lower: Array, upper: Array
) -> tuple[Array, bool]:
    """Run the core's local search, on a curvature that learns from the steps by BFGS's update.

    The information is a good first guess. Used throughout, it would be too cautious with the bends.
    Also tell whether it ended on a steep slope, as one very stiff bend can shrink all steps.
    """
    entries = np.zeros(len(start), ENTRY)
    entries["lower"] = lower
    entries["upper"] = upper
    entries["best"] = start
    search = new_search(entries, FORMER, 0, 1, 1, 1, LEAST_GAIN)
    entries = search.entries
    state = search.state[0]
    path: list[tuple[Array, Array]] = []
    curvature = np.empty((len(start), len(start)))

    def answer(request: int) -> None:
        if request == VALUE:
            state["value"] = objective(entries["trial"].copy())
            return
        gradient = objective.gradient()
        if len(path) in FRESH_STEPS:
            curvature[:] = objective.information()
        if path:
            step = entries["trial"] - path[-1][0]
            fall = path[-1][1] - gradient
            expected = curvature @ step
            if fall @ step > 0 and expected @ step > 0:
                curvature[:] += np.outer(fall, fall) / (fall @ step)
                curvature[:] -= np.outer(expected, expected) / (expected @ step)
        path.append((entries["trial"].copy(), gradient))
        # Without a slope, the search ends.
        entries["gradient"] = gradient if len(path) <= MOST_STEPS else 0.0
        search.information[:] = curvature

    state["function"], state["data"] = python_callback(answer)
    maximise(search)
    best = entries["best"].copy()
    slopes = path[-1][1][(lower < best) & (best < upper)] if path else np.zeros(0)
    return best, bool(len(path) <= MOST_STEPS and np.any(np.abs(slopes) > STEEP))
