"""What every kind of state has in common: statuses, sizes, and the operations that it supplies.

A state is a flat named tuple of arrays, as Numba's parallel loops cannot take a nested one. It has
the fields `sizes` and `stamp`. The public functions check their arguments, take the locks, and call
the operations below, which Numba resolves by the state's class. So a kind of state is compiled
only when it is used.

An operation gets finite float64 arrays in C order and of the right sizes, at most `BLOCK` rows of
them, in the user's units. `scratch` is aligned, unfilled, and `sizes[SCRATCH]` long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import TypingError
from numba.extending import overload

from fastkrig.core.compiler.cache import CORE_HASH
from fastkrig.core.compiler.jit import FLAGS, LINKED, Array, Function, inner
from fastkrig.core.compiler.numba_internals import WITH_RUNTIME

OK, FULL, REPEATED, NOT_FINITE, WRONG_SIZE, BUSY, ESSENTIAL, UNSUPPORTED = range(8)
# The first entries of `sizes`. The version is odd while a thread changes the state.
SIZE, INPUTS, OUTPUTS, SCRATCH, VERSION = range(5)
BLOCK = 144
# Numba keys a caller's cache on the types of its arguments. With the core's hash in one of them,
# cached callers are compiled again after an upgrade.
STAMP = np.dtype([(f"core_{CORE_HASH}", "u1")])

# The flags of an overload that only passes its arguments on.
MERGED = FLAGS | LINKED | {"forceinline": True}
AnyState = Any
_implementations: dict[tuple[Any, type | None], Any] = {}


def _operation(purpose: str, flags: dict[str, Any] = MERGED) -> Callable[[Function], Function]:
    def declare(operation: Function) -> Function:
        @overload(operation, jit_options=flags, strict=False)
        def choose(state: Any, *arguments: Any) -> Any:
            kind = getattr(state, "instance_class", None)
            chosen = _implementations.get((operation, kind)) or _implementations.get(
                (operation, None)
            )
            if chosen is None:
                raise TypingError(
                    f"A {getattr(kind, '__name__', state)} cannot {purpose}. "
                    "Use the state of a fk.Kriging."
                )
            return lambda state, *arguments: chosen(state, *arguments)

        return operation

    return declare


def implements(operation: Any, kind: type | None) -> Callable[[Function], Function]:
    """Register a compiled function as an operation of a class of states, or as its default."""

    def register(function: Function) -> Function:
        _implementations[operation, kind] = function
        return function

    return register


@_operation("predict")
def predict_point(state: AnyState, x: Array, mean: Array, variance: Array, scratch: Array) -> None:
    """Write each output's mean at one point, and its variance unless that array is empty."""
    raise NotImplementedError


@_operation("predict")
def predict_rows(state: AnyState, Z: Array, mean: Array, variance: Array, scratch: Array) -> None:
    """Do as `predict_point` with a row for each point. `variance` may have no columns."""
    raise NotImplementedError


@implements(predict_rows, None)
@inner
def _predict_each(state: AnyState, Z: Array, mean: Array, variance: Array, scratch: Array) -> None:
    for i in range(len(Z)):
        predict_point(state, Z[i], mean[i], variance[i], scratch)


@_operation("give derivatives")
def differentiate(state: AnyState, x: Array, mean: Array, jacobian: Array, scratch: Array) -> None:
    """Write each output's mean at one point, and its gradient as a row of `jacobian`."""
    raise NotImplementedError


@_operation("take more runs")
def append_rows(state: AnyState, X: Array, y: Array, scratch: Array) -> int:
    """Add the runs that it can take. Return `OK`, or the `gravest` reason for leaving one out."""
    raise NotImplementedError


@_operation("be refitted in place", FLAGS | WITH_RUNTIME)
def estimate_again(state: AnyState, memory: Array) -> int:
    """Do all of `refit`, with its locks, given a workspace's memory. This one may allocate."""
    raise NotImplementedError


@_operation("be used with this function")
def require_exact(state: AnyState) -> None:
    """Stop the compilation, with a plain message, for any other kind of state than `State`."""
    raise NotImplementedError


@inner
def gravest(status: int, other: int) -> int:
    """Return the status that says more about a batch of runs: a repeated one is routine."""
    return FULL if status == FULL or other == FULL else max(status, other)
