"""Nested kriging for jitted callers, with the groups' factors kept.

The observables are each consulted group's prediction, scaled to the variance one. If all groups are
consulted, the trend's sums follow them, as in `models.nested.optimal`.
"""

import math
from typing import Any, NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.interface import (
    BLOCK,
    VERSION,
    implements,
    predict_point,
    predict_rows,
)
from fastkrig.core.embedding.workspace import LINE, take, take_indices
from fastkrig.core.exact.polynomial import Polynomial, fill_terms
from fastkrig.core.linalg.cholesky import least_jitter_for
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import solve_rows, solve_vector
from fastkrig.core.nested.aggregation import TILE_HEIGHT, TILE_WIDTH, covary_nearest, solve_systems
from fastkrig.core.nested.nearest import nearest_groups
from fastkrig.core.simd.buffers import roomy

# The entries of `sizes` that follow the common ones: how many groups a query consults, and how many
# queries are taken together.
CONSULTED = VERSION + 1
BATCH = VERSION + 2
ROW_OF_TILE = roomy(TILE_WIDTH)
DOUBLES_A_BATCH = 2**22


class NestedState(NamedTuple):
    """What `NestedKriging.to_state` returns. Its fields are private."""

    sizes: Indices
    variances: Array  # the process's, by output
    code: Indices
    values: Array
    X: Array  # sorted by group
    points: Array
    edges: Indices
    boxes: Array
    metric: Array
    factors: Array  # each group's, from the row of its first point on
    rows: Array  # the whitened design: orthonormal terms, and then each output's residuals
    triangle: Array
    coefficients: Array
    duals: Array  # one row for each of the trend's sums, if there are any
    images: Array  # the kernel between different groups times the duals
    between_sums: Array
    terms: Indices
    frame: Array
    bounds: Array
    labels: Any
    stamp: Any


def batch_and_scratch(k: int, groups: int, width: int, n_rows: int) -> tuple[int, int]:
    """Return how many queries are taken together, and enough doubles for that.

    `width` is that of the factors, and `n_rows` the number of the trend's terms and the outputs.
    """
    size = k + n_rows + 1
    by_query = k * (width + 3) + size * (size + n_rows + 3) + 4
    batch = min(max(DOUBLES_A_BATCH // by_query, 1), BLOCK)
    tiles = (TILE_HEIGHT + 2 * BLOCK) * ROW_OF_TILE
    return batch, batch * by_query + tiles + 4 * (size + 2) ** 2 + 3 * groups + width + 32 * LINE


@inner
def _list_by_group(chosen: Indices, starts: Indices, entries: Indices, seen: Indices) -> None:
    """Write `starts`, and the rows `queries` and `slots` of `entries`, for `covary_nearest`."""
    for group in range(len(starts)):
        starts[group] = 0
    for wanted in chosen.flat:
        starts[wanted] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for query in range(len(chosen) - 1, -1, -1):
        seen[query] = 0
        for group in chosen[query]:
            starts[group] -= 1
            entries[0, starts[group]] = query
    for entry in range(entries.shape[1]):
        entries[1, entry] = seen[entries[0, entry]]
        seen[entries[0, entry]] += 1


@inline
def _consult(
    state: NestedState,
    group: int,
    Z: Array,
    entries: Indices,
    directions: Array,
    system: tuple[Array, Array, Array],
) -> None:
    """Write a group's weights for its queries, and its observable's part of their systems."""
    between, sides, ridges = system
    k = state.sizes[CONSULTED]
    top = state.edges[group]
    n = state.edges[group + 1] - state.edges[group]
    upper = state.factors[top : top + n]
    for i in range(len(directions)):
        query = entries[0, i]
        row = directions[i]
        largest = 0.0
        fill_row(Program(state.code, state.values), Z[query], state.points, top, row[:n])
        for term in range(len(state.duals)):
            sides[query, -1, k + term] += dot(row, state.duals[term][top:], n)
        for j in range(n):
            largest = max(largest, abs(row[j]))
        # Only the direction matters. A group too far away to have one still informs the others.
        for j in range(n):
            row[j] = row[j] / largest if largest else 1.0
        sides[query, -1, entries[1, i]] = largest
    solve_rows(upper, 0, n, directions, False)
    for i in range(len(directions)):
        query = entries[0, i]
        slot = entries[1, i]
        row = directions[i]
        norm = math.sqrt(dot(row, row, n))
        sides[query, -1, slot] *= norm
        for j in range(n):
            row[j] /= norm
        for side in range(len(state.rows)):
            sides[query, side, slot] = dot(row, state.rows[side][top:], n)
    solve_rows(upper, 0, n, directions, True)
    for i in range(len(directions)):
        query = entries[0, i]
        slot = entries[1, i]
        row = directions[i]
        between[query, slot, slot] = 1.0
        ridges[query, slot] = dot(row, row, n)
        for term in range(len(state.duals)):
            across = dot(row, state.images[term][top:], n)
            between[query, k + term, slot] = sides[query, term, slot] + across


@inline
def _combine(
    state: NestedState, z: Array, sides: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    """Write one query's results, given its whitened terms, residuals and covariances."""
    p = len(state.triangle)
    size = sides.shape[1]
    covariances = sides[-1]
    terms, scratch = take(scratch, 1, len(state.terms))
    excess = terms[0]
    fill_terms(Polynomial(state.terms, state.frame), z, excess)
    for j in range(len(mean)):
        mean[j] = dot(state.coefficients[j], excess, len(excess))
    solve_vector(state.triangle, p, excess, False)
    if len(state.duals):  # the observables estimate the trend again, as in exact kriging
        triangle, scratch = take(scratch, p, p)
        estimates, scratch = take(scratch, len(mean), p)
        squares, scratch = take(scratch, 1, len(mean))
        least_squares(sides[:-1], size, triangle, estimates, squares[0], scratch)
        for j in range(len(mean)):
            mean[j] += dot(estimates[j], excess, p)
        solve_vector(triangle, p, excess, False)
    share = diagonal_at(Program(state.code, state.values), z) - dot(covariances, covariances, size)
    for term in range(p):
        share += (excess[term] - dot(sides[term], covariances, size)) ** 2
    for j in range(len(mean)):
        mean[j] += dot(sides[p + j], covariances, size)
    for j in range(len(variance)):
        variance[j] = max(share, 0.0) * state.variances[j]


@inline
def _zeros(scratch: Array, count: int, rows: int, columns: int) -> tuple[Array, Array]:
    flat, scratch = take(scratch, count, rows * columns)
    for index in range(flat.size):
        flat.flat[index] = 0.0
    return flat.reshape(count, rows, columns), scratch


@inner
def _predict_batch(
    state: NestedState, Z: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    q = len(Z)
    k = state.sizes[CONSULTED]
    count = len(state.edges) - 1
    width = state.factors.shape[1]
    size = k + len(state.duals)
    program = Program(state.code, state.values)
    numbers, scratch = take_indices(scratch, 1, count + 3)
    tickets = numbers[0][:2]
    starts = numbers[0][2:]
    chosen, scratch = take_indices(scratch, q, k)
    entries, scratch = take_indices(scratch, 2, q * k)
    spare, scratch = take_indices(scratch, 2, q)
    directions, scratch = take(scratch, q * k, width)
    between, scratch = _zeros(scratch, q, size, size)
    sides, scratch = _zeros(scratch, q, len(state.rows) + 1, size)
    ridges, scratch = take(scratch, 2 * q, size)
    for query in range(q):
        spare[0, query] = -1
        for slot in range(k):
            chosen[query, slot] = slot
    if k < count:
        bounds, rest = take(scratch, 2, count)
        tickets[0] = 0
        tickets[1] = q
        groups = state.points, state.edges, state.boxes, state.metric
        nearest_groups(tickets, *groups, Z, spare[0], chosen, bounds[0], bounds[1], rest)
    _list_by_group(chosen, starts, entries, spare[0])
    tile, rest = take(scratch, TILE_HEIGHT, ROW_OF_TILE)
    product, rest = take(rest, q, ROW_OF_TILE)
    gathered, rest = take(rest, q, ROW_OF_TILE)
    for group in range(count):
        first = starts[group]
        stop = starts[group + 1]
        if first < stop:
            weights = directions[first:stop]
            _consult(state, group, Z, entries[:, first:stop], weights, (between, sides, ridges))
            tickets[0] = count - 1 - group
            tickets[1] = count - group
            lists = state.edges, starts, entries[0], entries[1], directions, between
            covary_nearest(
                tickets, program, state.X, state.points, *lists, tile, product, gathered, spare
            )
    for term in range(len(state.duals)):
        roughness = dot(state.duals[term], state.duals[term], len(state.X))
        for query in range(q):
            sides[query, term, k + term] = 1.0
            ridges[query, k + term] = roughness
            for other in range(len(state.duals)):
                between[query, k + term, k + other] = state.between_sums[term, other]
    for query in range(q):
        for slot in range(size):
            ridges[query, slot] = least_jitter_for(size) * max(ridges[query, slot], 1 / size)
    tickets[0] = 0
    tickets[1] = q
    solve_systems(tickets, between, ridges, sides, ridges[q:], take(scratch, size, size)[0])
    for query in range(q):
        _combine(state, Z[query], sides[query], mean[query], variance[query], scratch)


@implements(predict_rows, NestedState)
@inline
def _predict_rows(
    state: NestedState, Z: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    for top in range(0, len(Z), state.sizes[BATCH]):
        stop = top + state.sizes[BATCH]
        _predict_batch(state, Z[top:stop], mean[top:stop], variance[top:stop], scratch)


@implements(predict_point, NestedState)
@inline
def _predict_point(
    state: NestedState, x: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    rows = take(x, 1, len(x))[0], take(mean, 1, len(mean))[0], take(variance, 1, len(variance))[0]
    _predict_batch(state, *rows, scratch)
