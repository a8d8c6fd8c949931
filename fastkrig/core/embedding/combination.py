"""A model of several members, packed into flat arrays, and the rule that `fields` describes.

Its stamp names the kinds of member that it holds, so only their code is compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic, overload, register_jitable

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.compiler.numba_internals import populate_array
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.embedding import fields
from fastkrig.core.embedding.derivatives import DerivativeState
from fastkrig.core.embedding.fidelities import Finer, variance_of_sum
from fastkrig.core.embedding.interface import (
    MERGED,
    REDUNDANT,
    SIZE,
    STAMP,
    can_spare,
    differentiate,
    drop_run,
    finish_runs,
    implements,
    named,
    predict_point,
    predict_rows,
    settle_run,
    start_runs,
    write_run,
)
from fastkrig.core.embedding.state import State
from fastkrig.core.embedding.vecchia import VecchiaState
from fastkrig.core.embedding.workspace import take
from fastkrig.core.simd.buffers import clear

STATES: dict[fields.Kind, Any] = {
    fields.EXACT: State,
    fields.VECCHIA: VecchiaState,
    fields.DERIVATIVES: DerivativeState,
}
N_SCORES = fields.place_in_state(fields.RULE, "n_scores")
# The columns of `members`.
TAG, FIRST_SCORE, SCORE_COUNT, SOURCE = range(4)
EXACT_TAG = fields.EXACT.tag
# An entry of `layout` has an array's start in `memory`, and up to so many extents.
MOST_EXTENTS = 3
# The name in a stamp that says that each member's `Finer` follows the members in `layout`.
HAS_FINER = "finer"

_CombinedTuple = fields.state_tuple(fields.RULE, "members", "weights", "rhos", "memory", "layout")


class CombinedState(_CombinedTuple):  # type: ignore[misc, valid-type]
    """The state of a model that is made of members. Its fields are private."""

    __slots__ = ()


def array_types(table: tuple[fields.Field, ...]) -> list[tuple[Any, int]]:
    """Return the type and the number of dimensions of each array in a state."""
    arrays = fields.arrays_in_state(fields.MODEL + table)
    return [
        (np.int64, 1),
        (np.float64, 1),
        *((a.dtype, len(a.extents)) for a in arrays),
        (STAMP, 1),
    ]


def _viewer(cls: type, table: tuple[fields.Field, ...]) -> Any:
    """Return a function that gives a member as a state of views, which count no references."""
    dtypes = array_types(table)
    kinds = [types.Array(from_dtype(np.dtype(dtype)), ndim, "C") for dtype, ndim in dtypes]
    whole = types.NamedTuple(kinds, cls)
    integer = ir.IntType(64)

    @intrinsic
    def view(_: Any, state: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def data_of(name: str) -> Any:
                place = CombinedState._fields.index(name)
                array = builder.extract_value(args[0], place)
                return context.make_array(state[place])(context, builder, array).data

            def entry(field: int, column: int) -> Any:
                row = builder.gep(data_of("layout"), [builder.mul(args[1], row_length)])
                return builder.load(
                    builder.gep(row, [integer((1 + MOST_EXTENTS) * field + column)])
                )

            row_length = integer((1 + MOST_EXTENTS) * MOST_FIELDS)
            arrays = []
            for i, kind in enumerate(kinds):
                array = context.make_array(kind)(context, builder)
                start = builder.gep(data_of("memory"), [entry(i, 0)])
                shape = [entry(i, 1 + axis) for axis in range(kind.ndim)]
                strides = [integer(np.dtype(dtypes[i][0]).itemsize)]
                for extent in shape[:0:-1]:
                    strides.insert(0, builder.mul(extent, strides[0]))
                data = builder.bitcast(start, array.data.type)
                populate_array(array, data, shape, strides, strides[-1], None)
                arrays.append(array._getvalue())
            return context.make_tuple(builder, whole, arrays)

        return whole(state, types.int64), emit

    return view


MOST_FIELDS = max(len(cls._fields) for cls in STATES.values())
_VIEWERS = {kind: _viewer(cls, kind.fields) for kind, cls in STATES.items()}
exact_member = _VIEWERS[fields.EXACT]
_finer = _viewer(Finer, fields.FINER)


def _by_tag(operation: Any, kinds: Sequence[fields.Kind]) -> Callable[..., Any]:
    """Return a function that applies an operation to a member of any of these kinds."""
    view = _VIEWERS[kinds[0]]
    tag = kinds[0].tag
    name = f"{operation.__name__}_of_{kinds[0].name}"
    if len(kinds) == 1:
        return named(name, lambda state, k, *arguments: operation(view(state, k), *arguments))
    others = register_jitable(**MERGED)(_by_tag(operation, kinds[1:]))

    def choose(state: CombinedState, k: int, *arguments: Any) -> Any:
        if state.members[k, TAG] == tag:
            return operation(view(state, k), *arguments)
        return others(state, k, *arguments)

    return named(name, choose)


def _on_member(operation: Any) -> Callable[..., Any]:
    """Return `call(state, k, *arguments)`, which applies an operation to member k."""

    def call(state: CombinedState, k: int, *arguments: Any) -> Any:
        raise NotImplementedError

    @overload(call, jit_options=MERGED, strict=False)
    def choose(state: Any, k: Any, *arguments: Any) -> Any:
        return _by_tag(operation, [kind for kind in STATES if kind.name in state[-1].dtype.fields])

    return call


_member_point = _on_member(predict_point)
_member_rows = _on_member(predict_rows)
_member_jacobian = _on_member(differentiate)
_member_start = _on_member(start_runs)
_member_write = _on_member(write_run)
_member_settle = _on_member(settle_run)
_member_finish = _on_member(finish_runs)
_member_can_spare = _on_member(can_spare)
_member_drop = _on_member(drop_run)


@inline
def is_exact(state: CombinedState, k: int) -> bool:
    return state.members[k, TAG] == EXACT_TAG


@inline
def _source_score(state: CombinedState, k: int) -> int:
    """Return the score that a member takes as its last input, or -1."""
    source = state.members[k, SOURCE]
    return state.members[source, FIRST_SCORE] if source >= 0 else -1


@inline
def _inputs(
    state: CombinedState, k: int, Z: Array, scores: Array, scratch: Array
) -> tuple[Array, Array]:
    """Return the points as a member takes them, and the rest of the scratch space."""
    q, d = Z.shape
    source = _source_score(state, k)
    inputs, scratch = take(scratch, q, d + 1 if source >= 0 else d)
    for i in range(q):
        for column in range(d):
            inputs[i, column] = Z[i, column]
        if source >= 0:
            inputs[i, d] = scores[i, source]
    return inputs, scratch


@inline
def _add_member(
    state: CombinedState, k: int, means: Array, variances: Array, scores: Array, spreads: Array
) -> None:
    """Mix a member's results into the scores and their variances, by West's update.

    So the disagreement of a mixture's members adds to its variance.
    """
    first = state.members[k, FIRST_SCORE]
    source = _source_score(state, k)
    weight = state.weights[k]
    seen = 0.0
    earlier = k - 1
    while earlier >= 0 and state.members[earlier, FIRST_SCORE] == first:
        seen += state.weights[earlier]
        earlier -= 1
    share = weight / (seen + weight)
    for i in range(len(means)):
        for j in range(means.shape[1]):
            change = means[i, j] - scores[i, first + j]
            scores[i, first + j] += share * change
            if variances.size:
                inherited = state.rhos[k] ** 2 * spreads[i, source] if source >= 0 else 0.0
                spreads[i, first + j] += weight * (variances[i, j] + inherited)
                spreads[i, first + j] += seen * share * change * change


@inner
def _correct_levels(
    state: CombinedState, Z: Array, scores: Array, spreads: Array, scratch: Array
) -> None:
    """Replace the variance of each finest level whose runs also correct its sources."""
    count = len(state.members)
    for top in range(count if spreads.size else 0):
        source = state.members[top, SOURCE]
        if source < 0 or len(_finer(state, count + top).finer_rows):
            continue
        if len(_finer(state, count + source).finer_rows):
            for i in range(len(Z)):
                variance = _chain_variance(state, top, Z[i:][:1], scores[i:], spreads[i], scratch)
                spreads[i, state.members[top, FIRST_SCORE]] = variance


@inner
def _chain_variance(
    state: CombinedState, k: int, z: Array, scores: Array, spreads: Array, scratch: Array
) -> float:
    """Add up the levels' parts of a variance, from the finest down. See `fidelities`."""
    count = len(state.members)
    room = 0
    level = k
    while level >= 0:
        room += exact_member(state, level).sizes[SIZE]
        level = state.members[level, SOURCE]
    weights, scratch = take(scratch, 1, room)
    gain = 1.0
    total = 0.0
    while True:
        member = exact_member(state, k)
        finer = _finer(state, count + k)
        inputs, rest = _inputs(state, k, z, scores, scratch)
        total += variance_of_sum(member, finer, inputs[0], gain, weights[0], rest)
        source = state.members[k, SOURCE]
        if source < 0:
            return total
        gain *= state.rhos[k]
        used = len(_finer(state, count + source).finer_rows)
        if used == 0:
            return total + gain * gain * spreads[_source_score(state, k)]
        for j in range(used):
            weights[0, j] *= state.rhos[k]
        k = source


def _correct_any_levels(state: CombinedState, *arguments: Any) -> None:
    raise NotImplementedError


@overload(_correct_any_levels, jit_options=MERGED, strict=False)
def _choose_correction(state: Any, *arguments: Any) -> Any:
    if HAS_FINER in state[-1].dtype.fields:
        return lambda state, *arguments: _correct_levels(state, *arguments)
    return lambda state, *arguments: None


@inner
def _to_outputs(components: Array, offsets: Array, power: int, scores: Array, out: Array) -> None:
    """Write the offsets plus a power of the components times the scores, or else the scores."""
    for j in range(len(out)):
        out[j] = offsets[j] if len(offsets) else 0.0
    for j in range(len(out) if len(components) == 0 else 0):
        out[j] = scores[j]
    for k in range(len(components)):
        for j in range(len(out)):
            factor = components[k, j]
            out[j] += scores[k] * (factor * factor if power == 2 else factor)
    # A point that any member refuses has no results at all.
    for score in scores:
        for j in range(len(out) if math.isnan(score) else 0):
            out[j] = math.nan


@inline
def _zeros(scratch: Array, rows: int, columns: int) -> tuple[Array, Array]:
    matrix, scratch = take(scratch, rows, columns)
    clear(matrix)
    return matrix, scratch


@implements(predict_point, CombinedState)
@inline
def _predict_point(
    state: CombinedState, x: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    Z = take(x, 1, len(x))[0]
    scores, scratch = _zeros(scratch, 1, state.sizes[N_SCORES])
    spreads, scratch = _zeros(scratch, 1, scores.size if len(variance) else 0)
    for k in range(len(state.members)):
        inputs, rest = _inputs(state, k, Z, scores, scratch)
        means, rest = take(rest, 1, state.members[k, SCORE_COUNT])
        variances, rest = take(rest, 1, means.size if len(variance) else 0)
        _member_point(state, k, inputs[0], means[0], variances[0], rest)
        _add_member(state, k, means, variances, scores, spreads)
    _correct_any_levels(state, Z, scores, spreads, scratch)
    _to_outputs(state.components, state.offsets, 1, scores[0], mean)
    _to_outputs(state.components, state.truncation, 2, spreads[0], variance)


@implements(predict_rows, CombinedState)
@inner
def _predict_rows(
    state: CombinedState, Z: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    scores, scratch = _zeros(scratch, len(Z), state.sizes[N_SCORES])
    spreads, scratch = _zeros(scratch, len(Z), scores.shape[1] if variance.size else 0)
    for k in range(len(state.members)):
        inputs, rest = _inputs(state, k, Z, scores, scratch)
        means, rest = take(rest, len(Z), state.members[k, SCORE_COUNT])
        variances, rest = take(rest, len(Z), means.shape[1] if variance.size else 0)
        _member_rows(state, k, inputs, means, variances, rest)
        _add_member(state, k, means, variances, scores, spreads)
    _correct_any_levels(state, Z, scores, spreads, scratch)
    for i in range(len(Z)):
        _to_outputs(state.components, state.offsets, 1, scores[i], mean[i])
        _to_outputs(state.components, state.truncation, 2, spreads[i], variance[i])


@implements(differentiate, CombinedState)
@inline
def _differentiate(
    state: CombinedState, x: Array, mean: Array, jacobian: Array, scratch: Array
) -> None:
    d = len(x)
    scores, scratch = _zeros(scratch, 1, state.sizes[N_SCORES])
    slopes, scratch = _zeros(scratch, d, scores.size)
    for k in range(len(state.members)):
        inputs, rest = _inputs(state, k, take(x, 1, d)[0], scores, scratch)
        means, rest = take(rest, 1, state.members[k, SCORE_COUNT])
        rows, rest = take(rest, means.size, inputs.size)
        _member_jacobian(state, k, inputs[0], means[0], rows, rest)
        _add_member(state, k, means, means[:0], scores, scores)
        first = state.members[k, FIRST_SCORE]
        source = _source_score(state, k)
        for j in range(len(rows)):
            for column in range(d):
                inherited = rows[j, d] * slopes[column, source] if source >= 0 else 0.0
                slopes[column, first + j] += state.weights[k] * (rows[j, column] + inherited)
    for column in range(d):
        _to_outputs(state.components, mean[:0], 1, slopes[column], mean)
        for j in range(len(mean)):
            jacobian[j, column] = mean[j]
    _to_outputs(state.components, state.offsets, 1, scores[0], mean)


@implements(start_runs, CombinedState)
@inner
def _start_runs(state: CombinedState, X: Array, scratch: Array) -> None:
    for k in range(len(state.members)):
        _member_start(state, k, X, scratch)


@implements(write_run, CombinedState)
@inner
def _write_run(
    state: CombinedState, x: Array, y: Array, batch: tuple[int, ...], scratch: Array
) -> int:
    """A run is kept if any member learns from it, unless one cannot hold it."""
    scores, scratch = take(scratch, 2, len(y))
    for j in range(len(y)):
        scores[1, j] = y[j] - state.offsets[j] if len(state.offsets) else y[j]
        scores[0, j] = scores[1, j]
    for j in range(len(state.components)):
        scores[0, j] = dot(state.components[j], scores[1], len(y))
    verdict = REDUNDANT
    for k in range(len(state.members)):
        values = scores[0][state.members[k, FIRST_SCORE] :][: state.members[k, SCORE_COUNT]]
        verdict = max(verdict, _member_write(state, k, x, values, batch, scratch))
    return verdict


@implements(settle_run, CombinedState)
@inner
def _settle_run(state: CombinedState, is_kept: bool) -> None:
    for k in range(len(state.members)):
        _member_settle(state, k, is_kept)
    if is_kept:
        state.sizes[SIZE] += 1


@implements(finish_runs, CombinedState)
@inner
def _finish_runs(state: CombinedState, count: int, scratch: Array) -> None:
    for k in range(len(state.members)):
        _member_finish(state, k, count, scratch)


@implements(can_spare, CombinedState)
@inner
def _can_spare(state: CombinedState, row: int, scratch: Array) -> bool:
    can = True
    for k in range(len(state.members)):
        can &= _member_can_spare(state, k, row, scratch)
    return can


@implements(drop_run, CombinedState)
@inner
def _drop_run(state: CombinedState, row: int, scratch: Array) -> None:
    for k in range(len(state.members)):
        _member_drop(state, k, row, scratch)
    state.sizes[SIZE] -= 1
