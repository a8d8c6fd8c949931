"""Choosing the aggregation, and feeding it batches of queries within a memory budget."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.errors import InputError
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.models.nested import local, optimal
from fastkrig.models.nested.submodels import QueryBatch, Submodels
from fastkrig.runtime import progress, threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import Team
from fastkrig.validation.scores import Validation

# With more queries than this, the kernel's share of the work is too small to be worth the memory.
LARGEST_BATCH = 2048
# Queries are sorted by group within blocks of this many doubles.
BLOCK_DOUBLES = 2**22
# A quick check leaves out this many runs, each with at least so many groups and runs around it.
CHECKED_RUNS = 100
CHECKED_GROUPS = 4
CHECKED_NEIGHBOURS = 400


@dataclass(frozen=True)
class Aggregator:
    """Checked options for prediction. `memory` is in bytes."""

    per_branch: int
    aggregation: str
    n_nearest: int | None
    memory: float
    team: Team

    def __post_init__(self) -> None:
        if self.per_branch > 1 and (self.aggregation != "nested" or self.n_nearest):
            raise InputError(
                'A tree of groups needs aggregation="nested" and n_nearest=None. '
                "For the other choices, make n_groups a single count."
            )

    def _n_used(self, groups: Submodels) -> int:
        return min(self.n_nearest or groups.count, groups.count)

    def _is_optimal(self, groups: Submodels) -> bool:
        return self.aggregation == "nested" and self._n_used(groups) == groups.count

    def batch_size(self, groups: Submodels) -> int:
        if self._is_optimal(groups):
            doubles = optimal.doubles_a_query(groups, self.per_branch)
            enough = max(LARGEST_BATCH, BLOCK_DOUBLES / doubles)
        else:
            doubles = local.doubles_a_query(groups, self._n_used(groups), self.aggregation)
            enough = np.inf
        require_memory(doubles, "One query", "Use fewer groups, a tree of them, or n_nearest.")
        return int(max(min(self.memory / 8 / doubles, enough), 1))

    def block_size(self, groups: Submodels, q: int) -> int:
        if self._is_optimal(groups):
            return threads.task_count(q, threads.task_count(q, self.batch_size(groups)))
        per_query = groups.sites.X.shape[1] + 2 * self._n_used(groups) + 8 + groups.m
        return max(int(min(BLOCK_DOUBLES, self.memory / 32) / per_query), 1)

    def __call__(
        self, groups: Submodels, Z: Array, left_out: Indices | None = None
    ) -> tuple[Array, Array]:
        """Return means and variances."""
        results = np.zeros((groups.m + 1, len(Z)))
        team = self.team
        k = self._n_used(groups)
        order = np.arange(len(Z))
        is_optimal = self._is_optimal(groups)
        chosen = np.broadcast_to(np.arange(k), (len(Z), k))
        if k < groups.count:
            # Neighbours share their groups, so they go in one batch and to one rank.
            chosen = self._choose(groups, Z, k, left_out)
            order = np.argsort(chosen[:, 0], kind="stable")
            chosen.sort(axis=1)
        if not is_optimal:
            order = np.array_split(order, team.size)[team.rank]
        n_batches = threads.task_count(len(order), self.batch_size(groups))
        for rows in filter(len, np.array_split(order, max(n_batches, 1))):
            batch = QueryBatch(Z[rows], None if left_out is None else left_out[rows], groups)
            if is_optimal:
                results[:, rows] = optimal.aggregate(groups, self.per_branch, batch, team)
            else:
                results[:, rows] = local.aggregate(groups, chosen[rows], self.aggregation, batch)
        if not is_optimal:
            team.add_up(results)
        mean = results[:-1].T if groups.m > 1 else results[0]
        return mean, groups.prior.by_output(groups.prior.variance * np.maximum(results[-1], 0.0))

    def _choose(self, groups: Submodels, Z: Array, k: int, left_out: Indices | None) -> Indices:
        share_of = self.team.own
        chosen = np.zeros((len(Z), k))
        share_of(chosen)[:] = groups.nearest(
            share_of(Z).copy(), k, None if left_out is None else share_of(left_out)
        )
        self.team.add_up(chosen)
        return chosen.astype(np.int64)

    def leave_out(self, groups: Submodels, sites: Indices) -> Validation:
        """Predict each of some sites, numbered as before sorting, from all the others."""
        places = np.empty(len(groups.order), dtype=np.int64)
        places[groups.order] = np.arange(len(places))
        places = places[sites]
        runs = groups.sites[places]
        mean, variance = self(groups, runs.X, places)
        return Validation(
            runs.y,
            mean,
            np.sqrt(variance),
            groups.prior.by_output(runs.noise + groups.prior.nugget),
        )


class Aggregated(NamedTuple):
    """The nested `Process`: the submodels, and how they are aggregated."""

    groups: Submodels
    aggregator: Aggregator

    def mean(self, U: Array) -> Array:
        return self.mean_and_std(U)[0]

    @serial_blas
    def mean_and_std(self, U: Array, noise: Any = 0.0) -> tuple[Array, Array]:
        mean, variance = self.aggregator(self.groups, U)
        return mean, np.sqrt(variance + self.groups.prior.by_output(noise))


def quick_check(groups: Submodels, team: Team) -> Validation | None:
    """Leave out a sample of the runs, at a cost that is small beside the fit's.

    Only the nearest groups take part, so it cannot judge the kernel at long range.
    """
    n = len(groups.sites)
    k = max(CHECKED_GROUPS, threads.task_count(CHECKED_NEIGHBOURS * groups.count, n))
    # Even steps through the sorted sites reach every part of the domain.
    sites = groups.order[np.linspace(0, n - 1, min(n, CHECKED_RUNS)).round().astype(np.int64)]
    try:
        with progress.Progress(False, ""):
            loo = Aggregator(1, "nested", k, 1e9, team).leave_out(groups, sites)
    except UnidentifiableTrend:
        return None
    return loo
