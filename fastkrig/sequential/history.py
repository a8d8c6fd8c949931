"""A study's runs, in the order in which they were asked for or first told."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import LARGEST, Array, Indices, as_real, check_noise, check_table
from fastkrig.sequential.domain import Domain
from fastkrig.storage.archive import Contents

# A told point that is this share of the ranges from a pending one is that one, as after rounding.
ROUNDING = 1e-2


@dataclass(frozen=True)
class History:
    """`values` has the objective and then the constraints, all NaN for a pending or failed run."""

    X: Array
    values: Array
    noise: Array
    is_pending: Mask
    was_asked: Mask

    @classmethod
    def empty(cls, d: int, width: int) -> "History":
        return cls(
            np.empty((0, d)),
            np.empty((0, width)),
            np.empty(0),
            np.empty(0, bool),
            np.empty(0, bool),
        )

    def __len__(self) -> int:
        return len(self.X)

    @property
    def has_value(self) -> Mask:
        return ~np.isnan(self.values[:, 0])

    @property
    def has_failed(self) -> Mask:
        return ~self.has_value & ~self.is_pending

    @property
    def is_feasible(self) -> Mask:
        return self.has_value & np.all(self.values[:, 1:] <= 0, axis=1)

    @property
    def n_recent_failures(self) -> int:
        """How many finished runs have failed since the last that did not."""
        return int(np.cumprod(self.has_failed[~self.is_pending][::-1]).sum())

    def data(self, column: int) -> Sites:
        """Return one column as data. The one after the last is 1 for a failure and else -1."""
        y = self.values[:, column] if column < self.values.shape[1] else 2.0 * self.has_failed - 1
        return Sites.of(self.X, y, self.noise * (column == 0))

    def with_pending(self, X: Array, was_asked: bool = True) -> "History":
        k = len(X)
        added = (
            X,
            np.full((k, self.values.shape[1]), np.nan),
            np.zeros(k),
            np.ones(k, bool),
            np.full(k, was_asked),
        )
        return History(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), added, strict=True))
        )

    def pending_rows(self, X: Array, domain: Domain) -> Indices:
        """Return the pending row that each point stands for, each at most once, or -1."""
        rows = np.full(len(X), -1)
        waiting = np.flatnonzero(self.is_pending)
        for i, x in enumerate(X if waiting.size else ()):
            gaps = np.abs(domain.to_unit(self.X[waiting]) - domain.to_unit(x)).max(axis=1)
            if waiting.size and gaps.min() <= ROUNDING:
                rows[i] = waiting[gaps.argmin()]
                waiting = np.delete(waiting, gaps.argmin())
        return rows

    def checked_results(self, y: Any, k: int) -> Array:
        """Return a row of results for each of k points, with NaN for what is not finite."""
        values = as_real("y", y).astype(np.float64)
        width = self.values.shape[1]
        if k == values.size == 1 and not np.isfinite(values).all():
            return np.full((1, width), np.nan)
        if values.shape != (k, width) and not (
            values.ndim < 2 and values.size == k * width and 1 in (k, width)
        ):
            raise InputError(
                f"The results have shape {values.shape}, for {k} points with {width - 1} "
                f"constraints. Use shape {(k, width) if width > 1 else (k,)}."
            )
        return np.where(np.abs(values) < LARGEST, values, np.nan).reshape(k, width)

    def with_results(self, X: Array, values: Array, noise: Array, domain: Domain) -> "History":
        rows = self.pending_rows(X, domain)
        history = self.with_pending(X[rows < 0], False)
        rows[rows < 0] = np.arange(len(self), len(history))
        history.X[rows], history.noise[rows], history.is_pending[rows] = X, noise, False
        history.values[rows] = np.where(
            np.isfinite(values).all(axis=1, keepdims=True), values, np.nan
        )
        return history

    def to_arrays(self) -> dict[str, Any]:
        finite = replace(self, values=np.nan_to_num(self.values))
        return vars(finite) | {"has_value": self.has_value}

    @classmethod
    def read(cls, file: Contents, d: int, width: int) -> "History":
        X = file.array("X", (None, d))
        n = len(X)
        if not n:
            return cls.empty(d, width)
        is_pending, was_asked, has_value = (
            file.array(name, (n,), "b1") for name in ("is_pending", "was_asked", "has_value")
        )
        values = np.where(
            (has_value & ~is_pending)[:, None], file.array("values", (n, width)), np.nan
        )
        return cls(
            check_table(X)[0],
            values,
            check_noise(file.array("noise", (n,)), n),
            is_pending,
            was_asked,
        )
