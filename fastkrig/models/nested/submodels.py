"""The groups of a nested model, and what each says about a query.

No factor is kept, so the memory is linear in n. Making one again costs less than using it.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.nested.nearest import nearest_groups
from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.core.simd.lanes import padded
from fastkrig.gp.least_squares import LeastSquares
from fastkrig.gp.leave_out import require_spare
from fastkrig.gp.prior import Prior
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Points
from fastkrig.kernels.matrices import fill, metric
from fastkrig.models.nested.partition import Grouping
from fastkrig.runtime import threads
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import Team
from fastkrig.solvers.base import Factor
from fastkrig.solvers.dense import DENSE

QUERIES_A_SOLVE = 512
# A left-out run's own correlation would drown the others if they are all below this share of it.
FAINT = 1e-3


class Whitened(NamedTuple):
    """A group's L⁻¹ times the trend's design, its jitter, and by how much it misses each run."""

    design: Array
    jitter: float
    misses: Array


class GroupPredictions:
    """What submodels say about queries. Each is scaled to the variance one.

    The trend's terms are in the coordinates in which their whitened design is orthonormal, and
    its duals are the inverse of each group's covariance times them.
    """

    def __init__(self, table: Array, p: int) -> None:
        self.table = table
        # The covariance with the process, the squared norm of the direction, by which it magnifies
        # rounding errors, and the value on each output's residuals from the trend.
        self.with_process = table[..., 0]
        self.squared_norms = table[..., 1]
        self.values = table[..., 2 + 2 * p :]
        # The value on the trend's terms, and the process's covariance with the group's duals.
        self.terms = table[..., 2 : 2 + p]
        self.with_duals = table[..., 2 + p : 2 + 2 * p]

    @classmethod
    def blank(cls, shape: tuple[int, ...], p: int, m: int) -> "GroupPredictions":
        return cls(np.zeros((*shape, 2 + 2 * p + m)), p)


class QueryBatch:
    """Queries. For leave-one-out, `left_out` has their positions among the sorted sites."""

    def __init__(self, Z: Array, left_out: Indices | None, groups: "Submodels") -> None:
        self.Z = Z
        self.left_out = left_out
        self.p = groups.p
        self.features = groups.prior.correlation.features(Z)
        # The whitened terms and residual along each left-out run's own direction.
        self.leverage = np.zeros((len(Z), groups.p + groups.m))

    def spare_shares(self) -> Array:
        """Return the share of each left-out run's precision that the trend leaves."""
        shares = 1 - np.einsum("ij,ij->i", self.leverage[:, : self.p], self.leverage[:, : self.p])
        require_spare(self.Z, shares)
        return shares


def unit_rows(rows: Array) -> Array:
    """Scale rows to the largest entry one, and give rows of zeros that value everywhere.

    Only a submodel's direction matters. One too far away to have any still informs the others.
    """
    largest = np.maximum(rows.max(axis=-1), -rows.min(axis=-1))
    scaled = rows * (1 / np.where(largest > 0, largest, 1.0))[..., None]
    scaled[largest == 0] = 1.0
    return scaled


class Submodels:
    """The sites in the order of their groups, with the trend that the groups estimate together.

    `earlier` has results that still hold for the groups whose values are the same.
    """

    def __init__(
        self,
        prior: Prior,
        sites: Sites,
        grouping: Grouping,
        labels: Indices,
        team: Team,
        earlier: "Submodels | None" = None,
    ) -> None:
        self.prior = prior
        self.grouping = grouping
        self.labels = labels
        self.order = np.argsort(labels, kind="stable")
        self.sites = sites[self.order]
        self.sizes = np.bincount(labels)
        self.edges = np.concatenate([[0], np.cumsum(self.sizes)])
        self.count = len(self.sizes)
        self.largest = int(self.sizes.max())
        self.p = prior.basis.n_free
        require_group_memory(self.largest)
        self.points = prior.correlation.points(self.sites.X)
        self.noise = prior.noise_ratios(self.sites)
        design = prior.basis.design(self.sites)
        self.m = sites.n_outputs

        def whiten(group: int) -> Whitened:
            span = self.span(group)
            if earlier and np.array_equal(earlier.sites.y[earlier.span(group)], self.sites.y[span]):
                return earlier.whitened[group]
            factor = self.factor(group)
            rows = factor.whiten(design[:, span].copy())
            misses = factor.jitter * factor.whiten(rows[self.p :].copy(), transposed=True)
            return Whitened(
                rows, factor.jitter, np.where(self.noise[span] < factor.jitter, np.abs(misses), 0.0)
            )

        self.whitened: list[Whitened] = team.map(whiten, range(self.count), self.flops(0))
        self.fit = LeastSquares(np.hstack([part.design for part in self.whitened]), self.m)
        self.jitters = np.array([part.jitter for part in self.whitened])
        self.jitter = float(self.jitters.max())
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients)

    def span(self, group: int) -> slice:
        return slice(self.edges[group], self.edges[group + 1])

    def flops(self, predictions: int, factors: int | None = None) -> float:
        """Return the cost of factorising groups, by default all, and of their predictions."""
        m = len(self.sites) / self.count
        entry = self.prior.correlation.entry_flops
        n_factors = factors or self.count
        factorising = n_factors * m * m * (m / 3 + entry)
        predicting = predictions * m * (2 * m + entry)
        return factorising + predicting

    def _points(self, group: int) -> Points:
        rows = self.points.rows[self.span(group)]
        return Points(rows, by_coordinate(rows))

    def factor(self, group: int) -> Factor:
        noise = self.noise[self.span(group)]
        solver = DENSE.for_search(len(noise))  # without room to grow
        return solver.factor(self.prior.correlation, self._points(group), noise)

    def trend_at(self, Z: Array) -> tuple[Array, Array]:
        """Return the estimated trend by output, and its free terms in orthonormal coordinates."""
        terms = self.prior.basis(Z)
        trend = np.einsum("ij,kj->ik", terms, np.atleast_2d(self.coefficients))
        return trend, self.fit.by_triangle(terms[:, : self.p], transposed=True)

    def predict_group(
        self,
        group: int,
        batch: QueryBatch,
        queries: Indices,
        table: Array,
        directions: Array | None,
    ) -> Array:
        """Write a group's predictions and directions for some queries, and return its duals."""
        span = self.span(group)
        factor = self.factor(group)
        points = self._points(group).columns
        fit = self.fit.rows[:, span]
        duals = factor.whiten(fit[: self.p].copy(), transposed=True)
        for start in range(0, len(queries), QUERIES_A_SOLVE):
            part = slice(start, start + QUERIES_A_SOLVE)
            some = queries[part]
            predicted = GroupPredictions(table[part], self.p)
            correlations = np.empty((len(some), factor.n))
            fill(
                self.prior.correlation.program,
                batch.features[some],
                points,
                0,
                factor.n,
                False,
                correlations,
            )
            if batch.left_out is None:
                rows = factor.whiten(unit_rows(correlations))
            else:
                places = batch.left_out[some] - span.start
                rows, inside, axes = _whiten_without(factor, correlations, places)
                batch.leverage[some[inside]] = axes @ fit.T
            norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            rows *= (1 / np.where(norms > 0, norms, 1.0))[:, None]
            overlaps = rows @ fit.T
            predicted.terms[:] = overlaps[:, : self.p]
            predicted.values[:] = overlaps[:, self.p :]
            factor.whiten(rows, transposed=True)
            predicted.with_process[:] = np.einsum("ij,ij->i", rows, correlations)
            predicted.squared_norms[:] = np.einsum("ij,ij->i", rows, rows)
            predicted.with_duals[:] = correlations @ duals.T
            if directions is not None:
                directions[part, : factor.n] = rows
        return duals

    @functools.cached_property
    def _boxes(self) -> Array:
        ends = (
            end.reduceat(self.points.rows, self.edges[:-1]).T for end in (np.minimum, np.maximum)
        )
        return np.ascontiguousarray(list(ends))

    def nearest(self, Z: Array, k: int, left_out: Indices | None = None) -> Indices:
        """Return the k groups with the closest points in the kernel's metric, closest first."""
        homes = np.full(len(Z), -1) if left_out is None else self.labels[self.order[left_out]]
        scales = metric(
            self.prior.correlation.program, self._boxes[1].max(1) - self._boxes[0].min(1)
        )
        out = np.zeros((len(Z), k), dtype=np.int64)
        threads.run(
            nearest_groups,
            (
                self.points.columns,
                self.edges,
                self._boxes,
                scales,
                self.prior.correlation.features(Z),
                homes,
                out,
            ),
            len(Z),
            20.0 * Z.size * (self.count + k * self.largest),
            lambda: (np.empty(self.count), np.empty(k), np.empty(padded(self.largest))),
        )
        return out


def _whiten_without(
    factor: Factor, correlations: Array, places: Indices
) -> tuple[Array, Indices, Array]:
    """Whiten correlations so that no query gives weight to the run at its place, if that is here.

    Also return those queries, and the whitened unit vectors of their runs.
    """
    inside = np.flatnonzero((places >= 0) & (places < factor.n))
    sides = correlations.copy()
    axes = np.zeros((len(inside), factor.n))
    axes[np.arange(len(inside)), places[inside]] = 1.0
    others = sides[inside] * (1 - axes)
    is_faint = np.abs(others).max(axis=1) < FAINT * sides[inside, places[inside]]
    sides[inside[is_faint]] = others[is_faint]
    rows = factor.whiten(unit_rows(sides))
    axes = factor.whiten(axes)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    for _ in range(2):
        rows[inside] -= axes * np.einsum("ij,ij->i", rows[inside], axes)[:, None]
    return rows, inside, axes


def require_group_memory(size: int) -> None:
    require_memory(1.25 * size**2, f"A group of {size:,} points", "Use more groups.")
