"""Estimating theta: on which runs the searches go, and when none is needed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, Likelihood
from fastkrig.estimation.multistart import (
    CYCLES_A_STEP,
    MOST_PERIODS,
    ROUGH_TOLERANCE,
    Search,
    highest,
)
from fastkrig.estimation.priors import LogPrior
from fastkrig.estimation.problem import Problem
from fastkrig.gp.least_squares import LeastSquares

# A search on a quarter of the runs costs little and ends close, if this many remain.
SMALLEST_SUBSET = 100
# A scan of periods needs three runs a cycle.
SMALLEST_FOR_PERIODS = round(3 * MOST_PERIODS * CYCLES_A_STEP)


class Estimates(NamedTuple):
    """The estimates. `status` is "fixed", "trend only", "no freedom", "converged" or "stopped"."""

    theta: Array
    variance: Any
    status: str

    @property
    def is_searched(self) -> bool:
        return self.status in ("converged", "stopped")


# Makes a likelihood, given the best theta so far, if there is one.
Stage = Callable[[Array | None], Likelihood]


def estimate(space: Hyperparameters, stages: Sequence[Stage], n_starts: int) -> Estimates:
    """Maximise the last likelihood. Those before it are of fewer runs, and supply its start."""
    if not space.free:
        return Estimates(np.empty(0), stages[-1](np.empty(0))(np.empty(0)).variance, "converged")
    starts: list[Array] = []
    is_settled = False
    for stage in stages:
        search = Search(stage(starts[0] if starts else None))
        optimum = search.escape(
            search.climb(starts if is_settled else starts + search.ladder(*starts))
        )
        optimum = search.with_harmonics(search.with_detail(optimum))
        if not starts:
            optimum = search.unless_poor(optimum)
        # Fewer runs may miss a weak input, or take fine detail for noise.
        starts = [search.space.off_plateaus(optimum.best.theta)]
        is_settled = search.gain(optimum) > search.n and not search.space.allows_noise
    if n_starts > 1:
        optimum = highest([optimum, *search.scattered(n_starts - 1)])
    status = "converged" if optimum.converged else "stopped"
    return Estimates(optimum.best.theta, optimum.best.variance, status)


def estimate_again(
    problem: Problem, former: Array | None, is_thorough: bool
) -> tuple[Estimates, float]:
    """Return rough estimates and their restricted likelihood, perhaps from earlier ones."""
    if (found := without_search(problem)) is not None:
        return found, 0.0
    search = Search(problem.likelihood(True), ROUGH_TOLERANCE)
    space = problem.space
    if not space.free:
        return estimate(space, [lambda _: search.likelihood], 1), 0.0
    if former is not None and len(former) == len(space.free):
        starts = [space.off_plateaus(space.clipped(former))]
    else:
        starts = []
    if is_thorough or not starts:
        optimum = search.escape(search.climb(starts + search.ladder()))
    else:
        optimum = search.climb(starts)
    return Estimates(optimum.best.theta, optimum.best.variance, "converged"), optimum.best.value


def without_search(problem: Problem) -> Estimates | None:
    """Return the estimates if nothing is free, or if the data can say nothing about theta."""
    space, is_trend_only = problem.space, problem.is_trend_only
    theta = space.with_given_starts(space.start(1.0, 1e-8))
    if not space.is_estimated:
        return Estimates(theta, space.at(theta).variance or 1.0, "fixed")
    if len(problem.sites) == problem.basis.n_free and not problem.runs.scatter:
        variance, status = space.unit, "no freedom"
    elif is_trend_only:
        variance, status = LEAST_VARIANCE * space.unit, "trend only"
    else:
        return None
    theta = space.clipped(
        np.where(space.roles == "variance", math.log(variance / space.unit), theta)
    )
    return Estimates(theta, space.at(theta).variance or variance, status)


def estimate_exact(
    problem: Problem, restricted: bool, n_starts: int, prior: LogPrior | None = None
) -> Estimates:
    if (found := without_search(problem)) is not None:
        return found
    sites, space, p = problem.sites, problem.space, problem.basis.n_free
    subsets: list[Any] = [None]
    least = SMALLEST_FOR_PERIODS if "period" in space.roles else SMALLEST_SUBSET
    smallest = max(least, 5 * (len(space.free) + p + 1))
    if len(sites) >= 4 * smallest and any(math.isnan(free.start) for free in space.free):
        # Drawing ranks of y, not rows, keeps the fit independent of the order of the runs.
        values = np.flatnonzero(sites.is_value)
        ranks = np.argsort(problem.design[p, values], kind="stable")
        chosen = np.random.default_rng(0).permutation(ranks)
        owner = np.cumsum(sites.is_value) - 1
        while len(chosen := chosen[: len(chosen) // 4]) * len(sites) >= smallest * len(values):
            rows = np.flatnonzero(np.isin(owner, chosen)) if sites.has_derivatives else chosen
            if LeastSquares(np.ascontiguousarray(problem.design[: p + 1, rows])).fixes_all_terms():
                subsets.insert(0, rows)

    def stage(rows: Any) -> Stage:
        return lambda _: problem.likelihood(restricted, prior, rows)

    return estimate(space, [stage(rows) for rows in subsets], n_starts)
