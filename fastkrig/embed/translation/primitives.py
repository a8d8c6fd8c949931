"""What the core takes from LLVM, BLAS or Python itself, and the C that stands in for each."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastkrig.core.compiler import callbacks
from fastkrig.core.linalg import blas, blocks
from fastkrig.core.simd import buffers, lanes
from fastkrig.embed.translation.expressions import as_lanes, call_text
from fastkrig.embed.translation.kinds import (
    BOOL,
    FLOAT,
    INT,
    LANES,
    MATRIX,
    VOID,
    ArrayKind,
    Kind,
    Untranslatable,
    Value,
    common_kind,
)

# It takes the arguments, with the items of any tuple in its place, and returns the result.
Primitive = Callable[[Sequence[Value]], Value]


def calling(name: str, result: Kind) -> Primitive:
    """Return a call of a C function. In its name, {ndim} stands for the first argument's."""

    def primitive(arguments: Sequence[Value]) -> Value:
        first = arguments[0].kind
        ndim = first.ndim if isinstance(first, ArrayKind) else 0
        return Value(result, call_text(name.format(ndim=ndim), arguments))

    return primitive


def _elementwise(name: str) -> Primitive:
    return lambda arguments: calling(f"lanes_{name}", LANES)([*map(as_lanes, arguments)])


def _by_kind(name: str) -> Primitive:
    """Return `min`, `max` or `abs`, which C has apart for integers and for doubles."""

    def primitive(arguments: Sequence[Value]) -> Value:
        kind = common_kind(INT, *(value.kind for value in arguments))
        if len(arguments) > 2:
            arguments = [primitive(arguments[:-1]), arguments[-1]]
        return Value(
            kind, call_text(f"{name}_{'double' if kind == FLOAT else 'integer'}", arguments)
        )

    return primitive


def _length(arguments: Sequence[Value]) -> Value:
    if len(arguments) > 1 or not isinstance(arguments[0].kind, ArrayKind):
        raise Untranslatable("len takes only an array")
    return Value(INT, f"({arguments[0].text}.shape[0])")


def _cast(kind: Kind) -> Primitive:
    return lambda arguments: Value(kind, f"(({kind}){arguments[0].text})")


def _test(name: str) -> Primitive:
    return lambda arguments: Value(BOOL, f"({name}({arguments[0].bare}) != 0)")


_LIBM = ["exp", "expm1", "log", "log1p", "sqrt", "hypot"]
_BLAS = ["dgemm", "dgemv", "dtrsm", "dtrsv", "dpotrf"]
_ELEMENTWISE = ["absolute", "if_less", "at_most", "fused"]
PRIMITIVES: dict[Any, Primitive] = {
    len: _length,
    int: _cast(INT),
    float: _cast(FLOAT),
    np.uint64: _cast(INT),  # the core uses it only to tell that an index is not negative
    min: _by_kind("least"),
    max: _by_kind("greatest"),
    abs: _by_kind("absolute"),
    math.isnan: _test("isnan"),
    math.isfinite: _test("isfinite"),
    **{getattr(math, name): calling(name, FLOAT) for name in _LIBM},
    **{getattr(lanes, name): _elementwise(name) for name in _ELEMENTWISE},
    lanes.splat: lambda arguments: as_lanes(arguments[0]),
    lanes.total: calling("lanes_total", FLOAT),
    lanes.keep_first: calling("lanes_keep_first", LANES),
    lanes.load: calling("lanes_load{ndim}", LANES),
    lanes.store: calling("lanes_store{ndim}", VOID),
    lanes.store_clipped: calling("lanes_store_clipped{ndim}", VOID),
    buffers.take: calling("core_take", MATRIX),
    buffers.clear: calling("core_clear{ndim}", VOID),
    buffers.copy: calling("core_copy{ndim}", VOID),
    callbacks.call: calling("core_call", VOID),
    blocks.subtract_block: calling("core_subtract_block", VOID),
    blocks.solve_block: calling("core_solve_block", VOID),
    **{getattr(blas, name): calling(f"core_{name}", INT) for name in _BLAS},
}
