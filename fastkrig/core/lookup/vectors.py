"""Four or eight doubles as one value. embed/c/table_vectors.c has the same operations for C.

A table's matrices are small, and the sixteen lanes of `simd.lanes` would double its work. Arrays
here are contiguous, and an index counts from their first entry, whatever their shape.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from fastkrig.core.compiler.numba_internals import cgutils
from fastkrig.core.simd.lanes import I32, I64, broadcast

# Ranks are padded to groups of eight doubles: a cache line, or a register of AVX-512.
GROUP = 8
Vector = Any


class VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Doubles{width}")
        self.width = width


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: types.Type) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        last = builder.add(args[1], I64(getattr(kind, "width", 1) - 1))
        cgutils.do_boundscheck(context, builder, last, array.nitems)
    address = builder.gep(array.data, [args[1]])
    return builder.bitcast(address, context.get_value_type(kind).as_pointer())


def _reader(vector: VectorType | None) -> Any:
    @intrinsic
    def read(_: Any, array: Any, index: Any) -> Any:
        kind = vector or array.dtype

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=8)

        return kind(array, types.int64), emit

    return read


# Unlike `array[index]`, the first makes no test for a negative index.
read = _reader(None)
read_four = _reader(VectorType(4))
read_group = _reader(VectorType(GROUP))


@intrinsic
def write(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a double or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=8)

    return types.void(array, types.int64, value), emit


@intrinsic
def scaled(_: Any, vector: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], broadcast(builder, args[1], vector.width))

    return vector(vector, types.float64), emit


@intrinsic
def add_scaled(_: Any, total: Any, vector: Any, factor: Any) -> Any:
    """Return total + vector × factor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[1], broadcast(builder, args[2], vector.width))
        return builder.fadd(args[0], product)

    return vector(vector, vector, types.float64), emit


@intrinsic
def dot(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.fmul(*args)
        while (half := value.type.count // 2) > 0:
            masks = (ir.VectorType(I32, half)([*range(i, i + half)]) for i in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, I32(0))

    return types.float64(first, first), emit
