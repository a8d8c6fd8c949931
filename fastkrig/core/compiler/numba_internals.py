"""Every use of an interface that Numba does not promise to keep.

With a Numba that lacks one, importing fastkrig fails here with a message that says what to install.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types

__all__ = [
    "RefType",
    "cgutils",
    "compile_function",
    "dumps",
    "iternext_impl",
    "populate_array",
    "target_features",
]


def _unsupported(cause: object) -> ImportError:
    return ImportError(
        f"fastkrig cannot use Numba {numba.__version__}, which lacks an internal interface: "
        f'{cause}. Upgrade fastkrig, or install a Numba that it was tested with: "numba<0.69".'
    )


try:
    from numba.core import cgutils
    from numba.core.caching import FunctionCache
    from numba.core.cpu import CPUTargetOptions
    from numba.core.dispatcher import Dispatcher
    from numba.core.imputils import RefType, iternext_impl
    from numba.core.registry import cpu_target
    from numba.core.serialize import dumps
    from numba.np.arrayobj import populate_array

    _NEEDED = (
        CPUTargetOptions._nrt,
        CPUTargetOptions.no_cpython_wrapper,
        CPUTargetOptions.no_cfunc_wrapper,
        Dispatcher.get_call_template,
        FunctionCache._index_key,
        FunctionCache._impl_class.rebuild,
    )
except (ImportError, AttributeError) as error:
    raise _unsupported(error) from error


# Without Numba's runtime a function cannot allocate, and its array views count no references, which
# threads would contend for.
WITHOUT_RUNTIME, WITH_RUNTIME = {"_nrt": False}, {"_nrt": True}


class _Cache(FunctionCache):
    """Numba's way to serialise compiled code, with our own files."""

    def __init__(self, function: Callable[..., Any], files: Any) -> None:
        # Numba's constructors would look for a folder beside each source file.
        self._py_func, self._cache_file, self._enabled = function, files, True
        self._name, self._cache_path = repr(function), None
        self._impl = object.__new__(self._impl_class)
        self._impl._lineno = function.__code__.co_firstlineno

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            self._cache_file.save(self._index_key(sig, data.codegen), self._impl.reduce(data))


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


def compile_function(function: Callable[..., Any], files: Any, flags: dict[str, Any]) -> Any:
    """Return a dispatcher that keeps its compiled code in `files`."""
    if numba.config.DISABLE_JIT:
        return _needs_compiler(function)
    dispatcher = numba.njit(**flags)(function)
    dispatcher._cache = _Cache(function, files)
    resolve = dispatcher.get_call_template

    # Numba would compile a callee once more for every constant that it is called with.
    def resolve_without_literals(args: Any, keywords: Any) -> Any:
        return resolve(tuple(types.unliteral(arg) for arg in args), keywords)

    dispatcher.get_call_template = resolve_without_literals
    return dispatcher


def target_features() -> tuple[str, list[str]]:
    """Return the processor that Numba compiles for, and its features, such as "+avx2"."""
    _, processor, features = cpu_target.target_context.codegen().magic_tuple()
    return processor, features.split(",")


def compiled_address(dispatcher: Any, arguments: tuple[Any, ...]) -> int:
    """Compile a function for some types, or load it, and return where its machine code is."""
    if numba.config.DISABLE_JIT:
        dispatcher()  # the stand-in explains itself
    dispatcher.compile(arguments)
    result = dispatcher.overloads[arguments]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def call_address(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call to what `compiled_address` gave."""
    convention = context.call_conv
    kind = convention.get_function_type(signature.return_type, signature.args)
    callee = builder.inttoptr(address, kind.as_pointer())
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result
