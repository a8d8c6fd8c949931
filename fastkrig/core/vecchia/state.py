"""A Vecchia model as plain arrays, from which jitted callers predict and to which they append.

Appending changes neither the kernel, nor the trend, nor the global part. It adds the run to the
tree, so that later queries find it among their neighbours.
"""

import math
from typing import Any, NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot, fill_row
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH, fill_slopes
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_learning import to_process_scale
from fastkrig.core.embedding.exact_prediction import (
    to_user_gradient,
    to_user_units,
    transform_point,
)
from fastkrig.core.embedding.interface import (
    FULL,
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    VERSION,
    append_rows,
    differentiate,
    gravest,
    implements,
    predict_point,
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
from fastkrig.core.vecchia.tree import Tree, insert

# The entries of `sizes` after the common ones: neighbours a query, and the model's own points.
NEIGHBOURS = VERSION + 1
FITTED = VERSION + 2
# The entries of `scalars`. The first is the variance as validation corrected it.
CALIBRATED, VARIANCE, NUGGET, NEW_NOISE = range(4)
# The global part answers a query if its variance is below this share of the neighbours', both
# being without the trend's.
GLOBAL_SHARE = 0.9
# The least variance that it reports, over the process's.
LEAST_GLOBAL_VARIANCE = 1e-11


class VecchiaState(NamedTuple):
    """What `VecchiaKriging.to_state` returns. Its fields are private, and may change."""

    sizes: Indices
    scalars: Array
    code: Indices
    values: Array
    points: Array  # a row a point, as the kernel sees it
    noise: Array  # each point's noise variance over the process's variance
    table: Array  # a row a point: the trend's whitened terms, and then each output's residual
    metric: Array  # with the next three, the tree
    rows: Indices
    leaves: Array
    boxes: Array
    keys: Array  # scratch space for the one thread that appends
    centres: Array  # with the next two, the global part, by coordinate; they may be empty
    weights: Array
    root: Array
    whitener: Array  # its rows times the trend's estimated terms give the whitened ones
    coefficients: Array
    scales: Array  # from here to `output` as in an exact state
    terms: Indices
    frame: Array
    knots: Array
    knot_edges: Indices
    warps: Array
    rotation: Array
    output: Array
    runs: Array  # a row an appended run: its inputs and outputs as they were given
    model_file: Any
    stamp: Any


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
    of_points, of_panels, of_vectors = scratch_shapes_for(m, d)
    points, scratch = take(scratch, *of_points)
    panels, scratch = take(scratch, *of_panels)
    vectors, scratch = take(scratch, *of_vectors)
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
def _write_run(state: Any, n: int, x: Array, y: Array, scratch: Array) -> bool:
    """Fill in a run's entries after the last ones, and tell whether they are finite."""
    spare, scratch = take(scratch, 2, len(x))
    p = len(state.whitener)
    noise = state.scalars[NEW_NOISE]
    terms = scratch[: len(state.terms)]
    given = state.runs[n - state.sizes[FITTED]]
    is_finite = True
    is_finite &= transform_point(state, x, state.points[n], spare)
    fill_terms(Polynomial(state.terms, state.frame), state.points[n], terms)
    for term in range(p):
        state.table[n, term] = dot(state.whitener[term], terms, p)
    for column in range(len(x)):
        given[column] = x[column]
    for j in range(len(y)):
        z = to_process_scale(state.output, y[j])
        if len(state.output) and noise > 0:
            noise /= box_cox.inverse_slope(state.output, z) ** 2
        is_finite &= math.isfinite(z + noise)
        state.table[n, p + j] = z - dot(state.coefficients[j], terms, len(terms))
        given[len(x) + j] = y[j]
    state.noise[n] = (noise + state.scalars[NUGGET]) / state.scalars[VARIANCE]
    return is_finite


@implements(append_rows, VecchiaState)
@inner
def _append_rows(state: VecchiaState, X: Array, y: Array, scratch: Array) -> int:
    status = OK
    for i in range(len(X)):
        n = state.sizes[SIZE]
        if n == len(state.points):
            return FULL
        if not _write_run(state, n, X[i], y[i], scratch):
            status = gravest(status, NOT_FINITE)
            continue
        if state.noise[n] == 0:
            closest = _neighbours(state, state.points[n], 1, scratch)[0]
            if coinciding(state.points, state.noise, closest, state.points[n]) >= 0:
                status = gravest(status, REPEATED)
                continue
        insert(_tree(state), state.points, n, state.keys)
        state.sizes[SIZE] = n + 1
    return status
