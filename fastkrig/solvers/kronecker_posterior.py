"""The process given the values on a grid. Nothing here has an entry for each node and query."""

import functools
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.gp.least_squares import LeastSquares, check_design
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Basis, PolynomialBasis
from fastkrig.kernels.correlation import Points
from fastkrig.kernels.dense_correlation import DerivativeCorrelation, as_observations
from fastkrig.kernels.matrices import in_lanes
from fastkrig.runtime import threads
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Factor, Projection, trend_excess
from fastkrig.solvers.grid import Grid
from fastkrig.solvers.kronecker_factor import Eigenbasis, KroneckerFactor, Whitened
from fastkrig.solvers.tensors import along_axes, contract, outer

SITES_A_BLOCK = 2**16
SITES_FOR_TREND = 2**14
# Queries are taken in blocks whose correlations with the axes have about this many entries.
ENTRIES_A_BLOCK = 2**17
# The triangle of a trend that counts as known: its coefficients have no variance to speak of.
CERTAIN = 1e100


def design_in_blocks(basis: Basis, sites: Sites, mixer: Array) -> Array:
    """Return `mixer` times the sites' design, without a table of all their points."""
    out = np.empty((len(mixer), len(sites)))
    for top in range(0, len(sites), SITES_A_BLOCK):
        rows = slice(top, top + SITES_A_BLOCK)
        out[:, rows] = mixer @ basis.design(sites[rows])
    return out


def less_trend(basis: Basis, sites: Sites, coefficients: Array) -> Array:
    """Return each output's residuals from a trend with these estimates."""
    m = sites.n_outputs
    if isinstance(basis, PolynomialBasis) and len(basis.terms) == 1:  # a constant needs no points
        return sites.y.reshape(-1, m).T - basis.with_estimate(coefficients).reshape(m, 1)
    mixer = np.hstack([-coefficients.reshape(m, basis.n_free), np.eye(m)])
    return design_in_blocks(basis, sites, mixer)


def plain_trend(basis: Basis, sites: Sites, grid: Grid) -> LeastSquares:
    """Return the trend's ordinary least squares fit, to enough of the sites."""
    return check_design(basis.design(sites[grid.sample(SITES_FOR_TREND)]), sites.n_outputs)


class MeanParts(NamedTuple):
    """The axes that a query must still solve with, a tensor an output, and the extras' weights."""

    unsolved: list[int]
    tensors: Array
    duals: Array


class KroneckerPosterior(Posterior):
    """A posterior that answers axis by axis, as its plain weights would lose all their digits.

    Where the matrix is singular to rounding, generalised least squares would take the trend from
    high derivatives in the grid's corners. The trend is then fitted plainly, and counts as known.
    """

    factor: KroneckerFactor

    def __init__(self, prior: Prior, sites: Sites, factor: KroneckerFactor) -> None:
        self.prior = prior
        self.sites = sites
        self.solver = factor.solver
        self.correlation = factor.correlation
        self.jitter = factor.jitter
        self.factor = factor
        self.grid = factor.grid
        m = sites.n_outputs
        p = prior.basis.n_free
        self.fit = plain_trend(prior.basis, sites, self.grid)
        self.estimates_trend = p > 0 and not factor.is_singular
        if self.estimates_trend:
            design = factor.whiten(design_in_blocks(prior.basis, sites, np.eye(p + m)))
            self.fit = LeastSquares(design, m)
        else:
            self.fit.residuals = factor.whiten(
                less_trend(prior.basis, sites, self.fit.coefficients)
            )
            self.fit.basis = np.broadcast_to(0.0, (p, self.fit.residuals.shape[1]))
            self.fit.upper[:] = CERTAIN * np.eye(p)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients)
        # The nodes' own misfit says little, so only runs off the grid can make a kernel stale.
        surprises = np.sum(self.fit.residuals[:, self.grid.size :] ** 2, axis=1)
        nodes = len(sites) - len(factor.extras)
        self.fit.squares = nodes * prior.by_output(prior.variance) + surprises.squeeze()

    @property
    def points(self) -> Points:  # type: ignore[override]
        return self.factor.points

    @functools.cached_property
    def _weights(self) -> Array:  # type: ignore[override]
        return in_lanes(self.factor.whiten(self.fit.residuals.copy(), transposed=True))

    @property
    def arrays(self) -> PosteriorArrays:
        return super().arrays._replace(n=self.fit.basis.shape[1], basis=self.fit.basis.copy())

    def extended(self, sites: Sites) -> Posterior:
        return Posterior.of(self.prior, sites)

    def restricted(self, sites: Sites, kept: Indices) -> Posterior:
        return Posterior.of(self.prior, sites)

    def _solve(self, j: int, lines: Array) -> Array:
        part = self.factor.parts[j]
        return part.whiten(part.whiten(lines), transposed=True)

    @functools.cached_property
    def mean_parts(self) -> MeanParts:
        """What gives the means. Exact values can be solved along one axis beforehand, not two."""
        factor = self.factor
        tensors, duals = factor.split(self.fit.residuals)
        if factor.scales is not None:
            return MeanParts([], factor.transform(tensors, transposed=True), duals)
        shape = self.grid.shape
        longest = int(np.argmax(shape))
        tensors = along_axes(
            self._filled_residuals(duals),
            shape,
            lambda j, lines: self._solve(j, lines) if j == longest else lines,
        )
        return MeanParts([j for j in range(len(shape)) if j != longest], tensors, duals)

    def mean_vector(self, j: int, Z: Array, column: int | None = None) -> Array:
        """Return what multiplies the tensors of `mean_parts` along axis j, or its derivative."""
        rows = self.factor.along(j, Z, column)
        return self._solve(j, rows) if j in self.mean_parts.unsolved else rows

    def _blocks(self, Z: Array) -> list[Array]:
        factor = self.factor
        width = sum(self.grid.shape) + len(factor.holes) + len(factor.extras)
        return np.array_split(Z, len(Z) // max(ENTRIES_A_BLOCK // width, 128) + 1)

    def _kernel_part(self, Z: Array, column: int | None = None) -> Array:
        """Return the means less the trend, or their derivatives, with a column for each output."""
        factor = self.factor
        _, tensors, duals = self.mean_parts
        extra_points = self.correlation.points(factor.extra_points)

        def at(block: Array) -> Array:
            vectors = [self.mean_vector(j, block, column) for j in range(len(factor.parts))]
            return (
                contract(vectors, tensors) + factor.against(block, extra_points, column) @ duals.T
            )

        with threads.serial_blas:
            return np.vstack(threads.parallel_map(at, self._blocks(Z), 2.0 * len(Z) * tensors.size))

    def mean(self, Z: Array) -> Array:
        trend = self.trend(Z)
        return trend + self._kernel_part(Z).reshape(trend.shape)

    def mean_gradient(self, Z: Array) -> Array:
        out = np.stack([self._kernel_part(Z, column) for column in range(Z.shape[1])], axis=2)
        for output, coefficients in enumerate(np.atleast_2d(self.coefficients)):
            if coefficients.size:
                out[:, output] += self.prior.basis.gradient(Z, coefficients)
        return out if self.sites.n_outputs > 1 else out[:, 0]

    def _whitened(self, Z: Array, column: int | None = None) -> tuple[Whitened, Array]:
        """Return the queries' whitened rows and the trend's excess, or their derivatives."""
        queries = self.factor.whitened(Z, column)
        if not self.estimates_trend:
            return queries, np.zeros((len(Z), self.prior.basis.n_free))
        blank = np.zeros(len(Z))
        wanted = as_observations(Z, np.full(len(Z), 0 if column is None else column + 1))
        terms = self.prior.basis.at(Sites(wanted, blank, blank, blank, has_derivatives=True))
        overlaps = self.factor.overlaps(queries, self.fit.basis)
        return queries, trend_excess(self.fit.upper, terms, overlaps)

    def _explained(self, first: tuple[Whitened, Array], second: tuple[Whitened, Array]) -> Array:
        """Return what the data take from each query's correlation of two values or derivatives."""
        return self.factor.paired(first[0], second[0]) - np.sum(first[1] * second[1], axis=1)

    def project(self, Z: Array, keep: bool = False) -> Projection:
        def at(block: Array) -> tuple[Array, Array]:
            values = self._whitened(block)
            return np.maximum(1 - self._explained(values, values), 0.0), values[1]

        with threads.serial_blas:
            parts = threads.parallel_map(at, self._blocks(Z), 2.0 * len(Z) * self.grid.size)
        shares, excess = (np.concatenate(part) for part in zip(*parts, strict=True))
        whitened = self.factor.whiten_queries(Z) if keep else np.empty((0, self.grid.size))
        return Projection(self.mean(Z), self.prior.variance * shares, whitened, excess)

    def covariance(self, Z: Array) -> tuple[Array, Array]:
        job = f"The full covariance of {len(Z):,} points"
        remedy = "Use fewer points, or predict(X, return_std=True)."
        require_memory((3 + self.sites.n_outputs) * len(Z) ** 2, job, remedy)
        queries, excess = self._whitened(Z)
        added = np.hstack([queries.lost, excess])
        matrix = self.correlation.matrix(Z, Z) - self.factor.inner(queries.vectors, queries.vectors)
        matrix += added @ added.T - queries.extra @ queries.extra.T
        matrix = (matrix + matrix.T) * (self.prior.variance / 2)
        projection = self.project(Z)
        np.fill_diagonal(matrix, projection.variance)
        return projection.mean, matrix

    def std_gradient(self, Z: Array) -> Array:
        values = self._whitened(Z)
        halves = [-self._explained(values, self._whitened(Z, c)) for c in range(Z.shape[1])]
        std = np.sqrt(self.project(Z).variance)[:, None]
        return self.prior.variance * np.transpose(halves) / np.where(std > 0, std, np.inf)

    def gradient_covariances(self, Z: Array) -> Array:
        d = Z.shape[1]
        slopes = [self._whitened(Z, column) for column in range(d)]
        origin = as_observations(np.zeros((d, d)), np.arange(d) + 1)
        explained = [[self._explained(first, second) for first in slopes] for second in slopes]
        out = DerivativeCorrelation(self.correlation, d).matrix(origin, origin)
        out = out - np.transpose(explained)
        diagonals = np.einsum("qii->qi", out)
        np.maximum(diagonals, 0.0, out=diagonals)
        return out * self.prior.variance

    def leave_slices_out(self, j: int, sites: Indices) -> tuple[Array, Array]:
        """Return the mean and variance at some sites on nodes, each without its slice of axis j.

        The trend stays, and so do the values in the holes. Points off the grid play no part.
        """
        part = self.factor.parts[j]
        if isinstance(part, Eigenbasis):
            nodes = self.grid.nodes_of(sites)
            errors, ratios = self._noisy_slices(j, part)
            errors = errors[:, nodes]
            ratios = ratios[nodes] - self.factor.noise
        else:
            errors, ratios = self._exact_slices(j, sites)
        y = self.sites.y[sites]
        return y - errors.T.reshape(y.shape), self.prior.variance * np.maximum(ratios, 0.0)

    def _filled_residuals(self, duals: Array | None = None) -> Array:
        """Return the nodes' values less the trend, and less what `duals` take for the extras."""
        factor = self.factor
        residuals = less_trend(self.prior.basis, self.sites, self.fit.coefficients)
        if duals is not None and duals.size:
            vectors = [factor.along(j, factor.extra_points) for j in range(len(factor.parts))]
            residuals -= self.grid.gather(duals @ outer(vectors))
        return factor.filled(residuals)

    def _exact_slices(self, j: int, sites: Indices) -> tuple[Array, Array]:
        """Without noise, a slice is predicted line by line, so only the nodes' lines are needed."""
        part = self.factor.parts[j]
        size = self.grid.shape[j]
        stride = self.grid.stride(j)
        levels = self.grid.levels(j, sites)
        nodes = self.grid.nodes_of(sites)
        starts, line_of = np.unique(nodes - levels * stride, return_inverse=True)
        lines = starts[:, None] + stride * np.arange(size)
        residuals = self._filled_residuals().take(lines, axis=1)
        duals = self._solve(j, residuals.reshape(-1, size))
        assert isinstance(part, Factor)
        precisions = part.inverse_diagonal()[levels]
        errors = duals.reshape(-1, *lines.shape)[:, line_of, levels] / precisions
        return errors, 1 / precisions - part.jitter

    def _noisy_slices(self, j: int, part: Eigenbasis) -> tuple[Array, Array]:
        """In the eigenbases of the other axes, the lines along this one are independent."""
        factor = self.factor
        shape = self.grid.shape

        def apply(tensors: Array, is_this_axis: bool, power: int) -> Array:
            def on_axis(i: int, lines: Array) -> Array:
                part = factor.parts[i]
                assert isinstance(part, Eigenbasis)
                return lines @ part.vectors.T**power if (i == j) == is_this_axis else lines

            return along_axes(tensors, shape, on_axis)

        duals = apply(factor.scaled(factor.transform(self._filled_residuals())), True, 1)
        precisions = apply(factor.scaled(np.ones((1, self.grid.size)), 2), True, 2)
        return apply(duals / precisions, False, 1), apply(1 / precisions, False, 2)[0]
