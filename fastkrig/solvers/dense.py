"""The Cholesky factor of a correlation matrix, and the jobs that the pool runs on it."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import (
    JITTER_STEP,
    LARGEST_JITTER,
    append_column,
    factor_matrix,
    factor_tiles,
    least_jitter,
    remove_rows,
)
from fastkrig.core.linalg.inverse import (
    contract_inverse,
    inverse_diagonal,
    invert_factor,
    panel_width,
)
from fastkrig.core.linalg.triangular import FEW_ROWS, SMALL, solve_rows
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import padded
from fastkrig.errors import InputError
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.matrices import derivative_scratch, in_lanes
from fastkrig.runtime import threads

ROWS_A_SOLVE = 128

_claiming = threading.Lock()


def usual_capacity(n: int) -> int:
    return n + max(n // 16, 32)


@functools.lru_cache(maxsize=16)
def _tiling(start: int, stop: int) -> tuple[Indices, Indices, Indices]:
    """Return the edges, tiles and counts of finished tiles that extend a factor."""
    size = min(max(padded(int(4 * math.sqrt(stop))), 96), 384)
    edges = np.array([*range(0, start, size), *range(start, stop, size), stop])
    old = threads.task_count(start, size)
    count = len(edges) - 1
    tiles = np.array([(i, j) for i in range(count) for j in range(max(i, old), count)])
    return edges, tiles, np.array([j + 1 if j < old else 0 for j in range(count + 1)])


class Storage:
    """Room for a factor. Factors that extend one another share it, so appending copies nothing."""

    def __init__(self, capacity: int) -> None:
        self.upper = aligned(capacity, roomy(capacity))
        self.diagonal = self.upper.reshape(-1)[:: self.upper.shape[1] + 1]
        self.used = 0

    @classmethod
    def with_room(cls, n: int) -> "Storage":
        return cls(usual_capacity(n))

    def claim(self, n: int, stop: int) -> bool:
        """Reserve rows n to stop, unless they are lacking or another factor has them."""
        with _claiming:
            is_free = self.used == n and stop <= len(self.upper)
            self.used = stop if is_free else self.used
        return is_free

    def extend(
        self, correlation: Correlation, points: Points, noise: Array, start: int, jitter: float
    ) -> bool:
        """Factor the columns from `start` on, and tell whether that went well."""
        n = len(points.rows)
        correlation.fill_upper(points, start, start + padded(n - start), self.upper)
        if noise.ndim == 2:
            # What lies below the diagonal was never written, and is never read.
            with np.errstate(invalid="ignore", over="ignore"):
                self.upper[:n, start:n] += noise[:, start:]
        self.diagonal[start:n] += noise[start:] + jitter if noise.ndim == 1 else jitter
        # Rounding may leave a meaningless pivot positive, so success needs more than that.
        least_pivot = jitter / 4 if jitter else least_jitter(n)
        if start and n - start <= FEW_ROWS:
            # Tiles are a group of lanes wide, so a few columns are faster solved one by one.
            return all(
                append_column(self.upper, 0, j, self.upper[: j + 1, j][None].copy(), least_pivot)
                for j in range(start, n)
            )
        edges, tiles, finished = _tiling(start, n)
        finished = finished.copy()
        arguments = self.upper, edges, tiles, finished, least_pivot
        threads.run(factor_tiles, arguments, len(tiles), (n**3 - start**3) / 3)
        return not finished[-1]


class Factor:
    """L, with L Lᵀ = correlation + noise + jitter·I, where a vector of noise is the diagonal.

    It never changes once made.
    """

    def __init__(self, storage: Storage, n: int, jitter: float) -> None:
        self.storage = storage
        self.upper = storage.upper
        self.n = n
        self.jitter = jitter
        self._inverse_diagonal: Array | None = None
        storage.used = n

    @classmethod
    def of(
        cls,
        correlation: Correlation,
        points: Points,
        noise: Array,
        jitter: float = 0.0,
        storage: Storage | None = None,
    ) -> "Factor":
        """Factor with the least jitter that serves, from the given one up."""
        n = len(points.rows)
        storage = storage or Storage.with_room(n)
        if n <= SMALL and correlation.is_compiled and noise.ndim == 1:
            jitter = factor_matrix(correlation.program, *points, noise, jitter, storage.upper)
        else:
            while not storage.extend(correlation, points, noise, 0, jitter):
                jitter = max(jitter * JITTER_STEP, least_jitter(n))
                if jitter > LARGEST_JITTER:
                    jitter = math.nan
                    break
        if math.isnan(jitter):
            raise InputError(
                "The kernel is not positive definite on these points, even with jitter of "
                f"{LARGEST_JITTER:g} times its variance. Use another kernel, or a nugget."
            )
        return cls(storage, n, jitter)

    @classmethod
    def _holding(cls, upper: Array, jitter: float, room_for: int) -> "Factor":
        storage = Storage.with_room(room_for)
        storage.upper[: len(upper), : len(upper)] = upper
        return cls(storage, len(upper), jitter)

    def __reduce__(self) -> tuple[object, ...]:
        return self._holding, (np.triu(self.upper[: self.n, : self.n]), self.jitter, self.n)

    def extended(self, correlation: Correlation, points: Points, noise: Array) -> "Factor":
        """Return the factor for more points. If they need more jitter, it is made anew."""
        n = len(points.rows)
        storage = self.storage
        if not storage.claim(self.n, n):
            storage = self._holding(self.upper[: self.n, : self.n], self.jitter, n).storage
        if storage.extend(correlation, points, noise, self.n, self.jitter):
            return Factor(storage, n, self.jitter)
        return Factor.of(
            correlation, points, noise, max(self.jitter * JITTER_STEP, least_jitter(n))
        )

    def restricted(self, kept: Indices) -> "Factor":
        """Return the factor for some of the points, given in rising order."""
        removed = np.setdiff1d(np.arange(self.n), kept)
        storage = Storage.with_room(len(kept))
        spill = np.zeros((len(removed), len(kept)))
        for start in range(0, len(kept), ROWS_A_SOLVE):  # returns to Python for Ctrl-C
            stop = min(start + ROWS_A_SOLVE, len(kept))
            remove_rows(self.upper, kept, removed, start, stop, spill, storage.upper)
        return Factor(storage, len(kept), self.jitter)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.storage.diagonal[: self.n]).sum())

    def solve(self, rows: Array, transposed: bool = False, start: int = 0) -> Array:
        """Overwrite rows with L⁻¹ or L⁻ᵀ times them. Entries before `start` are already solved."""
        if len(rows) <= ROWS_A_SOLVE:
            solve_rows(self.upper, start, self.n, rows, transposed)
        else:
            threads.parallel_map(
                lambda part: solve_rows(self.upper, start, self.n, part, transposed),
                np.array_split(rows, threads.task_count(len(rows), 2 * ROWS_A_SOLVE)),
                len(rows) * self.n**2,
            )
        return rows

    def _over_panels(self, worker: Callable[..., None], out: Array) -> Array:
        n = self.n
        width = panel_width(self.n)
        n_tasks = threads.task_count(n, width)
        threads.run(worker, (self.upper, out), n_tasks, n**3 / 3, lambda: (aligned(n, width + 8),))
        return out

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of C⁻¹. A fit needs it, so `loo` finds it ready."""
        if self._inverse_diagonal is None:
            diagonal = self._over_panels(inverse_diagonal, np.empty(self.n))
            self._inverse_diagonal = diagonal
        return self._inverse_diagonal

    def whitened_identity(self) -> Array:
        """Return the matrix whose row i is L⁻¹ times the i-th unit vector."""
        return self._over_panels(invert_factor, np.zeros((self.n, self.n)))

    def contract(
        self,
        correlation: Correlation,
        links: Any,
        size: int,
        points: Points,
        noises: Array,
        duals: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        """Return the sums of `contract_panel`, for a theta of a size. The images are by probe."""
        n = self.n
        width = panel_width(self.n)
        program = correlation.program
        n_tasks = threads.task_count(n, width)
        gradients = np.zeros((n_tasks, size))
        images = np.zeros((n_tasks, len(weights) * size, padded(n)))
        inputs = program, links, *points, noises, self.upper, duals, in_lanes(weights)
        threads.run(
            contract_inverse,
            (inputs, gradients, images),
            n_tasks,
            n**3 * 2 / 3 + 1.5 * n**2 * correlation.entry_flops,
            lambda: (
                aligned(n, width + 8),
                aligned(program.values.size, width + 8),
                derivative_scratch(program),
            ),
        )
        return gradients.sum(axis=0), images.sum(axis=0)[:, :n].reshape(len(weights), size, n)
