"""The innermost loop of factoring and solving: a few rows of one group of lanes, in registers.

Unlike BLAS it copies nothing and has no cost for a call, which suits matrices that fit the cache.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.numba_internals import cgutils, target_features
from fastkrig.core.simd.lanes import DOUBLES, I64, broadcast

# A block's sums fill half of the registers: sixteen of 512 bits, or eight of 256.
IS_WIDE = "+avx512f" in target_features()[1]
ROWS = 8 if IS_WIDE else 2


class _Matrix:
    """Emits addresses in a matrix of any strides."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder = builder
        self.start = builder.bitcast(array.data, cgutils.voidptr_t)
        self.height = builder.extract_value(array.shape, 0)
        self.strides = cgutils.unpack_tuple(builder, array.strides)

    def at(self, row: Any, column: Any, kind: Any) -> Any:
        builder = self.builder
        offset = builder.add(
            builder.mul(row, self.strides[0]), builder.mul(column, self.strides[1])
        )
        return builder.bitcast(builder.gep(self.start, [offset]), kind.as_pointer())

    def entry(self, row: Any, column: Any) -> Any:
        return self.builder.load(self.at(row, column, ir.DoubleType()))

    def lanes(self, row: Any, column: Any) -> Any:
        return self.builder.load(self.at(row, column, DOUBLES), align=8)


def _block_routine(solves: bool) -> Any:
    @intrinsic
    def routine(_: Any, out: Any, left: Any, right: Any, i: Any, j: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.function.attributes.add("optsize")  # unrolling would only cost compile time
            matrices = zip(signature.args[:3], args, strict=False)
            out, left, right = (_Matrix(context, builder, *pair) for pair in matrices)
            i, j, count = args[3:]
            last = builder.sub(out.height, I64(1))

            def less(total: Any, factor: Any, known: Any) -> Any:
                return builder.fsub(total, builder.fmul(broadcast(builder, factor), known))

            # Beyond the last row, that one is done again. Its true result is stored last.
            rows = [builder.add(i, I64(r)) for r in range(ROWS)]
            rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
            slots = [cgutils.alloca_once_value(builder, out.lanes(row, j)) for row in rows]
            with cgutils.for_range(builder, count) as loop:
                known = right.lanes(loop.index, j)
                for row, slot in zip(rows, slots, strict=True):
                    builder.store(
                        less(builder.load(slot), left.entry(row, loop.index), known), slot
                    )
            sums = [builder.load(slot) for slot in slots]
            for r in range(ROWS if solves else 0):
                inverse = builder.fdiv(ir.DoubleType()(1.0), left.entry(rows[r], rows[r]))
                sums[r] = builder.fmul(sums[r], broadcast(builder, inverse))
                for later in range(r + 1, ROWS):
                    sums[later] = less(sums[later], left.entry(rows[later], rows[r]), sums[r])
            for row, total in reversed([*zip(rows, sums, strict=True)]):
                builder.store(total, out.at(row, j, DOUBLES), align=8)

        return types.void(out, left, right, *[types.int64] * 3), emit

    return routine


# (out, left, right, i, j, count): subtract left[:, :count] @ right[:count] from `out`, in up to
# `ROWS` rows from i on and in the group of lanes at j.
subtract_block = _block_routine(False)
# The same, and then solve with the lower triangle that `left` has on its diagonal in those rows.
solve_block = _block_routine(True)
