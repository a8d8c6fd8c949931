"""A Vecchia model as plain arrays, from which jitted callers predict and to which they append.

Appending changes neither the kernel, nor the trend, nor the global part. It adds the run to the
tree, so that later queries find it among their neighbours.
"""

import math
from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH, fill_slopes
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_learning import drop_row, to_process_scale
from fastkrig.core.embedding.exact_prediction import (
    to_user_gradient,
    to_user_units,
    transform_point,
)
from fastkrig.core.embedding.fields import VECCHIA, place_in_state, state_tuple
from fastkrig.core.embedding.interface import (
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    can_spare,
    differentiate,
    drop_run,
    finish_runs,
    implements,
    predict_point,
    settle_run,
    start_runs,
    write_run,
)
from fastkrig.core.embedding.workspace import LINE, take, take_indices
from fastkrig.core.exact.polynomial import Polynomial, add_trend_gradient, fill_terms
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.core.transforms import box_cox
from fastkrig.core.vecchia.neighbours import candidate_room, candidate_room_for, nearest
from fastkrig.core.vecchia.prediction import (
    WEIGHTS,
    Neighbourhood,
    coinciding,
    local_gradients,
    local_weights,
    scratch_shapes,
    scratch_shapes_for,
    weighted_sum,
)
from fastkrig.core.vecchia.tree import Tree, arrange, insert

NEIGHBOURS = place_in_state(VECCHIA.fields, "n_neighbours")
VARIANCE = place_in_state(VECCHIA.fields, "variance")
NUGGET = place_in_state(VECCHIA.fields, "nugget")
NEW_NOISE = place_in_state(VECCHIA.fields, "new_noise")
CALIBRATED = place_in_state(VECCHIA.fields, "calibrated")
# The global part answers a query if its variance is below this share of the neighbours', both
# being without the trend's.
GLOBAL_SHARE = 0.9
# The least variance that it reports, over the process's.
LEAST_GLOBAL_VARIANCE = 1e-11


class VecchiaState(state_tuple(VECCHIA.fields)):  # type: ignore[misc]
    """What `VecchiaKriging.to_state` returns. Its fields are private, and may change."""

    __slots__ = ()


def scratch_size(m: int, d: int, n_terms: int, n_outputs: int, centres: int, code: int) -> int:
    """Return enough doubles for any operation on a state with m neighbours a query."""
    local = sum(rows * columns for rows, columns in scratch_shapes(m, d))
    slopes = (d + 1) * (max(m, centres) + 2 * WIDTH) + code * SCRATCH_WIDTH
    vectors = 2 * candidate_room(m) + 4 * d + 2 * (n_terms + n_outputs)
    return local + 2 * slopes + vectors + 16 * LINE


@inline
def _tree(state: VecchiaState) -> Tree:
    return Tree(state.metric, state.rows, state.leaves, state.boxes)


@inline
def _neighbours(state: VecchiaState, z: Array, count: int, scratch: Array) -> tuple[Indices, Array]:
    """Return the nearest points' rows, and the rest of the scratch space."""
    found, scratch = take_indices(scratch, 1, candidate_room_for(count))
    distances, rest = take(scratch, 1, candidate_room_for(count))
    n = state.sizes[SIZE]
    size = nearest(_tree(state), n, z, count, n, -1, rest[: len(z)], distances[0], found[0])
    return found[0][:size], scratch


@inline
def _neighbourhood(m: int, d: int, scratch: Array) -> tuple[Neighbourhood, Array]:
    shapes = scratch_shapes_for(m, d)
    points, scratch = take(scratch, *shapes[0])
    panels, scratch = take(scratch, *shapes[1])
    vectors, scratch = take(scratch, *shapes[2])
    return Neighbourhood(points, panels, vectors), scratch


@inline
def _predict(state: VecchiaState, z: Array, mean: Array, scratch: Array) -> tuple[float, bool]:
    """Write the means, and return the variance over the process's and whether it is the global."""
    program = Program(state.code, state.values)
    p = len(state.whitener)
    k = len(state.root)
    terms, scratch = take(scratch, 1, len(state.terms))
    kriged, scratch = take(scratch, 1, state.table.shape[1])
    rows, scratch = _neighbours(state, z, state.sizes[NEIGHBOURS], scratch)
    work, scratch = _neighbourhood(len(rows), len(z), scratch)
    fill_terms(Polynomial(state.terms, state.frame), z, terms[0])
    variance = simple = local_weights(program, state.points, state.noise, rows, z, work)
    weighted_sum(work.vectors[WEIGHTS], rows, state.table, kriged[0])
    for term in range(p if variance > 0 else 0):
        variance += (dot(state.whitener[term], terms[0], p) - kriged[0, term]) ** 2
    is_global = False
    if k:
        fill_row(program, z, state.centres, 0, scratch[:k])
        left = diagonal_at(program, z)
        for i in range(k):
            left -= dot(state.root[i], scratch, k) ** 2
        left = max(left, LEAST_GLOBAL_VARIANCE)
        is_global = left < GLOBAL_SHARE * simple
        variance = left if is_global else variance
    for j in range(len(mean)):
        residual = dot(state.weights[j], scratch, k) if is_global else kriged[0, p + j]
        mean[j] = dot(state.coefficients[j], terms[0], len(state.terms)) + residual
    return variance, is_global


@implements(predict_point, VecchiaState)
@inline
def _predict_point(state: Any, x: Array, mean: Array, variance: Array, scratch: Array) -> None:
    point, scratch = take(scratch, 3, len(x))
    common = math.nan
    if transform_point(state, x, point[0], point[1:]):
        common = _predict(state, point[0], mean, scratch)[0] * state.scalars[CALIBRATED]
    to_user_units(state.output, state.scales, common, mean, variance)


@implements(differentiate, VecchiaState)
@inner
def _differentiate(state: Any, x: Array, mean: Array, jacobian: Array, scratch: Array) -> None:
    program = Program(state.code, state.values)
    d = len(x)
    k = len(state.root)
    point, scratch = take(scratch, 3, d)
    slopes, scratch = take(scratch, d + 1, (max(state.sizes[NEIGHBOURS], k) // WIDTH + 1) * WIDTH)
    lanes, scratch = take(scratch, len(state.code), SCRATCH_WIDTH)
    inside = transform_point(state, x, point[0], point[1:])
    if _predict(state, point[0], mean, scratch)[1]:
        fill_slopes(program, point[0], state.centres, k, slopes[d], slopes[:d], lanes)
        for j in range(len(mean)):
            for column in range(d):
                jacobian[j, column] = dot(slopes[column], state.weights[j], k)
    else:
        rows, scratch = _neighbours(state, point[0], state.sizes[NEIGHBOURS], scratch)
        work = _neighbourhood(len(rows), d, scratch)[0]
        known = state.points, state.noise, state.table, rows
        local_gradients(program, *known, point[0], jacobian, work, slopes, lanes)
    polynomial = Polynomial(state.terms, state.frame)
    for j in range(len(mean)):
        add_trend_gradient(polynomial, point[0], state.coefficients[j], jacobian[j])
        to_user_gradient(state.output, state.rotation, mean[j], point[1], jacobian[j], point[2])
    to_user_units(state.output, state.scales, 0.0 if inside else math.nan, mean, mean[:0])


@inline
def _write_values(state: Any, n: int, x: Array, y: Array, scratch: Array) -> bool:
    """Fill in a run's entries after the last ones, and tell whether they are finite."""
    spare, scratch = take(scratch, 2, len(x))
    p = len(state.whitener)
    noise = state.scalars[NEW_NOISE]
    terms = scratch[: len(state.terms)]
    is_finite = transform_point(state, x, state.points[n], spare)
    fill_terms(Polynomial(state.terms, state.frame), state.points[n], terms)
    for term in range(p):
        state.table[n, term] = dot(state.whitener[term], terms, p)
    for j in range(len(y)):
        z = to_process_scale(state.output, y[j])
        if len(state.output) and noise > 0:
            noise /= box_cox.inverse_slope(state.output, z) ** 2
        is_finite &= math.isfinite(z + noise)
        state.table[n, p + j] = z - dot(state.coefficients[j], terms, len(terms))
    state.noise[n] = (noise + state.scalars[NUGGET]) / state.scalars[VARIANCE]
    return is_finite


@implements(start_runs, VecchiaState)
@implements(finish_runs, VecchiaState)
@inline
def _do_nothing(state: VecchiaState, runs: Any, scratch: Array) -> None:
    """A run is complete once it is in the tree."""


@implements(write_run, VecchiaState)
@inner
def _write_run(
    state: VecchiaState, x: Array, y: Array, batch: tuple[int, ...], scratch: Array
) -> int:
    n = state.sizes[SIZE]
    if not _write_values(state, n, x, y, scratch):
        return NOT_FINITE
    if state.noise[n] == 0:
        closest = _neighbours(state, state.points[n], 1, scratch)[0]
        if coinciding(state.points, state.noise, closest, state.points[n]) >= 0:
            return REPEATED
    return OK


@implements(settle_run, VecchiaState)
@inline
def _settle_run(state: VecchiaState, is_kept: bool) -> None:
    if is_kept:
        insert(_tree(state), state.points, state.sizes[SIZE], state.keys)
        state.sizes[SIZE] += 1


@implements(can_spare, VecchiaState)
@inline
def _can_spare(state: VecchiaState, row: int, scratch: Array) -> bool:
    return state.sizes[SIZE] > max(len(state.whitener), 1)


@implements(drop_run, VecchiaState)
@inner
def _drop_run(state: VecchiaState, row: int, scratch: Array) -> None:
    n = state.sizes[SIZE]
    drop_row(state.points, row, n)
    drop_row(state.table, row, n)
    for i in range(row, n - 1):
        state.noise[i] = state.noise[i + 1]
    for i in range(n - 1):
        state.rows[i] = i
    state.sizes[SIZE] = n - 1
    arrange(_tree(state), state.points, 0, n - 1, state.keys)
