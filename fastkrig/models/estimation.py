"""Where the searches for theta start, and which result is kept."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.jit import Array
from fastkrig.models.ascent import Summit, climb
from fastkrig.models.hyperparameters import Hyperparameters
from fastkrig.models.least_squares import LeastSquares
from fastkrig.models.likelihood import LEAST_VARIANCE, Evaluation, Likelihood
from fastkrig.models.priors import LogPrior
from fastkrig.models.problem import Problem

RUNGS, CUSTOM_STARTS, ROUGH_TOLERANCE = 5, 6, 0.05
# Starts have a large nugget, as the likelihood is flat where that is small.
FIRST_NUGGET = 1e-2
# A search on a quarter of the runs costs little and ends close, if this many remain.
SMALLEST_SUBSET = 100
# Periods are tried at steps of a fraction of a cycle over an input's range, and at most so many.
CYCLES_A_STEP, MOST_PERIODS = 0.2, 400
# A period, or a constant of a law that the kernel obeys, changes which functions are possible at
# all. Without noise its summit is a needle, which a search finds by following it as jitter fades.
SOFTENINGS = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12


class Found(NamedTuple):
    """The estimates. `verdict` is "fixed", "trend only", "no freedom", "converged" or "stopped"."""

    theta: Array
    variance: Any
    verdict: str

    @property
    def is_searched(self) -> bool:
        return self.verdict in ("converged", "stopped")


# Makes a likelihood, given the best theta so far, if there is one.
Stage = Callable[[Array | None], Likelihood]


def _tolerance(n: int) -> float:
    """Return the gain at which a search stops: of no statistical weight, and far less if cheap."""
    return min(max(1e-9 * (n / 20) ** 12, 1e-9), n / 4000)


class _Search:
    """The searches on one likelihood."""

    def __init__(self, likelihood: Likelihood, tolerance: float | None = None) -> None:
        self.tolerance = tolerance or _tolerance(likelihood.n_runs)
        self.likelihood, self.space, self.n = likelihood, likelihood.space, likelihood.n_runs
        d = int(np.count_nonzero(self.space.frame.ranges)) or 1
        # In units of an input's range: about the points' spacing, and well beyond their diameter.
        self.shortest, self.longest = 0.5 * likelihood.n_in_frame ** (-1 / d), 5 * math.sqrt(d)
        roles = set(self.space.roles.tolist())
        self.has_needles = bool(roles & {"period", "custom"}) and "nugget" not in roles

    def best_of(self, starts: Iterable[Array]) -> Evaluation:
        distinct = {theta.tobytes(): theta for theta in starts}
        return max(map(self._with_its_variance, distinct.values()), key=lambda e: e.value)

    def _with_its_variance(self, theta: Array) -> Evaluation:
        """Evaluate a start, after a step towards the variance that suits it."""
        first, is_variance = self.likelihood(theta), self.space.roles == "variance"
        if not is_variance.any():
            return first
        moved = theta + is_variance * math.log(first.best_variance / first.variance)
        return max(first, self.likelihood(self.space.clipped(moved)), key=lambda e: e.value)

    def ladder(self) -> list[Array]:
        ratio = (self.longest / self.shortest) ** (1 / (RUNGS - 1))
        starts = (self.space.start(self.shortest * ratio**i, FIRST_NUGGET) for i in range(RUNGS))
        return self._with_periods([self.space.with_given_starts(theta) for theta in starts])

    def _with_periods(self, starts: list[Array]) -> list[Array]:
        """Scan each period that has no start, as every count of cycles is a summit of its own."""
        for index in np.flatnonzero(self.space.roles == "period"):
            if math.isnan(self.space.free[index].start):
                count = min(int(self.likelihood.n_in_frame / 3 / CYCLES_A_STEP) + 2, MOST_PERIODS)
                trials = np.tile(starts[-2], (count, 1))
                trials[:, index] = -np.log(CYCLES_A_STEP * np.arange(1, count + 1))
                trials[:, self.space.roles == "nugget"] = math.log(10 * FIRST_NUGGET)
                self.likelihood.soften(10 * FIRST_NUGGET * self.has_needles)
                best = self.best_of(map(self.space.clipped, trials)).theta[index]
                self.likelihood.soften(0.0)
                starts = [np.where(np.arange(len(theta)) == index, best, theta) for theta in starts]
        return starts

    def climb(self, starts: Iterable[Array]) -> Summit:
        for jitter in SOFTENINGS if self.has_needles else ():
            self.likelihood.soften(jitter)
            summit = climb(self.likelihood, self.best_of(starts).theta, ROUGH_TOLERANCE)
            starts = [summit.best.theta]
            self.likelihood.soften(0.0)
        return climb(self.likelihood, self.best_of(starts).theta, self.tolerance)

    def gain(self, summit: Summit) -> float:
        return summit.best.value - self.likelihood.without_correlation

    def escape(self, summit: Summit) -> Summit:
        """Search again if the result is hardly better than no correlation at all.

        On that plateau, chance makes small summits. Rough responses to few inputs end there from
        isotropic starts, so each input gets a start in which it alone matters.
        """
        scales = np.flatnonzero(self.space.roles == "lengthscale")
        if self.gain(summit) > min(10 * (len(scales) + 1), self.n):
            return summit
        if "custom" in self.space.roles:  # nothing tells which of these should start alike
            summit = _highest([summit, *self.scattered(CUSTOM_STARTS)])
        if not scales.size:
            return summit
        smooth = self.space.start(self.longest / 5, FIRST_NUGGET)
        alone = []
        for index in scales:
            for lengthscale in (1 / self.n, 0.3 / math.sqrt(self.n)):
                alone.append(self.space.start(2 * self.longest, 10 * FIRST_NUGGET))
                alone[-1][index] = math.log(lengthscale)
        return _highest([summit, self.climb([smooth]), self.climb(map(self.space.clipped, alone))])

    def scattered(self, count: int) -> list[Summit]:
        """Climb from seeded random starts, each the best of a few."""
        rng, size = np.random.default_rng(0), len(self.space.free)
        low = self.space.start(self.shortest, 1e-6, power=0.8)
        high = self.space.start(self.longest, 1.0, power=2.0)
        spread = 2.0 * np.isin(self.space.roles, ("weight", "shape", "period"))
        low, high = self.space.clipped(low - spread), self.space.clipped(high + spread)
        return [self.climb(low + (high - low) * rng.random((4, size))) for _ in range(count)]


def _highest(summits: Sequence[Summit]) -> Summit:
    """Return the best, and among equals the first, so that rounding does not choose."""
    top = max(summit.best.value for summit in summits)
    return next(summit for summit in summits if not summit.best.value < top - 1e-3)


def estimate(space: Hyperparameters, stages: Sequence[Stage], n_starts: int) -> Found:
    """Maximise the last likelihood. Those before it are of fewer runs, and supply its start."""
    if not space.free:
        return Found(np.empty(0), stages[-1](np.empty(0))(np.empty(0)).variance, "converged")
    starts: list[Array] = []
    is_settled = False
    for stage in stages:
        search = _Search(stage(starts[0] if starts else None))
        summit = search.escape(search.climb(starts if is_settled else starts + search.ladder()))
        # Fewer runs may miss a weak input, or take fine detail for noise.
        starts = [search.space.off_plateaus(summit.best.theta)]
        is_settled = search.gain(summit) > search.n and not search.space.allows_noise
    if n_starts > 1:
        summit = _highest([summit, *search.scattered(n_starts - 1)])
    verdict = "converged" if summit.converged else "stopped"
    return Found(summit.best.theta, summit.best.variance, verdict)


def estimate_again(
    problem: Problem, former: Array | None, is_thorough: bool
) -> tuple[Found, float]:
    """Return rough estimates and their restricted likelihood, perhaps from earlier ones."""
    if (found := without_search(problem)) is not None:
        return found, 0.0
    search, space = _Search(problem.likelihood(True), ROUGH_TOLERANCE), problem.space
    if not space.free:
        return estimate(space, [lambda _: search.likelihood], 1), 0.0
    starts = (
        [space.off_plateaus(space.clipped(former))]
        if former is not None and len(former) == len(space.free)
        else []
    )
    summit = (
        search.escape(search.climb(starts + search.ladder()))
        if is_thorough or not starts
        else search.climb(starts)
    )
    return Found(summit.best.theta, summit.best.variance, "converged"), summit.best.value


def without_search(problem: Problem) -> Found | None:
    """Return the estimates if nothing is free, or if the data can say nothing about theta."""
    space, is_trend_only = problem.space, problem.is_trend_only
    theta = space.with_given_starts(space.start(1.0, 1e-8))
    if not space.is_estimated:
        return Found(theta, space.at(theta).variance or 1.0, "fixed")
    if len(problem.sites) == problem.basis.n_free and not problem.runs.scatter:
        variance, verdict = space.unit, "no freedom"
    elif is_trend_only:
        variance, verdict = LEAST_VARIANCE * space.unit, "trend only"
    else:
        return None
    theta = space.clipped(
        np.where(space.roles == "variance", math.log(variance / space.unit), theta)
    )
    return Found(theta, space.at(theta).variance or variance, verdict)


def estimate_exact(
    problem: Problem, restricted: bool, n_starts: int, prior: LogPrior | None = None
) -> Found:
    if (found := without_search(problem)) is not None:
        return found
    sites, space, p = problem.sites, problem.space, problem.basis.n_free
    subsets: list[Any] = [None]
    smallest = max(SMALLEST_SUBSET, 5 * (len(space.free) + p + 1))
    if len(sites) >= 4 * smallest and any(math.isnan(free.start) for free in space.free):
        # Drawing ranks of y, not rows, keeps the fit independent of the order of the runs.
        values = np.flatnonzero(sites.is_value)
        ranks = np.argsort(problem.design[p, values], kind="stable")
        chosen, owner = np.random.default_rng(0).permutation(ranks), np.cumsum(sites.is_value) - 1
        while len(chosen := chosen[: len(chosen) // 4]) * len(sites) >= smallest * len(values):
            rows = np.flatnonzero(np.isin(owner, chosen)) if sites.is_jet else chosen
            if LeastSquares(np.ascontiguousarray(problem.design[: p + 1, rows])).fixes_all_terms():
                subsets.insert(0, rows)

    def stage(rows: Any) -> Stage:
        return lambda _: problem.likelihood(restricted, prior, rows)

    return estimate(space, [stage(rows) for rows in subsets], n_starts)
