"""Kriging from a query's own neighbours.

Neighbourhoods for prediction are too large for sixteen to stay in the cache, so here the lanes run
along the rows of one factor. That is U = Lᵀ, stored in panels of sixteen columns. The query is one
more column after the neighbours'.
"""

import math
from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.gradients import fill_slopes
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blocks import ROWS, solve_block, subtract_block
from fastkrig.core.linalg.cholesky import EPSILON, least_jitter_for
from fastkrig.core.simd.lanes import WIDTH, keep_first, load, splat, store, total

QUERIES_A_TASK = 4
INVERSES = 1
WEIGHTS = 2
# So many rows of two panels stay in the first cache.
DEPTH = 96


class Neighbourhood(NamedTuple):
    """Scratch space."""

    points: Array  # by coordinate
    panels: Array  # one below the other, each with the factor's rows down to its diagonal
    vectors: Array  # a row in the making, the inverse pivots and the weights


def scratch_shapes(m: int, d: int) -> tuple[tuple[int, int], ...]:
    """Return the shapes of a `Neighbourhood` for m neighbours."""
    width = (m + WIDTH) // WIDTH * WIDTH
    n_rows = width * (width + WIDTH) // (2 * WIDTH)
    return (d, width + WIDTH + 8), (n_rows, WIDTH), (3, width + 8)


scratch_shapes_for = inner(scratch_shapes)


@inline
def _top(j: int) -> int:
    """Return the row at which the panel of the columns from j on begins."""
    return j * (j + WIDTH) // (2 * WIDTH)


@inline
def _factor_corner(corner: Array, inverses: Array, least_pivot: float) -> None:
    """Factor the rows of the tile that has the diagonal, and write the inverse pivots.

    A neighbour that the others determine to within rounding gets an infinite pivot, and no weight.
    """
    for r in range(len(corner)):
        pivot = math.sqrt(corner[r, r]) if corner[r, r] > least_pivot else math.inf
        inverses[r] = 1 / pivot
        row = load(corner, (r, 0)) * inverses[r]
        row -= keep_first(row, r + 1)
        store(corner, (r, 0), row)
        for below in range(r + 1, len(corner)):
            store(corner, (below, 0), load(corner, (below, 0)) - row * corner[r, below])
        corner[r, r] = pivot


@inner
def _factorise(
    program: Program, X: Array, noise: Array, rows: Indices, z: Array, work: Neighbourhood
) -> None:
    """Write the factor above its diagonal, and the inverses of the diagonal."""
    points, panels, vectors = work
    m = len(rows)
    jitter = least_jitter_for(len(rows))
    stop = (m + WIDTH) // WIDTH * WIDTH
    for i in range(stop):
        source = X[rows[i]] if i < m else z
        for j in range(len(z)):
            points[j, i] = source[j]
    for first in range(0, m, WIDTH):
        last = min(first + WIDTH, m)
        for i in range(first, last):
            fill_row(program, X[rows[i]], points, first, vectors[0][first:stop])
            vectors[0, i] += noise[rows[i]] + jitter
            for j in range(first, stop, WIDTH):
                store(panels, (_top(j) + i, 0), load(vectors, (0, j)))
        for k in range(0, first, DEPTH):
            above = panels[_top(first) + k :].T
            for j in range(first, stop, WIDTH):
                tile = panels[_top(j) + first : _top(j) + last]
                for r in range(0, len(tile), ROWS):
                    subtract_block(tile, above, panels[_top(j) + k :], r, 0, min(DEPTH, first - k))
        corner = panels[_top(first) + first : _top(first) + last]
        _factor_corner(corner, vectors[INVERSES][first:], jitter / 4)
        for j in range(first + WIDTH, stop, WIDTH):
            tile = panels[_top(j) + first : _top(j) + last]
            for r in range(0, len(tile), ROWS):
                solve_block(tile, corner.T, tile, r, 0, r)
        for r in range(len(corner)):
            corner[r, r] = 0.0


@inner
def coinciding(X: Array, noise: Array, rows: Indices, z: Array) -> int:
    """Return the place of an exact run at the query itself, or -1."""
    for i in range(len(rows)):
        j = 0
        while j < len(z) and X[rows[i], j] == z[j]:
            j += 1
        if j == len(z) and noise[rows[i]] == 0:
            return i
    return -1


@inner
def _substitute_back(work: Neighbourhood, m: int, whitened: Array) -> None:
    """Write U⁻¹ times a vector as the weights."""
    weights = work.vectors[WEIGHTS]
    stop = (m + WIDTH) // WIDTH * WIDTH
    for j in range(0, stop, WIDTH):
        store(weights, j, splat(0.0))
    for i in range(m - 1, -1, -1):
        partial = splat(0.0)
        for j in range(stop - WIDTH, i - WIDTH, -WIDTH):
            partial += load(work.panels, (_top(j) + i, 0)) * load(weights, j)
        weights[i] = (whitened[i] - total(partial)) * work.vectors[INVERSES, i]


@inner
def local_weights(
    program: Program, X: Array, noise: Array, rows: Indices, z: Array, work: Neighbourhood
) -> float:
    """Leave the simple kriging weights of some rows in the scratch space. Return the variance."""
    m = len(rows)
    same = coinciding(X, noise, rows, z)
    whitened = work.vectors[0]
    if same >= 0:
        for i in range(m):
            work.vectors[WEIGHTS, i] = i == same
        return 0.0
    _factorise(program, X, noise, rows, z, work)
    for i in range(m):
        whitened[i] = work.panels[_top(m - m % WIDTH) + i, m % WIDTH]
    _substitute_back(work, m, whitened)
    prior = diagonal_at(program, z)
    return max(prior - dot(whitened, whitened, m), EPSILON * prior)


@inner
def local_gradients(
    program: Program,
    X: Array,
    noise: Array,
    values: Array,
    rows: Indices,
    z: Array,
    out: Array,
    work: Neighbourhood,
    slopes: Array,
    sums: Array,
) -> None:
    """Write the gradients at z of the kriged last columns of `values`, as the rows of `out`.

    `slopes` has a row an input and one more, and `sums` is as `fill_slopes` takes it.
    """
    m = len(rows)
    d = len(z)
    whitened = work.vectors[0]
    stop = (m + WIDTH) // WIDTH * WIDTH
    _factorise(program, X, noise, rows, z, work)
    fill_slopes(program, z, work.points, m, slopes[d], slopes[:d], sums)
    for output in range(len(out)):
        for i in range(m):
            whitened[i] = values[rows[i], values.shape[1] - len(out) + output]
        for i in range(m):
            known = whitened[i] = whitened[i] * work.vectors[INVERSES, i]
            for j in range(i - i % WIDTH, stop, WIDTH):
                above = load(work.panels, (_top(j) + i, 0))
                store(whitened, j, load(whitened, j) - above * known)
        _substitute_back(work, m, whitened)
        for column in range(d):
            out[output, column] = dot(slopes[column], work.vectors[WEIGHTS], m)


@inner
def weighted_sum(weights: Array, rows: Indices, values: Array, out: Array) -> None:
    """Write the sum of some rows of `values`, each times its weight."""
    for column in range(len(out)):
        out[column] = 0.0
    for i in range(len(rows)):
        source = values[rows[i]]
        for column in range(len(out)):
            out[column] += weights[i] * source[column]


@jit
def krige(
    tickets: Indices,
    program: Program,
    X: Array,
    noise: Array,
    values: Array,
    Z: Array,
    sets: Indices,
    out: Array,
    weights: Array,
    work: Neighbourhood,
) -> None:
    """Krige each column of `values` at each query, from the rows that `find_neighbours` gave.

    The last column of `out` gets the variance. `weights` is like `sets`, or has no rows.
    """
    count = values.shape[1]
    local = work.vectors[WEIGHTS]
    for task in tasks(tickets):
        for i in range(task * QUERIES_A_TASK, min((task + 1) * QUERIES_A_TASK, len(Z))):
            m = sets.shape[1]
            while m and sets[i, m - 1] < 0:
                m -= 1
            out[i, count] = local_weights(program, X, noise, sets[i][:m], Z[i], work)
            weighted_sum(local, sets[i][:m], values, out[i][:count])
            for k in range(sets.shape[1] if len(weights) else 0):
                weights[i, k] = local[k] if k < m else 0.0


@jit
def krige_gradients(
    tickets: Indices,
    program: Program,
    X: Array,
    noise: Array,
    values: Array,
    Z: Array,
    sets: Indices,
    out: Array,
    work: Neighbourhood,
    slopes: Array,
    sums: Array,
) -> None:
    """Do as `local_gradients` for each query, from full sets. A task is one query."""
    for i in tasks(tickets):
        local_gradients(program, X, noise, values, sets[i], Z[i], out[i], work, slopes, sums)
