"""Estimating the parameters from the sum of some groups' likelihoods."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.estimation.blocks import Block
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.maximum_likelihood import Estimates, estimate, without_search
from fastkrig.estimation.problem import Problem
from fastkrig.gp.least_squares import REDUNDANT, LeastSquares
from fastkrig.gp.leave_out import members_by_label
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import Team

# Smaller groups say too little about a correlation, so they are joined to the next.
SMALLEST_BLOCK = 64
# With this many runs a parameter, estimation errors cost predictions about 0.002 in log density.
# A response that changes character over the domain also needs enough places to be sampled.
RUNS_A_PARAMETER, FEWEST_BLOCKS = 250, 24
FIRST_SHARE = 0.25
# The blocks that are used have at least this share of the mean variance of y within a block.
LEAST_LIVELINESS = 0.5


def _joined(groups: list[Indices]) -> list[Indices]:
    blocks = groups[:1]
    for rows in groups[1:]:
        if len(blocks[-1]) < SMALLEST_BLOCK:
            blocks[-1] = np.concatenate([blocks[-1], rows])
        else:
            blocks.append(rows)
    if len(blocks) > 1 and len(blocks[-1]) < SMALLEST_BLOCK:
        blocks[-2:] = [np.concatenate(blocks[-2:])]
    return blocks


def _chosen(blocks: list[Indices], count: int, y: Array) -> list[Indices]:
    """Return evenly spread blocks, and the liveliest too if those miss where y varies."""
    chosen = [int((i + 0.5) * len(blocks) / count) for i in range(count)]
    variances = np.array([y[rows].var() for rows in blocks])
    for index in np.argsort(-variances, kind="stable").tolist():
        if variances[chosen].mean() >= LEAST_LIVELINESS * variances.mean():
            break
        chosen += [index] * (index not in chosen)
    return [blocks[index] for index in chosen]


def _terms_fixed_by(design: Array, p: int) -> Indices:
    """Return the terms of a design that some of the runs can fix, and then the rows of y."""
    if LeastSquares(np.ascontiguousarray(design[: p + 1])).fixes_all_terms():
        return np.arange(len(design))
    triangle, pivots = qr(design[:p].T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e3 * REDUNDANT * abs(triangle[0, 0]))
    return np.append(pivots[:rank], np.arange(p, len(design)))


def composite_likelihood(
    problem: Problem, labels: Indices, restricted: bool, team: Team, share: float = 1.0
) -> Likelihood:
    """Return the likelihood of enough groups, or a share of that, spread evenly among all."""
    sites = problem.sites
    blocks = _joined(members_by_label(labels[problem.informative]))
    wanted = RUNS_A_PARAMETER * (len(problem.space.free) + 1) * len(blocks) / len(sites)
    count = min(int(np.ceil(share * max(wanted, FEWEST_BLOCKS))), len(blocks))
    blocks = _chosen(blocks, count, problem.design[-1])
    if "period" in problem.space.roles:  # only distant runs can fix a period
        mixed = np.random.default_rng(0).permutation(np.concatenate(blocks[::2]))
        blocks[::2] = np.array_split(mixed, len(blocks[::2]))
    doubles = sum(len(rows) ** 2 for rows in team.own(blocks))
    require_memory(1.25 * doubles, "Estimation on groups of this size", "Use more groups.")
    terms = _terms_fixed_by(problem.design[:, np.concatenate(blocks)], problem.basis.n_free)
    design = problem.design[terms]
    parts = [Block(sites[rows], design.take(rows, axis=1)) for rows in blocks]
    return Likelihood(problem.space, parts, restricted, problem.n_outputs, team, len(sites))


def estimate_grouped(
    problem: Problem,
    group: Callable[[Array | None], Indices],
    restricted: bool,
    n_starts: int,
    team: Team,
) -> tuple[Estimates, Indices]:
    """Return the estimates and the groups, which `group` makes for a theta or for none.

    A first search on a few groups finds the metric in which the final ones are made.
    """
    if (found := without_search(problem)) is not None:
        return found, group(found.theta)
    labels = np.empty(0, dtype=np.int64)

    def first(_: Array | None) -> Likelihood:
        return composite_likelihood(problem, group(None), restricted, team, FIRST_SHARE)

    def final(theta: Array | None) -> Likelihood:
        nonlocal labels
        labels = group(theta)
        return composite_likelihood(problem, labels, restricted, team)

    return estimate(problem.space, [first, final], n_starts), labels
