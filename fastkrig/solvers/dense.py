"""The dense solver: a Cholesky factor, and the jobs that the pool runs on it."""

import functools
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, for_python
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg import inverse
from fastkrig.core.linalg.cholesky import (
    LARGEST_JITTER,
    append_column,
    factor_matrix,
    factor_tiles,
    least_jitter,
    remove_rows,
)
from fastkrig.core.linalg.inverse import (
    contract_inverse,
    invert_factor,
    panel_width,
)
from fastkrig.core.linalg.triangular import FEW_ROWS, SMALL, solve_rows
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.matrices import derivative_scratch, in_lanes
from fastkrig.runtime import threads
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Derivatives, Factor, Projection, Solver, raise_jitter
from fastkrig.solvers.fused import predict_fused

ROWS_A_SOLVE = 128
# The factor, its spare room and the threads' panels, over n².
DOUBLES_AN_ENTRY = 1.25
# From this share of removed points on, factorising anew is faster than rotating them out.
MANY_REMOVED = 1 / 32

_claiming = threading.Lock()
inverse_diagonal = for_python(inverse.inverse_diagonal)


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

    @classmethod
    def holding(cls, upper: Array, room_for: int) -> "Storage":
        storage = cls.with_room(room_for)
        storage.upper[: len(upper), : len(upper)] = upper
        return storage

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


class DenseSolver(Solver):
    """Cholesky's factorisation in one process. With `storage`, every factor is written there."""

    name = "dense"
    uses_sketch = True

    def __init__(self, storage: Storage | None = None) -> None:
        self.storage = storage

    def require_room(self, n: int) -> None:
        require_memory(
            DOUBLES_AN_ENTRY * n * n,
            f"Exact kriging on {n:,} points",
            "Use fk.VecchiaKriging or fk.NestedKriging, which never form an n×n matrix, "
            "or share it among MPI ranks with comm=.",
        )

    def for_search(self, n: int) -> "DenseSolver":
        return DenseSolver(Storage(n))

    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> "DenseFactor":
        n = len(points.rows)
        storage = self.storage or Storage.with_room(n)
        if n <= SMALL and correlation.is_compiled and noise.ndim == 1:
            jitter = factor_matrix(correlation.program, *points, noise, jitter, storage.upper)
            if math.isnan(jitter):
                raise_jitter(LARGEST_JITTER, n)
        else:
            while not storage.extend(correlation, points, noise, 0, jitter):
                jitter = raise_jitter(jitter, n)
        return DenseFactor(correlation, points, jitter, storage)


DENSE = DenseSolver()


def require_triangle(n: int, job: str) -> None:
    """Refuse a job that must factor another solver's model densely, if that cannot fit."""
    remedy = "Use tabulate for a solver, sample for draws, or sobol_indices."
    require_memory(DOUBLES_AN_ENTRY * n * n, f"{job}, with the whole matrix of {n:,} runs,", remedy)


class DenseFactor(Factor):
    """W = L⁻¹, with L Lᵀ = C. `upper` holds Lᵀ in its first n rows and columns."""

    def __init__(
        self, correlation: Correlation, points: Points, jitter: float, storage: Storage
    ) -> None:
        super().__init__(DENSE, correlation, points, jitter)
        self.storage = storage
        self.upper = storage.upper
        storage.used = self.n

    @classmethod
    def _holding(
        cls, correlation: Correlation, points: Points, jitter: float, upper: Array
    ) -> "DenseFactor":
        return cls(correlation, points, jitter, Storage.holding(upper, len(upper)))

    def __reduce__(self) -> tuple[object, ...]:
        upper = np.triu(self.upper[: self.n, : self.n])
        return self._holding, (self.correlation, self.points, self.jitter, upper)

    def extended(self, points: Points, noise: Array) -> "DenseFactor":
        """Return the factor for more points. If they need more jitter, it is made anew."""
        n = len(points.rows)
        storage = self.storage
        if not storage.claim(self.n, n):
            storage = Storage.holding(self.upper[: self.n, : self.n], n)
        if storage.extend(self.correlation, points, noise, self.n, self.jitter):
            return DenseFactor(self.correlation, points, self.jitter, storage)
        return DENSE.factor(self.correlation, points, noise, raise_jitter(self.jitter, n))

    def restricted(self, points: Points, kept: Indices) -> "DenseFactor | None":
        removed = np.setdiff1d(np.arange(self.n), kept)
        if len(removed) > max(MANY_REMOVED * self.n, WIDTH):
            return None
        storage = Storage.with_room(len(kept))
        spill = np.zeros((len(removed), len(kept)))
        for start in range(0, len(kept), ROWS_A_SOLVE):  # returns to Python for Ctrl-C
            stop = min(start + ROWS_A_SOLVE, len(kept))
            remove_rows(self.upper, kept, removed, start, stop, spill, storage.upper)
        return DenseFactor(self.correlation, points, self.jitter, storage)

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.storage.diagonal[: self.n]).sum())

    def whiten(self, rows: Array, transposed: bool = False, start: int = 0) -> Array:
        """Overwrite rows with L⁻¹ or L⁻ᵀ times them. Entries before `start` are already solved."""
        if len(rows) < ROWS_A_SOLVE:
            solve_rows(self.upper, start, self.n, rows, transposed)
        else:
            threads.parallel_map(
                lambda part: solve_rows(self.upper, start, self.n, part, transposed),
                np.array_split(rows, max(threads.task_count(len(rows), 2 * ROWS_A_SOLVE), 2)),
                len(rows) * self.n**2,
            )
        return rows

    def whiten_rest(self, rows: Array, known: Array) -> Array:
        rows[:, : known.shape[1]] = known
        return self.whiten(rows, start=known.shape[1])

    def predict(self, arrays: PosteriorArrays, Z: Array, terms: Array, keep: bool) -> Projection:
        variances = self.correlation.diagonal(Z)
        whitened = np.empty((len(Z) if keep else 0, self.n))
        means = predict_fused(self.correlation, self.points, arrays, Z, terms, variances, whitened)
        return Projection(means, variances, whitened, terms[:, : len(arrays.triangle)])

    def over_folds(self, task: Callable[[Indices, Array], None], folds: Sequence[Indices]) -> None:
        identity = self.whitened_identity()
        flops = 2 * self.n * sum(len(fold) ** 2 for fold in folds)
        threads.parallel_map(lambda fold: task(fold, identity[fold]), folds, flops)

    def _over_panels(self, worker: Callable[..., None], out: Array) -> Array:
        n = self.n
        width = panel_width(self.n)
        n_tasks = threads.task_count(n, width)
        threads.run(worker, (self.upper, out), n_tasks, n**3 / 3, lambda: (aligned(n, width + 8),))
        return out

    def _compute_inverse_diagonal(self) -> Array:
        return self._over_panels(inverse_diagonal, np.empty(self.n))

    def whitened_identity(self) -> Array:
        return self._over_panels(invert_factor, np.zeros((self.n, self.n)))

    def contract(
        self, derivatives: Derivatives, duals: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Make the inverse a panel at a time, and contract each while it is in the cache."""
        correlation = self.correlation
        if not correlation.is_compiled:
            return super().contract(derivatives, duals, weights)
        jacobian, links, noises, sketch_rows = derivatives
        size = len(jacobian)
        n = self.n
        width = panel_width(self.n)
        program = correlation.program
        n_tasks = threads.task_count(n, width)
        gradients = np.zeros((n_tasks, size))
        images = np.zeros((n_tasks, len(weights) * size, padded(n)))
        sketch = self.sketch(sketch_rows)
        flops_an_entry = len(sketch) if len(sketch) else 2 * n / 3
        matrices = noises, self.upper, sketch, duals, in_lanes(weights)
        inputs = program, links, *self.points, *matrices
        threads.run(
            contract_inverse,
            (inputs, gradients, images),
            n_tasks,
            n**2 * (flops_an_entry + 1.5 * correlation.entry_flops),
            lambda: (
                aligned(n, width + 8),
                aligned(program.values.size, width + 8),
                derivative_scratch(program),
            ),
        )
        return gradients.sum(axis=0), images.sum(axis=0)[:, :n].reshape(len(weights), size, n)
