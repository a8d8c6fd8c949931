"""A weighted mixture of exact states with one output, packed into flat arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.compiler.numba_internals import populate_array
from fastkrig.core.embedding.exact_learning import to_process_scale
from fastkrig.core.embedding.exact_prediction import transform_point
from fastkrig.core.embedding.interface import (
    FULL,
    NOT_FINITE,
    OK,
    REPEATED,
    SIZE,
    STAMP,
    append_rows,
    differentiate,
    gravest,
    implements,
    predict_point,
    predict_rows,
)
from fastkrig.core.embedding.state import State
from fastkrig.core.embedding.workspace import take

# The fields of a `State` that are not matrices of doubles.
_KINDS: dict[str, tuple[Any, int]] = {
    **dict.fromkeys(["sizes", "knot_edges", "origins"], (np.int64, 1)),
    **dict.fromkeys(["code", "terms"], (np.int64, 2)),
    **dict.fromkeys(["scalars", "scales", "floors", "output", "theta", "search"], (np.float64, 1)),
    "model_file": (np.uint8, 1),
    "stamp": (STAMP, 1),
}
# The type and the number of dimensions of each field.
FIELDS = [_KINDS.get(name, (np.float64, 2)) for name in State._fields]


class MixtureState(NamedTuple):
    """What `AutoKriging.to_state` returns. Its fields are private."""

    sizes: Indices
    weights: Array
    memory: Array  # every array of every member
    layout: Indices  # by member and field: where the array starts, and its first and last extents
    runs: Array  # as in a `State`. A member lacks those that its own runs fix to rounding.
    origins: Indices
    stamp: Any


@intrinsic
def member(_: Any, state: Any, index: Any) -> Any:
    """Return a member as a `State` of views, which count no references."""
    kinds = [types.Array(from_dtype(np.dtype(dtype)), ndim, "C") for dtype, ndim in FIELDS]
    whole = types.NamedTuple(kinds, State)
    integer = ir.IntType(64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory, layout = (
            context.make_array(state[i])(context, builder, builder.extract_value(args[0], i)).data
            for i in map(MixtureState._fields.index, ("memory", "layout"))
        )
        layout = builder.gep(layout, [builder.mul(args[1], integer(3 * len(kinds)))])
        arrays = []
        for i, kind in enumerate(kinds):
            start, rows, columns = (
                builder.load(builder.gep(layout, [integer(3 * i + j)])) for j in range(3)
            )
            array = context.make_array(kind)(context, builder)
            size = integer(np.dtype(FIELDS[i][0]).itemsize)
            data = builder.bitcast(builder.gep(memory, [start]), array.data.type)
            shape = [rows, columns]
            strides = [builder.mul(columns, size), size]
            populate_array(array, data, shape[-kind.ndim :], strides[-kind.ndim :], size, None)
            arrays.append(array._getvalue())
        return context.make_tuple(builder, whole, arrays)

    return whole(state, types.int64), emit


@inner
def _mix(weights: Array, means: Array, variances: Array, mean: Array, variance: Array) -> None:
    """Write the mixture's moments, given a row for each member. Disagreement adds to variance."""
    for i in range(len(mean)):
        mean[i] = 0.0
        for k in range(len(weights)):
            mean[i] += weights[k] * means[k, i]
    for i in range(len(variance)):
        variance[i] = 0.0
        for k in range(len(weights)):
            variance[i] += weights[k] * (variances[k, i] + (means[k, i] - mean[i]) ** 2)


@implements(predict_point, MixtureState)
@inline
def _predict_point(
    state: MixtureState, x: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    means, scratch = take(scratch, len(state.weights), 1)
    variances, scratch = take(scratch, len(state.weights), len(variance))
    for k in range(len(state.weights)):
        predict_point(member(state, k), x, means[k], variances[k], scratch)
    _mix(state.weights, means, variances, mean, variance)


@implements(predict_rows, MixtureState)
@inner
def _predict_rows(
    state: MixtureState, Z: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    q = len(Z)
    means, scratch = take(scratch, len(state.weights) + 1, q)
    variances, scratch = take(scratch, len(state.weights) + 1, variance.size)
    for k in range(len(state.weights)):
        own = take(means[k], q, 1)[0], take(variances[k], q, variance.shape[1])[0]
        predict_rows(member(state, k), Z, own[0], own[1], scratch)
    _mix(state.weights, means, variances, means[-1], variances[-1])
    for i in range(q):
        mean[i, 0] = means[-1, i]
        if variance.size:
            variance[i, 0] = variances[-1, i]


@implements(differentiate, MixtureState)
@inline
def _differentiate(
    state: MixtureState, x: Array, mean: Array, jacobian: Array, scratch: Array
) -> None:
    means, scratch = take(scratch, len(state.weights), 1)
    gradients, scratch = take(scratch, len(state.weights), len(x))
    for k in range(len(state.weights)):
        differentiate(member(state, k), x, means[k], gradients[k : k + 1], scratch)
    _mix(state.weights, means, means, mean, mean[:0])
    _mix(state.weights, gradients, gradients, jacobian[0], mean[:0])


@inner
def _is_run(run: Array, x: Array, y: float) -> bool:
    is_same = run[len(x)] == y
    for column in range(len(x)):
        is_same &= run[column] == x[column]
    return is_same


@inner
def _append_to_all(state: MixtureState, X: Array, y: Array, scratch: Array) -> int:
    """Offer every member runs that there is room for, and keep those that any of them takes."""
    is_taken, scratch = take(scratch, 1, len(X))
    for i in range(len(X)):
        is_taken[0, i] = 0.0
    for k in range(len(state.weights)):
        own = member(state, k)
        row = own.sizes[SIZE]
        append_rows(own, X, y, scratch)
        for i in range(len(X)):
            if row < own.sizes[SIZE] and _is_run(own.runs[row], X[i], y[i, 0]):
                is_taken[0, i] = 1.0
                row = row + 1
    n = state.sizes[SIZE]
    status = OK
    for i in range(len(X)):
        if is_taken[0, i]:
            for column in range(X.shape[1]):
                state.runs[n, column] = X[i, column]
            state.runs[n, -1] = y[i, 0]
            state.origins[n] = -1
            n = n + 1
        else:
            status = REPEATED
    state.sizes[SIZE] = n
    return status


@implements(append_rows, MixtureState)
@inner
def _append_rows(state: MixtureState, X: Array, y: Array, scratch: Array) -> int:
    point, scratch = take(scratch, 3, X.shape[1])
    top = 0
    status = OK
    for i in range(len(X)):
        if state.sizes[SIZE] == len(state.runs):
            return FULL
        is_inside = True
        for k in range(len(state.weights)):
            own = member(state, k)
            is_inside &= transform_point(own, X[i], point[0], point[1:])
            is_inside &= math.isfinite(to_process_scale(own.output, y[i, 0]))
        stop = i + 1 if is_inside else i
        status = gravest(status, OK if is_inside else NOT_FINITE)
        if not is_inside or stop == len(X) or state.sizes[SIZE] + stop - top == len(state.runs):
            status = gravest(status, _append_to_all(state, X[top:stop], y[top:stop], scratch))
            top = i + 1
    return status
