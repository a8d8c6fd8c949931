"""Sixteen doubles as one value, so that a hot loop is vectorised by construction.

LLVM splits the value over whatever registers the machine has: four with AVX2, two with AVX-512.
Arithmetic mixes lanes and scalars. Loads and stores need a last axis of unit stride.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastkrig.core.compiler.numba_internals import cgutils, populate_array

WIDTH = 16
Lanes = Any

I32 = ir.IntType(32)
I64 = ir.IntType(64)
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(I64, WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


lanes = LanesType()


def padded(count: int) -> int:
    """Round up to a whole number of lane groups."""
    return -(-count // WIDTH) * WIDTH


def broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    first = builder.insert_element(empty, scalar, I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(I32, width)([0] * width))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _lower(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            arg
            if kind == lanes
            else broadcast(builder, context.cast(builder, arg, kind, types.float64))
            for arg, kind in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _define_operator(operations: tuple[Any, ...], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return lanes if lanes in (a, b) else None

    lower = _lower(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
            lower_builtin(operation, *kinds)(lower)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def elementwise(emit: Callable[..., Any]) -> Any:
    """Turn `emit(builder, *vectors)` into a function of lanes and scalars for jitted code."""

    def function(*args: Any) -> Any:
        raise NotImplementedError("lanes exist in jitted code only")

    function.__name__ = function.__qualname__ = emit.__name__
    type_callable(function)(lambda context: lambda a, b=None, c=None, d=None: lanes)
    lower_builtin(function, types.VarArg(types.Any))(_lower(emit))
    return function


@elementwise
def splat(builder: Any, x: Any) -> Any:
    """Copy a scalar to every lane."""
    return x


@elementwise
def absolute(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{WIDTH}f64", DOUBLES, x)


@elementwise
def sqrt(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{WIDTH}f64", DOUBLES, x)


@elementwise
def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, rounded once."""
    return _call(builder, f"llvm.fma.v{WIDTH}f64", DOUBLES, a, b, c)


@elementwise
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane. A NaN in the comparison chooses `otherwise`."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@elementwise
def at_most(builder: Any, x: Any, limit: Any) -> Any:
    """Clip from above. A NaN becomes the limit."""
    return builder.select(builder.fcmp_ordered("<", x, limit), x, limit)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Add the lanes up, pairwise and always in the same order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        size = WIDTH
        while size > 1:
            size //= 2
            low, high = (
                builder.shuffle_vector(
                    value, value, ir.VectorType(I32, size)(list(range(start, start + size)))
                )
                for start in (0, size)
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, I32(0))

    return types.float64(lanes), emit


def _locate(context: Any, builder: Any, signature: Any, args: Any, whole: bool) -> tuple[Any, Any]:
    """Return the address of `array[index]`, and how many entries its row has from there on."""
    # The caller's loops are as wide as they should be. Unrolling them only costs compile time.
    builder.function.attributes.add("optsize")
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = cgutils.unpack_tuple(builder, args[1]) if signature.args[0].ndim > 1 else [args[1]]
    shape = cgutils.unpack_tuple(builder, array.shape)
    strides = cgutils.unpack_tuple(builder, array.strides)
    if context.enable_boundscheck:
        last = builder.add(index[-1], I64(WIDTH - 1 if whole else 0))
        for position, length in zip([*index[:-1], last], shape, strict=True):
            cgutils.do_boundscheck(context, builder, position, length)
    offset = builder.mul(index[-1], I64(8))
    for position, stride in zip(index[:-1], strides, strict=False):
        offset = builder.add(offset, builder.mul(position, stride))
    start = builder.bitcast(array.data, ir.IntType(8).as_pointer())
    address = builder.bitcast(builder.gep(start, [offset]), DOUBLES.as_pointer())
    return address, builder.sub(shape[-1], index[-1])


def _index_type(array: Any) -> Any:
    return types.UniTuple(types.int64, array.ndim) if array.ndim > 1 else types.int64


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read sixteen entries from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_locate(context, builder, signature, args, True)[0], align=8)

    return lanes(array, _index_type(array)), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write sixteen entries from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _locate(context, builder, signature, args, True)[0], align=8)

    return types.void(array, _index_type(array), lanes), emit


@intrinsic
def store_clipped(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write as many of the lanes as fit before the end of the row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, room = _locate(context, builder, signature, args, False)
        spill = cgutils.alloca_once(builder, DOUBLES)
        with builder.if_else(builder.icmp_signed(">=", room, I64(WIDTH)), True) as (fits, short):
            with fits:
                builder.store(args[2], address, align=8)
            with short:
                builder.store(args[2], spill)
                cgutils.raw_memcpy(builder, address, spill, room, 8)

    return types.void(array, _index_type(array), lanes), emit


@intrinsic
def keep_first(_: Any, value: Any, count: Any) -> Any:
    """Set all but the first `count` lanes to zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kept = builder.icmp_signed("<", INTEGERS(list(range(WIDTH))), broadcast(builder, args[1]))
        return builder.select(kept, args[0], DOUBLES([0.0] * WIDTH))

    return lanes(lanes, types.int64), emit


@intrinsic(prefer_literal=True)
def on_stack(_: Any, rows: Any, columns: Any) -> Any:
    """Return an unfilled, aligned matrix of a small constant shape, for the length of the call."""
    kind = types.Array(types.float64, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        height = rows.literal_value
        width = columns.literal_value
        with builder.goto_entry_block():  # Numba's own helper would fill it with zeros
            memory = builder.alloca(ir.ArrayType(ir.DoubleType(), height * width))
        memory.align = 64
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(memory, ir.DoubleType().as_pointer())
        shape = [I64(height), I64(width)]
        strides = [I64(8 * width), I64(8)]
        populate_array(array, data, shape, strides, I64(8), None)
        return array._getvalue()

    return kind(rows, columns), emit
