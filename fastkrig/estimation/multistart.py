"""Where the climbs on one likelihood start, and how they get past the wrong optima."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation.likelihood import Evaluation, Likelihood
from fastkrig.estimation.local_search import Optimum, climb

RUNGS, CUSTOM_STARTS, ROUGH_TOLERANCE = 5, 6, 0.05
# Starts have a large nugget, as the likelihood is flat where that is small.
FIRST_NUGGET = 1e-2
# Periods are tried at steps of a fraction of a cycle over an input's range, and at most so many.
CYCLES_A_STEP, MOST_PERIODS = 0.2, 400
# A period, or a constant of a law that the kernel obeys, changes which functions are possible at
# all. Without noise its optimum is a needle, which a search finds by following it as jitter fades.
SOFTENINGS = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
# Residuals of neighbours that agree by this many standard errors are not noise.
PATTERN, FINER = 2.0, 4.0
# A fit is poor if it gains less than this a run, which is about a Q² of one half.
POOR_GAIN, EXTRA_STARTS = 0.35, 4
# A optimum that only chance found must be this much higher, as few runs have many of one height.
CLEARLY = 2.0


def _tolerance(n: int) -> float:
    """Return the gain at which a search stops: of no statistical weight, and far less if cheap."""
    return min(max(1e-9 * (n / 20) ** 12, 1e-9), n / 4000)


class Search:
    """The searches on one likelihood."""

    def __init__(self, likelihood: Likelihood, tolerance: float | None = None) -> None:
        self.tolerance = tolerance or _tolerance(likelihood.n_runs)
        self.likelihood, self.space, self.n = likelihood, likelihood.space, likelihood.n_runs
        d = int(np.count_nonzero(self.space.frame.ranges)) or 1
        # In units of an input's range: about the points' spacing, and well beyond their diameter.
        self.shortest = 0.5 * likelihood.n_in_frame ** (-1 / d)
        self.longest = 5 * math.sqrt(d)
        roles = set(self.space.roles.tolist())
        self.has_needles = bool(roles & {"period", "custom"}) and "nugget" not in roles

    def best_of(self, starts: Iterable[Array]) -> Evaluation:
        distinct = {theta.tobytes(): theta for theta in starts}
        return max(map(self._with_its_variance, distinct.values()), key=lambda e: e.value)

    def _with_its_variance(self, theta: Array) -> Evaluation:
        """Evaluate a start, after a step towards the variance that suits it."""
        first = self.likelihood(theta)
        is_variance = self.space.roles == "variance"
        if not is_variance.any():
            return first
        moved = theta + is_variance * math.log(first.best_variance / first.variance)
        return max(first, self.likelihood(self.space.clipped(moved)), key=lambda e: e.value)

    def ladder(self, former: Array | None = None) -> list[Array]:
        """Return isotropic starts, with the periods of a former result or else of a scan."""
        ratio = (self.longest / self.shortest) ** (1 / (RUNGS - 1))
        starts = (self.space.start(self.shortest * ratio**i, FIRST_NUGGET) for i in range(RUNGS))
        given = [self.space.with_given_starts(theta) for theta in starts]
        if former is None:
            return self._with_periods(given)
        return [np.where(self.space.roles == "period", former, theta) for theta in given]

    def _with_periods(self, starts: list[Array]) -> list[Array]:
        """Scan each period that has no start, as every count of cycles is a optimum of its own."""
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

    def climb(self, starts: Iterable[Array]) -> Optimum:
        for jitter in SOFTENINGS if self.has_needles else ():
            self.likelihood.soften(jitter)
            optimum = climb(self.likelihood, self.best_of(starts).theta, ROUGH_TOLERANCE)
            starts = [optimum.best.theta]
            self.likelihood.soften(0.0)
        return climb(self.likelihood, self.best_of(starts).theta, self.tolerance)

    def gain(self, optimum: Optimum) -> float:
        return optimum.best.value - self.likelihood.without_correlation

    def escape(self, optimum: Optimum) -> Optimum:
        """Search again if the result is hardly better than no correlation at all.

        On that plateau, chance makes small optima. Rough responses to few inputs end there from
        isotropic starts, so each input gets a start in which it alone matters.
        """
        scales = np.flatnonzero(self.space.roles == "lengthscale")
        if self.gain(optimum) > min(10 * (len(scales) + 1), self.n):
            return optimum
        if "custom" in self.space.roles:  # nothing tells which of these should start alike
            optimum = highest([optimum, *self.scattered(CUSTOM_STARTS)])
        if not scales.size:
            return optimum
        smooth = self.space.start(self.longest / 5, FIRST_NUGGET)
        alone = []
        for index in scales:
            for lengthscale in (1 / self.n, 0.3 / math.sqrt(self.n)):
                alone.append(self.space.start(2 * self.longest, 10 * FIRST_NUGGET))
                alone[-1][index] = math.log(lengthscale)
        return highest([optimum, self.climb([smooth]), self.climb(map(self.space.clipped, alone))])

    def with_detail(self, optimum: Optimum) -> Optimum:
        """Search again if what the result takes for noise has a pattern.

        The starts have less noise, and length-scales that shrink to the points' own spacing.
        """
        if "nugget" not in self.space.roles:
            return optimum
        pattern, spacing = self.likelihood.pattern(optimum.best.theta)
        if not pattern > PATTERN:
            return optimum
        theta = self.space.off_plateaus(optimum.best.theta)
        is_nugget = self.space.roles == "nugget"
        is_scale, finer = self.space.roles == "lengthscale", []
        for moved in [is_scale, *np.eye(len(theta), dtype=bool)[is_scale]]:
            for rung in np.arange(math.log(2 * spacing), 0.0, math.log(FINER)):
                if np.any(theta[moved] > rung + 1):
                    finer.append(np.where(moved, np.minimum(theta, rung), theta))
                    finer[-1][is_nugget] = math.log(FIRST_NUGGET)
        quieter = [theta - is_nugget * math.log(100**power) for power in range(1, 5)]
        climbs = [self.climb(map(self.space.clipped, each)) for each in (finer, quieter) if each]
        return highest([optimum, *climbs])

    def with_harmonics(self, optimum: Optimum) -> Optimum:
        """Try fractions of each period, as a multiple of the true one fits almost as well."""
        for index in np.flatnonzero(self.space.roles == "period"):
            for divisor in (2, 3, 5) if math.isnan(self.space.free[index].start) else ():
                theta = optimum.best.theta.copy()
                theta[index] -= math.log(divisor)
                optimum = highest([optimum, self.climb([self.space.clipped(theta)])], CLEARLY)
        return optimum

    def unless_poor(self, optimum: Optimum) -> Optimum:
        """Try random starts if the result explains little."""
        if self.gain(optimum) > POOR_GAIN * self.n + len(self.space.free):
            return optimum
        return highest([optimum, *self.scattered(EXTRA_STARTS)], CLEARLY)

    def scattered(self, count: int) -> list[Optimum]:
        """Climb from seeded random starts, each the best of a few."""
        rng, size = np.random.default_rng(0), len(self.space.free)
        low = self.space.start(self.shortest, 1e-6, power=0.8)
        high = self.space.start(self.longest, 1.0, power=2.0)
        spread = 2.0 * np.isin(self.space.roles, ("weight", "shape", "period"))
        low, high = self.space.clipped(low - spread), self.space.clipped(high + spread)
        return [self.climb(low + (high - low) * rng.random((4, size))) for _ in range(count)]


def highest(optima: Sequence[Optimum], margin: float = 1e-3) -> Optimum:
    """Return the best, and among equals the first, so that rounding does not choose."""
    top = max(optimum.best.value for optimum in optima)
    return next(optimum for optimum in optima if not optimum.best.value < top - margin)
