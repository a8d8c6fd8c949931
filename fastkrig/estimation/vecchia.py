"""Vecchia's likelihood: the product of each run's density given a few neighbours before it.

The ordering and the neighbours are found in inputs scaled by the length-scales, and found again as
those move (Katzfuss, Guinness and Lawrence, 2022). Any subset of the densities gives unbiased
estimating equations, so a few thousand serve however many runs there are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.core.vecchia.likelihood import VECTOR_ROWS, Batch, differentiate, whiten
from fastkrig.estimation.blocks import Block
from fastkrig.estimation.composite import replicate_blocks, runs_needed, terms_fixed_by
from fastkrig.estimation.hyperparameters import Setting
from fastkrig.estimation.likelihood import Evaluation, Likelihood
from fastkrig.estimation.maximum_likelihood import Stage
from fastkrig.estimation.problem import Problem
from fastkrig.gp.neighbours import NeighbourIndex
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.matrices import derivative_scratch, metric
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import ALONE, Team

NEIGHBOURS = 31
FEWEST_DENSITIES = 2000
DENSITIES_A_TERM = 10
# The first searches only find the scales. They use these shares of the densities, and so many runs.
FIRST_SHARES = (1 / 8, 1 / 4)
FIRST_RUNS = 4000
# Beyond so many runs the ordering is random, which is as good once the gaps are filled.
MOST_ORDERED = 10_000
# The densities of the first runs are always used: they hold most of what is known of the trend.
COARSEST_SHARE = 1 / 16


def input_scales(correlation: Correlation | None, points: Array) -> Array:
    """Return the metric of a correlation, or else the one in which all ranges count alike."""
    # An input that has not varied yet may do so in the runs that a state gains.
    ranges = np.ptp(points, axis=0)
    return metric(correlation.program if correlation else None, np.where(ranges > 0, ranges, 1.0))


def coarse_to_fine(points: Array, scales: Array) -> Indices:
    """Return the maximin ordering of the first points, and then the others as they come."""
    first = NeighbourIndex(points[: 4 * MOST_ORDERED], scales).maximin(MOST_ORDERED)
    return np.concatenate([first, np.delete(np.arange(len(points)), first)])


def conditioning_sets(points: Array, scales: Array, rows: Indices, count: int) -> Indices:
    """Return, for some rising rows, the nearest earlier rows and then the row itself."""
    sets = np.empty((len(rows), count + 1), dtype=np.int64)
    sets[:, -1] = rows
    stop = len(rows)
    while stop:  # an early row would have to search most of a tree that holds all the later ones
        last = rows[stop - 1]
        index = NeighbourIndex(points[: last + 1], scales)
        start = int(np.searchsorted(rows, last // 8)) if last > 1000 else 0
        batch = rows[start:stop]
        sets[start:stop, :-1] = index.nearest(points[batch], count, batch)
        stop = start
    return sets


class VecchiaBlock(Block):
    """Some runs' densities given their neighbours. `sets` is as the core takes it.

    `values` has the design of all the sites, a row each, and `points` their warped columns too.
    """

    def __init__(
        self, sites: Sites, points: Array, values: Array, sets: Indices, team: Team = ALONE
    ) -> None:
        super().__init__(sites[sets[:, -1]], np.ascontiguousarray(values[sets[:, -1]].T))
        self.all_sites = sites
        self.X = points
        self.values = values
        self.team = team
        self.size = sets.shape[1]
        self.jitter = least_jitter(self.size)
        # Each rank takes whole groups of lanes, which the first sets fill up.
        self.share = padded(threads.task_count(len(sets), team.size))
        self.own = np.arange(team.rank * self.share, (team.rank + 1) * self.share) % len(sets)
        self.sets = sets[self.own]
        self.unwhitened_duals = np.empty((0, 0))

    def flops(self, per_entry: float) -> float:
        return 0.0  # it shares out its own work

    def use_jitter(self, jitter: float) -> None:
        self.jitter = max(jitter, least_jitter(self.size))

    def _batch(self) -> Batch:
        d = self.X.shape[1]
        width = roomy(self.size * WIDTH)
        factor = aligned(1, self.size * (self.size + 1) // 2 * WIDTH)[0]
        tables = (aligned(rows, width) for rows in (d, d, VECTOR_ROWS))
        return Batch(np.zeros(d), factor, *tables)

    def _run(
        self, worker: Any, arguments: tuple[Any, ...], out: Array, scratch: Callable[[], Any]
    ) -> Array:
        """Run a routine of the core on this rank's sets, and return the results for all."""
        program = self.correlation.program
        common = program, self.X, self.noises.sum(axis=0), self.jitter, self.sets, self.values
        flops = self.share * self.size**2 * (self.size + self.correlation.entry_flops)
        threads.run(worker, (*common, *arguments, out), self.share // WIDTH, flops, scratch)
        return np.concatenate(self.team.gather("densities", out))[: len(self.sites)]

    def factorise(self, setting: Setting) -> tuple[float, Array]:
        sites = self.all_sites
        self.correlation = setting.correlation
        known = sites.noise / (setting.variance or 1.0)
        self.noises = np.array([sites.share * setting.nugget_ratio, known])
        out = np.empty((self.share, self.values.shape[1] + 1))
        out = self._run(whiten, (), out, lambda: (self._batch(),))
        return -2 * float(np.log(out[:, -1]).sum()), np.ascontiguousarray(out[:, :-1].T)

    def differentiate(self, jacobian: Array, whitened_duals: Array, mixer: Array) -> Array:
        """Return the gradient. Each density depends on theta through its mean and its variance."""
        duals = whitened_duals[:, self.span]
        program = self.correlation.program
        lengths = np.linalg.norm(duals, axis=0)
        mixtures = (duals / np.where(lengths > 0, lengths, 1.0)).T @ self.unwhitened_duals
        slopes = self._run(
            differentiate,
            (mixtures[self.own], self.noises),
            np.empty((self.share, 2, jacobian.shape[1])),
            lambda: (self._batch(), np.array([derivative_scratch(program)] * 2)),
        )
        self.by_variance, self.by_mean = (jacobian @ slopes[:, kind].T for kind in range(2))
        gradient = self.by_mean @ lengths + self.by_variance @ (lengths**2 - 1) / 2
        self.probes = mixer @ duals[-mixer.shape[1] :]
        self.by_mean *= math.sqrt(2 * mixer.shape[1])
        return gradient

    def images(self, jacobian: Array, probe: int) -> Array:
        """Return rows whose products, halved, are on average the Fisher information."""
        errors = self.probes[probe]
        return self.by_mean * np.sign(errors) + self.by_variance * errors

    def agreements(self, whitened_residuals: Array) -> tuple[Array, float]:
        """Report no pattern. Each density has already used what its neighbours tell."""
        return np.array([[0.0], [1.0]]), 1.0


class VecchiaLikelihood(Likelihood):
    """A likelihood whose first block is a `VecchiaBlock`."""

    def gradient(self, at: Evaluation) -> Array:
        block: Any = self.blocks[0]
        fit = self.fit
        m = self.n_outputs
        p = len(fit.basis)
        rows = np.eye(p + m)
        rows[:p, :p] = fit.by_triangle(np.eye(p), False)
        rows[p:, :p] = -np.reshape(fit.coefficients, (m, p))
        rows[p:] /= np.sqrt(m * np.reshape(at.variance, (-1, 1)))
        block.unwhitened_duals = rows if self.restricted else rows[p:]
        return super().gradient(at)


def shuffled(y: Array) -> Indices:
    """Return the rows in a random order. It comes from ranks of y, so their own has no effect."""
    order = np.argsort(y)  # several times faster than a stable sort, which only ties need
    if not np.all(np.diff(y[order]) > 0):
        order = np.argsort(y, kind="stable")
    return np.random.default_rng(0).permutation(order)


def vecchia_block(
    sites: Sites,
    design: Array,
    kernel: Correlation,
    is_scaled: bool,
    count: int,
    most_runs: int | None = None,
    team: Team = ALONE,
    is_shuffled: bool = False,
) -> VecchiaBlock:
    """Return so many densities among so many sites, in the kernel's metric if `is_scaled`."""
    order = (np.arange(len(sites)) if is_shuffled else shuffled(design[-1]))[:most_runs]
    points = kernel.features(sites.X[order])
    scales = input_scales(kernel if is_scaled else None, points)
    ordering = coarse_to_fine(points, scales)
    n = len(order)
    order = order[ordering]
    points = points[ordering]
    count = min(count, n)
    coarsest = round(COARSEST_SHARE * count)
    spread = np.linspace(coarsest, n - 1, count - coarsest).round().astype(np.int64)
    sets = conditioning_sets(points, scales, np.append(np.arange(coarsest), spread), NEIGHBOURS)
    used = np.unique(sets[sets >= 0])
    sets = np.where(sets >= 0, np.searchsorted(used, sets), -1)
    values = np.ascontiguousarray(design[:, order[used]].T)
    return VecchiaBlock(sites[order[used]], points[used], values, sets, team)


def vecchia_likelihood(
    problem: Problem,
    theta: Array | None,
    restricted: bool = True,
    team: Team = ALONE,
    share: float = 1.0,
    most_runs: int | None = None,
) -> Likelihood:
    """Return the likelihood with the neighbours that suit a theta, of a share of the densities."""
    space = problem.space
    p = problem.basis.n_free
    count = max(round(share * max(runs_needed(problem), FEWEST_DENSITIES)), DENSITIES_A_TERM * p)
    kernel = space.correlation if theta is None else space.at(theta).correlation
    is_scaled = theta is not None
    block = vecchia_block(problem.sites, problem.design, kernel, is_scaled, count, most_runs, team)
    terms = terms_fixed_by(block.design, p)
    block.design = block.design[terms]
    block.values = block.values.take(terms, axis=1)
    blocks = [block, *replicate_blocks(problem, terms)]
    n = min(len(problem.sites), most_runs or len(problem.sites))
    return VecchiaLikelihood(space, blocks, restricted, problem.n_outputs, n_in_frame=n)


def first_stages(problem: Problem, restricted: bool, team: Team = ALONE) -> list[Stage]:
    """Return the cheap likelihoods whose searches find the inputs' scales."""

    def stage(share: float) -> Stage:
        return lambda theta: vecchia_likelihood(problem, theta, restricted, team, share, FIRST_RUNS)

    return [stage(share) for share in FIRST_SHARES]
