"""The process given the data, in whitened form."""

from typing import NamedTuple

import numpy as np

from fastkrig import threads
from fastkrig.core.buffers import aligned, by_coordinate, roomy
from fastkrig.core.jit import Array, Indices
from fastkrig.core.lanes import WIDTH, padded
from fastkrig.core.prediction import (
    QUERIES_A_TASK,
    kernel_gradients,
    whiten_queries,
)
from fastkrig.core.program import Program
from fastkrig.kernels.matrices import (
    derivative_scratch,
    diagonal,
    entry_flops,
    in_lanes,
    kernel_matrix,
    kernel_times,
)
from fastkrig.models.factor import Factor
from fastkrig.models.least_squares import LeastSquares, check_design
from fastkrig.models.products import add_gram
from fastkrig.models.runs import Sites
from fastkrig.models.trend import Basis

WIDEST_QUERY_PANEL = 256
# From this share of removed points on, factorising anew is faster than rotating them out.
MANY_REMOVED = 1 / 32


class Prior(NamedTuple):
    """The process before the data: a trend, variance·correlation, and a nugget on observations."""

    basis: Basis
    correlation: Program
    variance: float
    nugget: float

    def diagonal(self, Z: Array) -> Array:
        """Return each point's correlation with itself."""
        return diagonal(self.correlation, Z)

    def noise_ratios(self, sites: Sites) -> Array:
        return (sites.noise + self.nugget) / self.variance


class Projection(NamedTuple):
    """Queries seen from the data: their correlation is k - whitened·whitenedᵀ + excess·excessᵀ."""

    mean: Array
    variance: Array
    whitened: Array
    excess: Array


class Posterior:
    """An immutable posterior. `whitened` holds L⁻¹ times the rows of the trend's design."""

    def __init__(
        self, prior: Prior, sites: Sites, points: Array, factor: Factor, whitened: Array
    ) -> None:
        self.prior, self.sites, self.points = prior, sites, points
        self.factor, self.whitened = factor, whitened
        self.fit = LeastSquares(whitened)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients())
        self.weights = factor.solve(self.fit.rows[-1:].copy(), transposed=True)[0]

    @classmethod
    def of(cls, prior: Prior, sites: Sites, jitter: float = 0.0) -> "Posterior":
        design, points = prior.basis.design(sites.X, sites.y), by_coordinate(sites.X)
        check_design(design)
        factor = Factor.of(prior.correlation, sites.X, points, prior.noise_ratios(sites), jitter)
        return cls(prior, sites, points, factor, factor.solve(design))

    def extended(self, sites: Sites) -> "Posterior":
        """Return the posterior for sites that begin with the present points."""
        prior, n, factor = self.prior, len(self.sites), self.factor
        design, points = prior.basis.design(sites.X, sites.y), by_coordinate(sites.X)
        if len(sites) > n:
            factor = factor.extended(prior.correlation, sites.X, points, prior.noise_ratios(sites))
        is_same = factor.jitter == self.factor.jitter and np.array_equal(sites.y[:n], self.sites.y)
        solved = n if is_same else 0
        design[:, :solved] = self.whitened[:, :solved]
        return Posterior(prior, sites, points, factor, factor.solve(design, start=solved))

    def restricted(self, sites: Sites, kept: Indices) -> "Posterior":
        """Return the posterior for sites whose points are the present ones at `kept`."""
        n = len(self.sites)
        if n - len(kept) > max(MANY_REMOVED * n, WIDTH) or np.any(np.diff(kept) < 0):
            return Posterior.of(self.prior, sites)
        design = self.prior.basis.design(sites.X, sites.y)
        check_design(design)
        factor = self.factor.restricted(kept)
        return Posterior(self.prior, sites, by_coordinate(sites.X), factor, factor.solve(design))

    def _kernel_flops(self, q: int) -> float:
        return q * len(self.sites) * entry_flops(self.prior.correlation)

    def _trend(self, terms: Array) -> Array:
        return np.einsum("ij,j->i", terms, self.coefficients)

    def trend(self, Z: Array) -> Array:
        return self._trend(self.prior.basis(Z))

    def mean(self, Z: Array) -> Array:
        return kernel_times(self.prior.correlation, Z, self.points, self.weights) + self.trend(Z)

    def project(self, Z: Array, keep: bool = False) -> Projection:
        """Return means and variances. With `keep`, the whitened correlations are kept too."""
        n, q, p = len(self.sites), len(Z), self.prior.basis.n_free
        means, explained, overlaps = np.empty(q), np.empty(q), np.empty((p, q))
        whitened = np.empty((q if keep else 0, n))
        width = min(padded(threads.task_count(q, threads.get_num_threads())), WIDEST_QUERY_PANEL)
        state = self.prior.correlation, self.points, self.weights, self.factor.upper, self.fit.basis
        threads.run(
            whiten_queries,
            (*state, Z, means, explained, overlaps, whitened),
            threads.task_count(q, width),
            q * n**2 + self._kernel_flops(q),
            lambda: (aligned(WIDTH, roomy(n)), aligned(n, width)),
        )
        terms = self.prior.basis(Z)
        excess = self.fit.by_triangle(terms[:, :p], transposed=True) - overlaps.T
        left = self.prior.diagonal(Z) - explained + np.einsum("ij,ij->i", excess, excess)
        left = np.maximum(left, 0.0)
        return Projection(means + self._trend(terms), self.prior.variance * left, whitened, excess)

    def mean_and_std(self, Z: Array, noise: float = 0.0) -> tuple[Array, Array]:
        seen = self.project(Z)
        return seen.mean, np.sqrt(seen.variance + noise)

    def covariance(self, Z: Array) -> tuple[Array, Array]:
        """Return the means and their full covariance."""
        seen = self.project(Z, keep=True)
        matrix = kernel_matrix(self.prior.correlation, Z, Z)
        add_gram(matrix, [(-1.0, seen.whitened), (1.0, seen.excess)])
        matrix *= self.prior.variance
        np.fill_diagonal(matrix, seen.variance)
        return seen.mean, matrix

    def _add_kernel_gradients(self, Z: Array, weights: Array, out: Array) -> Array:
        program, n = self.prior.correlation, len(self.sites)
        threads.run(
            kernel_gradients,
            (program, self.points, n, in_lanes(weights), Z, out),
            threads.task_count(len(Z), QUERIES_A_TASK),
            3 * self._kernel_flops(len(Z)),
            lambda: (derivative_scratch(program),),
        )
        return out

    def mean_gradient(self, Z: Array) -> Array:
        of_trend = self.prior.basis.gradient(Z, self.coefficients)
        return self._add_kernel_gradients(Z, self.weights[None], of_trend)

    def std_gradient(self, Z: Array) -> Array:
        """Return the gradient of the standard deviation, or zero where that is zero."""
        seen = self.project(Z, keep=True)
        of_trend = np.zeros(Z.shape)
        if self.prior.basis.n_free:
            of_trend = self.prior.basis.gradient(Z, self.fit.by_triangle(seen.excess, False))
        weights = self.factor.solve(seen.whitened + seen.excess @ self.fit.basis, transposed=True)
        half = self._add_kernel_gradients(Z, -weights, of_trend) * self.prior.variance
        std = np.sqrt(seen.variance)[:, None]
        return np.divide(half, std, out=np.zeros(Z.shape), where=std > 0)
