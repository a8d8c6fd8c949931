"""A model that follows a study's runs: Cholesky updates between warm-started refits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import estimate_again
from fastkrig.estimation.problem import Problem
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Indices, Names
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families import Gaussian, Matern52

# A refit comes once the runs have grown by the first factor,
# and a search from scratch by the second.
REFIT, THOROUGH = 1.06, 1.5
# A refit also comes once the new runs' squared standardised errors exceed their number by this.
LARGE_MISFIT = 16.0
DEFAULT_KERNELS = Matern52(), Gaussian()


@dataclass(frozen=True)
class ModelOptions:
    """How a model is fitted. Of several kernels, each refit takes the likeliest."""

    kernels: tuple[Kernel, ...]
    trend: Any
    nugget: Any
    names: Names


@dataclass(frozen=True, eq=False)
class Surrogate:
    """An immutable model of some of a study's rows, with what makes it again exactly.

    The last refit took the first of `batches`, from `starts`, and each later one was an update.
    """

    options: ModelOptions
    batches: tuple[Indices, ...]
    starts: tuple[Any, ...]
    is_thorough: bool
    n_at_thorough: int
    thetas: tuple[Array, ...]
    refitted: ExactFit
    state: ExactFit

    @classmethod
    def fit(
        cls,
        options: ModelOptions,
        data: Sites,
        rows: Indices,
        starts: tuple[Any, ...],
        is_thorough: bool,
        n_at_thorough: int,
    ) -> "Surrogate":
        fits, some = [], data[rows]
        for kernel, start in zip(options.kernels, starts, strict=True):
            problem = Problem.of(
                some, options.names, kernel, options.trend, options.nugget, merges_replicates=True
            )
            fits.append((problem, *estimate_again(problem, start, is_thorough)))
        problem, found, _ = max(fits, key=lambda fit: fit[2])
        state = ExactFit.of(problem, "reml", found)
        return cls(
            options,
            (rows,),
            starts,
            is_thorough,
            n_at_thorough,
            tuple(fit[1].theta for fit in fits),
            state,
            state,
        )

    @classmethod
    def first(cls, options: ModelOptions, data: Sites, rows: Indices) -> "Surrogate":
        return cls.fit(options, data, rows, (None,) * len(options.kernels), True, len(rows))

    @property
    def rows(self) -> Indices:
        return np.concatenate(self.batches)

    def updated(self, data: Sites, added: Indices) -> "Surrogate":
        state = self.state.with_runs(data[added])
        return replace(self, batches=(*self.batches, added), state=state)

    def following(self, data: Sites, rows: Indices) -> "Surrogate":
        """Return the model of these rows, which include the present ones."""
        is_new = np.ones(len(data), dtype=bool)
        is_new[self.rows] = False
        added, before = rows[is_new[rows]], self.refitted
        if not added.size:
            return self
        if not before.problem.space.is_estimated or len(rows) < REFIT * len(self.batches[0]):
            model = self.updated(data, added)
            added_squares = model.state.posterior.fit.squares - before.posterior.fit.squares
            growth = added_squares / before.prior.variance
            n_new = len(rows) - len(self.batches[0])
            if not before.problem.space.is_estimated or growth < n_new + LARGE_MISFIT:
                return model
        is_thorough = len(rows) >= THOROUGH * self.n_at_thorough
        return self.fit(
            self.options,
            data,
            rows,
            self.thetas,
            is_thorough,
            len(rows) if is_thorough else self.n_at_thorough,
        )

    def to_plain(self) -> dict[str, Any]:
        return {
            "batches": [batch.tolist() for batch in self.batches],
            "starts": [None if start is None else start.tolist() for start in self.starts],
            "is_thorough": self.is_thorough,
            "n_at_thorough": self.n_at_thorough,
        }

    @classmethod
    def from_plain(cls, options: ModelOptions, data: Sites, plain: dict[str, Any]) -> "Surrogate":
        first, *later = batches = [
            np.array(batch, dtype=np.int64, ndmin=1) for batch in plain["batches"]
        ]
        rows = np.concatenate(batches)
        if (
            rows.ndim > 1
            or rows.min() < 0
            or len(np.unique(rows)) < len(rows)
            or not np.isfinite(data.y[rows]).all()
        ):
            raise ValueError("its model is not of its runs")
        starts = tuple(
            None if s is None else np.nan_to_num(np.array(s, dtype=float).ravel())
            for s in plain["starts"]
        )
        model = cls.fit(
            options, data, first, starts, plain["is_thorough"] is True, int(plain["n_at_thorough"])
        )
        for batch in later:
            model = model.updated(data, batch)
        return model
