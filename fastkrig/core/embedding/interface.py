"""What every kind of state has in common: statuses, sizes, and the operations that it supplies.

A state is a flat named tuple of arrays, as Numba's parallel loops cannot take a nested one. It has
the fields `sizes`, `bounds`, `labels` and `stamp`. The public functions check their arguments, take
the locks, and call the operations below, which Numba resolves by the state's class. So a kind of
state is compiled only when it is used.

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
# These have the same numbers in C, whose own statuses lie in between.
OUTSIDE = 12
READ_ONLY = 13
# What `write_run` says of a run that the earlier ones fix to rounding.
REDUNDANT = -1
# The first entries of `sizes`. The version is odd while a thread changes the state.
SIZE, INPUTS, OUTPUTS, SCRATCH, VERSION = range(5)
BLOCK = 144
# So many new runs are solved together against the old ones, and then one by one among themselves.
RUNS_A_BATCH = 48
# Numba keys a caller's cache on the types of its arguments. With the core's hash in one of them,
# cached callers are compiled again after an upgrade.
STAMP = np.dtype([(f"core_{CORE_HASH}", "u1")])

# The flags of an overload that only passes its arguments on.
MERGED = FLAGS | LINKED | {"forceinline": True}
AnyState = Any
_implementations: dict[tuple[Any, type | None], Any] = {}


def named(name: str, function: Function) -> Function:
    """Name a function that is made on the fly, so that no two in the cache share a symbol."""
    function.__qualname__ = name
    return function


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
            return named(operation.__name__, lambda state, *arguments: chosen(state, *arguments))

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


@_operation("predict")
def box_status(state: AnyState, Z: Array) -> int:
    """Return the status of a prediction that has succeeded: `OK`, or for a table `OUTSIDE`."""
    raise NotImplementedError


@implements(box_status, None)
@inner
def _is_valid_anywhere(state: AnyState, Z: Array) -> int:
    return OK


@_operation("give derivatives")
def differentiate(state: AnyState, x: Array, mean: Array, jacobian: Array, scratch: Array) -> None:
    """Write each output's mean at one point, and its gradient as a row of `jacobian`."""
    raise NotImplementedError


# Runs are appended in batches. Each is written after the last one, where it counts only once it is
# kept, so all the members of a model can judge it before any of them changes.


@_operation("take more runs")
def start_runs(state: AnyState, X: Array, scratch: Array) -> None:
    """Do for a batch, for which there is room, what is faster done together."""
    raise NotImplementedError


@_operation("take more runs")
def write_run(state: AnyState, x: Array, y: Array, batch: tuple[int, ...], scratch: Array) -> int:
    """Write a run, and return `REDUNDANT`, `OK`, `REPEATED` for a copy, or `NOT_FINITE`.

    `batch` has the batch's size, the run's place in it, and how many of its runs have been kept.
    """
    raise NotImplementedError


@_operation("take more runs")
def settle_run(state: AnyState, is_kept: bool) -> None:
    """Count the run that was written, or leave no trace of it."""
    raise NotImplementedError


@_operation("take more runs")
def finish_runs(state: AnyState, count: int, scratch: Array) -> None:
    """Bring the predictions up to date with the last runs, of which there is at least one."""
    raise NotImplementedError


@_operation("lose runs")
def can_spare(state: AnyState, row: int, scratch: Array) -> bool:
    """Tell whether the trend can be estimated without a run."""
    raise NotImplementedError


@_operation("lose runs")
def drop_run(state: AnyState, row: int, scratch: Array) -> None:
    """Remove a run that it can spare. The later ones move up."""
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
