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


class Caller:
    """A function of an (n, d) array or of one point, run here or on an executor."""

    def __init__(self, f: Callable[..., Any], vectorized: bool, executor: Executor | None) -> None:
        if not callable(f):
            raise InputError(f"f is {f!r}. Use a function or a fitted model.")
        if executor is not None and not hasattr(executor, "map"):
            raise InputError(
                f"executor is {executor!r}. Use a concurrent.futures executor or None."
            )
        self.f = f
        self.vectorized = check_flag("vectorized", vectorized)
        self.executor = executor

    def __call__(self, X: Array) -> Array:
        """Return one finite value a row. The function gets copies, which it may change."""
        parts: Any = X
        if self.vectorized:
            parts = np.array_split(X, min(PARTS, len(X)) if self.executor else 1)
        apply = self.executor.map if self.executor else map
        y, done = np.full(len(X), np.nan), 0
        for part, result in zip(parts, apply(self.f, (p.copy() for p in parts)), strict=True):
            count = len(part) if self.vectorized else 1
            values = as_real("f's result", result)
            if values.size != count or values.ndim > 2:
                remedy = "If f takes one point, pass vectorized=False." * self.vectorized
                raise InputError(
                    f"f returned shape {values.shape} for an argument of shape {part.shape}. "
                    f"It must return one number a point. {remedy}".rstrip()
                )
            y[done : done + count], done = values.ravel(), done + count
            progress.advance(count)
        if not np.isfinite(y).all():
            row = int(np.argmin(np.isfinite(y)))
            error = InputError(
                f"f returned {y[row]} in row {row}, at {X[row].tolist()}. Narrow the inputs to "
                "where f is defined. This error's attributes X and y hold the calls that were made."
            )
            vars(error).update(X=X, y=y)
            raise error
        return y
