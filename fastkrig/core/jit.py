"""The one place that holds the compile flags."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from fastkrig.core.cache import cache_for

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

FLAGS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    # Without Numba's runtime a function cannot allocate, and its array views count no
    # references, which threads would contend for.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def _compile(function: Function, **flags: Any) -> Function:
    dispatcher = numba.njit(**FLAGS | flags)(function)
    dispatcher._cache = cache_for(function)
    resolve = dispatcher.get_call_template

    # Numba would compile a callee once more for every constant that it is called with.
    def resolve_without_literals(args: Any, keywords: Any) -> Any:
        return resolve(tuple(types.unliteral(arg) for arg in args), keywords)

    dispatcher.get_call_template = resolve_without_literals
    return dispatcher


def jit(function: Function) -> Function:
    """Compile a function that Python or jitted code calls."""
    return _compile(function)


def allocating_jit(function: Function) -> Function:
    """Like `jit`, for a function that makes arrays."""
    return _compile(function, _nrt=True)


def inner(function: Function) -> Function:
    """Compile a function that only jitted code may call, which halves its compile time."""
    return _compile(function, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """Compile a part of a hot loop, to be merged into its jitted callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def strict_jit(function: Function) -> Function:
    """Like `jit`, for arithmetic that relies on each operation being rounded on its own."""
    return _compile(function, fastmath=False)


def strict_inline(function: Function) -> Function:
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath=False)
