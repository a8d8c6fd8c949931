"""Designs for mixed inputs, balanced over the levels of the categorical and integer ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.design.latin import lhs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.runtime.blas_threads import serial_blas

# An ordered input with more values than this is treated as a continuous one.
MOST_ORDERED_LEVELS = 16
# Levels are exchanged within blocks of this many rows, so that the cost is linear in the rows.
BLOCK = 512
MOST_SWEEPS = 12
# Small designs have poor local optima, so they get starts in number up to this over their entries.
START_ENTRIES = 1500
MOST_STARTS = 30


@serial_blas
def balanced(
    n: int, inputs: Any, *, effort: float = 1.0, rng: Seed = None, progress: bool | None = None
) -> NDArray[Any]:
    """Return a space-filling design in the inputs' own units, with every level used equally often.

    The continuous inputs form a maximin Latin hypercube. Each level of a categorical or integer
    input gets its share of the points, to within one. Exchanges of levels then spread each level's
    points over the other inputs, and even out the combinations of levels.

    Parameters
    ----------
    n : int
        The number of points.
    inputs : list or dict
        As for `scale`.
    effort, rng, progress
        As for `lhs`.

    Returns
    -------
    array of shape (n, d)
        Of floats, or of objects if an input has levels that are not numbers.

    Examples
    --------
    >>> X = fk.design.balanced(6, [(0, 1), fk.Categorical(["steel", "brass"])], rng=0)
    >>> sorted(X[:, 1])
    ['brass', 'brass', 'brass', 'steel', 'steel', 'steel']
    """
    laws = Laws(inputs, categorical=True)
    n = checks.check_design_size(n, len(laws), 6)[0]
    effort = checks.check_positive("effort", effort)
    generator = checks.check_rng(rng)
    checks.check_progress(progress)
    middles = (np.arange(n) + 0.5) / n
    if laws.correlation is not None:
        # The copula's ranks keep one point in each stratum of each input (Iman and Conover, 1982).
        U = lhs(n, len(laws), effort=effort, rng=generator, progress=progress)
        V = Laws(laws.joined([(0, 1)] * len(laws))).quantiles(U)
        return laws.decode(laws.marginal_quantiles(middles[V.argsort(axis=0).argsort(axis=0)]))
    X = laws.quantiles(np.tile(middles[:, None], len(laws)))
    factors = {}
    others = []
    for column, law in enumerate(laws.each):
        values, levels = np.unique(X[:, column], return_inverse=True)
        if law.levels:
            factors[column] = values, levels, 1 - np.eye(len(values))
        elif law.is_discrete and len(values) <= MOST_ORDERED_LEVELS:
            places = np.bincount(levels, middles) / np.bincount(levels)
            factors[column] = values, levels, np.abs(places - places[:, None])
        else:
            others.append(column)
    U = np.empty((n, 0))
    if others:
        U = lhs(n, len(others), effort=effort, rng=generator, progress=progress)
    for column, u in zip(others, U.T, strict=True):
        law = laws.each[column]
        X[:, column] = law.quantiles(middles[u.argsort().argsort()] if law.is_discrete else u)
    if factors:
        atoms, unordered, distances = zip(*factors.values(), strict=True)
        starts = int(np.clip(effort * START_ENTRIES / (n * len(factors)), 1, MOST_STARTS))
        searches = [_assign(U, np.array(unordered), distances, generator) for _ in range(starts)]
        best = min(searches, key=lambda search: search[0])[1]
        for column, values, chosen in zip(factors, atoms, best, strict=True):
            X[:, column] = values[chosen]
    return laws.decode(X)


def _assign(
    U: Array, levels: Indices, distances: tuple[Array, ...], generator: np.random.Generator
) -> tuple[float, Indices]:
    """Order each factor's levels so as to lower the sum over pairs of points of exp(-distance).

    The distance is the sum over the inputs. With the levels' counts fixed, this is a kernel
    discrepancy between the points of each level and all the points.
    """
    from scipy.spatial.distance import cdist

    levels = generator.permuted(levels, axis=1)
    total = 0.0
    # Without this, a long sum of distances would be ruled by the closest pair alone.
    rate = min(2.0, 6 / (U.shape[1] / 3 + len(levels)))
    kernels = [np.exp(-rate * distance) for distance in distances]
    for rows in np.array_split(np.arange(len(U)), -(-len(U) // BLOCK)):
        block = levels[:, rows]
        similarity = np.exp(-rate * cdist(U[rows], U[rows], "cityblock"))
        np.fill_diagonal(similarity, 0.0)
        for assigned, kernel in zip(block, kernels, strict=True):
            similarity *= kernel[np.ix_(assigned, assigned)]
        for _ in range(MOST_SWEEPS):
            before = block.copy()
            for assigned, kernel in zip(block, kernels, strict=True):
                similarity /= kernel[np.ix_(assigned, assigned)]
                _exchange(assigned, kernel, similarity)
                similarity *= kernel[np.ix_(assigned, assigned)]
            if np.array_equal(before, block):
                break
        levels[:, rows] = block
        total = total + similarity.sum()
    return total, levels


def _exchange(levels: Indices, kernel: Array, weights: Array) -> None:
    """Give each point in turn the exchange that most lowers the sum of weights times kernel."""
    costs = weights @ kernel[levels]
    rows = np.arange(len(levels))
    least_gain = 1e-12 * costs.max()
    for i in rows:
        a = levels[i]
        changes = costs[i, levels] - costs[i, a] + costs[:, a] - costs[rows, levels]
        changes -= 2 * weights[i] * (1 - kernel[a, levels])
        j = changes.argmin()
        if changes[j] < -least_gain:
            costs += np.outer(weights[i] - weights[j], kernel[levels[j]] - kernel[a])
            levels[i] = levels[j]
            levels[j] = a
