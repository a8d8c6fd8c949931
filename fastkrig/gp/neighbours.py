"""Finding the points nearest to others, and ordering points from coarse to fine."""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.vecchia.neighbours import QUERIES_A_TASK, candidate_room, find_neighbours
from fastkrig.core.vecchia.ordering import order_maximin
from fastkrig.core.vecchia.tree import LEAF, Tree, arrange
from fastkrig.runtime import threads

# A new point lies up to this share of the way to a neighbour, or away from it, in each input.
STEP = 0.75


class NeighbourIndex:
    """The rows of X in a k-d tree, for distances in which each column is multiplied by a scale."""

    def __init__(self, X: Array, scales: Array) -> None:
        self.X = X
        self.scales = scales
        n, d = X.shape
        leaves = threads.task_count(n, LEAF)
        rows = np.zeros(leaves * LEAF, dtype=np.int64)
        rows[:n] = np.arange(n)
        frame = np.array([X[0], scales])
        self.tree = Tree(frame, rows, np.zeros((leaves, d, LEAF)), np.zeros((2 * leaves, 2, d)))
        arrange(self.tree, X, 0, n, np.empty(n))

    def nearest(
        self, Z: Array, count: int, before: Indices | None = None, skipped: Indices | None = None
    ) -> Indices:
        """Return each query's nearest rows in any order, with -1 after them if there are too few.

        A query may be limited to the rows before one, and may skip one.
        """
        n, d = self.X.shape
        q = len(Z)
        room = candidate_room(count)
        before = np.full(q, n) if before is None else before
        skipped = np.full(q, -1) if skipped is None else skipped
        out = np.empty((q, count), dtype=np.int64)
        threads.run(
            find_neighbours,
            (self.tree, n, Z, before, skipped, out),
            threads.task_count(q, QUERIES_A_TASK),
            q * (count + LEAF) * d * 500.0,
            lambda: (np.empty(d), np.empty(room), np.empty(room, dtype=np.int64)),
        )
        return out

    def maximin(self, count: int) -> Indices:
        """Return the first rows of the maximin ordering that starts nearest to the mean."""
        n, d = self.X.shape
        nodes = len(self.tree.boxes)
        first = self.nearest(self.X.mean(axis=0)[None], 1)[0, 0]
        place = int(np.argmax(self.tree.rows == first))
        gaps = np.where(np.arange(len(self.tree.rows)) < n, np.inf, -1.0)
        out = np.empty(min(count, n), dtype=np.int64)
        visited = np.empty(nodes, dtype=np.int64)
        order_maximin(self.tree, n, place, gaps, np.full(nodes, np.inf), visited, np.empty(d), out)
        return out


def near_runs(X: Array, count: int, rng: np.random.Generator) -> Array:
    """Return new points that fill the same region as the runs, each near one of them."""
    starts = X[rng.integers(len(X), size=count)]
    size = min(6 * X.shape[1], len(X))
    ranges = np.ptp(X, axis=0)
    near = NeighbourIndex(X, 1 / np.where(ranges > 0, ranges, 1.0)).nearest(starts, size)
    others = X[near[np.arange(count), rng.integers(size, size=count)]]
    steps = rng.uniform(-STEP, STEP, starts.shape) * (others - starts)
    return np.clip(starts + steps, X.min(axis=0), X.max(axis=0))
