"""Designs that leave no large gap."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.criteria import cube_probes, nearest
from fastkrig.design.sequences import sobol
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed, check_table, check_unit_table
from fastkrig.inputs.laws import Laws
from fastkrig.runtime.progress import Progress, advance

FEWEST_PROBES, PROBES_A_POINT = 4096, 64
FEWEST_STARTS, MOST_STARTS, ROUNDS = 3, 12, 100


def _probe_count(n: int) -> int:
    return max(FEWEST_PROBES, PROBES_A_POINT * n)


def minimax(
    n: int,
    d: int,
    *,
    domain: ArrayLike | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Array:
    """Return points such that no point of the domain is far from them all.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    domain : array of shape (q, d), optional
        Many points that stand for the domain, from which the design is then picked. Distances are
        Euclidean, so give the columns one unit. The default is the unit cube.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    array of shape (n, d)
    """
    n = checks.check_count("n", n)
    d = checks.check_count("d", d)
    generator = checks.check_rng(rng)
    if domain is None and d == 1:
        return (np.arange(n)[:, None] + 0.5) / n
    if domain is None:
        probes = np.unique(cube_probes(2 * _probe_count(n), d, generator), axis=0)
    else:
        probes = np.unique(checks.Queries(domain, d, None, "domain").whole(True), axis=0)
        if len(probes) < n:
            raise InputError(
                f"domain has only {len(probes)} distinct points. Give many more than {n}."
            )
    # Small designs have few, deep local optima, and their starts are cheap.
    starts = int(np.clip(200 // n, FEWEST_STARTS, MOST_STARTS))
    with Progress(checks.check_progress(progress), "Covering", "rounds", starts * ROUNDS):
        results = [_cover(probes, n, domain is not None, generator) for _ in range(starts)]
    return min(results, key=lambda result: result[0])[1]


def _cover(
    probes: Array, n: int, snap: bool, generator: np.random.Generator
) -> tuple[float, Array]:
    """Move each point toward the centre of the least ball around its cell, by Lawson's weights."""
    X = probes[generator.choice(len(probes), n, replace=False)]
    weights = np.ones(len(probes))
    best = np.inf, X
    for step in range(ROUNDS):
        gaps, cells = nearest(X, probes)
        design, radius = X, gaps.max()
        if snap:
            order = np.lexsort((gaps, cells))
            design = probes[order[np.flatnonzero(np.diff(cells[order], prepend=-1))]]
            radius = nearest(design, probes)[0].max() if len(design) == n else np.inf
        best = min(best, (radius, design), key=lambda result: result[0])
        # The first rounds are those of k-means. The memory of the weights then grows.
        memory = 1 - 1 / (1 + max(step - 15, 0))
        weights = (weights * gaps / (gaps.max() or 1.0)) ** memory + 1e-12
        weights /= weights.max()
        totals = np.bincount(cells, weights, n)
        sums = np.column_stack([np.bincount(cells, weights * x, n) for x in probes.T])
        X = np.where(
            totals[:, None] > 0, sums / np.maximum(totals, 1e-300)[:, None], probes[gaps.argmax()]
        )
        advance()
    return best


def augment(X: ArrayLike, n: int, inputs: Any = None, *, rng: Seed = None) -> Array:
    """Return n new points that fill the gaps between existing ones, the most remote first.

    Parameters
    ----------
    X : array or DataFrame of shape (m, d)
        The existing points.
    n : int
    inputs : list or dict, optional
        One (low, high) pair or SciPy distribution a column. Gaps are measured in probability. The
        default is the unit cube.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)
    """
    table, names = check_unit_table(X, "X") if inputs is None else check_table(X)
    n, d = checks.check_count("n", n), table.shape[1]
    laws = Laws([(0, 1)] * d if inputs is None else inputs, d, names)
    candidates = laws.quantiles(sobol(_probe_count(n) + 4 * len(table), d, rng=rng))
    U, chosen = laws.probabilities(candidates), []
    gaps = nearest(laws.probabilities(table), U)[0] ** 2
    for _ in range(n):
        chosen.append(int(gaps.argmax()))
        if gaps[chosen[-1]] == 0:
            raise InputError(
                f"The inputs leave room for only {len(chosen) - 1} new points, not {n}."
            )
        steps = U - U[chosen[-1]]
        np.minimum(gaps, np.einsum("ij,ij->i", steps, steps), out=gaps)
    return candidates[chosen]
