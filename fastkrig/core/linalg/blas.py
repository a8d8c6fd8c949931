"""SciPy's BLAS and LAPACK for jitted code, called by symbol name so that the disk cache works.

The routines keep their Fortran argument order, but a matrix stands for its address and leading
dimension and a vector for its address and increment. Our matrices are row-major, so Fortran sees
their transposes: its lower triangle is our upper one.
"""

import ctypes
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, lower_builtin, type_callable
from scipy.linalg import cython_blas

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.compiler.numba_internals import cgutils

PLAIN, TRANSPOSED, LOWER, LEFT, NOT_UNIT = (np.uint8(ord(letter)) for letter in "NTLLN")


def _check_integer_width() -> None:
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    prototype = name_of(("PyCapsule_GetName", ctypes.pythonapi))(cython_blas.__pyx_capi__["dscal"])
    if not prototype.startswith(b"void (int *"):
        raise ImportError(
            f"SciPy's BLAS interface does not take 32-bit integers: dscal is {prototype.decode()}. "
            "Install a standard (LP64) build of SciPy, such as its wheel."
        )


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    int32 = ir.IntType(32)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        step = builder.ashr(builder.extract_value(array.strides, 0), ir.IntType(64)(3))
        # NumPy gives any stride to an axis of length one, and BLAS rejects one that is too small.
        if kind.ndim == 2:
            width = builder.extract_value(array.shape, 1)
            step = builder.select(builder.icmp_signed("<", step, width), width, step)
        step = builder.select(builder.icmp_signed("<", step, step.type(1)), step.type(1), step)
        return [array.data, cgutils.alloca_once_value(builder, builder.trunc(step, int32))]
    if kind == types.int64:
        value = builder.trunc(value, int32)
    return [cgutils.alloca_once_value(builder, value)]


def _routine(library: str, name: str) -> Any:
    """Bind a routine. One from LAPACK returns its `info`."""
    symbol = f"fastkrig_{name}"
    llvm.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def routine(arguments: tuple[Any, ...]) -> int:
        raise NotImplementedError("BLAS bindings exist in jitted code only")

    routine.__name__ = routine.__qualname__ = name
    type_callable(routine)(lambda context: lambda arguments: types.int64)

    @lower_builtin(routine, types.BaseTuple)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True
        ):
            pointers += _by_reference(context, builder, types.unliteral(kind), value)
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
        return builder.sext(builder.load(info), ir.IntType(64))

    return routine


_check_integer_width()
dgemm, dgemv, dsyrk, dtrsm, dtrsv = (
    _routine("blas", name) for name in ("dgemm", "dgemv", "dsyrk", "dtrsm", "dtrsv")
)
dpotrf = _routine("lapack", "dpotrf")


@inner
def subtract_product(out: Array, left: Array, transpose_left: bool, right: Array) -> None:
    """Subtract `left @ right` or `left.T @ right` from `out`."""
    rows, columns = out.shape
    flag = TRANSPOSED if transpose_left else PLAIN
    dgemm((PLAIN, flag, columns, rows, right.shape[0], -1.0, right, left, 1.0, out))
