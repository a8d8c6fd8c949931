"""Kriging from a query's own neighbours.

Neighbourhoods for prediction are too large for sixteen to stay in the cache, so here the lanes run
along the rows of one factor. That is U = Lᵀ, stored in panels of sixteen columns. The query is one
more column after the neighbours'.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.gradients import fill_slopes
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.cholesky import EPSILON, least_jitter_for
from fastkrig.core.simd.lanes import WIDTH, keep_first, load, splat, store, total

QUERIES_A_TASK = 4
# The factor grows by this many rows at a time, whose sums fill the registers.
ROWS = 3
INVERSES, WEIGHTS = ROWS, ROWS + 1


class Neighbourhood(NamedTuple):
    """Scratch space."""

    points: Array  # by coordinate
    panels: Array  # a row a panel, with a group of lanes for each row of the factor
    vectors: Array  # the rows in the making, the inverse pivots and the weights


def scratch_shapes(m: int, d: int) -> tuple[tuple[int, int], ...]:
    """Return the shapes of a `Neighbourhood` for m neighbours."""
    width = (m + ROWS + WIDTH - 1) // WIDTH * WIDTH
    return (d, width + WIDTH + 8), (width // WIDTH, (m + ROWS) * WIDTH), (ROWS + 2, width)


scratch_shapes_for = inner(scratch_shapes)


@inline
def _eliminate(panels: Array, i: int, first: int, stop: int, rows: Array) -> None:
    """Subtract from rows i to i + 2 of the matrix what the factor's earlier rows explain."""
    a = panels[i // WIDTH][i % WIDTH :]
    b = panels[(i + 1) // WIDTH][(i + 1) % WIDTH :]
    c = panels[(i + 2) // WIDTH][(i + 2) % WIDTH :]
    for j in range(first, stop, WIDTH):
        panel = panels[j // WIDTH]
        top, middle, bottom = load(rows, (0, j)), load(rows, (1, j)), load(rows, (2, j))
        for row in range(i):
            k = np.uint64(row * WIDTH)  # spares the tests for a negative index
            known = load(panel, row * WIDTH)
            top -= known * a[k]
            middle -= known * b[k]
            bottom -= known * c[k]
        store(rows, (0, j), top)
        store(rows, (1, j), middle)
        store(rows, (2, j), bottom)


@inline
def _inverse_root(pivot: float, least: float, is_present: bool) -> float:
    """A neighbour that the others determine to within rounding gets zero, and so no weight."""
    return 1 / math.sqrt(pivot) if is_present and pivot > least else 0.0


@inner
def _factorise(
    program: Program, X: Array, noise: Array, rows: Indices, z: Array, work: Neighbourhood
) -> None:
    """Write the factor above its diagonal, and the inverses of the diagonal."""
    points, panels, vectors = work
    m, jitter = len(rows), least_jitter_for(len(rows))
    stop = (m + WIDTH) // WIDTH * WIDTH
    for i in range(stop):
        source = X[rows[i]] if i < m else z
        for j in range(len(z)):
            points[j, i] = source[j]
    for i in range(0, m, ROWS):
        first = i - i % WIDTH
        for r in range(ROWS):
            row = rows[min(i + r, m - 1)]
            fill_row(program, X[row], points, first, vectors[r][first:stop])
            vectors[r, i + r] += noise[row] + jitter
        _eliminate(panels, i, first, stop, vectors)
        p = _inverse_root(vectors[0, i], jitter / 4, True)
        pq, pr = vectors[0, i + 1] * p, vectors[0, i + 2] * p if i + 2 < m else 0.0
        q = _inverse_root(vectors[1, i + 1] - pq * pq, jitter / 4, i + 1 < m)
        qr = (vectors[1, i + 2] - pq * pr) * q if i + 2 < m else 0.0
        r_ = _inverse_root(vectors[2, i + 2] - pr * pr - qr * qr, jitter / 4, i + 2 < m)
        vectors[INVERSES, i], vectors[INVERSES, i + 1], vectors[INVERSES, i + 2] = p, q, r_
        for j in range(first, stop, WIDTH):
            top = load(vectors, (0, j)) * p
            middle = (load(vectors, (1, j)) - top * pq) * q
            bottom = (load(vectors, (2, j)) - top * pr - middle * qr) * r_
            if j < i + ROWS:
                top -= keep_first(top, i + 1 - j)
                middle -= keep_first(middle, i + 2 - j)
                bottom -= keep_first(bottom, i + 3 - j)
            store(panels, (j // WIDTH, i * WIDTH), top)
            store(panels, (j // WIDTH, (i + 1) * WIDTH), middle)
            store(panels, (j // WIDTH, (i + 2) * WIDTH), bottom)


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
    weights, stop = work.vectors[WEIGHTS], (m + WIDTH) // WIDTH * WIDTH
    for j in range(0, stop, WIDTH):
        store(weights, j, splat(0.0))
    for i in range(m - 1, -1, -1):
        partial = splat(0.0)
        for j in range(stop - WIDTH, i - WIDTH, -WIDTH):
            partial += load(work.panels, (j // WIDTH, i * WIDTH)) * load(weights, j)
        weights[i] = (whitened[i] - total(partial)) * work.vectors[INVERSES, i]


@inner
def local_weights(
    program: Program, X: Array, noise: Array, rows: Indices, z: Array, work: Neighbourhood
) -> float:
    """Leave the simple kriging weights of some rows in the scratch space. Return the variance."""
    m, same, whitened = len(rows), coinciding(X, noise, rows, z), work.vectors[0]
    if same >= 0:
        for i in range(m):
            work.vectors[WEIGHTS, i] = i == same
        return 0.0
    _factorise(program, X, noise, rows, z, work)
    for i in range(m):
        whitened[i] = work.panels[m // WIDTH, i * WIDTH + m % WIDTH]
    _substitute_back(work, m, whitened)
    own = diagonal_at(program, z)
    return max(own - dot(whitened, whitened, m), EPSILON * own)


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
    m, d, whitened = len(rows), len(z), work.vectors[0]
    stop = (m + WIDTH) // WIDTH * WIDTH
    _factorise(program, X, noise, rows, z, work)
    fill_slopes(program, z, work.points, m, slopes[d], slopes[:d], sums)
    for output in range(len(out)):
        for i in range(m):
            whitened[i] = values[rows[i], values.shape[1] - len(out) + output]
        for i in range(m):
            known = whitened[i] = whitened[i] * work.vectors[INVERSES, i]
            for j in range(i - i % WIDTH, stop, WIDTH):
                above = load(work.panels, (j // WIDTH, i * WIDTH))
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
    count, own = values.shape[1], work.vectors[WEIGHTS]
    for task in tasks(tickets):
        for i in range(task * QUERIES_A_TASK, min((task + 1) * QUERIES_A_TASK, len(Z))):
            m = sets.shape[1]
            while m and sets[i, m - 1] < 0:
                m -= 1
            out[i, count] = local_weights(program, X, noise, sets[i][:m], Z[i], work)
            weighted_sum(own, sets[i][:m], values, out[i][:count])
            for k in range(sets.shape[1] if len(weights) else 0):
                weights[i, k] = own[k] if k < m else 0.0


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
