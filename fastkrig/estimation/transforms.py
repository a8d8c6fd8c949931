"""Estimating a Box-Cox power and the inputs' warps together with the kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.core.estimation.multistart import POOR_GAIN
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.errors import InputError
from fastkrig.estimation.maximum_likelihood import Estimates, estimate_exact
from fastkrig.estimation.priors import make_prior
from fastkrig.estimation.problem import Problem
from fastkrig.gp.categorical import transform_for
from fastkrig.gp.output_transform import POWERS
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.products import add_gram
from fastkrig.gp.transform import Transform, bending_warps, end_spacings, kinds_of

POWER_TOLERANCE = 0.01
# The prior of a warp's bend is Student's t with this scale and two degrees of freedom. It keeps
# weak inputs straight, and lets the data reach a logarithm over many decades.
BEND_SCALE = 1.0
# A warp's pole stays this share of the runs' spacing away, or it would single one run out.
LEAST_CLEARANCE = 0.25
MOST_STEPS = 60
LEAST_GAIN = 0.02
# Runs that take a larger bend than this to spread evenly give the search a second start.
SKEWED = 2.0


def _likelihood(problem: Problem, restricted: bool, prior: Any) -> Any:
    n = len(problem.runs.sites)
    return problem.likelihood(restricted, prior and make_prior(prior, problem.space, n))


def estimate_with_transforms(
    problem: Problem, input_option: Any, restricted: bool, n_starts: int, prior: Any
) -> tuple[Problem, Estimates]:
    """Return the problem under the likeliest transforms, and its estimates.

    `prior` is the user's option, or None for the likelihood alone.
    """

    def estimated(problem: Problem) -> tuple[Problem, Estimates]:
        log_prior = prior and make_prior(prior, problem.space, len(problem.runs.sites))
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

    def problem(self, bends: Array) -> Problem:
        runs = self.start.runs
        every = np.zeros(len(self.is_learned))
        assert runs.transform
        every[self.is_learned] = bends
        logs = np.where(
            self.is_learned[:, None], bending_warps(runs.rows.X, every), runs.transform._logs
        )
        return self.start.with_transforms(
            Transform._smooth(logs, runs.transform._knots), runs.output
        )

    def __call__(self, parameters: Array) -> tuple[float, Array, Any]:
        """Return the value, its gradient, and the process's variance."""
        theta, bends = np.split(parameters, [len(self.start.space.free)])
        problem = self.problem(bends)
        likelihood = _likelihood(problem, self.restricted, self.prior)
        at = likelihood(theta)
        by_points = self._by_points(problem, theta, at.variance)[:, self.is_learned]
        by_bends = np.sum(
            by_points * _bend_slopes(problem.sites.X[:, self.is_learned], bends), axis=0
        )
        spread = 2 * BEND_SCALE**2 + bends**2
        gradient = np.append(likelihood.gradient(at), by_bends - 3 * bends / spread)
        value = at.value + problem.log_units(likelihood) - 1.5 * float(np.log(spread).sum())
        return value, gradient, at.variance

    def _by_points(self, problem: Problem, theta: Array, variance: Any) -> Array:
        """Return the likelihood's derivative by each coordinate of each warped site."""
        prior = problem.prior_at(theta, variance)[1]
        sites = problem.sites
        posterior = Posterior.of(prior, sites, least_jitter(len(sites)))
        is_used = problem.gains > 0
        fit = posterior.fit
        m = problem.n_outputs
        deviations = np.sqrt(np.atleast_1d(prior.by_output(prior.variance)))[is_used, None]
        weights = np.atleast_2d(posterior.weights)[is_used] / deviations
        duals = posterior.factor.whiten(
            fit.basis[: None if self.restricted else 0].copy(), transposed=True
        )
        # The likelihood changes by tr(G·∂C)/2, and a site has one row and one column of C.
        G = np.zeros((len(sites), len(sites)))
        add_gram(G, [(-m, posterior.factor.whitened_identity()), (m, duals.T), (1.0, weights.T)])
        out = posterior.correlation.gradients(sites.X, posterior.points, G)
        if prior.basis.prior.shape[-1] > 1 or callable(problem.trend.basis):
            by_terms = weights.T @ (np.atleast_2d(posterior.coefficients)[is_used] / deviations)
            if len(duals):
                by_terms -= m * fit.by_triangle(duals.T, transposed=False)
            out += prior.basis.gradient(sites.X, by_terms)
        return out


def _bend_slopes(W: Array, bends: Array) -> Array:
    """Return the derivative of w = log(1 + (eᶜ - 1)·u)/c by the bend c, given w."""
    c = np.where(np.abs(bends) > 1e-4, bends, 1e-4)
    return (np.expm1(-c * W) / np.expm1(-c) - W) / c


def learn_warps(
    problem: Problem, found: Estimates, is_learned: Mask, restricted: bool, prior: Any
) -> tuple[Problem, Estimates]:
    """Go on by a quasi-Newton search, from straight warps unless bent ones are likelier."""
    from scipy.optimize import minimize

    objective = WarpedLikelihood(problem, is_learned, restricted, prior)
    space = problem.space
    count = int(is_learned.sum())
    best = [(-np.inf, np.empty(0), None)]
    X = problem.runs.rows.X[:, is_learned]
    upper, lower = np.log1p(np.ptp(X, axis=0) / (LEAST_CLEARANCE * end_spacings(X)))
    bounds = np.column_stack([np.append(space.lower, -lower), np.append(space.upper, upper)])
    history: list[float] = []

    def loss(parameters: Array) -> tuple[float, Array]:
        value, gradient, variance = objective(parameters)
        if value > best[0][0]:
            best[0] = value, parameters.copy(), variance
        return -value, -gradient

    def stop_when_settled(_: Array) -> None:
        history.append(best[0][0])
        if len(history) > 3 and history[-1] - history[-4] < 3 * LEAST_GAIN:
            raise StopIteration

    starts = [np.append(space.off_plateaus(found.theta), np.zeros(count))]
    # This bend takes an input's median to the middle. A design's skew is often the response's.
    middles = ((np.median(X, axis=0) - X.min(axis=0)) / np.ptp(X, axis=0)).clip(1e-9, 1 - 1e-9)
    evening = (2 * np.log(1 / middles - 1)).clip(-lower, upper)
    evening[np.abs(evening) <= SKEWED] = 0.0
    others = [evening] if evening.any() else []
    straight = _likelihood(problem, restricted, None)
    if straight(found.theta).value - straight.without_correlation < POOR_GAIN * len(problem.sites):
        # A fit that finds little correlation has no slope toward a better warp.
        others += [np.minimum(2 * SKEWED, upper), -np.minimum(2 * SKEWED, lower)]
    for bends in others:
        bent = objective.problem(bends)
        theta = estimate_exact(
            bent, restricted, 1, _likelihood(bent, restricted, prior).prior
        ).theta
        starts.append(np.append(space.off_plateaus(theta), bends))
    minimize(
        loss,
        min(starts, key=lambda start: loss(start)[0]) if others else starts[0],
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_when_settled,
        options={"maxfun": MOST_STEPS, "maxcor": 20, "maxls": 6},
    )
    _, parameters, variance = best[0]
    theta, bends = np.split(parameters, [len(space.free)])
    return objective.problem(bends), Estimates(theta, variance, found.status)
