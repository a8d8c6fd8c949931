"""The process given the data, in whitened form."""

import contextlib
import copy
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import (
    FEW_OUTPUTS,
    QUERIES_A_TASK,
    predict_blocks,
    to_kriging_weights,
)
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.linalg.gaussian_draws import draw
from fastkrig.core.linalg.triangular import query_panel_width
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.gp.least_squares import LeastSquares, check_design
from fastkrig.gp.prior import Prior
from fastkrig.gp.products import add_gram
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Points
from fastkrig.kernels.dense_correlation import DerivativeCorrelation, as_observations
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.dense import ROWS_A_SOLVE, Factor
from fastkrig.solvers.pseudo_inverse import PseudoFactor

QUERIES_A_PRODUCT = 128
DOUBLES_A_DENSE_BLOCK = 2**21
NO_ROWS = np.empty((0, 0))
# From this share of removed points on, factorising anew is faster than rotating them out.
MANY_REMOVED = 1 / 32


class Projection(NamedTuple):
    """Queries given the data: their correlation is k - whitened·whitenedᵀ + excess·excessᵀ."""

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
        self.prior = prior
        self.sites = sites
        self.points = points
        self.correlation = sites.seen_by(prior.correlation)
        self.factor = factor
        self.whitened = whitened
        self.fit = LeastSquares(whitened, sites.n_outputs)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients)
        # The core reads weights in whole groups of lanes.
        n = len(sites)
        self._weights = np.zeros((sites.n_outputs, padded(len(sites))))
        self._weights[:, :n] = factor.solve(self.fit.residuals.copy(), transposed=True)

    @classmethod
    def of(
        cls, prior: Prior, sites: Sites, jitter: float = 0.0, design: Array | None = None
    ) -> "Posterior":
        """A caller that has already made and checked the sites' design may pass it."""
        correlation = sites.seen_by(prior.correlation)
        noise = prior.noise_covariance(sites)
        points = correlation.points(sites.X)
        terms = slice(prior.basis.n_free + 1)
        if design is None:
            check_design((design := prior.basis.design(sites))[terms])
        else:
            design = design.copy()
        if not prior.is_pseudo_inverse:
            factor = Factor.of(correlation, points, noise, jitter)
            return cls(prior, sites, points, factor, factor.solve(design))
        pseudo = PseudoFactor(correlation, sites.X, noise)
        check_design(pseudo.solve(design)[terms])
        return cls(prior, sites, points, pseudo, design)

    @property
    def weights(self) -> Array:
        weights = self._weights[:, : len(self.sites)]
        return weights if len(weights) > 1 else weights[0]

    @property
    def jitter(self) -> float:
        return self.factor.jitter

    @property
    def arrays(self) -> PosteriorArrays:
        """The posterior as the core's routines take it, without a copy."""
        return PosteriorArrays(
            len(self.sites),
            *self.correlation.program,
            self.points.columns,
            self.factor.upper,
            self.fit.basis,
            self.fit.upper,
            self._weights,
            self.coefficients.reshape(len(self._weights), self.coefficients.shape[-1]),
        )

    def for_means(self) -> "Posterior":
        """Return a copy without the factor, which is O(n) in size and gives only means."""
        light = copy.copy(self)
        light.factor = SimpleNamespace(upper=NO_ROWS, jitter=self.jitter)
        return light

    def _shares_rows(self, sites: Sites, ours: Any, theirs: Any) -> bool:
        """Tell whether the factor of some present rows is that of some rows of other sites."""
        pairs = (
            (getattr(self.sites, name), getattr(sites, name)) for name in ("X", "noise", "share")
        )
        is_correlated = sites.noise_correlations is not None
        return not (self.prior.is_pseudo_inverse or is_correlated) and all(
            np.array_equal(a[ours], b[theirs]) for a, b in pairs
        )

    def extended(self, sites: Sites) -> "Posterior":
        """Return the posterior for more sites, quickly if they begin with the present ones."""
        prior = self.prior
        n = len(self.sites)
        factor = self.factor
        if not self._shares_rows(sites, slice(n), slice(n)):
            return Posterior.of(prior, sites)
        design = prior.basis.design(sites)
        points = self.correlation.points(sites.X)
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
        factor = self.factor.restricted(kept)
        points = self.correlation.points(sites.X)
        return Posterior(self.prior, sites, points, factor, factor.solve(design))

    def trend(self, Z: Array) -> Array:
        return np.einsum("ij,...j->i...", self.prior.basis(Z), self.coefficients)

    def _run(self, Z: Array, correlations: Array, terms: Array, *results: Array) -> None:
        """Run `predict_blocks` on the thread pool."""
        n = len(self.sites)
        m = len(self._weights)
        q = len(terms)
        with_variance = len(results[1]) > 0
        if with_variance:
            share = threads.task_count(q, threads.get_num_threads())
            height = WIDTH
            width = min(padded(share), query_panel_width(n))
        else:
            height = 1
            width = QUERIES_A_TASK
        if m > FEW_OUTPUTS:
            height = width = min(padded(q), width if with_variance else QUERIES_A_PRODUCT)

        def scratch() -> tuple[Array, Array, Array]:
            if not with_variance:
                return aligned(height, roomy(n)), np.empty((0, width)), NO_ROWS
            return aligned(height, roomy(n)), aligned(n, width), np.empty((WIDTH, terms.shape[1]))

        flops = q * n * (n * with_variance + 2 * m + self.correlation.entry_flops)
        arguments = self.arrays, Z, correlations, terms, *results
        with serial_blas if m > FEW_OUTPUTS else contextlib.nullcontext():
            threads.run(predict_blocks, arguments, threads.task_count(q, width), flops, scratch)

    def _predict(self, Z: Array, variances: Array, whitened: Array) -> tuple[Array, Array]:
        """Return the means and the rows of `terms`, as `predict_blocks` leaves them."""
        correlation = self.correlation
        terms = self.prior.basis(Z)
        means = np.empty((len(Z), len(self._weights)))
        is_whitened_here = self.prior.is_pseudo_inverse and len(variances) > 0
        if correlation.is_compiled and not is_whitened_here:
            self._run(correlation.features(Z), NO_ROWS, terms, means, variances, whitened)
        else:
            size = max(DOUBLES_A_DENSE_BLOCK // len(self.sites), 1)
            for part in (slice(top, top + size) for top in range(0, len(Z), size)):
                rows = np.ascontiguousarray(correlation.against(Z[part], self.points))
                rows = self.factor.solve(rows) if is_whitened_here else rows
                self._run(NO_ROWS, rows, terms[part], means[part], variances[part], whitened[part])
        if is_whitened_here:
            return self.mean(Z), terms
        return means if means.shape[1] > 1 else means[:, 0], terms

    def mean(self, Z: Array) -> Array:
        return self._predict(Z, np.empty(0), NO_ROWS)[0]

    def project(self, Z: Array, keep: bool = False) -> Projection:
        """Return means and variances. With `keep`, the whitened correlations are kept too."""
        shares = self.correlation.diagonal(Z)
        whitened = np.empty((len(Z) * keep, len(self.sites)))
        means, terms = self._predict(Z, shares, whitened)
        excess = terms[:, : self.prior.basis.n_free]
        return Projection(means, self.prior.variance * shares, whitened, excess)

    def mean_and_std(self, Z: Array, noise: float = 0.0) -> tuple[Array, Array]:
        projection = self.project(Z)
        scales = self.prior.scales
        std = np.sqrt(projection.variance + noise)
        return projection.mean, std if scales is None else np.outer(std, np.sqrt(scales))

    def covariance(self, Z: Array) -> tuple[Array, Array]:
        """Return the means and their full covariance."""
        require_memory(
            len(Z) * ((1 + self.sites.n_outputs) * len(Z) + len(self.sites)),
            f"The full covariance of {len(Z):,} points",
            "Use fewer points, predict(X, return_std=True), or sample_paths.",
        )
        projection = self.project(Z, keep=True)
        matrix = self.prior.correlation.matrix(Z, Z)
        add_gram(matrix, [(-1.0, projection.whitened), (1.0, projection.excess)])
        matrix *= self.prior.variance
        np.fill_diagonal(matrix, projection.variance)
        return projection.mean, matrix

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws at the points, with a last axis for several outputs."""
        prior = self.prior
        mean, covariance = self.covariance(Z)
        rounding = 2 * self.jitter + least_jitter(len(self.sites))
        normals = rng.standard_normal((count * self.sites.n_outputs, len(Z)))
        paths = draw(covariance, rounding * prior.variance, normals)
        if prior.scales is not None:
            paths = paths.reshape(count, -1, len(Z)).swapaxes(1, 2) * np.sqrt(prior.scales)
        return paths + mean

    def _gradient(self, Z: Array, weights: Array, coefficients: Array) -> Array:
        out = self.correlation.gradients(Z, self.points, weights)
        return out + self.prior.basis.gradient(Z, coefficients) if coefficients.size else out

    def mean_gradient(self, Z: Array) -> Array:
        if self.weights.ndim == 1:
            return self._gradient(Z, self.weights[None], self.coefficients)
        pairs = zip(self.weights, self.coefficients, strict=True)
        return np.stack([self._gradient(Z, weights[None], own) for weights, own in pairs], axis=1)

    def gradient_covariances(self, Z: Array) -> Array:
        """Return the (q, d, d) covariances of the gradient, by kriging each derivative."""
        q, d = Z.shape
        sites = self.sites
        basis = self.prior.basis
        correlation = DerivativeCorrelation(self.prior.correlation, d)
        wanted = as_observations(Z.repeat(d, axis=0), np.tile(np.arange(d) + 1, q))
        rows = correlation.matrix(wanted, sites.X)
        blank = np.zeros(q * d)
        terms = np.ascontiguousarray(basis.at(Sites(wanted, blank, blank, blank, None, True)))
        rows = self.factor.solve(rows) if self.prior.is_pseudo_inverse else rows
        whitened = np.empty(rows.shape)
        means = np.empty((q * d, sites.n_outputs))
        self._run(NO_ROWS, rows, terms, means, blank, whitened)
        out = np.array([correlation.matrix(own, own) for own in np.split(wanted, q)])
        for sign, part in (-1.0, whitened), (1.0, terms[:, : basis.n_free]):
            part = part.reshape(q, d, part.shape[1])
            out += sign * part @ part.swapaxes(1, 2)
        diagonals = np.einsum("qii->qi", out)
        np.maximum(diagonals, 0.0, out=diagonals)
        return out * self.prior.variance

    def kriging_weights(self, whitened: Array, excess: Array) -> tuple[Array, Array]:
        """Return each query's weights on the observations, and their Lagrange multipliers."""
        arrays = self.arrays
        weights = whitened.copy()
        multipliers = excess.copy()

        def solve(top: int) -> None:
            rows = slice(top, top + 2 * ROWS_A_SOLVE)
            to_kriging_weights(arrays, weights[rows], multipliers[rows])

        tops = range(0, len(weights), 2 * ROWS_A_SOLVE)
        threads.parallel_map(solve, tops, weights.size * len(self.sites))
        if self.prior.is_pseudo_inverse:
            self.factor.solve(weights, transposed=True)
        return weights, multipliers

    def projection_gradient(self, Z: Array, whitened: Array, excess: Array) -> Array:
        """Return the gradient of excess(z)·excess - whitened(z)·whitened, given a row a query."""
        weights, multipliers = self.kriging_weights(whitened, excess)
        return self._gradient(Z, -weights, multipliers)

    def std_gradient(self, Z: Array) -> Array:
        """Return the gradient of the standard deviation, or zero where that is zero."""
        projection = self.project(Z, keep=True)
        half = self.projection_gradient(Z, projection.whitened, projection.excess)
        half += self.correlation.diagonal_gradients(Z, self.points) / 2
        std = np.sqrt(projection.variance)[:, None]
        return np.divide(half * self.prior.variance, std, out=np.zeros(Z.shape), where=std > 0)
