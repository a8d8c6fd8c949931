"""Latin hypercubes."""

import bisect
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastkrig.core.design.maximin import FAR, anneal, jitter, push_apart
from fastkrig.core.simd.lanes import padded
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed
from fastkrig.runtime import threads
from fastkrig.runtime.progress import Progress, advance

# Up to this size annealing is worth its n×n matrix.
LARGEST_ANNEALED = 1500
# The default effort, in pairs of points looked at, and in exchanges for each entry of the design.
PAIRS = 2.5e8
EXCHANGES_AN_ENTRY = 20_000
STAGES = 40
# At these shares of the search, the power of the distances in the energy doubles.
SHARPENINGS = 0.6, 0.8, 0.9
# Temperatures, as shares of a point's mean energy.
HOTTEST = 0.3
COLDEST = 0.003
STEPS_A_CALL = 2**16
JITTER_TRIES = 6


def lhs(
    n: int,
    d: int,
    *,
    criterion: str | None = "maximin",
    centered: bool = False,
    effort: float = 1.0,
    rng: Seed = None,
    progress: bool | None = None,
) -> Array:
    """Return a Latin hypercube: each input has one point in each of n equal intervals.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    criterion : {"maximin", "random"} or None
        "maximin" searches for a design whose closest points lie far apart. None means "random".
    centered : bool
        Put each point at the middle of its cell. Otherwise it lies at random in the cell, but
        under "maximin" never so that the smallest distance shrinks.
    effort : float
        Multiplies the length of the search, which by default takes up to about a second.
    rng : int or numpy.random.Generator, optional
        A seed fixes the design.
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    McKay, Beckman and Conover (1979) for the design; Morris and Mitchell (1995) for the search.

    Examples
    --------
    >>> U = fk.design.lhs(5, 2, centered=True, rng=0)
    >>> np.sort(U[:, 0])
    array([0.1, 0.3, 0.5, 0.7, 0.9])
    """
    n, d = checks.check_design_size(n, d, 4)
    checks.check_choice(
        "criterion", "random" if criterion is None else criterion, ("maximin", "random")
    )
    checks.check_flag("centered", centered)
    effort = checks.check_positive("effort", effort)
    generator = checks.check_rng(rng)
    ranks = generator.permuted(np.tile(np.arange(n), (d, 1)), axis=1)
    if criterion != "maximin" or n == 1:
        return (ranks.T + (0.5 if centered else generator.random((n, d)))) / n
    with Progress(progress, "Spreading", "exchanges"):
        levels, least = _maximin(ranks, 0, effort, generator)
        rows = np.empty((2, levels.shape[1]))
        for start in range(0, 0 if centered else n, 1024):
            offsets = generator.random((min(1024, n - start), JITTER_TRIES, d)) - 0.5
            offsets[:, -1] = 0.0
            jitter(levels, start, least, offsets, rows)
    return np.ascontiguousarray((levels[:, :n].T + 0.5) / n)


def nested(
    sizes: Sequence[int],
    d: int,
    *,
    effort: float = 1.0,
    rng: Seed = None,
    progress: bool | None = None,
) -> list[Array]:
    """Return one design for each fidelity of a simulator, each the first rows of the one before.

    The smallest is a maximin Latin hypercube, and each larger one adds points to the next so as to
    be one too. With more than two sizes, the third and later designs are exactly Latin if each size
    is at least twice the next, and otherwise nearly so.

    Parameters
    ----------
    sizes : sequence of int
        The numbers of points, from the coarsest and cheapest level to the finest.
    d : int
        The number of inputs.
    effort, rng, progress
        As for `lhs`.

    Returns
    -------
    list of arrays of shape (size, d)

    References
    ----------
    Qian (2009), for nested Latin hypercubes.

    Examples
    --------
    >>> coarse, fine = fk.design.nested([12, 4], 2, rng=0)
    >>> np.array_equal(coarse[:4], fine)
    True
    """
    is_list = isinstance(sizes, list | tuple | range) or np.ndim(sizes) == 1
    counts = [checks.check_count("A size", size) for size in sizes] if is_list else []
    if not counts or any(fine > coarse for coarse, fine in itertools.pairwise(counts)):
        raise InputError(
            f"sizes is {sizes!r}. Give one number of points a level, from the coarsest, which has "
            "the most, to the finest, as in [40, 10]."
        )
    d = checks.check_design_size(counts[0], d, 5, "sizes")[1]
    effort = checks.check_positive("effort", effort)
    generator = checks.check_rng(rng)
    ranks = np.empty((d, 0), dtype=np.int64)
    with Progress(progress, "Spreading", "exchanges"):
        for n in reversed(counts):
            # Each point so far takes the one of n cells that holds the middle of its own cell.
            fixed = ranks.shape[1]
            taken = (2 * ranks + 1) * n // max(2 * fixed, 1)
            free = np.array([np.setdiff1d(np.arange(n), column) for column in taken])
            ranks = np.hstack([taken, generator.permuted(free, axis=1)])
            ranks = _maximin(ranks, fixed, effort, generator)[0][:, :n].astype(np.int64)
    return [np.ascontiguousarray((ranks[:, :n].T + 0.5) / counts[0]) for n in counts]


def _maximin(
    ranks: Indices, fixed: int, effort: float, generator: np.random.Generator
) -> tuple[Array, float]:
    """Exchange the ranks of all but the first `fixed` points.

    Return the padded design, and a lower bound on the moved points' least squared distance.
    """
    d, n = ranks.shape
    levels = np.full((d, padded(max(n, d))), math.sqrt(FAR))
    levels[:, :n] = ranks
    if d == 1 or n <= max(2, fixed + 1):
        return levels, float(d)
    exchanges = effort * min(PAIRS / (n + 30), EXCHANGES_AN_ENTRY * n * d, n**4 * d**2)
    if n <= LARGEST_ANNEALED:
        _anneal(levels, n, fixed, threads.task_count(int(exchanges) + 1, STAGES), generator)
    share = 1 / 50 if n <= LARGEST_ANNEALED else 10 / (d + 5)
    return levels, _push_apart(levels, n, fixed, n + int(share * exchanges + effort * n), generator)


def _anneal(levels: Array, n: int, fixed: int, steps: int, generator: np.random.Generator) -> None:
    """Anneal in stages, with an energy that looks more and more at the closest pairs alone."""
    squared = np.full((n, levels.shape[1]), FAR)
    squared[:, :n] = sum((values[:n, None] - values[:n]) ** 2 for values in levels)
    np.fill_diagonal(squared, FAR)
    holders = np.argsort(levels[:, :n], axis=1).astype(np.float64)
    reach = n / 2
    for stage in range(STAGES):
        part = stage / (STAGES - 1)
        doublings = 3 + bisect.bisect(SHARPENINGS, part)
        nearest = squared.min(axis=1)
        scale = float(np.median(nearest))
        energy = np.median(
            np.sum((scale / np.minimum(squared[:100], 16 * scale)) ** 2**doublings, axis=1)
        )
        temperature = energy * HOTTEST * (COLDEST / HOTTEST) ** part
        accepted = 0
        for start in range(0, steps, STEPS_A_CALL):
            draws = generator.random((min(STEPS_A_CALL, steps - start), 4))
            accepted += anneal(
                levels, squared, scale, doublings, temperature, reach, draws, holders, fixed
            )
            advance(len(draws))
        # Short exchanges are accepted more often, and long ones achieve more.
        rate = accepted / (steps * (1 - fixed / n) ** 2)
        reach = float(np.clip(reach * np.clip(rate / 0.1, 0.5, 2), 3, n))


def _push_apart(
    levels: Array, n: int, fixed: int, steps: int, generator: np.random.Generator
) -> float:
    """Return a lower bound on the smallest squared distance afterwards."""
    nearest = np.where(np.arange(levels.shape[1]) < n, 0.0, FAR)
    rows = np.empty((2, levels.shape[1]))
    size = max(STEPS_A_CALL * 1000 // levels.size, 1)
    for start in range(0, steps, size):
        push_apart(levels, n, fixed, nearest, generator.random((min(size, steps - start), 4)), rows)
        advance(min(size, steps - start))
    return float(nearest.min())
