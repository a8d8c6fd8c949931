"""Estimating theta: on which runs the searches go, and when none is needed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.estimation.multistart import (
    CYCLES_A_STEP,
    FORMER,
    FROM_SCRATCH,
    HARMONICS,
    IF_PATTERN,
    IF_UNCORRELATED,
    ISOTROPIC,
    MOST_PERIODS,
    PERIOD_SCAN,
    ROUGH_TOLERANCE,
)
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, Likelihood
from fastkrig.estimation.priors import LogPrior
from fastkrig.estimation.problem import Problem, ranked
from fastkrig.estimation.search import find_maximum
from fastkrig.gp.least_squares import LeastSquares

# A search on half of the runs costs little and ends close. The first stage has at least this many.
SMALLEST_SUBSET = 100
# The gain a run at which the search of a later stage stops, unless it is the last.
STAGE_TOLERANCE = 0.002
# An input that two stages switch off stays so, if the second had this many runs and fitted well.
RUNS_TO_SWITCH_OFF = 400
RUNS_IN_LARGE_PATCH = 1000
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


def estimate(
    space: Hyperparameters, stages: Sequence[Stage], n_starts: int, is_doubling: bool = False
) -> Estimates:
    """Maximise the last likelihood. Those before it are of fewer runs, and supply its start.

    `is_doubling` tells that each stage has twice the runs of the one before.
    """
    if not space.free:
        return Estimates(np.empty(0), stages[-1](np.empty(0))(np.empty(0)).variance, "converged")
    start = None
    former = None
    was_off = np.zeros(len(space.free), dtype=bool)
    strategies = FROM_SCRATCH
    for number, stage in enumerate(stages, 1):
        likelihood = stage(start)
        is_last = number == len(stages)
        is_rough = is_doubling and 1 < number < len(stages)
        tolerance = STAGE_TOLERANCE * likelihood.n_runs if is_rough else 0.0
        n_random = n_starts - 1 if is_last else 0
        optimum = find_maximum(likelihood, strategies, start, n_random, tolerance)
        if is_last:
            break
        # Fewer runs may miss a weak input, or take fine detail for noise.
        start = theta = space.off_plateaus(optimum.theta)
        if is_doubling and former is not None:
            # A length-scale that is too long costs the search far more than one too short.
            shortened = theta + np.minimum(theta - former, 0) / 2
            start = np.where(space.roles == "lengthscale", shortened, theta)
        is_settled = optimum.gain > likelihood.n_runs and not space.allows_noise
        is_off = optimum.theta > theta + 1
        if is_doubling and is_settled and likelihood.n_runs >= RUNS_TO_SWITCH_OFF:
            start = np.where(is_off & was_off, optimum.theta, start)
        was_off = is_off
        former = theta
        strategies = FORMER | IF_UNCORRELATED | IF_PATTERN | HARMONICS
        # A large patch has seen the finest detail, so the next stage needs no fresh starts.
        is_large_patch = (
            is_doubling and RUNS_IN_LARGE_PATCH <= likelihood.n_runs < likelihood.n_in_frame
        )
        if not (is_settled or is_large_patch):
            strategies |= ISOTROPIC
    status = "converged" if optimum.has_converged else "stopped"
    return Estimates(optimum.theta, optimum.variance, status)


def estimate_again(
    problem: Problem, former: Array | None, is_thorough: bool
) -> tuple[Estimates, float]:
    """Return rough estimates and their restricted likelihood, perhaps from earlier ones."""
    if (found := without_search(problem)) is not None:
        return found, 0.0
    space = problem.space
    likelihood = problem.likelihood(True, rows=problem.search_order)
    if not space.free:
        return estimate(space, [lambda _: likelihood], 1), 0.0
    strategies = ISOTROPIC | PERIOD_SCAN | IF_UNCORRELATED
    if former is not None and len(former) == len(space.free):
        former = space.off_plateaus(former)
        strategies = FORMER | strategies if is_thorough else FORMER
    else:
        former = None
    optimum = find_maximum(likelihood, strategies, former, tolerance=ROUGH_TOLERANCE)
    return Estimates(optimum.theta, optimum.variance, "converged"), optimum.value


def without_search(problem: Problem) -> Estimates | None:
    """Return the estimates if nothing is free, or if the data can say nothing about theta."""
    space = problem.space
    is_trend_only = problem.is_trend_only
    has_freedom = len(problem.sites) > problem.basis.n_free or bool(problem.runs.scatter)
    if space.is_estimated and has_freedom and not is_trend_only:
        return None
    theta = space.with_given_starts(space.start(1.0, 1e-8))
    if not space.is_estimated:
        return Estimates(theta, space.at(theta).variance or 1.0, "fixed")
    if has_freedom:
        variance = LEAST_VARIANCE * space.unit
        status = "trend only"
    else:
        variance = space.unit
        status = "no freedom"
    theta = space.clipped(
        np.where(space.roles == "variance", math.log(variance / space.unit), theta)
    )
    return Estimates(theta, space.at(theta).variance or variance, status)


def _subsets(problem: Problem) -> list[Indices]:
    """Return ever larger sets of sites, whose searches give the next one its start."""
    sites = problem.sites
    space = problem.space
    p = problem.basis.n_free
    least = SMALLEST_FOR_PERIODS if "period" in space.roles else SMALLEST_SUBSET
    smallest = max(least, 5 * (len(space.free) + p + 1))
    subsets = list[Indices]()
    is_large = len(sites) >= 4 * smallest and not problem.runs.rows.lacks_values
    if not (is_large and any(math.isnan(free.start) for free in space.free)):
        return subsets
    # Drawing ranks of y, not rows, keeps the fit independent of the order of the runs.
    values = np.flatnonzero(sites.is_value)
    chosen = np.random.default_rng(0).permutation(
        ranked(problem.design[p, values], sites.X[values])
    )
    if problem.has_patches:
        offsets = (sites.X - np.median(sites.X, axis=0)) / problem.frame.extents
        chosen = np.argsort(np.abs(offsets).max(axis=1), kind="stable")
    owner = np.cumsum(sites.is_value) - 1
    while len(chosen := chosen[: len(chosen) // 2]) * len(sites) >= smallest * len(values):
        rows = np.flatnonzero(np.isin(owner, chosen)) if sites.has_derivatives else chosen
        if LeastSquares(problem.design[: p + 1].take(rows, axis=1)).fixes_all_terms():
            subsets.insert(0, rows)
    return subsets


def estimate_exact(
    problem: Problem, restricted: bool, n_starts: int, prior: LogPrior | None = None
) -> Estimates:
    if (found := without_search(problem)) is not None:
        return found
    space = problem.space
    subsets = _subsets(problem) if len(problem.sites) >= 4 * SMALLEST_SUBSET else []

    def stage(rows: Any) -> Stage:
        return lambda _: problem.likelihood(restricted, prior, rows)

    stages = [stage(rows) for rows in [*subsets, problem.search_order]]
    return estimate(space, stages, n_starts, is_doubling=True)
