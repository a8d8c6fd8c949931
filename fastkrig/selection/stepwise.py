"""Steps 1 to 6 of Marrel et al.'s method, on inputs that are already uniform."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.estimation.priors import Pooled
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import find_maximum
from fastkrig.gp.least_squares import LeastSquares
from fastkrig.gp.leave_out import UnidentifiableTrend, leave_one_out
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Trend
from fastkrig.inputs.checks import Array
from fastkrig.kernels.families import PowerExponential
from fastkrig.kernels.parameters import Estimate
from fastkrig.selection.optimism import effective_parameters
from fastkrig.validation.scores import q2_score

# Where a new input's length-scale starts, and the first power and nugget ratio.
FIRST_LENGTHSCALE = 2.0
FIRST_POWER = 1.5
FIRST_NUGGET = 0.1
# The likelihood is flat where the nugget is small, so a search starts it no lower than this.
LEAST_NUGGET = 1e-3
TOLERANCE = 0.05
# A fit that gains less log-likelihood a run than this is searched again, with its new input short.
WEAK_GAIN = 0.35
SHORT_LENGTHSCALE = 0.3
# An input has a part in the covariance if this log length-scale costs that much log-likelihood.
SWITCHED_OFF = 100.0
INFLUENTIAL = 2.0


class Submodel(NamedTuple):
    """A model on some inputs. `nugget` is over the variance."""

    dims: tuple[int, ...]
    linear: tuple[int, ...]
    lengthscales: Array
    powers: Array
    nugget: float
    q2: float = -math.inf

    def options(self, variance: float = 1.0) -> dict[str, Any]:
        """Return `Kriging`'s options, with these values as the starts, given y's variance."""
        power = Estimate(start=self.powers)
        return {
            "kernel": PowerExponential(
                Estimate(start=self.lengthscales), power=power, dims=self.dims
            ),
            "trend": Trend("linear", dims=self.linear) if self.linear else "constant",
            "nugget": Estimate(start=self.nugget * variance),
            "method": "map",
            "prior": "pooled",
        }


def _problem(step: Submodel, U: Array, y: Array) -> Problem:
    options = step.options()
    rows = Sites.of(U, y, np.zeros(len(y)))
    kernel = options["kernel"]
    trend = options["trend"]
    return Problem.of(rows, None, kernel, trend, "estimate", merges_replicates=True)


def _estimated(step: Submodel, U: Array, y: Array) -> tuple[Submodel, Problem, Any]:
    problem = _problem(step, U, y)
    space = problem.space
    likelihood = problem.likelihood(True, Pooled(problem.space))
    start = space.with_given_starts(space.start(1.0, max(step.nugget, LEAST_NUGGET)))
    optimum = find_maximum(likelihood, former=start, tolerance=TOLERANCE)
    if optimum.gain < WEAK_GAIN * len(y):
        # Earlier inputs that explain little leave the search where all looks like noise.
        start = space.start(1.0, FIRST_NUGGET)
        start[np.flatnonzero(space.roles == "lengthscale")[-1]] = math.log(SHORT_LENGTHSCALE)
        again = find_maximum(likelihood, former=space.clipped(start), tolerance=TOLERANCE)
        optimum = again if again.value > optimum.value + INFLUENTIAL else optimum
    best = likelihood(optimum.theta)
    kernel: Any
    kernel, nugget = space.fitted(best.theta, best.variance)
    step = step._replace(
        lengthscales=kernel.lengthscale, powers=kernel.power, nugget=nugget / best.variance
    )
    return step, problem, likelihood


def _best_trend(
    step: Submodel, problem: Problem, likelihood: Any, ranking: list[int]
) -> tuple[int, ...]:
    """Return the first few inputs with the least AICc.

    One factorisation serves all these trends.
    """
    sites = problem.sites
    block = likelihood.blocks[0]
    n = len(sites)
    covariances = len(step.dims)
    count = max(min(len(ranking), n - covariances - 3), 0)
    rows = block.factor.whiten(
        np.ascontiguousarray([np.ones(n), *(sites.X.T[ranking[:count]] - 0.5), problem.design[-1]])
    )
    with np.errstate(all="ignore"):
        fit = LeastSquares(rows)
        gains = (fit.basis @ rows[-1])[1:] ** 2
        squares = fit.squares + np.append(np.cumsum(gains[::-1])[::-1], 0.0)
        sizes = np.arange(count + 1) + covariances
        aicc = n * np.log(squares + 1e-24 * squares[0]) + 2 * n * (sizes + 1) / (n - sizes - 2)
    return tuple(ranking[: int(np.argmin(np.nan_to_num(aicc, nan=np.inf)))]) if count else ()


def _scored(step: Submodel, problem: Problem, likelihood: Any) -> Submodel:
    """Set Q² from the leave-one-out errors, raised by what the kernel's estimation hides."""
    at = likelihood.latest
    prior = problem.prior_at(at.theta, at.variance)[1]
    try:
        q2 = q2_score(problem.sites.y, leave_one_out(Posterior.of(prior, problem.sites))[0])
    except UnidentifiableTrend:
        return step._replace(q2=0.0)
    return step._replace(
        q2=1 - (1 - q2) * math.exp(2 * effective_parameters(likelihood, at) / len(problem.sites))
    )


def influential_dims(step: Submodel, U: Array, y: Array) -> list[int]:
    """Return the covariance's inputs that the likelihood would miss, at the same parameters."""
    problem = _problem(step, U, y)
    space = problem.space
    likelihood = problem.likelihood(True)
    scales = np.flatnonzero(space.roles == "lengthscale")
    if problem.is_trend_only or math.isnan(step.q2):
        return []
    theta = space.with_given_starts(space.start(1.0, step.nugget))
    whole = likelihood(theta).value
    influential = []
    for column, index in zip(step.dims, scales, strict=True):
        without = theta.copy()
        without[index] = SWITCHED_OFF
        if likelihood(without).value < whole - INFLUENTIAL:
            influential.append(column)
    return influential


def _add_in_turn(U: Array, y: Array, order: list[int], ranking: list[int]) -> list[Submodel]:
    step = Submodel((), (), np.empty(0), np.empty(0), FIRST_NUGGET)
    steps = list[Submodel]()
    for column in order:
        step = step._replace(
            dims=(*step.dims, column),
            lengthscales=np.append(step.lengthscales, FIRST_LENGTHSCALE),
            powers=np.append(step.powers, step.powers.mean() if steps else FIRST_POWER),
        )
        step, problem, likelihood = _estimated(step, U, y)
        if (linear := _best_trend(step, problem, likelihood, ranking)) != step.linear:
            step, problem, likelihood = _estimated(step._replace(linear=linear), U, y)
        steps.append(step := _scored(step, problem, likelihood))
    return steps


def _independent(U: Array, ranking: list[int]) -> list[int]:
    """Drop the inputs that are linear in earlier ones, as no trend can hold both."""
    kept: list[int] = []
    for column in ranking:
        fit = LeastSquares(np.array([np.ones(len(U)), *U.T[kept], U[:, column]]))
        if fit.squares > 1e-12 * len(U):
            kept.append(column)
    return kept


def _linear_q2(U: Array, y: Array) -> float:
    """Return the best leave-one-out Q² of a linear fit on the first few columns."""
    basis = LeastSquares(np.array([np.ones(len(U)), *U.T, y])).basis
    fits = np.cumsum((basis @ y)[:, None] * basis, axis=0)
    leverages = np.cumsum(basis**2, axis=0)
    return max(q2_score(y, y - errors) for errors in (y - fits) / np.maximum(1 - leverages, 1e-12))


def select(U: Array, y: Array) -> tuple[Submodel, list[list[Submodel]]]:
    """Return the best model, and those of the two passes."""
    varying = np.flatnonzero(np.ptp(U, axis=0) > 0)
    centred = y - y[0] - np.mean(y - y[0])
    if not varying.size or not centred.any() or len(np.unique(U, axis=0)) < 3:
        dims = (int(varying[0]) if varying.size else 0,)
        lone = Submodel(dims, (), np.ones(1), np.ones(1), FIRST_NUGGET, math.nan)
        return lone, [[lone]] * 2
    spreads = U[:, varying] - U[:, varying].mean(axis=0)
    strengths = np.abs(centred @ spreads) / np.linalg.norm(spreads, axis=0)
    order = varying[np.argsort(-strengths, kind="stable")].tolist()
    ranking = _independent(U, order)
    first = _add_in_turn(U, y, order, ranking)
    # The first jump starts from the trend alone, or a purely linear input would stay in front.
    jumps = np.diff(
        [step.q2 for step in first], prepend=_linear_q2(U[:, ranking[: len(U) // 2]], y)
    )
    second = _add_in_turn(U, y, [order[i] for i in np.argsort(-jumps, kind="stable")], ranking)
    return max(second, key=lambda step: step.q2), [first, second]
