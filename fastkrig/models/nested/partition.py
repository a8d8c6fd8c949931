"""Splitting the sites into groups."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.errors import InputError
from fastkrig.gp.runs import Runs
from fastkrig.inputs.checks import check_choice, check_count, check_labels
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.matrices import metric
from fastkrig.storage.archive import Contents

# A cut is turned this many times, judged on at most so many points.
TURNS = 3
SAMPLE = 4096


class GroupCounts(NamedTuple):
    """The number of groups, and of those in each branch of the tree. A flat model has one each."""

    total: int
    per_branch: int = 1

    @classmethod
    def of(cls, n_groups: Any, n: int) -> "GroupCounts":
        if n_groups is None:
            return cls(round(math.sqrt(n)))
        if not isinstance(n_groups, tuple | list):
            shape = cls(check_count("n_groups", n_groups))
        elif len(n_groups) == 2:
            branches, per_branch = (check_count("an entry of n_groups", k) for k in n_groups)
            shape = cls(branches * per_branch, per_branch)
        else:
            raise InputError(
                f"n_groups is {n_groups!r}. Use a count, or (branches, groups in each)."
            )
        if shape.total > n:
            raise InputError(
                f"n_groups is {n_groups!r}, which makes more groups than the {n} distinct points. "
                "Use fewer, or None for about √n."
            )
        return shape


def clusters(U: Array, shape: GroupCounts) -> Indices:
    """Return compact groups whose sizes differ by one at most, by halving the points in turn.

    Groups with close numbers lie close together, so a branch is compact too.
    """
    edges = np.arange(shape.total + 1) * len(U) // shape.total
    labels = np.zeros(len(U), dtype=np.int64)
    pending = [(0, shape.total, np.arange(len(U)), U)]
    while pending:
        first, stop, rows, points = pending.pop()
        if stop - first == 1:
            labels[rows] = first
            continue
        unit = shape.per_branch if stop - first > shape.per_branch else 1
        middle = first + (stop - first) // unit // 2 * unit
        size = edges[middle] - edges[first]
        order = np.argpartition(points @ _direction(points, size / len(rows)), size)
        for low, high, part in (first, middle, order[:size]), (middle, stop, order[size:]):
            pending.append((low, high, rows[part], points.take(part, axis=0)))
    return labels


def _direction(points: Array, share: float) -> Array:
    """Return the normal of a good cut with that share of the points below it: balanced 2-means."""
    sample = points[:: -(-len(points) // SAMPLE)]
    sample = sample - sample.mean(axis=0)
    size = min(max(round(share * len(sample)), 1), len(sample) - 1)
    direction = np.zeros(points.shape[1])
    direction[np.argmax(np.einsum("ij,ij->j", sample, sample))] = 1.0
    for _ in range(TURNS):
        heights = sample @ direction
        turned = (heights >= np.partition(heights, size)[size]) @ sample
        if not turned @ direction > 1e-9 * np.abs(heights).sum():
            break
        direction = turned / math.sqrt(turned @ turned)
    return direction


class Grouping(NamedTuple):
    """How a model's groups are made. `kind` is "clusters", "random" or "given"."""

    shape: GroupCounts
    kind: str
    seed: int

    @classmethod
    def of(
        cls, runs: Runs, n_groups: Any, partition: Any, groups: ArrayLike | None, seed: int
    ) -> tuple["Grouping", Indices | None]:
        """Check the options, and return the sites' labels too if the user gave them."""
        kind = check_choice("partition", partition, ("clusters", "random"))
        shape = GroupCounts.of(n_groups, len(runs.sites))
        if groups is None:
            return cls(shape, kind, seed), None
        given = check_labels(groups, len(runs), "groups")[runs.leaders]
        distinct, labels = np.unique(given, return_inverse=True)
        if n_groups is not None and shape.total != len(distinct):
            raise InputError(
                f"n_groups is {n_groups!r}, but groups has {len(distinct)} different labels. "
                "Make them agree, or leave n_groups out."
            )
        return cls(GroupCounts(len(distinct), shape.per_branch), "given", seed), labels

    def split(self, X: Array, correlation: Correlation | None) -> Indices:
        """Return the points' groups. Without a correlation, each input's range counts alike."""
        if self.kind == "random":
            return np.random.default_rng(self.seed).permutation(len(X)) % self.shape.total
        X = correlation.features(X) if correlation else X
        low = X.min(axis=0)
        program = correlation.program if correlation else None
        return clusters((X - low) * metric(program, X.max(axis=0) - low), self.shape)

    def is_outgrown(self, labels: Indices) -> bool:
        if self.kind == "given":
            return False
        return np.bincount(labels).max() * self.shape.total > 2 * len(labels)

    def to_plain(self) -> dict[str, Any]:
        return {"per_branch": self.shape.per_branch, "partition": self.kind, "seed": self.seed}

    @classmethod
    def read(cls, file: Contents, n: int) -> tuple["Grouping", Indices]:
        labels = file.array("labels", (n,), "i8")
        distinct = np.unique(labels)
        shape = GroupCounts(len(distinct), check_count("per_branch", file.header["per_branch"]))
        is_whole = np.array_equal(distinct, np.arange(shape.total))
        file.require(is_whole and shape.total % shape.per_branch == 0, "its groups have gaps")
        kind = check_choice("partition", file.header["partition"], ("clusters", "random", "given"))
        return cls(shape, kind, check_count("seed", file.header["seed"], 0)), labels
