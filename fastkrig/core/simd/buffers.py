"""Arrays laid out as the jitted loops want them."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.jit import Array
from fastkrig.core.compiler.numba_internals import cgutils, populate_array
from fastkrig.core.simd.lanes import I64, WIDTH, padded

# The entries of scratch space that its counter and its alignment take.
SPARE = 8


def aligned(rows: int, columns: int) -> Array:
    """Return an unfilled matrix that starts on a cache line."""
    memory = np.empty(rows * columns + 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


def roomy(count: int) -> int:
    """Return a row length that lets lanes start at any of `count` entries and overshoot.

    It is an odd number of cache lines, so that the entries of a column spread over the cache.
    """
    return padded(count) + 2 * WIDTH + 8


def by_coordinate(X: Array) -> Array:
    """Return the rows of X as a point set: one input a row, padded with zeros."""
    n, d = X.shape
    points = aligned(d, roomy(n))
    points[:, :n] = X.T
    points[:, n:] = 0.0
    return points


@intrinsic
def take(_: Any, memory: Any, rows: Any, columns: Any) -> Any:
    """Return the next unfilled matrix in a vector of scratch space. It starts on a cache line.

    `memory[0]` counts the entries taken, and no bound is checked: a caller may lay all its arrays
    out first, and use them only if that count is at most the length less `SPARE`.
    """
    kind = types.Array(types.float64, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = context.make_array(signature.args[0])(context, builder, args[0]).data
        taken = builder.fptosi(builder.load(first), I64)
        lines = builder.and_(builder.add(builder.mul(args[1], args[2]), I64(7)), I64(-8))
        builder.store(builder.sitofp(builder.add(taken, lines), ir.DoubleType()), first)
        start = builder.and_(builder.add(builder.ptrtoint(first, I64), I64(64)), I64(-64))
        data = builder.inttoptr(builder.add(start, builder.shl(taken, I64(3))), first.type)
        array = context.make_array(kind)(context, builder)
        strides = [builder.shl(args[2], I64(3))]
        populate_array(array, data, list(args[1:]), [*strides, I64(8)], I64(8), None)
        return array._getvalue()

    return kind(memory, types.int64, types.int64), emit


def _is_contiguous(*arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype == types.float64 for array in arrays)


@intrinsic
def clear(_: Any, array: Any) -> Any:
    """Fill a contiguous array with zeros. Unlike a slice, this takes no time to compile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, args[0])
        cgutils.memset(builder, view.data, builder.shl(view.nitems, I64(3)), 0)

    return (types.void(array), emit) if _is_contiguous(array) else None


@intrinsic
def copy(_: Any, source: Any, target: Any) -> Any:
    """Copy a contiguous array to another of the same size."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, args, strict=True)
        )
        cgutils.raw_memcpy(builder, new.data, old.data, new.nitems, 8)

    return (types.void(source, target), emit) if _is_contiguous(source, target) else None
