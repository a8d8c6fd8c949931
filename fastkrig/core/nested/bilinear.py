"""uᵀKv for a tile K and sixteen pairs of vectors at once, with the product Kv kept in registers.

BLAS would copy both factors, write the product out, and leave the dot products still to be done.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.numba_internals import cgutils, target_features
from fastkrig.core.simd.lanes import DOUBLES, I64, WIDTH, broadcast, lanes

# The rows and lanes whose sums fill most of the registers: 32 of 8 doubles, or 16 of 4.
WIDE_BLOCK = (10, 16)
NARROW_BLOCK = (6, 8)
SPARE_ROWS = max(WIDE_BLOCK[0], NARROW_BLOCK[0])
# The last few columns of a batch would leave most of a block's lanes idle.
THIN_BLOCK = (SPARE_ROWS, 4)


class _Matrix:
    """A matrix whose rows are contiguous."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.builder = builder
        self.array = context.make_array(kind)(context, builder, value)
        self.height = builder.extract_value(self.array.shape, 0)
        self.step = builder.ashr(builder.extract_value(self.array.strides, 0), I64(3))

    def load(self, row: Any, column: Any, kind: Any) -> Any:
        offset = self.builder.add(self.builder.mul(row, self.step), column)
        address = self.builder.gep(self.array.data, [offset], inbounds=True)
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=8)


def _add_product(builder: Any, place: Any, a: Any, b: Any) -> None:
    product = builder.fmul(a, b, flags=["contract"])
    builder.store(builder.fadd(builder.load(place), product, flags=["contract"]), place)


def _forms(builder: Any, U: _Matrix, K: _Matrix, V: _Matrix, first: int, block: Any) -> Any:
    """Emit the loops for as many lanes from `first` on as a block has."""
    height = block[0]
    vector = ir.VectorType(ir.DoubleType(), block[1])
    zero = vector([0.0] * block[1])
    last = builder.sub(U.height, I64(1))
    result = cgutils.alloca_once_value(builder, zero)
    with cgutils.for_range_slice(builder, I64(0), U.height, I64(height)) as (top, _):
        rows = [builder.add(top, I64(k)) for k in range(height)]
        sums = [cgutils.alloca_once_value(builder, zero) for _ in rows]
        with cgutils.for_range(builder, V.height) as loop:
            v = V.load(loop.index, I64(first), vector)
            for row, place in zip(rows, sums, strict=True):
                entry = K.load(row, loop.index, ir.DoubleType())
                _add_product(builder, place, broadcast(builder, entry, block[1]), v)
        for row, place in zip(rows, sums, strict=True):
            clipped = builder.select(builder.icmp_signed("<", row, last), row, last)
            _add_product(builder, result, builder.load(place), U.load(clipped, I64(first), vector))
    return builder.load(result)


@intrinsic
def bilinear_forms(_: Any, U: Any, K: Any, V: Any, count: Any) -> Any:
    """Return U[:, lane]·K·V[:, lane] in the first `count` of sixteen lanes.

    U and V must have sixteen columns. After one row for each of U's, K must have `SPARE_ROWS`
    rows of zeros.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrices = [_Matrix(context, builder, signature.args[i], args[i]) for i in range(3)]
        if context.enable_boundscheck:
            shapes = [cgutils.unpack_tuple(builder, matrix.array.shape) for matrix in matrices]
            (height, left), (rows, columns), (width, right) = shapes
            needs = builder.add(height, I64(SPARE_ROWS)), width, I64(WIDTH), I64(WIDTH)
            for need, size in zip(needs, (rows, columns, left, right), strict=True):
                cgutils.do_boundscheck(context, builder, builder.sub(need, I64(1)), size)
        block = WIDE_BLOCK if "+avx512f" in target_features()[1] else NARROW_BLOCK
        u, k, v = matrices
        result = cgutils.alloca_once_value(builder, DOUBLES([0.0] * WIDTH))

        def add_lanes(first: int, block: tuple[int, int]) -> None:
            forms = _forms(builder, u, k, v, first, block)
            parts = builder.bitcast(result, forms.type.as_pointer())
            builder.store(forms, builder.gep(parts, [I64(first // block[1])]))

        is_thin = builder.icmp_signed("<=", args[3], I64(THIN_BLOCK[1]))
        with builder.if_else(is_thin) as (thin, full):
            with thin:
                add_lanes(0, THIN_BLOCK)
            with full:
                for first in range(0, WIDTH, block[1]):
                    add_lanes(first, block)
        return builder.load(result)

    return lanes(U, K, V, types.int64), emit
