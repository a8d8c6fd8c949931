"""Composite likelihoods, which take some blocks of the runs as independent of each other."""

import numpy as np
from scipy.linalg import qr

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.estimation.blocks import Block
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.problem import Problem
from fastkrig.gp.least_squares import REDUNDANT, LeastSquares
from fastkrig.runtime.mpi import Team

# With this many runs a parameter, estimation errors cost predictions about 0.002 in log density.
# A response that changes character over the domain also needs enough places to be sampled.
RUNS_A_PARAMETER = 250
FEWEST_BLOCKS = 24
# The blocks that are used have at least this share of the mean variance of y within a block.
LEAST_VARIANCE_SHARE = 0.5


def runs_needed(problem: Problem) -> int:
    return RUNS_A_PARAMETER * (len(problem.space.free) + 1)


def choose_blocks(blocks: list[Indices], count: int, y: Array) -> list[Indices]:
    """Return evenly spread blocks, and if y varies little in those, the ones where it does."""
    chosen = [int((i + 0.5) * len(blocks) / count) for i in range(count)]
    variances = np.array([y[rows].var() for rows in blocks])
    for index in np.argsort(-variances, kind="stable").tolist():
        if variances[chosen].mean() >= LEAST_VARIANCE_SHARE * variances.mean():
            break
        if index not in chosen:
            chosen.append(index)
    return [blocks[index] for index in chosen]


def terms_fixed_by(design: Array, p: int) -> Indices:
    """Return the terms of a design that some of the runs can fix, and then the rows of y."""
    if LeastSquares(np.ascontiguousarray(design[: p + 1])).fixes_all_terms():
        return np.arange(len(design))
    triangle, pivots = qr(design[:p].T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e3 * REDUNDANT * abs(triangle[0, 0]))
    return np.append(pivots[:rank], np.arange(p, len(design)))


def replicate_blocks(problem: Problem, terms: Indices) -> list[Block]:
    """Return the block of the differences between replicates, if any were merged."""
    blocks = list(problem.likelihood(True, rows=np.arange(1)).blocks[1:])
    for block in blocks:
        block.design = block.design[terms]
    return blocks


def block_likelihood(
    problem: Problem, blocks: list[Indices], restricted: bool, team: Team
) -> Likelihood:
    """Return the sum of the exact likelihoods of some sets of the problem's sites."""
    sites = problem.sites
    terms = terms_fixed_by(problem.design[:, np.concatenate(blocks)], problem.basis.n_free)
    parts = [Block(sites[rows], problem.design[np.ix_(terms, rows)]) for rows in blocks]
    parts += replicate_blocks(problem, terms)
    return Likelihood(problem.space, parts, restricted, problem.n_outputs, team, len(sites))
