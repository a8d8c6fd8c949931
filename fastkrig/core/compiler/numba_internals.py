"""The interfaces that Numba does not promise to keep, and without which the core cannot compile.

With a Numba that lacks one, the first use of the core fails here with a message that says what to
install. What only makes compilation faster is in `quick_pipeline`.
"""

from collections.abc import Callable
from typing import Any

import numba

__all__ = ["RefType", "cgutils", "dumps", "iternext_impl", "populate_array"]

# The first release on which the tests have not run.
FIRST_UNTESTED = 0, 69
IS_TESTED = tuple(numba.version_info.short) < FIRST_UNTESTED

try:
    from numba.core import cgutils
    from numba.core.caching import FunctionCache
    from numba.core.cpu import CPUTargetOptions
    from numba.core.imputils import RefType, iternext_impl
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps
    from numba.np.arrayobj import populate_array

    _NEEDED = (
        CPUTargetOptions._nrt,
        CPUTargetOptions.no_cpython_wrapper,
        CPUTargetOptions.no_cfunc_wrapper,
        FunctionCache._index_key,
        FunctionCache._impl_class.rebuild,
    )
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"fastkrig cannot use Numba {numba.__version__}, which lacks an internal interface: "
        f"{error}. Upgrade fastkrig, or install a Numba that it was tested with: "
        f'"numba<{FIRST_UNTESTED[0]}.{FIRST_UNTESTED[1]}".'
    ) from error


# Without Numba's runtime a function cannot allocate, and its array views count no references, which
# threads would contend for.
WITHOUT_RUNTIME = {"_nrt": False}
WITH_RUNTIME = {"_nrt": True}


class Cache(FunctionCache):
    """Numba's way to serialise compiled code, with our own files."""

    def __init__(self, function: Callable[..., Any], files: Any, variant: str) -> None:
        self._variant = variant
        # Numba's constructors would look for a folder beside each source file.
        self._py_func = function
        self._cache_file = files
        self._enabled = True
        self._name = repr(function)
        self._cache_path = None
        self._impl = object.__new__(self._impl_class)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key((self._variant, sig), codegen)

    def save_overload(self, sig: Any, data: Any) -> None:
        # Addresses of this process stay in the code if it is not optimised, as under NUMBA_OPT=0.
        if not data.library.has_dynamic_globals:
            self._cache_file.save(self._index_key(sig, data.codegen), self.reduce(data))

    def load_overload(self, sig: Any, context: Any) -> Any:
        # Numba would first import all that its compiler knows, which only a miss needs.
        rtsys.initialize(context)
        plain = self._cache_file.load(self._index_key(sig, context.codegen()))
        return plain and self.rebuild(context, plain)

    def reduce(self, data: Any) -> Any:
        return self._impl.reduce(data)

    def rebuild(self, context: Any, plain: Any) -> Any:
        return self._impl.rebuild(context, plain)


def stock_dispatcher(function: Callable[..., Any], files: Any, flags: dict[str, Any]) -> Any:
    """Return a dispatcher on Numba's own pipeline, that keeps its compiled code in `files`."""
    dispatcher = numba.njit(**flags)(function)
    variant = "linked" if flags.get("no_cpython_wrapper") else "standalone"
    dispatcher._cache = Cache(function, files, variant)
    dispatcher.standalone = lambda: dispatcher
    return dispatcher


def target_features() -> tuple[str, list[str]]:
    """Return the processor that Numba compiles for, and its features, such as "+avx2"."""
    _, processor, features = cpu_target.target_context.codegen().magic_tuple()
    return processor, features.split(",")


def compiled_address(dispatcher: Any, arguments: tuple[Any, ...]) -> int:
    """Compile a function for some types, or load it, and return where its machine code is."""
    if numba.config.DISABLE_JIT:
        dispatcher()  # the stand-in explains itself
    dispatcher = dispatcher.standalone()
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
