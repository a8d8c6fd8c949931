"""The one place that holds the compile flags."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from fastkrig.core.compiler.cache import CompiledFiles
from fastkrig.core.compiler.numba_internals import (
    IS_TESTED,
    WITH_RUNTIME,
    WITHOUT_RUNTIME,
    stock_dispatcher,
)

if IS_TESTED:
    from fastkrig.core.compiler.quick_pipeline import LINKED, STANDALONE, UNOPTIMISED
    from fastkrig.core.compiler.quick_pipeline import quick_dispatcher as make_dispatcher
else:
    LINKED = STANDALONE = UNOPTIMISED = {}
    make_dispatcher = stock_dispatcher

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

FLAGS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
    "forceinline": False,  # or a function would inherit it from a user's that calls it
    **WITHOUT_RUNTIME,
    **STANDALONE,
}


def _needs_compiler(function: Callable[..., Any]) -> Any:
    """Return a stand-in that explains itself: the core's vector types exist only when compiled."""

    @functools.wraps(function)
    def refuse(*args: Any, **keywords: Any) -> None:
        raise RuntimeError(
            "This part of fastkrig needs Numba's compiler, which NUMBA_DISABLE_JIT has turned off. "
            "Unset it. To debug a jitted function of your own, call its py_func instead."
        )

    vars(refuse)["py_func"] = function
    return refuse


def _compile(function: Function, **flags: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return _needs_compiler(function)
    return make_dispatcher(function, CompiledFiles(function), FLAGS | flags)


def jit(function: Function) -> Function:
    """Compile a function that Python or jitted code calls."""
    return _compile(function)


def allocating_jit(function: Function) -> Function:
    """Like `jit`, for a function that makes arrays."""
    return _compile(function, **WITH_RUNTIME)


def inner(function: Function) -> Function:
    """Compile a function that only jitted code may call, which halves its compile time."""
    return _compile(function, no_cpython_wrapper=True, **LINKED)


def control(function: Function) -> Function:
    """Like `inner`, for a function without hot loops. Little optimised, it compiles quickly."""
    return _compile(function, no_cpython_wrapper=True, **UNOPTIMISED)


def for_python(function: Function) -> Function:
    """Return a copy of an `inner` function that Python can call. Only those in use are compiled."""
    return jit(getattr(function, "py_func"))  # noqa: B009


def inline(function: Function) -> Function:
    """Compile a part of a hot loop, to be merged into its jitted callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, **LINKED)


def strict_jit(function: Function) -> Function:
    """Like `jit`, for arithmetic that relies on each operation being rounded on its own."""
    return _compile(function, fastmath=False)


def strict_inline(function: Function) -> Function:
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath=False, **LINKED)
