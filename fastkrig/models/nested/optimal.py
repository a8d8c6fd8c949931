"""The best linear unbiased combination of all the submodels (Rullière et al., 2018).

An unknown trend adds one observable for each term: the duals times the values, summed over the
groups. The result is universal kriging on the submodels and those sums, with all their covariances.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.models.nested import covariances
from fastkrig.models.nested.submodels import GroupPredictions, QueryBatch, Submodels, unit_rows
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import Team


def doubles_a_query(groups: Submodels, per_branch: int) -> int:
    size = groups.count // per_branch + groups.p
    return (
        len(groups.sites) + size**2 + groups.count * (per_branch + 8 + 5 * groups.p + 3 * groups.m)
    )


def aggregate(groups: Submodels, per_branch: int, batch: QueryBatch, team: Team) -> Array:
    """Return the queries' means and, below them, their variances over the process's."""
    q = len(batch.Z)
    p = groups.p
    edges = groups.edges
    directions = covariances.blank_directions(edges[-1], q)
    duals, images = np.zeros((2, p, edges[-1]))
    predicted = GroupPredictions.blank((q, groups.count), p, groups.m)

    def predict_group(group: int) -> None:
        span = groups.span(group)
        table = predicted.table[:, group]
        duals[:, span] = groups.predict_group(
            group, batch, np.arange(q), table, directions[span, :q].T
        )

    threads.parallel_map(
        predict_group, team.own(range(groups.count)), groups.flops(q * groups.count)
    )
    batch.spare_shares()
    team.add_up(directions, duals, predicted.table)
    if per_branch > 1:
        predicted = _merge_branches(groups, per_branch, predicted, directions, duals, images, team)
        edges = edges[::per_branch].copy()
    count = len(edges) - 1
    between = np.zeros((q, count + p, count + p))
    covariances.add_all(groups, edges, count, directions, duals, between, images, team)
    team.add_up(between, images)
    share = slice(q * team.rank // team.size, q * (team.rank + 1) // team.size)
    results = np.zeros((groups.m + 1, q))
    if share.start < share.stop:
        system = _System(GroupPredictions(predicted.table[share], p), between[share])
        system.add_trend(edges, directions.T[share], duals, images)
        results[:, share] = system.solve(groups, batch, share, duals)
    team.add_up(results)
    return results


def _merge_branches(
    groups: Submodels,
    per_branch: int,
    predicted: GroupPredictions,
    directions: Array,
    duals: Array,
    images: Array,
    team: Team,
) -> GroupPredictions:
    """Turn the directions and predictions of groups into those of their branches."""
    q = len(predicted.table)
    between = np.zeros((q, groups.count, per_branch))
    covariances.add_all(groups, groups.edges, per_branch, directions, duals, between, images, team)
    team.add_up(between)
    matrices = between.reshape(-1, per_branch, per_branch)
    matrices += np.eye(per_branch)
    leaves = GroupPredictions(predicted.table.reshape(len(matrices), per_branch, -1), groups.p)
    sides = np.ascontiguousarray(unit_rows(leaves.with_process))[:, None]
    weights = covariances.solve(matrices, leaves.squared_norms, sides)
    weights /= np.linalg.norm(sides, axis=2)
    for group, column in enumerate(weights.reshape(q, -1).T):
        directions[groups.span(group), :q] *= column
    merged = GroupPredictions(np.einsum("ij,ijk->ik", weights, leaves.table), groups.p)
    merged.squared_norms[:] = np.einsum("ij,ij->i", weights**2, leaves.squared_norms)
    merged.with_duals[:] = leaves.with_duals.sum(axis=1)
    return GroupPredictions(merged.table.reshape(q, groups.count // per_branch, -1), groups.p)


class _System:
    """For each query, the observables: their terms and values, and all their covariances."""

    def __init__(self, predicted: GroupPredictions, between: Array) -> None:
        q, count, p = predicted.terms.shape
        self.count = count
        self.p = p
        self.matrix = between
        between.reshape(q, -1)[:, :: count + p + 1] = 1.0
        self.sides = np.zeros((q, p + predicted.values.shape[-1] + 1, count + p))
        self.squared_norms = np.empty((q, count + p))
        self.terms = self.sides[:, :p]
        self.values = self.sides[:, p:-1]
        self.with_process = self.sides[:, -1]
        self.terms[..., :count] = predicted.terms.swapaxes(1, 2)
        self.terms[..., count:] = np.eye(p)
        self.with_process[:, :count] = predicted.with_process
        self.with_process[:, count:] = predicted.with_duals.sum(axis=1)
        self.values[..., :count] = predicted.values.swapaxes(1, 2)
        self.squared_norms[:, :count] = predicted.squared_norms

    def add_trend(self, edges: Indices, directions: Array, duals: Array, images: Array) -> None:
        """Fill in the sums' rows. Within a group, their covariances equal the terms."""
        rows = self.matrix[:, self.count :]
        rows[:] = self.terms
        rows[..., self.count :] += duals @ images.T
        for group in range(self.count if self.p else 0):
            span = slice(edges[group], edges[group + 1])
            rows[..., group] += directions[:, span] @ images[:, span].T
        self.squared_norms[:, self.count :] = np.einsum("ij,ij->i", duals, duals)

    def _leave_out(
        self, dual: Array, terms: Array, residual: Array, prior_variance: Array, noise: Array
    ) -> None:
        """Take each query's own run out of the sums. `own` is the process's variance there."""
        count = self.count
        with_run = self.with_process.copy()
        with_run[:, count:] += noise[:, None] * dual
        self.matrix[:, count:] -= dual[:, :, None] * with_run[:, None]
        self.with_process[:, count:] -= prior_variance[:, None] * dual
        self.matrix[:, count:, count:] -= self.with_process[:, count:, None] * dual[:, None]
        self.terms[..., count:] -= terms[:, :, None] * dual[:, None]
        self.values[..., count:] -= residual[:, :, None] * dual[:, None]

    def solve(self, groups: Submodels, batch: QueryBatch, part: slice, duals: Array) -> Array:
        trend, terms = groups.trend_at(batch.Z[part])
        prior_variance = groups.prior.correlation.diagonal(batch.Z[part])
        if batch.left_out is not None:
            runs = batch.left_out[part]
            noise = groups.noise[runs] + groups.jitters[groups.labels[groups.order[runs]]]
            self._leave_out(
                duals.T[runs],
                terms,
                groups.sites.y[runs].reshape(trend.shape) - trend,
                prior_variance,
                noise,
            )
        covariances.solve(self.matrix, self.squared_norms, self.sides)
        p = self.p
        gram = self.sides @ self.sides[:, [*range(p), -1]].swapaxes(1, 2)
        excess = terms - gram[:, :p, -1]
        multipliers = np.linalg.solve(gram[:, :p, :p], excess[..., None])[..., 0]
        mean = trend + gram[:, p:-1, -1] + np.einsum("ij,ikj->ik", multipliers, gram[:, p:-1, :p])
        return np.vstack(
            [mean.T, prior_variance - gram[:, -1, -1] + np.einsum("ij,ij->i", multipliers, excess)]
        )
