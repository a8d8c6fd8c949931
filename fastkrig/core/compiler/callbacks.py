"""Calls from jitted code to a function that is chosen at run time, jitted or Python.

A callback is a pair of integers, so its caller is compiled once, whatever it calls. It takes one
integer and returns nothing. An exception that it raises passes through the jitted callers.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.numba_internals import cgutils

# The address of a jitted function, or zero, and that of its data or of a Python function.
Callback = tuple[int, int]
NO_CALLBACK = 0, 0

_PAIR = types.UniTuple(types.int64, 2)
_ARGUMENTS = (types.voidptr, types.int64)


def python_callback(function: Callable[[int], object]) -> Callback:
    """Return a callback that takes the GIL. It is valid while the caller keeps the function."""
    return 0, id(function)


@intrinsic
def jitted_callback(typing: Any, function: Any, data: Any) -> Any:
    """Return a callback to `function(data, integer)`, valid until the calling function returns."""
    callee = typing.resolve_function_type(function, (data, types.int64), {})

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, args[1])
        convention = context.call_conv
        kind = convention.get_function_type(types.none, _ARGUMENTS)
        entry = ir.Function(builder.module, kind, builder.module.get_unique_name("callback"))
        entry.linkage = "internal"
        inside = ir.IRBuilder(entry.append_basic_block())
        address, integer = convention.decode_arguments(inside, _ARGUMENTS, entry)
        loaded = inside.load(inside.bitcast(address, slot.type))
        context.get_function(function, callee)(inside, [loaded, integer])
        convention.return_native_none(inside)
        pair = [builder.ptrtoint(pointer, ir.IntType(64)) for pointer in (entry, slot)]
        return context.make_tuple(builder, _PAIR, pair)

    return _PAIR(function, data), emit


@intrinsic
def call(_: Any, function: Any, data: Any, integer: Any) -> Any:
    """Call the callback (function, data)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        with builder.if_else(cgutils.is_null(builder, args[0])) as (in_python, jitted):
            with in_python:
                python = context.get_python_api(builder)
                gil = python.gil_ensure()
                number = python.long_from_longlong(args[2])
                target = builder.inttoptr(args[1], python.pyobj)
                result = python.call_function_objargs(target, [number])
                python.decref(number)
                python.decref(result)
                python.gil_release(gil)
                with builder.if_then(cgutils.is_null(builder, result), likely=False):
                    convention.return_exc(builder)
            with jitted:
                kind = convention.get_function_type(types.none, _ARGUMENTS)
                target = builder.inttoptr(args[0], kind.as_pointer())
                values = builder.inttoptr(args[1], cgutils.voidptr_t), args[2]
                status, _ = convention.call_function(
                    builder, target, types.none, _ARGUMENTS, values
                )
                with builder.if_then(status.is_error, likely=False):
                    convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit
