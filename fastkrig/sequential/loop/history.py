"""A study's runs, in the order in which they were asked for or first told."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import LARGEST, Array, Indices
from fastkrig.kernels.parameters import Entry, Estimate
from fastkrig.sequential.loop.rounding import matching_requests
from fastkrig.sequential.modelling.warping import noisy_penalised, penalised
from fastkrig.sequential.search.domain import Domain
from fastkrig.storage.archive import Contents

ARRAYS = "X", "requests", "values", "noise", "is_pending", "was_asked", "is_inside"
# A study warns once so many requests were each followed by a run that nobody asked for.
FEWEST_UNMATCHED = 2
# A noise below this share of the results' variance is none.
NEGLIGIBLE_NOISE = 1e-6


@dataclass(frozen=True)
class Outputs:
    """What a result holds: the objectives, then the inequalities, then the equalities."""

    n_objectives: int
    n_constraints: int
    tolerances: tuple[float, ...]

    @classmethod
    def checked(
        cls, n_objectives: Any, n_constraints: Any, n_equalities: Any, tolerance: Any
    ) -> "Outputs":
        count = checks.check_count("n_equalities", n_equalities, 0)
        given = checks.as_real("equality_tolerance", tolerance).astype(np.float64)
        if given.shape not in ((), (count,)) or not np.all((given > 0) & (given < np.inf)):
            raise InputError(
                f"equality_tolerance is {tolerance!r}. Use a positive number, or one for each of "
                f"the {count} equalities."
            )
        return cls(
            checks.check_count("n_objectives", n_objectives),
            checks.check_count("n_constraints", n_constraints, 0),
            tuple(np.broadcast_to(given, count).tolist()),
        )

    def options(self) -> dict[str, Any]:
        """Return the arguments of a study that has these outputs."""
        return {
            "n_objectives": self.n_objectives,
            "n_constraints": self.n_constraints,
            "n_equalities": len(self.tolerances),
            "equality_tolerance": self.tolerances or 1.0,
        }

    @property
    def first_equality(self) -> int:
        return self.n_objectives + self.n_constraints

    @property
    def width(self) -> int:
        return self.first_equality + len(self.tolerances)

    def violations(self, values: Array) -> Array:
        """Return by how much each row misses its worst constraint, which is zero if it does not."""
        inequalities = values[:, self.n_objectives : self.first_equality]
        equalities = np.abs(values[:, self.first_equality :]) - self.tolerances
        return np.hstack([inequalities, equalities]).max(axis=1, initial=0.0)

    def read(self, y: Any, k: int) -> Array:
        """Return a row of results for each of k points, with NaN for a run that failed."""
        values = checks.as_real("y", y).astype(np.float64)
        width = self.width
        if k == values.size == 1 and not np.isfinite(values).all():
            return np.full((1, width), np.nan)
        is_flat = values.ndim < 2 and values.size == k * width and 1 in (k, width)
        if values.shape != (k, width) and not is_flat:
            raise InputError(
                f"The results have shape {values.shape}, for {k} points with n_objectives="
                f"{self.n_objectives}, n_constraints={self.n_constraints} and n_equalities="
                f"{len(self.tolerances)}. Use shape {(k, width) if width > 1 else (k,)}."
            )
        values = values.reshape(k, width)
        return np.where(np.all(np.abs(values) < LARGEST, axis=1, keepdims=True), values, np.nan)


@dataclass(frozen=True, eq=False)
class History:
    """An immutable table of runs. A row of `values` is all NaN for a pending or a failed run.

    `requests` has the points as they were asked for, and `X` as they were run. `is_inside` tells
    which are possible values of the inputs: the others inform the models, but are no answer.
    """

    outputs: Outputs
    X: Array
    requests: Array
    values: Array
    noise: Array
    is_pending: Mask
    was_asked: Mask
    is_inside: Mask

    @classmethod
    def from_pending(cls, outputs: Outputs, X: Array, was_asked: bool = True) -> "History":
        k = len(X)
        flags = np.ones(k, bool), np.full(k, was_asked), np.ones(k, bool)
        return cls(outputs, X, X, np.full((k, outputs.width), np.nan), np.zeros(k), *flags)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Indices | Mask) -> "History":
        return History(self.outputs, *(getattr(self, name)[rows] for name in ARRAYS))

    @functools.cached_property
    def has_value(self) -> Mask:
        return ~np.isnan(self.values[:, 0])

    @property
    def has_failed(self) -> Mask:
        return ~(self.has_value | self.is_pending)

    @functools.cached_property
    def is_feasible(self) -> Mask:
        is_valid = self.has_value & self.is_inside
        if self.outputs.width == self.outputs.n_objectives:
            return is_valid
        return is_valid & (self.outputs.violations(self.values) <= 0)

    @property
    def n_recent_failures(self) -> int:
        """How many finished runs have failed since the last that did not."""
        return int(np.cumprod(self.has_failed[~self.is_pending][::-1]).sum())

    def data(self, column: int) -> Sites:
        """Return one column as data. The one after the last is 1 for a failure and else -1."""
        noise = self.noise if column == 0 else np.zeros(len(self))
        if column == self.outputs.width:
            return Sites.of(self.X, np.where(self.has_failed, 1.0, -1.0), noise)
        return Sites.of(self.X, self.values[:, column], noise)

    def with_pending(self, X: Array, was_asked: bool = True) -> "History":
        added = History.from_pending(self.outputs, X, was_asked)
        pairs = ((getattr(self, name), getattr(added, name)) for name in ARRAYS)
        return History(self.outputs, *map(np.concatenate, pairs))

    def is_noisy(self, nugget: Entry) -> bool:
        """Tell whether the user says that results are noisy. A tiny nugget only steadies a fit."""
        y = self.values[self.has_value, 0]
        if isinstance(nugget, Estimate) or not y.size:
            return bool(nugget)
        spread = np.quantile(y, 0.25) - y.min()
        return bool(nugget + self.noise.max() > NEGLIGIBLE_NOISE * spread**2)

    def without_penalties(self, n_initial: int, nugget: Entry, domain: Domain) -> "History":
        """Return the runs with those that lie above a cliff in an objective marked as failed."""
        find: Callable[[Array, int], Mask] = penalised
        if self.is_noisy(nugget):
            find = functools.partial(noisy_penalised, domain.to_unit(self.X))
        objectives = self.values.T[: self.outputs.n_objectives]
        is_penalised = np.any([find(y, n_initial) for y in objectives], axis=0)
        if not is_penalised.any():
            return self
        return replace(self, values=np.where(is_penalised[:, None], np.nan, self.values))

    def with_values_of(self, earlier: "History") -> "History":
        return replace(self, values=np.concatenate([earlier.values, self.values[len(earlier) :]]))

    def read_runs(self, X: Any, y: Any, noise: Any, domain: Domain) -> tuple[Array, Array, Array]:
        """Return the user's points, results and noise variances, with rows paired by label."""
        points = domain.read(X)
        if len(points) > 1:  # the labels of a single row are those of its columns
            y, noise = checks.align_rows(checks.row_labels(X), y=y, noise=noise)
        return points, self.outputs.read(y, len(points)), checks.check_noise(noise, len(points))

    def pending_rows(self, X: Array, domain: Domain) -> Indices:
        """Return the pending row that each point stands for, each at most once, or -1."""
        waiting = np.flatnonzero(self.is_pending)
        return np.append(waiting, -1)[matching_requests(X, self.X[waiting], domain)]

    def with_results(self, X: Array, values: Array, noise: Array, domain: Domain) -> "History":
        rows = self.pending_rows(X, domain)
        history = self.with_pending(X[rows < 0], False)
        rows[rows < 0] = np.arange(len(self), len(history))
        history.X[rows] = X
        history.values[rows] = values
        history.noise[rows] = noise
        history.is_pending[rows] = False
        history.is_inside[rows] = domain.contains(X)
        return history

    def unmatched_warnings(self, before: "History") -> list[str]:
        """Warn if requests are left pending time after time, while other points are told."""
        is_left = self.is_pending[:-1] & ~self.was_asked[1:]
        if not (is_left[max(len(before) - 1, 0) :].any() and is_left.sum() >= FEWEST_UNMATCHED):
            return []
        return [
            f"{self.is_pending.sum()} points are still pending, as the told ones are too far from "
            "them to be their runs, and the search avoids their places. If an input takes certain "
            "values only, declare it with fk.Integer, fk.Categorical or candidates. Withdraw the "
            "requests that you will not run with cancel."
        ]

    def to_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ARRAYS if name != "is_inside"}
        return arrays | {"values": np.nan_to_num(self.values), "has_value": self.has_value}

    @classmethod
    def read(cls, file: Contents, outputs: Outputs, domain: Domain) -> "History":
        X = file.array("X", (None, domain.d))
        if not (n := len(X)):
            return cls.from_pending(outputs, X)
        is_pending, was_asked, has_value = (
            file.array(name, (n,), "b1") for name in ("is_pending", "was_asked", "has_value")
        )
        values = outputs.read(file.array("values", (n, outputs.width)), n)
        values[is_pending | ~has_value] = np.nan
        levels = X[:, domain.is_categorical]
        is_level = (levels == levels.round()) & (levels <= domain.high[domain.is_categorical])
        file.require(bool(np.all(is_level & (levels >= 0))), "its runs have unknown levels")
        requests = file.array("requests", X.shape) if file.has("requests") else X
        return cls(
            outputs,
            domain.read(domain.laws.decode(X)),
            checks.check_table(requests)[0],
            values,
            checks.check_noise(file.array("noise", (n,)), n),
            is_pending,
            was_asked,
            domain.contains(X),
        )
