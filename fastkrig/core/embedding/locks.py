"""Telling when threads collide on a workspace or a state. Nothing waits: the loser gets `BUSY`.

A state has a sequence lock. A writer makes its version odd, and even again when it has finished. A
reader only compares the versions before and after, so readers do not slow each other down.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.jit import Array, Indices, inline
from fastkrig.core.embedding.interface import BUSY, OK, VERSION, WRONG_SIZE
from fastkrig.core.embedding.workspace import workspace_size


def _word(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, ir.IntType(64).as_pointer()), [args[1]])


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    """Read a word after all earlier reads, and before all later ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.fence("acquire")
        return builder.load_atomic(_word(context, builder, signature, args), "acquire", 8)

    return types.int64(array, types.int64), emit


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store_atomic(args[2], _word(context, builder, signature, args), "release", 8)

    return (types.void(array, types.int64, types.int64), emit) if array.mutable else None


@intrinsic
def _replace(_: Any, array: Any, index: Any, expected: Any, value: Any) -> Any:
    """Write a word if it has the expected value, and tell whether it had."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = _word(context, builder, signature, args)
        result = builder.cmpxchg(word, args[2], args[3], "acquire", "acquire")
        builder.fence("release")
        return builder.extract_value(result, 1)

    return (types.boolean(array, *[types.int64] * 3), emit) if array.mutable else None


@inline
def version_of(sizes: Indices) -> int:
    return _load(sizes, VERSION)


@inline
def begin_reading(sizes: Indices, memory: Array) -> tuple[int, int]:
    """Return a status and the state's version. After `OK`, `end_reading` must follow."""
    version = version_of(sizes)
    if len(memory) < workspace_size(sizes):
        return WRONG_SIZE, version
    return (OK if version % 2 == 0 and _replace(memory, 0, 0, 1) else BUSY), version


@inline
def end_reading(sizes: Indices, memory: Array, version: int) -> bool:
    """Free the workspace, and tell whether the state has stayed as it was."""
    _store(memory, 0, 0)
    return version_of(sizes) == version


@inline
def begin_change(sizes: Indices, memory: Array) -> int:
    """Return a status. After `OK`, `end_change` must follow."""
    status, version = begin_reading(sizes, memory)
    if status == OK and not _replace(sizes, VERSION, version, version + 1):
        _store(memory, 0, 0)
        return BUSY
    return status


@inline
def end_change(sizes: Indices, memory: Array, has_changed: bool) -> None:
    _store(sizes, VERSION, sizes[VERSION] + (1 if has_changed else -1))
    _store(memory, 0, 0)
