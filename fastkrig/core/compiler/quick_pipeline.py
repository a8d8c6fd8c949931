"""Changes to Numba's compiler that shorten compilation, and leave the results as they are.

They reach deep into Numba, so they are used only with the releases on which the tests have run.
"""

import contextlib
import functools
import gc
import operator
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, compile_result
from numba.core.cpu import CPUContext
from numba.core.errors import TypingError
from numba.core.targetconfig import ConfigStack
from numba.core.types.functions import BaseFunction

from fastkrig.core.compiler.numba_internals import Cache

# Whether Numba uses LLVM's present interface for passes.
HAS_NEW_PASSES = tuple(numba.version_info.short) >= (0, 62)


class _Library(JITCodeLibrary):
    """Numba would optimise each function fully by itself, and then its module twice."""

    def _optimize_functions(self, module: Any) -> None:
        if not HAS_NEW_PASSES:
            return super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        """Optimise once, and unroll no loop: the hot ones are already as wide as they should be."""
        if not HAS_NEW_PASSES:
            return super()._optimize_final_module()
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(numba.config.OPT))
        tuning.loop_vectorization = bool(numba.config.LOOP_VECTORIZE)
        tuning.slp_vectorization = False
        tuning.loop_unrolling = False
        tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _ForLinking(_Library):
    """The code of a function that only jitted code calls.

    Numba would optimise it and make machine code of it, and again inside every caller, and their
    callers. Here that is left to the outermost one.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing, in place of the code generator: there is no global variable to set."""


@functools.cache
def _can_mark_functions() -> bool:
    """Older releases of llvmlite put a function's attribute on its result, which is invalid."""
    module = llvm.parse_assembly("define i32 @f() { ret i32 0 }")
    module.get_function("f").add_function_attribute("noinline")
    try:
        module.verify()
    except RuntimeError:
        return False
    return True


class _Unoptimised(_ForLinking):
    """The same, for a function whose own speed does not matter."""

    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        for function in module.functions:
            if not function.is_declaration and _can_mark_functions():
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")


_SIGNATURES: dict[Any, tuple[Any, Any, Any]] = {}
_resolve = BaseFunction.get_call_type


def _resolve_once(self: Any, context: Any, args: Any, keywords: Any) -> Any:
    """Type a call of an operator or a built-in function, which tries dozens of templates."""
    module = getattr(self.typing_key, "__module__", None)
    if keywords or module not in ("_operator", "builtins", "math"):
        return _resolve(self, context, args, keywords)
    flags = ConfigStack().top()
    key = id(self), tuple(args), flags.nrt, bool(flags.fastmath)
    if key not in _SIGNATURES:
        signature = _resolve(self, context, args, keywords)
        _SIGNATURES[key] = signature, self._impl_keys[signature.args], self
    signature, self._impl_keys[signature.args], _ = _SIGNATURES[key]
    return signature


@contextlib.contextmanager
def _compiling_quickly() -> Iterator[None]:
    """Numba holds its compiler lock around this, so other threads' work is not affected."""
    former = BaseFunction.get_call_type
    was_collecting = gc.isenabled()
    BaseFunction.get_call_type = _resolve_once
    gc.disable()  # the compiler makes many objects and little garbage
    try:
        yield
    finally:
        BaseFunction.get_call_type = former
        if was_collecting:
            gc.enable()


def _address(builder: Any, kind: Any, array: Any, index_kind: Any, index: Any) -> Any:
    """Emit the address of an array's entry."""
    data, shape, strides = (builder.extract_value(array, field) for field in (4, 5, 6))
    kinds = [index_kind]
    places = [index]
    if isinstance(index_kind, types.BaseTuple):
        kinds = list(index_kind)
        places = cgutils.unpack_tuple(builder, index)
    for axis, (place_kind, place) in enumerate(zip(kinds, places, strict=True)):
        if place_kind.signed and getattr(place, "constant", -1) < 0:
            wrapped = builder.add(place, builder.extract_value(shape, axis))
            place = builder.select(builder.icmp_signed("<", place, place.type(0)), wrapped, place)
        if kind.layout == "C" and axis >= kind.ndim - 2:
            if axis == kind.ndim - 2:
                place = builder.mul(place, builder.extract_value(shape, axis + 1))
            data = builder.gep(data, [place], inbounds=True)
        else:
            offset = builder.mul(place, builder.extract_value(strides, axis))
            moved = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [offset])
            data = builder.bitcast(moved, data.type)
    return data


def _names_an_entry(array: Any, index: Any) -> bool:
    parts = index if isinstance(index, types.BaseTuple) else [index]
    is_plain = all(isinstance(part, types.Integer) and part.bitwidth == 64 for part in parts)
    return type(array) is types.Array and array.aligned and is_plain and len(parts) == array.ndim


_SIZES: dict[str, int] = {}


class _Context(CPUContext):
    """Reads and writes an array's entry without Numba's long general code for slices."""

    def get_abi_sizeof(self, kind: Any) -> int:
        """Numba would parse a module to measure an entry, for every view of an array."""
        if str(kind) not in _SIZES:
            _SIZES[str(kind)] = super().get_abi_sizeof(kind)
        return _SIZES[str(kind)]

    def get_function(self, function: Any, signature: Any, **keywords: Any) -> Any:
        key = getattr(function, "typing_key", function)
        kinds = signature.args
        is_access = key is operator.getitem or key is operator.setitem
        if self.enable_boundscheck or not (is_access and _names_an_entry(*kinds[:2])):
            return super().get_function(function, signature, **keywords)
        model = self.data_model_manager[kinds[0].dtype]

        def access(builder: Any, values: Any, loc: Any = None) -> Any:
            address = _address(builder, kinds[0], values[0], kinds[1], values[1])
            if key is operator.getitem:
                return model.load_from_data_pointer(builder, address)
            value = self.cast(builder, values[2], kinds[2], kinds[0].dtype)
            builder.store(model.as_data(builder, value), address)
            return self.get_dummy_value()

        return access


# Passes for constructs that code without the runtime does not have: with-blocks, closures, unrolled
# tuples, array expressions, and the release of variables.
_UNUSED_PASSES = {
    *("with_lifting", "inline_closure_likes", "literal_unroll", "nopython_rewrites"),
    *("annotate_types", "ir_legalization"),
}


class _Pipeline(Compiler):
    library_class: Any = _Library

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        if not self.state.flags.nrt:
            manager.passes = [
                step for step in manager.passes if step[0].name() not in _UNUSED_PASSES
            ]
            manager.finalize()
        return [manager]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        kind = self.library_class
        if self.state.flags.nrt and kind is _Library:
            kind = JITCodeLibrary  # its second pass removes the counting of references
        self.state.library = kind(context.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        if type(context) is CPUContext:
            context.__class__ = _Context  # this compilation has its own copy
        with _compiling_quickly():
            return super().compile_extra(function)


class _LinkedPipeline(_Pipeline):
    library_class = _ForLinking


class _UnoptimisedPipeline(_Pipeline):
    library_class = _Unoptimised


STANDALONE = {"pipeline_class": _Pipeline}
LINKED = {"pipeline_class": _LinkedPipeline}
UNOPTIMISED = {"pipeline_class": _UnoptimisedPipeline}


class _BitcodeCache(Cache):
    """Also keeps the functions that have no machine code."""

    def reduce(self, data: Any) -> Any:
        if not isinstance(data.library, _ForLinking):
            return super().reduce(data)
        data.fndesc.typemap = data.fndesc.calltypes = None
        code = data.library._get_module_for_linking().as_bitcode()
        return [code, data.fndesc, data.environment, data.signature]

    def rebuild(self, context: Any, plain: Any) -> Any:
        if not isinstance(plain, list):
            return super().rebuild(context, plain)
        code, description, environment, signature = plain
        library = _ForLinking(context.codegen(), description.qualname)
        library._shared_module = llvm.parse_bitcode(code)
        library._finalized = True
        return compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, environment),
            signature=signature,
            objectmode=False,
            fndesc=description,
            library=library,
            environment=environment,
        )


def _holds_array(kind: Any) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return any(map(_holds_array, kind)) if is_tuple else isinstance(kind, types.Array)


def quick_dispatcher(function: Callable[..., Any], files: Any, flags: dict[str, Any]) -> Any:
    """Return a dispatcher that keeps its compiled code in `files`."""
    dispatcher = numba.njit(**flags)(function)
    dispatcher._cache = _BitcodeCache(function, files, flags["pipeline_class"].__name__)
    resolve = dispatcher.get_call_template

    # Numba would compile a callee once more for every constant that it is called with.
    def resolve_without_literals(args: Any, keywords: Any) -> Any:
        resolved = resolve(tuple(types.unliteral(arg) for arg in args), keywords)
        caller = ConfigStack.top_or_none()
        is_counting = caller is not None and caller.nrt and not flags["_nrt"]
        if is_counting and any(_holds_array(s.return_type) for s in dispatcher.nopython_signatures):
            raise TypingError(
                f"{function.__name__} returns views that count no references, which a caller "
                "that allocates would free. Call it from a function that does not allocate."
            )
        return resolved

    dispatcher.get_call_template = resolve_without_literals
    dispatcher.standalone = functools.cache(
        lambda: quick_dispatcher(function, files, flags | STANDALONE)
    )
    return dispatcher
