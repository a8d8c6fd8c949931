"""Calling the user's function on many points."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, as_real, check_flag
from fastkrig.runtime import progress

# An executor's number of workers is not public, so a vectorised job is cut into this many parts.
PARTS = 64
# Earlier calls are kept up to this many doubles, so that an error can hand them back.
DOUBLES_KEPT = 2**23


class Caller:
    """A function of an (n, d) array or of one point, run here or on an executor."""

    def __init__(
        self,
        f: Callable[..., Any],
        vectorized: bool,
        executor: Executor | None,
        several_outputs: bool = False,
    ) -> None:
        if not callable(f):
            raise InputError(f"f is {f!r}. Use a function or a fitted model.")
        if executor is not None and not hasattr(executor, "map"):
            raise InputError(
                f"executor is {executor!r}. Use a concurrent.futures executor or None."
            )
        self.f = f
        self.vectorized = check_flag("vectorized", vectorized)
        self.executor = executor
        self.n_outputs = None if several_outputs else 1
        # If set, a failed call gives NaN in place of an error.
        self.allows_failures = False
        self._earlier: list[tuple[Array, Array]] = []
        self._room = DOUBLES_KEPT

    def _read(self, result: Any, argument: Array) -> Array:
        """Return a result with one row a point. The first one fixes the number of outputs."""
        count = len(argument) if self.vectorized else 1
        values = as_real("f's result", result)
        m = self.n_outputs or max(values.size // count, 1)
        is_one = m == 1 and values.size == count and values.ndim <= 2
        if not (is_one or values.shape == (count, m) or (count == 1 and values.shape == (m,))):
            each = {None: "one number or one row", 1: "one number"}.get(
                self.n_outputs, f"{m} numbers"
            )
            remedy = "If f takes one point, pass vectorized=False." * self.vectorized
            raise InputError(
                f"f returned shape {values.shape} for an argument of shape {argument.shape}. "
                f"It must return {each} a point. {remedy}".rstrip()
            )
        self.n_outputs = m
        return values.reshape(count, m)

    def __call__(self, X: Array) -> Array:
        """Return finite values, of shape (n,) or (n, m). The function gets copies to change."""
        parts: Any = X
        if self.vectorized:
            parts = np.array_split(X, min(PARTS, len(X)) if self.executor else 1)
        apply = self.executor.map if self.executor else map
        blocks = []
        for part, result in zip(parts, apply(self.f, (p.copy() for p in parts)), strict=True):
            # A copy, as f may return the same array each time.
            blocks.append(self._read(result, part).astype(np.float64))
            progress.advance(len(blocks[-1]))
        y = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
        y = y[:, 0] if self.n_outputs == 1 else y
        if self.allows_failures:
            return np.where(np.isfinite(y), y, np.nan)
        if not np.isfinite(y).all():
            raise self._failure(X, y)
        self._room -= X.size + y.size
        if self._room >= 0:
            self._earlier.append((X, y))
        return y

    def _failure(self, X: Array, y: Array) -> InputError:
        X, y = map(np.concatenate, zip(*self._earlier, (X, y), strict=True))
        place = tuple(np.argwhere(~np.isfinite(y))[0])
        error = InputError(
            f"f returned {y[place]} in row {place[0]}, at {X[place[0]].tolist()}. Narrow the "
            "inputs to where f is defined. This error's attributes X and y hold the calls made."
        )
        vars(error).update(X=X, y=y)
        return error
