"""Learning which levels of a categorical input are alike.

A first fit gives any two levels one correlation. The levels then get positions in a plane (Zhang et
al., 2020), under a normal prior that draws them together. The positions are kept only if the
evidence for them, by Laplace's approximation, is above the first fit's likelihood. So with many
levels and few runs, a model falls back to the one correlation.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.core.estimation.multistart import FORMER
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.priors import LogPrior, make_prior
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import Optimum, find_maximum
from fastkrig.gp.posterior import Posterior
from fastkrig.kernels.algebra import with_each_atom
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.categories import LevelCorrelation

# The prior deviation of a coordinate is the start's distance between levels, up to this one, at
# which they are about unrelated.
LARGEST_DISTANCE = 3.0
# Levels with opposite responses look like noise to the first fit. So one search starts afresh, with
# this distance between levels, and length-scales of this share of the ranges for each input.
FRESH_DISTANCE = 2.0
FRESH_LENGTHSCALE = 0.15
# Larger problems search from the first fit alone.
MOST_RUNS_FOR_RESTARTS = 400
# A search ends at a gain below the first, and the evidence must gain the second.
TOLERANCE = 0.02
MARGIN = 1.0
# The levels' responses are compared at this many points.
PROBES = 64


class PositionsPrior(LogPrior):
    """Independent normal laws on the positions, times the user's prior if there is one."""

    def __init__(self, precisions: Array, other: LogPrior | None) -> None:
        self.precisions = precisions
        self.other = other

    def __call__(self, theta: Array) -> float:
        return (self.other(theta) if self.other else 0.0) - float(self.precisions @ theta**2) / 2

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        gradient, curvature = self.other.slopes(theta) if self.other else (0.0, 0.0)
        return gradient - self.precisions * theta, curvature + np.diag(self.precisions)


def _can_learn(atom: Kernel) -> bool:
    """Two levels have one correlation anyway."""
    is_open = isinstance(atom, LevelCorrelation) and not isinstance(atom.positions, np.ndarray)
    return is_open and atom.n_levels > 2  # type: ignore[attr-defined]


def with_positions(problem: Problem, positions: str | None) -> Problem:
    """Return the problem in which the positions that are open to learning are free, or equal."""
    kernel = problem.space.arguments.kernel
    rest = problem.space.arguments[1:]
    changed = with_each_atom(
        kernel, lambda a: a._replaced(positions=positions) if _can_learn(a) else a
    )
    return problem if changed == kernel else replace(problem, space=Hyperparameters(changed, *rest))


def _first_positions(posterior: Posterior, atom: Any) -> Array:
    """Return the first two principal components of the levels' responses, with a unit spread."""
    points = np.unique(posterior.sites.X, axis=0)
    probes = points[:: -(-len(points) // PROBES)]
    Z = np.tile(probes, (atom.n_levels, 1))
    Z[:, atom._column] = np.repeat(np.arange(atom.n_levels), len(probes))
    means = posterior.mean(Z).reshape(len(Z), -1)
    responses = (means / np.sqrt(posterior.prior.by_output(1.0))).reshape(atom.n_levels, -1)
    vectors, sizes, _ = np.linalg.svd(responses - responses.mean(axis=0), full_matrices=False)
    positions = np.pad(vectors * sizes, ((0, 0), (0, 1)))[:, :2]
    return positions / (np.sqrt(np.mean(positions**2)) or 1.0)


def _search(
    problem: Problem, wider: Problem, theta: Array, likelihood_of: Any, rng: Any = None
) -> tuple[float, Optimum]:
    """Search from a theta without positions, and return the log evidence and the optimum."""
    space = wider.space
    variance = problem.space.at(theta).variance or problem.space.unit
    kernel, process = problem.prior_at(theta, variance)
    posterior = Posterior.of(process, problem.observations())
    pairs = zip(problem.space.arguments.kernel._atoms(), kernel._atoms(), strict=True)
    atoms: list[Any] = [fitted for given, fitted in pairs if _can_learn(given)]
    distances = [min(1 / atom.lengthscale, LARGEST_DISTANCE) for atom in atoms]
    deviations = np.repeat(distances, [2 * atom.n_levels for atom in atoms])
    positions = np.concatenate([_first_positions(posterior, atom).ravel() for atom in atoms])
    positions += rng.standard_normal(len(positions)) if rng else 0.0
    is_position = space.roles == "position"
    precisions, start = np.zeros((2, len(space.free)))
    precisions[is_position] = deviations**-2
    start[is_position] = deviations * positions / 2
    start[~is_position] = theta
    start[_is_common(space)] += math.log(2)  # the positions take over most of that distance
    likelihood = likelihood_of(wider, precisions)
    best = find_maximum(likelihood, FORMER, space.clipped(start), tolerance=TOLERANCE)
    curvature = likelihood.information(likelihood(best.theta))[is_position][:, is_position]
    return best.value - np.linalg.slogdet(curvature * deviations * deviations[:, None])[1] / 2, best


def _is_common(space: Hyperparameters) -> Mask:
    """Tell which entries are common distances of levels. Each comes just before its positions."""
    return np.append(space.roles[1:] == "position", False) & (space.roles == "lengthscale")


def learn_positions(
    problem: Problem, found: Estimates, restricted: bool = True, prior: Any = None
) -> tuple[Problem, Estimates]:
    """Go on from a fit without positions, and return the problem and estimates that are better."""
    wider = with_positions(problem, "estimate")
    space = problem.space
    n = len(problem.runs.sites)
    if wider is problem or not found.is_searched:
        return problem, found

    def likelihood_of(candidate: Problem, precisions: Array) -> Likelihood:
        other = make_prior(prior, candidate.space, n) if prior else None
        return candidate.likelihood(restricted, PositionsPrior(precisions, other))

    first = space.off_plateaus(found.theta)
    results = [_search(problem, wider, first, likelihood_of)]
    if n <= MOST_RUNS_FOR_RESTARTS:
        results.append(_search(problem, wider, first, likelihood_of, np.random.default_rng(0)))
        is_common = _is_common(wider.space)[wider.space.roles != "position"]
        n_numbers = max(space.n_inputs - int(is_common.sum()), 1)
        fresh = np.where(
            space.roles == "lengthscale", math.log(FRESH_LENGTHSCALE * n_numbers), first
        )
        fresh[is_common] = -math.log(FRESH_DISTANCE)
        results.append(_search(problem, wider, space.clipped(fresh), likelihood_of))
    evidence, best = max(results, key=lambda result: result[0])
    if not evidence > likelihood_of(problem, np.zeros(len(first)))(found.theta).value + MARGIN:
        return problem, found
    return wider, Estimates(best.theta, best.variance, found.status)
