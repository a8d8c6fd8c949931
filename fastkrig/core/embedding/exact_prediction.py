"""How an exact state predicts: its transforms, around the routines that models use too."""

import math

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH, fill_slopes
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.interface import (
    BLOCK,
    SIZE,
    differentiate,
    implements,
    predict_point,
    predict_rows,
)
from fastkrig.core.embedding.state import VARIANCE, State, posterior_of
from fastkrig.core.embedding.workspace import take, take_indices
from fastkrig.core.exact.polynomial import Polynomial, add_trend_gradient, fill_terms
from fastkrig.core.exact.prediction import (
    FEW_OUTPUTS,
    fill_correlations,
    fill_means,
    predict_blocks,
    variance_at,
)
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.core.transforms import box_cox
from fastkrig.core.transforms.log_warp import warp


@inner
def transform_inputs(
    knots: Array,
    edges: Indices,
    warps: Array,
    rotation: Array,
    x: Array,
    point: Array,
    spare: Array,
) -> bool:
    is_inside = True
    for column in range(len(x)):
        value = x[column]
        slope = 1.0
        if len(edges):
            low = edges[column]
            high = edges[column + 1] - 1
            while high - low > 1 and knots[0, low] <= value < knots[0, high]:
                middle = (low + high) // 2
                if value < knots[0, middle]:
                    high = middle
                else:
                    low = middle
            slope = (knots[1, high] - knots[1, low]) / (knots[0, high] - knots[0, low])
            value = knots[1, low] + slope * (value - knots[0, low])
        if len(warps):
            value, warp_slope = warp(warps[column], value)
            slope *= warp_slope
        is_inside &= math.isfinite(value)
        point[column] = spare[1, column] = value if math.isfinite(value) else 0.0
        spare[0, column] = slope
    for column in range(len(rotation)):
        point[column] = 0.0
        for k in range(len(rotation)):
            point[column] += spare[1, k] * rotation[k, column]
    return is_inside


@inline
def transform_point(state: State, x: Array, point: Array, spare: Array) -> bool:
    """Write x as the kernel sees it, and tell whether x is in the input transform's domain.

    `spare` has two rows. The first gets the slopes of the inputs' maps before any rotation.
    """
    return transform_inputs(
        state.knots, state.knot_edges, state.warps, state.rotation, x, point, spare
    )


@inner
def to_user_units(
    output: Array, scales: Array, common: float, mean: Array, variance: Array
) -> None:
    """Map one point's means back from the process's scale, and write its variances.

    `common` is the variance before the outputs' scales. If it is NaN, so are all the results.
    """
    for j in range(len(variance)):
        variance[j] = common * scales[j]
        if len(output) and not math.isnan(common):
            variance[j] = box_cox.deviation(output, mean[j], math.sqrt(variance[j])) ** 2
    for j in range(len(mean)):
        if math.isnan(common):
            mean[j] = math.nan
        elif len(output):
            mean[j] = box_cox.inverse(output, mean[j])


@inner
def to_user_gradient(
    output: Array, rotation: Array, mean: float, slopes: Array, gradient: Array, spare: Array
) -> None:
    """Take the gradient of a mean on the process's scale back through both transforms."""
    outer = box_cox.inverse_slope(output, mean) if len(output) else 1.0
    d = len(gradient)
    for column in range(d):
        spare[column] = dot(gradient, rotation[column], d) if len(rotation) else gradient[column]
    for column in range(d):
        gradient[column] = outer * spare[column] * slopes[column]


@inline
def fill_point_means(
    state: State, n: int, point: Array, row: Array, terms: Array, mean: Array
) -> None:
    """Write the trend's terms and the means, given a point's correlations as a one-row matrix."""
    fill_terms(Polynomial(state.terms, state.frame), point, terms[0])
    fill_means(n, state.weights, state.coefficients, row, terms, take(mean, 1, len(mean))[0])


# Passing a state's many arrays on would take longer than a small model's whole prediction.
@implements(predict_point, State)
@inline
def _predict_point(state: State, x: Array, mean: Array, variance: Array, scratch: Array) -> None:
    n = state.sizes[SIZE]
    program = Program(state.code, state.values)
    point, scratch = take(scratch, 3, len(x))
    terms, scratch = take(scratch, 2, len(state.terms))
    row, scratch = take(scratch, 1, state.points.shape[1])
    common = math.nan
    if transform_point(state, x, point[0], point[1:]):
        fill_correlations(program, state.points, n, point[0], row[0])
        fill_point_means(state, n, point[0], row, terms, mean)
        common = 0.0
        if len(variance):
            diagonal = diagonal_at(program, point[0])
            common = variance_at(posterior_of(state), diagonal, row[0], terms[0], terms[1])
    to_user_units(state.output, state.scales, common * state.scalars[VARIANCE], mean, variance)


@implements(predict_rows, State)
@inner
def _predict_rows(state: State, Z: Array, mean: Array, variance: Array, scratch: Array) -> None:
    q, d = Z.shape
    has_variance = variance.size > 0
    posterior = posterior_of(state)
    height = WIDTH if has_variance or mean.shape[1] > FEW_OUTPUTS else 1
    tickets, scratch = take_indices(scratch, 1, 2)
    points, scratch = take(scratch, q, d)
    spare, scratch = take(scratch, 2, d)
    terms, scratch = take(scratch, q, len(state.terms))
    factors, scratch = take(scratch, 2, q)
    overlaps, scratch = take(scratch, WIDTH, len(state.terms))
    rows, scratch = take(scratch, height, state.points.shape[1])
    panel, scratch = take(scratch, posterior.n, BLOCK)
    shares = factors[0]
    nothing = rows[:0]
    for i in range(q):
        inside = transform_point(state, Z[i], points[i], spare)
        factors[1, i] = state.scalars[VARIANCE] if inside else math.nan
        fill_terms(Polynomial(state.terms, state.frame), points[i], terms[i])
        shares[i] = diagonal_at(Program(state.code, state.values), points[i])
    tickets[0, 0] = 0
    tickets[0, 1] = 1
    wanted = shares if has_variance else shares[:0]
    predict_blocks(
        tickets[0], posterior, points, nothing, terms, mean, wanted, nothing, rows, panel, overlaps
    )
    for i in range(q):
        to_user_units(state.output, state.scales, shares[i] * factors[1, i], mean[i], variance[i])


@implements(differentiate, State)
@inline
def _differentiate(state: State, x: Array, mean: Array, jacobian: Array, scratch: Array) -> None:
    n = state.sizes[SIZE]
    d = len(x)
    width = state.points.shape[1]
    point, scratch = take(scratch, 3, d)
    terms, scratch = take(scratch, 1, len(state.terms))
    row, scratch = take(scratch, 1, width)
    slopes, scratch = take(scratch, d, width)
    lanes, scratch = take(scratch, len(state.code), SCRATCH_WIDTH)
    inside = transform_point(state, x, point[0], point[1:])
    program = Program(state.code, state.values)
    polynomial = Polynomial(state.terms, state.frame)
    fill_slopes(program, point[0], state.points, n, row[0], slopes, lanes)
    fill_point_means(state, n, point[0], row, terms, mean)
    for j in range(len(mean)):
        for column in range(d):
            jacobian[j, column] = dot(slopes[column], state.weights[j], n)
        add_trend_gradient(polynomial, point[0], state.coefficients[j], jacobian[j])
        to_user_gradient(state.output, state.rotation, mean[j], point[1], jacobian[j], point[2])
    to_user_units(state.output, state.scales, 0.0 if inside else math.nan, mean, mean[:0])
