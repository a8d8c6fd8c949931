"""A Vecchia model whose runs stay apart, each on one MPI rank.

A hash of its point gives a run its rank. So copies meet, the ranks have equal loads, and each has
about its share of any query's neighbours. All ranks hold the sample that validation leaves out.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.estimation.problem import Problem
from fastkrig.gp.prior import Prior
from fastkrig.gp.runs import Runs, row_hashes
from fastkrig.gp.sites import Sites
from fastkrig.models.vecchia.fit import VecchiaFit
from fastkrig.models.vecchia.global_part import CANDIDATES, Centres, GlobalPart
from fastkrig.models.vecchia.posterior import (
    MOST_PROBES,
    TREND_RUNS,
    LocalPosterior,
    LocalPrediction,
    fit_trend,
)
from fastkrig.runtime.mpi import ExposedTable, Team, together
from fastkrig.runtime.remembering import remembered

# The parameters are estimated from about so many runs. With no more, every rank keeps them all.
SAMPLE_RUNS = 100_000
QUERIES_A_BLOCK = 512


class Shard:
    """This rank's runs, in their order among all. `numbers` has their rows among all."""

    def __init__(self, given: Sites, team: Team) -> None:
        sizes = team.gather("sizes", len(given))
        self.n_runs = sum(sizes)
        self.comm = team.comm
        self._like = replace(given[np.arange(0)], row_labels=None)
        owners = _hashes(given.X) % team.size
        table = team.exchange(
            _as_table(given, sum(sizes[: team.rank]) + np.arange(len(given))), owners
        )
        self._exposed = ExposedTable(table, team)
        self.numbers = table[:, 0]
        self.rows = self._as_sites(table)
        self.mean_noise = sum(team.gather("noise", given.noise.sum())) / self.n_runs

    def _as_sites(self, table: Array) -> Sites:
        like = self._like
        X, y, noise, share = np.split(table[:, 1:], [like.X.shape[1], -2, -1], axis=1)
        y = y.reshape(len(y), *like.y.shape[1:])
        return replace(like, X=X.copy(), y=y.copy(), noise=noise.flatten(), share=share.flatten())

    def collect(self, rows: Sites, keys: Array | Indices, team: Team) -> Sites:
        """Give every rank the rows that all of them pass, in the order of their keys."""
        table = np.vstack(team.gather("rows", _as_table(rows, keys)))
        return self._as_sites(table[np.argsort(table[:, 0], kind="stable")])

    def sample(self, team: Team) -> Sites:
        """Return a sample for estimation, with the extremes of each input and output."""
        rows = self.rows
        is_chosen = _hashes(rows.X) // team.size % self.n_runs < SAMPLE_RUNS
        for column in *rows.X.T, *rows.y.reshape(len(rows), -1).T:
            is_chosen[[column.argmin(), column.argmax()]] = True
        chosen = np.flatnonzero(is_chosen)
        return self.collect(rows[chosen], self.numbers[chosen], team)

    def all_runs(self) -> Sites:
        """Fetch the runs of all ranks. One rank may do this alone."""
        table = self._exposed.fetch_all()
        return self._as_sites(table[np.argsort(table[:, 0])])


def _hashes(X: Array) -> Indices:
    """Return numbers whose low bits all depend on the whole point."""
    hashes = row_hashes(X)
    hashes = (hashes ^ (hashes >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (hashes >> np.uint64(24)).astype(np.int64)


def _as_table(rows: Sites, keys: Array | Indices) -> Array:
    return np.column_stack([keys, rows.X, rows.y, rows.noise, rows.share])


def _shuffled(values: Array, numbers: Array, count: int, team: Team) -> tuple[Indices, Indices]:
    """Return this rank's sites among the first that `shuffled` gives of all, and their places.

    That takes each value's place in the order of all, so the ranks sort one range of values each.
    """
    some = np.concatenate(team.gather("values", values[:: len(values) // 256 + 1]))
    limits = np.quantile(some, np.arange(1, team.size) / team.size)
    table = team.exchange(np.column_stack([numbers, values]), np.searchsorted(limits, values))
    ordered = table[np.lexsort(table.T), 0]
    sizes = team.gather("sizes", len(ordered))
    wanted = np.arange(sum(sizes), dtype=np.min_scalar_type(-sum(sizes)))
    np.random.default_rng(0).shuffle(wanted)
    wanted = wanted[:count].astype(np.int64) - sum(sizes[: team.rank])
    is_here = (wanted >= 0) & (wanted < len(ordered))
    chosen = np.zeros(len(wanted))
    chosen[is_here] = ordered[wanted[is_here]]
    team.add_up(chosen)
    places = np.flatnonzero(np.isin(chosen, numbers))
    return np.searchsorted(numbers, chosen[places]), places


class ShardedPosterior(LocalPosterior):
    """The posterior of all ranks' runs. Its own `sites` are just those that validation leaves out.

    A rank that predicts asks all for their nearest sites, so they must be predicting or serving.
    """

    def __init__(
        self, prior: Prior, shard: Shard, runs: Runs, scales: Array, size: int, team: Team
    ) -> None:
        self.shard = shard
        self.numbers = shard.numbers[runs.leaders]
        outputs = runs.sites.y.reshape(len(runs.sites), -1)
        sites, places = _shuffled(outputs[:, -1], self.numbers, TREND_RUNS, team)
        for_trend = shard.collect(runs.sites[sites], places, team)
        trend = fit_trend(prior, for_trend, prior.basis.design(for_trend), is_shuffled=True)
        if outputs.shape[1] > 1:
            sites, places = _shuffled(outputs[:, 0], self.numbers, MOST_PROBES, team)
        place_of = np.full(len(runs.sites), MOST_PROBES)
        place_of[sites] = places
        rows = np.flatnonzero(place_of[runs.site_of] < MOST_PROBES)
        self.probed_rows = shard.collect(runs.rows[rows], place_of[runs.site_of[rows]], team)
        is_probed = places < MOST_PROBES
        probed = shard.collect(runs.sites[sites[is_probed]], places[is_probed], team)
        self.probed_numbers = np.zeros(len(probed))
        self.probed_numbers[places[is_probed]] = self.numbers[sites[is_probed]]
        team.add_up(self.probed_numbers)
        self.held = LocalPosterior(prior, runs.sites, size, trend=trend, scales=scales)
        super().__init__(prior, probed, size, trend=trend, scales=scales)
        self.n_sites = sum(team.gather("sizes", len(runs.sites)))

    def probes(self) -> Indices:
        return np.arange(len(self.sites))

    def centres(self) -> Centres:
        with together(self.shard.comm) as team:
            sites, places = _shuffled(self.held.values[:, -1], self.numbers, CANDIDATES, team)
            candidates = self.shard.collect(self.held.sites[sites], places, team)
        return Centres.among(self.prior.correlation, candidates.X)

    def fit_global_part(self, centres: Centres) -> GlobalPart:
        residuals = self.held.values[:, self.prior.basis.n_free :]
        with together(self.shard.comm) as team:
            return GlobalPart.of(centres, self.held.sites.X, residuals, self.held.noise, team)

    @property
    def block_size(self) -> int:
        return QUERIES_A_BLOCK

    def _serve(self, features: Array | None) -> Array | None:
        """Send each rank this one's nearest sites to its queries, and return those that come back.

        The result has a row a site: its number, noise, point and values. If no rank asks, None.
        """
        held = self.held
        with together(self.shard.comm) as team:
            asked = team.gather("queries", features)
            if all(points is None for points in asked):
                return None
            # The chance that a rank has more of a query's neighbours is about 1e-13.
            share = (self.size + 1) / team.size
            count = min(math.ceil(share + 7 * math.sqrt(share) + 8), self.size + 1)
            Z = np.vstack([points for points in asked if points is not None])
            rows = held.index.nearest(Z, count).ravel()
            parts = self.numbers, held.noise, held.points, held.values
            table = np.column_stack([part.take(rows, axis=0) for part in parts])
            table[rows < 0, 0] = -1
            sizes = [0 if points is None else count * len(points) for points in asked]
            table = team.exchange(table, np.repeat(np.arange(team.size), sizes))
        return table.reshape(team.size, -1, count, table.shape[1]) if len(table) else table

    def serve_others(self) -> None:
        while self._serve(None) is not None:
            pass

    def predict(self, Z: Array, skipped: Indices | None = None) -> LocalPrediction:
        features = self.prior.correlation.features(Z)
        q, d = features.shape
        received = self._serve(features)
        assert received is not None
        table = received.swapaxes(0, 1).reshape(q, -1, received.shape[-1])
        numbers = table[..., 0]
        steps = (table[..., 2 : 2 + d] - features[:, None]) * self.index.scales
        distances = np.where(numbers < 0, np.inf, np.einsum("ijk,ijk->ij", steps, steps))
        starts = np.arange(q) * table.shape[1]
        if skipped is not None:
            is_skipped = numbers == self.probed_numbers[skipped, None]
            distances[is_skipped] = np.inf
            skipped = starts + is_skipped.argmax(axis=1)
        sets = starts[:, None] + np.argpartition(distances, self.size - 1)[:, : self.size]
        _, noise, points, values = np.split(table.reshape(-1, table.shape[2]), [1, 2, 2 + d], 1)
        nearby = self.changed(points=points.copy(), noise=noise.flatten(), values=values.copy())
        return nearby.predict_from(Z, features, sets, skipped)


@dataclass(frozen=True, eq=False)
class ShardedFit(VecchiaFit):
    """A fit whose runs stay apart. Its `problem` has only those that validation leaves out."""

    posterior: ShardedPosterior

    def noise_at(self, U: Array) -> Any:
        if self.runs.output:  # the known noise is transformed too, and the sample's will do
            return super().noise_at(U)
        return self.prior.nugget + self.posterior.shard.mean_noise

    def whole(self) -> VecchiaFit:
        """Return the ordinary fit of all the runs, for what one rank must do by itself."""

        def gathered() -> VecchiaFit:
            problem: Problem = self.problem.with_rows(self.posterior.shard.all_runs())
            posterior = self.posterior.for_sites(problem.runs.sites)
            fields = self.method, self.theta, self.kernel, posterior, self.warnings
            return VecchiaFit(problem, *fields, checked=self.checked)

        return remembered(self, "_whole", gathered)

    def __reduce__(self) -> Any:
        """A pickle cannot reach the other ranks, so it holds all the runs."""
        return replace, (self.whole(),)
