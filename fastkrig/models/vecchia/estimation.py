"""Estimating the kernel and the transforms for prediction from neighbours."""

from typing import Any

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
from fastkrig.estimation.transforms import estimate_with_transforms
from fastkrig.estimation.vecchia import (
    NEIGHBOURS,
    first_stages,
    input_scales,
    shuffled,
    vecchia_likelihood,
)
from fastkrig.gp.families import Families, families_of
from fastkrig.gp.neighbours import NeighbourIndex
from fastkrig.models.vecchia.posterior import MOST_EXACT, LocalPosterior, krige_locally
from fastkrig.models.vecchia.validation import FEWEST_PROBES, SIZES, hardest, leave_out
from fastkrig.runtime.mpi import ALONE, Team

# Small neighbourhoods mislead if larger ones raise the standardised errors by this factor or,
# under noise, divide the deviations by it.
MISLEADING = 1.1
BLOCK_SIZE = 256
CANDIDATES_A_BLOCK = 4
SCALES = 4
# Among more runs than this, a smooth response varies so little within a neighbourhood that rounding
# errors, and not the response, would set the length-scales.
MOST_DENSE = 40_000
# Of runs in families, estimation takes one in so many, and at most so many from a history.
THINNING = 10
MEMBERS_KEPT = 10
FEWEST_KEPT = 400
# The logarithms of the length-scales then grow by such steps, while each cuts the squared errors.
STRETCH = 0.25
LONGEST_STRETCH = 2.0
BETTER = 0.95


def with_learned_transforms(problem: Problem, input_option: Any) -> Problem:
    """Estimate a Box-Cox power and the inputs' warps by exact kriging on some of the runs."""
    runs = problem.runs
    has_power = runs.output is not None and runs.output.kind == "box-cox"
    if not (has_power or "learned" in np.array(input_option, dtype=object, ndmin=1).tolist()):
        return problem
    rows = runs.rows
    some = shuffled(rows.y.reshape(len(rows), -1)[:, 0])[:MOST_EXACT]
    some = np.union1d(some, [rows.X.argmin(axis=0), rows.X.argmax(axis=0)])
    small = problem.with_rows(rows[some]).with_transforms(runs.transform, runs.output)
    learned = estimate_with_transforms(small, input_option, True, 1, None)[0].runs
    return problem.with_transforms(learned.transform, learned.output)


def _blocks_at_all_scales(index: NeighbourIndex, order: Indices, count: int) -> list[Indices]:
    """Return neighbourhoods among ever fewer of the points, down to ones that span the domain."""
    blocks: list[Indices] = []
    points = index.X
    n = len(order)
    each = count // SCALES
    for size in np.geomspace(n, BLOCK_SIZE, SCALES).round().astype(int):
        # Small samples are drawn apart, so that their neighbourhoods do not share runs.
        samples = min(n // size, each)
        for rows in order[: samples * size].reshape(samples, size):
            sample = index if size == n else NeighbourIndex(points[rows], index.scales)
            found = sample.nearest(points[rows[: each // samples]], BLOCK_SIZE)
            blocks += list(found if size == n else rows[found])
        order = np.roll(order, -each * BLOCK_SIZE)
    return blocks


def _last_likelihood(problem: Problem, theta: Array, team: Team) -> Likelihood:
    """Return a likelihood whose estimates suit the large neighbourhoods of prediction.

    A few neighbours mislead in two cases. For a response that is smoother than the kernel, the
    estimates depend on their number, which shows in standardised errors that grow with it. And
    noise hides the process from them. Then the runs are conditioned in whole neighbourhoods, each
    run on all before it, since one factor gives all their densities.
    """
    setting = problem.space.at(theta)
    order = shuffled(problem.design[-1])
    some = order[:MOST_DENSE]
    sites = problem.sites[some]
    y = problem.design[-1, some]
    points = setting.correlation.features(sites.X)
    index = NeighbourIndex(points, input_scales(setting.correlation, points))
    noise = sites.share * setting.nugget_ratio + sites.noise / (setting.variance or 1.0)
    probes = np.arange(2 * FEWEST_PROBES)[: len(some)]

    def left_out(size: int) -> tuple[float, float]:
        """Return the mean size of the standardised errors, and the median variance."""
        Z = points[probes]
        sets = index.nearest(points[probes], size, skipped=probes)
        mean, variance, _ = krige_locally(setting.correlation, points, noise, y[:, None], Z, sets)
        spreads = np.sqrt(np.maximum(variance + noise[probes], 1e-300))
        misfit = float(np.mean(np.abs(y[probes] - mean[:, 0]) / spreads))
        return misfit, float(np.median(variance))

    both = team.gather("misfit", (left_out(NEIGHBOURS), left_out(SIZES[0])))[0]
    (few, variance), (many, smaller) = both
    is_noisy = MISLEADING**2 * smaller < variance < np.median(noise)
    count = max(runs_needed(problem) // BLOCK_SIZE, FEWEST_BLOCKS)
    most = len(sites) // BLOCK_SIZE + 1
    if is_noisy:
        every = NeighbourIndex(setting.correlation.features(problem.sites.X), index.scales)
        blocks = _blocks_at_all_scales(every, order, min(count, SCALES * most))
    elif many > MISLEADING * few:
        count = min(count, most)
        candidates = index.nearest(points[probes[: CANDIDATES_A_BLOCK * count]], BLOCK_SIZE)
        chosen = choose_blocks(list(candidates), min(count, len(candidates)), y)
        blocks = [some[rows] for rows in chosen]
    else:
        return vecchia_likelihood(problem, theta, True, team)
    return block_likelihood(problem, team.gather("blocks", blocks)[0], True, team)


def scattered_part(problem: Problem, candidates: list[Families]) -> Problem:
    """Return the problem of so few runs that their families hardly show.

    Among all of them, the likelihood would see only how smooth each family is in itself.
    """
    runs = problem.runs
    n = len(runs.sites)
    counts = [each.labels.max() + 1 for each in candidates if not each.are_slices]
    count = MEMBERS_KEPT * max(counts) if counts else n // THINNING
    count = min(max(count, FEWEST_KEPT), max(n // 2, FEWEST_KEPT // 2))
    kept = shuffled(runs.sites.y.reshape(n, -1)[:, 0])[:count]
    return problem.with_rows(runs.rows[np.flatnonzero(np.isin(runs.site_of, kept))])


def _stretched(problem: Problem, found: Estimates, candidates: list[Families]) -> Estimates:
    """Scale the length-scales across the families by what predicts a missing family best."""
    space = problem.space
    posterior = LocalPosterior(problem.prior_at(*found[:2])[1], problem.runs.sites, SIZES[1])
    families = hardest(posterior, candidates)
    sites = families.judged(2 * FEWEST_PROBES)
    moved = space.entries_of(families.columns) & (space.roles == "lengthscale")

    def error(step: float) -> float:
        prior = problem.prior_at(space.clipped(found.theta + step * moved), found.variance)[1]
        trial = posterior.changed(prior=prior, families=families.labels)
        return 1 - float(np.mean(leave_out(trial, sites, ALONE).q2))

    best = 0.0
    least = error(best) if moved.any() else 0.0
    while least and best < LONGEST_STRETCH and (new := error(best + STRETCH)) < BETTER * least:
        best += STRETCH
        least = new
    return found._replace(theta=space.clipped(found.theta + best * moved))


def estimate_locally(problem: Problem, input_option: Any, team: Team) -> tuple[Problem, Estimates]:
    """Return the problem under its estimated transforms, and the estimates of rank 0."""
    if not (problem.space.is_estimated and (candidates := families_of(problem.runs))):
        return _estimate(problem, input_option, team)
    learned, found = _estimate(scattered_part(problem, candidates), input_option, team)
    if learned.runs.transform or learned.runs.output:
        problem = problem.with_transforms(learned.runs.transform, learned.runs.output)
    found = found._replace(variance=problem.variance_from(learned, found.variance))
    if found.is_searched:
        found = team.gather("stretch", _stretched(problem, found, candidates))[0]
    return problem, found


def _estimate(problem: Problem, input_option: Any, team: Team) -> tuple[Problem, Estimates]:
    if len(problem.sites) <= MOST_EXACT:
        problem, found = estimate_with_transforms(problem, input_option, True, 1, None)
    else:
        problem = with_learned_transforms(problem, input_option)
        stages: list[Any] = first_stages(problem, True, team)
        stages.append(lambda theta: _last_likelihood(problem, theta, team))
        found = without_search(problem) or estimate(problem.space, stages, 1)
    return problem, team.gather("estimates", found)[0]
