"""What a lookup table is made of, and its layout for the evaluator."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.core.lookup import layout
from fastkrig.core.lookup.batches import (
    POINTS_A_TASK,
    write_jacobians,
    write_means,
    write_small_means,
)
from fastkrig.core.lookup.evaluation import table_scratch_size
from fastkrig.core.lookup.layout import MARGIN, PIECE_SIZE, Table
from fastkrig.core.lookup.vectors import GROUP
from fastkrig.core.simd.buffers import aligned
from fastkrig.runtime import threads

DEGREE = 3
# With more cells, a point more often finds its piece at the first attempt.
CELLS_AN_INTERVAL = 8
# The outermost cubic goes on for up to this share of the range, and then straightens over as much.
REACH = 0.02
# Further out the variance grows as the cube of the distance. It doubles at this share of the range.
DOUBLING = 0.03
# In bytes. A larger one would crowd a solver's own data out of the cache.
LARGEST_FULL_TABLE = 2**21


@dataclass(frozen=True)
class Axis:
    """One input's B-splines, with knots from 0 at `low` to 1 at `high`.

    An input without knots takes the whole steps from `low` to `high`, with a coefficient for each.
    It is categorical, or fixed at one value.
    """

    column: int
    low: float
    high: float
    knots: Array
    is_categorical: bool = False

    @property
    def size(self) -> int:
        return len(self.knots) + 2 if len(self.knots) else int(self.high - self.low) + 1

    @property
    def padded_knots(self) -> Array:
        return np.pad(self.knots, DEGREE, "edge")

    @property
    def centres(self) -> Array:
        """Greville's points: with a line's values there as coefficients, a spline is that line."""
        if not len(self.knots):
            return np.arange(float(self.size))
        return np.convolve(self.padded_knots[1:-1], np.ones(DEGREE), "valid") / DEGREE

    def basis(self, u: Array) -> Any:
        """Return a sparse matrix with a column for each B-spline."""
        from scipy.interpolate import BSpline
        from scipy.sparse import eye_array

        if not len(self.knots):
            return eye_array(self.size, format="csr")[u.astype(np.int64)]
        return BSpline.design_matrix(u, self.padded_knots, DEGREE)

    @property
    def n_intervals(self) -> int:
        return len(self.knots) - 1 if len(self.knots) else self.size

    @property
    def n_cells(self) -> int:
        return CELLS_AN_INTERVAL * self.n_intervals if len(self.knots) else self.size - 1

    @property
    def scale(self) -> float:
        """The cells in a unit of the input."""
        return self.n_cells / (self.high - self.low) if len(self.knots) else 1.0


def _polynomials(knots: Array, origins: Array, intervals: Indices) -> Array:
    """Return [interval][power][B-spline], in powers of the distance from each origin."""
    from scipy.interpolate import BSpline

    # B-splines four apart never overlap, so four sums of them hold all.
    sums = BSpline(knots, np.eye(4)[np.arange(len(knots) - 4) % 4], DEGREE)
    powers = np.stack([sums(origins, k) / factorial for k, factorial in enumerate((1, 1, 2, 6))], 1)
    return np.take_along_axis(powers, (intervals[:, None, None] + np.arange(4)) % 4, axis=2)


def _continued(polynomial: Array, width: float) -> list[Array]:
    """Return a cubic whose curvature fades to zero over a signed width, and the line after it."""
    value, slope, curvature, _ = polynomial
    fading = np.array([value, slope, curvature, -curvature / (3 * width)])
    line = np.zeros((4, 4))
    line[0] = value + width * (slope + 2 / 3 * width * curvature)
    line[1] = slope + width * curvature
    return [fading, line]


def _pieces(axis: Axis, factor: Array) -> Array:
    """Return the evaluator's `pieces` for an axis and its factor of the variance."""
    rows = np.zeros((axis.n_intervals + 2 * MARGIN, PIECE_SIZE))
    polynomials = rows[:, :16].reshape(-1, 4, 4)
    factors = rows[:, layout.FACTOR : layout.FACTOR + 4]
    if len(axis.knots):
        knots = axis.n_cells * axis.knots
        before, after = np.minimum(np.diff(knots)[[0, -1]] / 2, REACH * axis.n_cells) * [-1, 1]
        origins = np.r_[before, knots[:-1], knots[-1] + after]
        intervals = np.pad(np.arange(axis.n_intervals), 1, "edge")
        inner = _polynomials(axis.n_cells * axis.padded_knots, origins, intervals)
        polynomials[MARGIN:-MARGIN] = inner[1:-1]
        polynomials[[1, 0]] = _continued(inner[0], before)
        polynomials[[-2, -1]] = _continued(inner[-1], after)
        rows[:, layout.ORIGIN] = np.r_[2 * before, origins, origins[-1] + after]
        rows[:-1, layout.END] = np.delete(rows[:, layout.ORIGIN], MARGIN)
        factors[1:-1] = np.einsum("ipb,ib->ip", inner, factor[intervals[:, None] + np.arange(4)])
    else:
        polynomials[:, 0, 0] = 1.0
        rows[:, layout.ORIGIN] = np.arange(len(rows)) - MARGIN
        rows[:, layout.END] = rows[:, layout.ORIGIN] + 1
        factors[:, 0] = np.pad(factor, MARGIN, "edge")
    growth = (DOUBLING * max(axis.n_cells, 1)) ** -3.0
    factors[:MARGIN] = abs(factors[1, 0]) * np.array([1, 0, 0, -growth])
    factors[-MARGIN:] = abs(factors[-2, 0]) * np.array([1, 0, 0, growth])
    return rows


def _grouped(core: Array) -> Array:
    """Lay [row][B-spline][column] out as [B-spline][group of columns][row][GROUP]."""
    rows, size, columns = core.shape
    padded = np.pad(core, ((0, 0), (0, 0), (0, -columns % GROUP)))
    return padded.reshape(rows, size, -1, GROUP).transpose(1, 2, 0, 3)


def _on_cache_line(matrix: Array) -> Array:
    copy = aligned(*matrix.shape)
    copy[:] = matrix
    return copy


@dataclass(frozen=True)
class Splines:
    """A tensor train of splines. The lists are in the order of the train."""

    axes: list[Axis]
    cores: list[Array]  # the coefficients of each input's matrix: [row][B-spline][column]
    factors: list[Array]  # the positive coefficients of each input's factor of the variance
    outputs: Array  # the rows that `layout` names, with a column for each output
    is_multiplied_out: bool = False

    def _padded_cores(self) -> Iterator[Array]:
        """Yield the cores with four coefficients for every interval, of a categorical input too."""
        for axis, core in zip(self.axes, self.cores, strict=True):
            yield np.pad(core, ((0, 0), (0, axis.n_intervals + DEGREE - axis.size), (0, 0)))

    def _as_train(self) -> tuple[Array, list[int], Any]:
        """Return the evaluator's `cores`, each axis's STEP, and where its coefficients start."""
        *others, last = self._padded_cores()
        cores = [*map(_grouped, others), _grouped(last.T).swapaxes(1, 2)]
        firsts = np.cumsum([0, *(core.size for core in cores)])
        return np.concatenate(cores, axis=None)[None], [core[0].size for core in cores], firsts

    def _as_full_table(self) -> tuple[Array, list[int], Any]:
        full = reduce(lambda product, core: np.tensordot(product, core, 1), self._padded_cores())
        full = np.moveaxis(full[0], -1, 0)
        steps = [math.prod(full.shape[k + 2 :]) for k in range(len(self.axes))]
        return full.reshape(len(full), -1), steps, np.zeros(len(steps))

    @cached_property
    def table(self) -> Table:
        """The arrays that the evaluator reads."""
        cores, steps, firsts = self._as_full_table() if self.is_full else self._as_train()
        axes = np.empty((len(self.axes), layout.AXIS_SIZE), np.int64)
        pieces = np.empty((0, PIECE_SIZE))
        cells = np.empty(0, np.int64)
        for k, axis in enumerate(self.axes):
            rows = _pieces(axis, self.factors[k])
            starts = firsts[k] + steps[k] * np.arange(axis.n_intervals)
            rows[:, layout.START] = np.pad(starts, MARGIN, "edge")
            rank, _, columns = self.cores[k].shape
            ends = pieces.size, pieces.size + rows.size - PIECE_SIZE
            axes[k] = axis.column, axis.is_categorical, len(cells), *ends, rank, columns, steps[k]
            origins = rows[MARGIN + 1 : -MARGIN, layout.ORIGIN]
            intervals = np.searchsorted(origins, np.arange(axis.n_cells + 1), "right")
            cells = np.append(cells, pieces.size + PIECE_SIZE * (MARGIN + intervals))
            pieces = np.vstack([pieces, rows])
        widest = int(axes[:, layout.COLUMNS].max())
        counts = len(axes), axes[-1, layout.COLUMNS], widest + -widest % GROUP, self.is_full
        frames = np.array([[axis.low, axis.high, axis.scale] for axis in self.axes])
        pieces, cores = map(_on_cache_line, (pieces, cores))
        return Table(
            np.array(counts, np.int64), axes, frames, cells, pieces, cores, self.outputs.copy()
        )

    def truncated(self, ranks: list[int]) -> "Splines":
        """Return the train with only the first columns of each matrix."""
        shapes = zip(self.cores, [1, *ranks[:-1]], ranks, strict=True)
        cores = [core[:rows, :, :columns] for core, rows, columns in shapes]
        return replace(self, cores=cores, outputs=self.outputs[: layout.WEIGHTS + ranks[-1]])

    def multiplied_out(self, max_bytes: int) -> "Splines":
        """Return the same splines as a full table, if that is faster and not too large."""
        d = len(self.axes)
        n_components = self.cores[-1].shape[2]
        n_bytes = 8 * n_components * math.prod(axis.n_intervals + DEGREE for axis in self.axes)
        loads = sum(len(core) * core.shape[2] for core in self.cores)
        is_faster = d <= 3 and n_components * 4 ** (d - 1) < 2 * max(loads, GROUP * d)
        n_bytes += self.n_bytes - self.table.cores.nbytes
        if is_faster and n_bytes <= min(max_bytes, max(LARGEST_FULL_TABLE, self.n_bytes)):
            return replace(self, is_multiplied_out=True)
        return self

    @property
    def is_full(self) -> bool:
        return self.is_multiplied_out or len(self.axes) == 1

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.table)

    @cached_property
    def scratch_size(self) -> int:
        return table_scratch_size(self.table.counts)

    def means(self, Z: Array) -> tuple[Array, Mask]:
        """Return the means, with a column for each output, and which points lie outside the box."""
        is_small = self.is_full and len(self.axes) > 1 and self.outputs.shape[1] == 1
        mean, _, is_outside = self._run(write_small_means if is_small else write_means, Z, (0,))
        return mean, is_outside

    def moments(self, Z: Array) -> tuple[Array, Array, Mask]:
        return self._run(write_means, Z, (self.outputs.shape[1],))

    def jacobians(self, Z: Array) -> tuple[Array, Mask]:
        return self._run(write_jacobians, Z, (self.outputs.shape[1], len(self.axes)))[1:]

    def _run(
        self, worker: Callable[..., None], Z: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Array, Mask]:
        mean = np.empty((len(Z), self.outputs.shape[1]))
        other = np.empty((len(Z), *shape))
        is_outside = np.empty(len(Z), bool)
        threads.run(
            worker,
            (self.table, Z, is_outside, mean, other),
            threads.task_count(len(Z), POINTS_A_TASK),
            100.0 * Z.size + 10.0 * mean.size,
            lambda: (aligned(1, self.scratch_size)[0],),
        )
        return mean, other, is_outside
