"""Estimating the parameters from the sum of some groups' likelihoods."""

from collections.abc import Callable

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.estimation.composite import (
    FEWEST_BLOCKS,
    block_likelihood,
    choose_blocks,
    runs_needed,
)
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.maximum_likelihood import Estimates, estimate, without_search
from fastkrig.estimation.problem import Problem
from fastkrig.gp.leave_out import members_by_label
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import Team

# Smaller groups say too little about a correlation, so they are joined to the next.
SMALLEST_BLOCK = 64
FIRST_SHARE = 0.25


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


def composite_likelihood(
    problem: Problem, labels: Indices, restricted: bool, team: Team, share: float = 1.0
) -> Likelihood:
    """Return the likelihood of enough groups, or a share of that, spread evenly among all."""
    sites = problem.sites
    blocks = _joined(members_by_label(labels[problem.informative]))
    wanted = runs_needed(problem) * len(blocks) / len(sites)
    count = min(int(np.ceil(share * max(wanted, FEWEST_BLOCKS))), len(blocks))
    blocks = choose_blocks(blocks, count, problem.design[-1])
    if "period" in problem.space.roles:  # only distant runs can fix a period
        mixed = np.random.default_rng(0).permutation(np.concatenate(blocks[::2]))
        blocks[::2] = np.array_split(mixed, len(blocks[::2]))
    doubles = sum(len(rows) ** 2 for rows in team.own(blocks))
    require_memory(1.25 * doubles, "Estimation on groups of this size", "Use more groups.")
    return block_likelihood(problem, blocks, restricted, team)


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
