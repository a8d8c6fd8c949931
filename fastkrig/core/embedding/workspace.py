"""Scratch space for one thread: one block of memory, from which each call takes its arrays."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import TypingError, types
from numba.extending import intrinsic, overload

from fastkrig.core.compiler.jit import FLAGS, Array, Indices, allocating_jit, inline
from fastkrig.core.compiler.numba_internals import WITH_RUNTIME, populate_array
from fastkrig.core.embedding.interface import BLOCK, INPUTS, OUTPUTS, SCRATCH, AnyState

# Every array starts on a cache line, of this many doubles. The first line holds the lock.
LINE = 8
MEMORY = types.Array(types.float64, 1, "C")


class Workspace(NamedTuple):
    """Scratch space for one thread, from `workspace`.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> isinstance(fk.core.workspace(state), fk.core.Workspace)
    True
    """

    memory: Array


@intrinsic
def memory_of(_: Any, work: Any) -> Any:
    """Return the memory of a `Workspace`, or of a row of `workspaces`, as an uncounted view."""
    is_row = work == MEMORY

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = args[0] if is_row else builder.extract_value(args[0], 0)
        view = context.make_array(MEMORY)(context, builder, memory)
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    if not (is_row or (getattr(work, "instance_class", None) is Workspace and work[0] == MEMORY)):
        raise TypingError("work must come from workspace or workspaces, and not be a global.")
    return MEMORY(work), emit


def counted_memory_of(work: Any) -> Array:
    """Return the same memory to an allocating function, which may hand part of it to its caller."""
    raise NotImplementedError


@overload(counted_memory_of, jit_options=FLAGS | WITH_RUNTIME, strict=False)
def _counted_memory_of(work: Any) -> Any:
    return (lambda work: work) if work == MEMORY else (lambda work: work.memory)


def _matrices_of(dtype: Any) -> Any:
    kind = types.Array(dtype, 2, "C")

    @intrinsic
    def view(_: Any, memory: Any, rows: Any, columns: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            source = context.make_array(signature.args[0])(context, builder, args[0])
            array = context.make_array(kind)(context, builder)
            size = ir.IntType(64)(8)
            data = builder.bitcast(source.data, array.data.type)
            populate_array(array, data, args[1:], [builder.mul(args[2], size), size], size, None)
            return array._getvalue()

        return kind(MEMORY, types.int64, types.int64), emit

    return view


_doubles = _matrices_of(types.float64)
_integers = _matrices_of(types.int64)


@inline
def take(scratch: Array, rows: int, columns: int) -> tuple[Array, Array]:
    """Return an unfilled matrix and the rest of the scratch space. It may waste a `LINE`."""
    return _doubles(scratch, rows, columns), scratch[(rows * columns + LINE - 1) & -LINE :]


@inline
def take_indices(scratch: Array, rows: int, columns: int) -> tuple[Indices, Array]:
    return _integers(scratch, rows, columns), scratch[(rows * columns + LINE - 1) & -LINE :]


@intrinsic
def scratch_of(_: Any, memory: Any) -> Any:
    """Return the aligned part of a workspace's memory that follows its lock."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(MEMORY)(context, builder, args[0])
        integer = ir.IntType(64)
        address = builder.lshr(builder.ptrtoint(source.data, integer), integer(3))
        skip = builder.add(builder.and_(builder.neg(address), integer(LINE - 1)), integer(LINE))
        array = context.make_array(MEMORY)(context, builder)
        shape = builder.sub(source.nitems, skip)
        data = builder.gep(source.data, [skip])
        populate_array(array, data, [shape], [integer(8)], integer(8), None)
        return array._getvalue()

    return MEMORY(MEMORY), emit


@inline
def workspace_size(sizes: Indices) -> int:
    """Return how many doubles a state needs, with the public functions' copies of arguments.

    The last d + 1 hold the result of `predict_gradient`.
    """
    d = sizes[INPUTS]
    m = sizes[OUTPUTS]
    return sizes[SCRATCH] + BLOCK * (d + 2 * m) + (m + 1) * d + 8 * LINE


@allocating_jit
def workspace(state: AnyState) -> Workspace:
    """Return scratch space for a state. Each thread needs its own. It works in jitted code too.

    Parameters
    ----------
    state : State

    Returns
    -------
    Workspace

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> round(fk.core.predict_mean(state, np.array([2.0]), fk.core.workspace(state)), 3)
    4.0
    """
    memory = np.empty(workspace_size(state.sizes))
    memory[0] = 0.0
    return Workspace(memory)


@allocating_jit
def workspaces(state: AnyState, count: int) -> Array:
    """Return several workspaces, to be made before a parallel loop.

    Parameters
    ----------
    state : State
    count : int
        One for each thread, or for each part of the loop.

    Returns
    -------
    array of `count` rows
        A row serves as `work`. In a `prange` loop, take row ``numba.get_thread_id()``.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> works = fk.core.workspaces(state, 4)
    >>> round(fk.core.predict_mean(state, np.array([2.0]), works[3]), 3)
    4.0
    """
    memory = np.empty((count, workspace_size(state.sizes)))
    for row in range(count):
        memory[row, 0] = 0.0
    return memory
