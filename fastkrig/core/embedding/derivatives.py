"""A model with observed gradients, for jitted callers. It predicts, and takes no more runs."""

import math

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot
from fastkrig.core.covariance.derivative_observations import fill_derivative_covariances
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_prediction import (
    fill_point_means,
    to_user_gradient,
    to_user_units,
    transform_point,
)
from fastkrig.core.embedding.fields import DERIVATIVES, place_in_state, state_tuple
from fastkrig.core.embedding.interface import differentiate, implements, predict_point
from fastkrig.core.embedding.workspace import LINE, take, take_indices
from fastkrig.core.exact.polynomial import Polynomial, add_trend_gradient
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import variance_at
from fastkrig.core.simd.buffers import clear

VARIANCE = place_in_state(DERIVATIVES.fields, "variance")


class DerivativeState(state_tuple(DERIVATIVES.fields)):  # type: ignore[misc]
    """The state of a `Kriging` with observed gradients. Its fields are private."""

    __slots__ = ()


def scratch_size(d: int, n_terms: int, width: int) -> int:
    """Return enough doubles for any operation on a state whose rows have that width."""
    return (d + 1) * (width + 3 * d + 9) + 2 * n_terms + 16 * LINE


@inner
def _fill_rows(state: DerivativeState, point: Array, rows: Array, scratch: Array) -> None:
    """Write the observations' correlations with the value at a point, and then with its slopes."""
    d = len(point)
    count = len(rows)
    wanted, scratch = take(scratch, count, d + 2)
    blocks, scratch = take(scratch, 2 * count, d + 1)
    spare, scratch = take(scratch, 2, d + 1)
    counters, scratch = take_indices(scratch, 2, 2)
    for i in range(count):
        for column in range(d):
            wanted[i, column] = point[column]
        wanted[i, d] = i
        wanted[i, d + 1] = 1.0
    tickets = counters[0]
    tickets[0] = 0
    tickets[1] = 1
    starts = counters[1]
    starts[0] = 0
    starts[1] = count
    clear(rows)
    observed = state.observations, state.starts
    work = blocks.reshape(2, count, d + 1), spare
    fill_derivative_covariances(
        tickets, state.code, state.values, wanted, starts, *observed, False, rows, *work
    )


@implements(predict_point, DerivativeState)
@inline
def _predict_point(
    state: DerivativeState, x: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    n = len(state.observations)
    point, scratch = take(scratch, 3, len(x))
    terms, scratch = take(scratch, 2, len(state.terms))
    row, scratch = take(scratch, 1, state.weights.shape[1])
    common = math.nan
    if transform_point(state, x, point[0], point[1:]):
        _fill_rows(state, point[0], row, scratch)
        fill_point_means(state, n, point[0], row, terms, mean)
        common = 0.0
        if len(variance):
            known = state.code, state.values, state.observations, state.upper, state.basis
            posterior = PosteriorArrays(
                n, *known, state.triangle, state.weights, state.coefficients
            )
            diagonal = diagonal_at(Program(state.code, state.values), point[0])
            common = variance_at(posterior, diagonal, row[0], terms[0], terms[1])
    to_user_units(state.output, state.scales, common * state.scalars[VARIANCE], mean, variance)


@implements(differentiate, DerivativeState)
@inline
def _differentiate(
    state: DerivativeState, x: Array, mean: Array, jacobian: Array, scratch: Array
) -> None:
    n = len(state.observations)
    point, scratch = take(scratch, 3, len(x))
    terms, scratch = take(scratch, 1, len(state.terms))
    rows, scratch = take(scratch, len(x) + 1, state.weights.shape[1])
    is_inside = transform_point(state, x, point[0], point[1:])
    _fill_rows(state, point[0], rows, scratch)
    fill_point_means(state, n, point[0], rows[:1], terms, mean)
    polynomial = Polynomial(state.terms, state.frame)
    for j in range(len(mean)):
        for column in range(len(x)):
            jacobian[j, column] = dot(rows[column + 1], state.weights[j], n)
        add_trend_gradient(polynomial, point[0], state.coefficients[j], jacobian[j])
        to_user_gradient(state.output, state.rotation, mean[j], point[1], jacobian[j], point[2])
    to_user_units(state.output, state.scales, 0.0 if is_inside else math.nan, mean, mean[:0])
