"""Aggregations that take the trend from the groups' joint estimate.

These are the optimal weights on a few chosen groups, and the rules that ignore the covariances.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import EPSILON
from fastkrig.models.nested import covariances
from fastkrig.models.nested.submodels import GroupPredictions, QueryBatch, Submodels
from fastkrig.runtime import threads

AGGREGATIONS = "nested", "poe", "gpoe", "bcm", "rbcm", "spv"


def doubles_a_query(groups: Submodels, k: int, aggregation: str) -> int:
    between = groups.largest + k if aggregation == "nested" else 0
    return k * (16 + 4 * groups.p + 2 * groups.m + between)


def _by_precision(aggregation: str, left: Array) -> tuple[Array, Array]:
    """Return the experts' weights and the result's variance, with the process's as the unit."""
    powers = np.ones(left.shape)
    if aggregation == "gpoe":
        powers /= left.shape[1]
    elif aggregation == "rbcm":
        powers = -np.log(left) / 2
    elif aggregation == "spv":
        powers *= np.arange(left.shape[1]) == left.argmin(axis=1)[:, None]
    precision = (powers / left).sum(axis=1)
    if aggregation in ("bcm", "rbcm"):
        precision += 1 - powers.sum(axis=1)
    return powers / left / precision[:, None], 1 / precision


def aggregate(groups: Submodels, chosen: Indices, aggregation: str, batch: QueryBatch) -> Array:
    """Return the queries' means and, below them, their variances over the process's.

    `chosen` has each query's groups in rising order.
    """
    q, k = chosen.shape
    is_nested = aggregation == "nested"
    order = np.argsort(chosen, axis=None, kind="stable")
    queries, slots = np.divmod(order, k)
    counts = np.bincount(chosen.ravel(), minlength=groups.count)
    starts = np.concatenate([[0], np.cumsum(counts)])
    by_group = GroupPredictions.blank((q * k,), groups.p, groups.m).table
    directions = np.empty((q * k if is_nested else 0, groups.largest))

    def predict_group(group: int) -> None:
        span = slice(starts[group], starts[group + 1])
        groups.predict_group(
            group, batch, queries[span], by_group[span], directions[span] if is_nested else None
        )

    used = np.flatnonzero(counts).tolist()
    threads.parallel_map(predict_group, used, groups.flops(q * k, len(used)))
    predicted = GroupPredictions.blank((q, k), groups.p, groups.m)
    prior_variance = groups.prior.correlation.diagonal(batch.Z)
    predicted.table[queries, slots] = by_group
    if is_nested:
        between = covariances.among_nearest(groups, starts, queries, slots, directions, k)
        between += np.eye(k)
        sides = predicted.with_process.copy()[:, None]
        weights = covariances.solve(between, predicted.squared_norms, sides)
        variance = prior_variance - np.einsum("ijk,ijk->i", sides, sides)
    else:
        explained = (
            predicted.with_process**2 / np.where(prior_variance > 0, prior_variance, 1.0)[:, None]
        )
        # Rounding leaves a variance unknown below this, which grows with the kriging weights.
        rounding = EPSILON * np.maximum(explained * predicted.squared_norms, 1.0)
        weights, variance = _by_precision(aggregation, np.maximum(1 - explained, rounding))
        weights = weights * predicted.with_process
        variance = variance * prior_variance
    trend, terms = groups.trend_at(batch.Z)
    excess = terms - np.einsum("ij,ijk->ik", weights, predicted.terms)
    # Leaving a run out changes the trend's estimate by one rank. Otherwise the leverage is zero.
    along = batch.leverage[:, : groups.p]
    residual = batch.leverage[:, groups.p :]
    shift = np.einsum("ij,ij->i", excess, along)
    rest = batch.spare_shares()
    mean = (
        trend
        + np.einsum("ij,ijk->ik", weights, predicted.values)
        - (shift / rest)[:, None] * residual
    )
    return np.vstack([mean.T, variance + np.einsum("ij,ij->i", excess, excess) + shift**2 / rest])
