"""The process given the data, in whitened form."""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.exact.prediction import whiten_queries
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.gp.factor import Factor
from fastkrig.gp.least_squares import LeastSquares, check_design
from fastkrig.gp.products import add_gram
from fastkrig.gp.pseudo_inverse import PseudoFactor
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Basis
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.runtime import threads

WIDEST_QUERY_PANEL, DOUBLES_A_DENSE_BLOCK = 256, 2**21
# From this share of removed points on, factorising anew is faster than rotating them out.
MANY_REMOVED = 1 / 32


class Prior(NamedTuple):
    """The process before the data: a trend, variance·correlation, and a nugget on observations.

    With several outputs, `scales` multiplies each one's variance and nugget.
    """

    basis: Basis
    correlation: Correlation
    variance: float
    nugget: float
    scales: Array | None = None
    is_pseudo_inverse: bool = False

    def noise_ratios(self, sites: Sites) -> Array:
        return (sites.noise + self.nugget * sites.share) / self.variance

    def by_output(self, variances: Any) -> Any:
        """Give variances a last axis for the outputs, if there are several."""
        return variances if self.scales is None else np.multiply.outer(variances, self.scales)


class Projection(NamedTuple):
    """Queries seen from the data: their correlation is k - whitened·whitenedᵀ + excess·excessᵀ."""

    mean: Array
    variance: Array
    whitened: Array
    excess: Array


class Posterior:
    """An immutable posterior. `whitened` holds L⁻¹ times the rows of the trend's design.

    `weights` and `coefficients` have a row an output if there are several. Variances are without
    the outputs' scales.
    """

    def __init__(
        self, prior: Prior, sites: Sites, points: Points, factor: Any, whitened: Array
    ) -> None:
        self.prior, self.sites, self.points = prior, sites, points
        self.correlation = sites.seen_by(prior.correlation)
        self.factor, self.whitened = factor, whitened
        self.fit = LeastSquares(whitened, sites.n_outputs)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients())
        weights = factor.solve(self.fit.residuals.copy(), transposed=True)
        self.weights = weights.reshape(sites.y.T.shape)

    @classmethod
    def of(cls, prior: Prior, sites: Sites, jitter: float = 0.0) -> "Posterior":
        correlation, noise = sites.seen_by(prior.correlation), prior.noise_ratios(sites)
        design, points = prior.basis.design(sites), correlation.points(sites.X)
        terms = slice(prior.basis.n_free + 1)
        check_design(design[terms])
        if not prior.is_pseudo_inverse:
            factor = Factor.of(correlation, points, noise, jitter)
            return cls(prior, sites, points, factor, factor.solve(design))
        pseudo = PseudoFactor(correlation, sites.X, noise)
        check_design(pseudo.solve(design)[terms])
        return cls(prior, sites, points, pseudo, design)

    def _shares_rows(self, sites: Sites, ours: Any, theirs: Any) -> bool:
        """Tell whether the factor of some present rows is that of some rows of other sites."""
        pairs = (
            (getattr(self.sites, name), getattr(sites, name)) for name in ("X", "noise", "share")
        )
        return not self.prior.is_pseudo_inverse and all(
            np.array_equal(a[ours], b[theirs]) for a, b in pairs
        )

    def extended(self, sites: Sites) -> "Posterior":
        """Return the posterior for more sites, quickly if they begin with the present ones."""
        prior, n, factor = self.prior, len(self.sites), self.factor
        if not self._shares_rows(sites, slice(n), slice(n)):
            return Posterior.of(prior, sites)
        design, points = prior.basis.design(sites), self.correlation.points(sites.X)
        if len(sites) > n:
            factor = factor.extended(self.correlation, points, prior.noise_ratios(sites))
        is_same = factor.jitter == self.factor.jitter and np.array_equal(sites.y[:n], self.sites.y)
        solved = n if is_same else 0
        design[:, :solved] = self.whitened[:, :solved]
        return Posterior(prior, sites, points, factor, factor.solve(design, start=solved))

    def restricted(self, sites: Sites, kept: Indices) -> "Posterior":
        """Return the posterior for fewer sites, quickly if they are the present ones at `kept`."""
        n = len(self.sites)
        is_few = n - len(kept) <= max(MANY_REMOVED * n, WIDTH) and np.all(np.diff(kept) > 0)
        if not (is_few and self._shares_rows(sites, kept, slice(None))):
            return Posterior.of(self.prior, sites)
        design = self.prior.basis.design(sites)
        check_design(design[: self.prior.basis.n_free + 1])
        factor, points = self.factor.restricted(kept), self.correlation.points(sites.X)
        return Posterior(self.prior, sites, points, factor, factor.solve(design))

    def _trend(self, terms: Array) -> Array:
        return np.einsum("ij,...j->i...", terms, self.coefficients)

    def trend(self, Z: Array) -> Array:
        return self._trend(self.prior.basis(Z))

    def mean(self, Z: Array) -> Array:
        mean = self.correlation.times(Z, self.points, self.weights)
        mean += self.trend(Z)
        return mean

    def _whiten(self, Z: Array, keep: bool) -> tuple[Array, Array, Array, Array]:
        """Return the results of `whiten_queries`."""
        n, q, correlation = len(self.sites), len(Z), self.correlation
        means = np.empty(q)
        explained = np.empty(q)
        overlaps = np.empty((len(self.fit.basis), q))
        whitened = np.empty((q if keep else 0, n))
        if correlation.is_compiled and not self.prior.is_pseudo_inverse:
            width = min(
                padded(threads.task_count(q, threads.get_num_threads())), WIDEST_QUERY_PANEL
            )
            weights = self.weights.reshape(-1, n)[0]
            state = (
                correlation.program,
                self.points.columns,
                weights,
                self.factor.upper,
                self.fit.basis,
            )
            threads.run(
                whiten_queries,
                (*state, correlation.features(Z), means, explained, overlaps, whitened),
                threads.task_count(q, width),
                q * n * (n + correlation.entry_flops),
                lambda: (aligned(WIDTH, roomy(n)), aligned(n, width)),
            )
            if self.weights.ndim == 1:
                return means, explained, overlaps, whitened
        else:
            size = max(DOUBLES_A_DENSE_BLOCK // n, 1)
            for part in (slice(top, top + size) for top in range(0, q, size)):
                rows = self.factor.solve(correlation.against(Z[part], self.points))
                explained[part] = np.einsum("ij,ij->i", rows, rows)
                overlaps[:, part] = self.fit.basis @ rows.T
                whitened[part] = rows[: len(whitened)]
        return correlation.times(Z, self.points, self.weights), explained, overlaps, whitened

    def project(self, Z: Array, keep: bool = False) -> Projection:
        """Return means and variances. With `keep`, the whitened correlations are kept too."""
        means, explained, overlaps, whitened = self._whiten(Z, keep)
        terms = self.prior.basis(Z)
        excess = self.fit.by_triangle(terms[:, : len(overlaps)], transposed=True) - overlaps.T
        left = self.correlation.diagonal(Z) - explained + np.einsum("ij,ij->i", excess, excess)
        means += self._trend(terms)
        return Projection(means, self.prior.variance * np.maximum(left, 0.0), whitened, excess)

    def mean_and_std(self, Z: Array, noise: float = 0.0) -> tuple[Array, Array]:
        seen, scales = self.project(Z), self.prior.scales
        std = np.sqrt(seen.variance + noise)
        return seen.mean, std if scales is None else np.outer(std, np.sqrt(scales))

    def covariance(self, Z: Array) -> tuple[Array, Array]:
        """Return the means and their full covariance."""
        seen = self.project(Z, keep=True)
        matrix = self.prior.correlation.matrix(Z, Z)
        add_gram(matrix, [(-1.0, seen.whitened), (1.0, seen.excess)])
        matrix *= self.prior.variance
        np.fill_diagonal(matrix, seen.variance)
        return seen.mean, matrix

    def _gradient(self, Z: Array, weights: Array, coefficients: Array) -> Array:
        out = self.correlation.gradients(Z, self.points, weights)
        return out + self.prior.basis.gradient(Z, coefficients) if coefficients.size else out

    def mean_gradient(self, Z: Array) -> Array:
        if self.weights.ndim == 1:
            return self._gradient(Z, self.weights[None], self.coefficients)
        pairs = zip(self.weights, self.coefficients, strict=True)
        return np.stack([self._gradient(Z, weights[None], own) for weights, own in pairs], axis=1)

    def pulled_back(self, Z: Array, whitened: Array, excess: Array) -> Array:
        """Return the gradient of excess(z)·excess - whitened(z)·whitened, given a row a query."""
        weights = self.factor.solve(whitened + excess @ self.fit.basis, transposed=True)
        return self._gradient(Z, -weights, self.fit.by_triangle(excess, False))

    def std_gradient(self, Z: Array) -> Array:
        """Return the gradient of the standard deviation, or zero where that is zero."""
        seen = self.project(Z, keep=True)
        half = self.pulled_back(Z, seen.whitened, seen.excess)
        half += self.correlation.diagonal_gradients(Z, self.points) / 2
        std = np.sqrt(seen.variance)[:, None]
        return np.divide(half * self.prior.variance, std, out=np.zeros(Z.shape), where=std > 0)
