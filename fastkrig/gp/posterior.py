"""The process given the data, in whitened form."""

import functools
from typing import Any, SupportsIndex

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import to_kriging_weights
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.linalg.gaussian_draws import draw
from fastkrig.gp.least_squares import LeastSquares, check_design
from fastkrig.gp.prior import Prior
from fastkrig.gp.products import add_gram
from fastkrig.gp.sites import Sites
from fastkrig.kernels.dense_correlation import DerivativeCorrelation, as_observations
from fastkrig.kernels.matrices import in_lanes
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Factor, Projection, trend_excess
from fastkrig.solvers.fused import NO_ROWS

# Stored weights must reproduce this many observations, to this share of the terms that they add up.
CHECKED_SITES = 16
REPRODUCED = 1e-13


class Posterior:
    """An immutable posterior. `whitened` holds W times the rows of the trend's design.

    `weights` and `coefficients` have a row an output if there are several. Variances are without
    the outputs' scales.
    """

    # What `leave_one_out` gave, where that took several ranks. A file keeps it.
    left_out: tuple[Array, Array] | None = None

    def __init__(self, prior: Prior, sites: Sites, factor: Factor, whitened: Array) -> None:
        self.prior = prior
        self.sites = sites
        self.solver = factor.solver
        self.correlation = factor.correlation
        self.points = factor.points
        self.jitter = factor.jitter
        self.factor = factor
        self.whitened = whitened
        self.fit = LeastSquares(whitened, sites.n_outputs)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients)
        self._weights = in_lanes(factor.whiten(self.fit.residuals.copy(), transposed=True))

    @staticmethod
    def of(
        prior: Prior, sites: Sites, jitter: float = 0.0, design: Array | None = None
    ) -> "Posterior":
        """A caller that has already made and checked the sites' design may pass it."""
        solver = prior.solver.with_sites(sites)
        solver.require_room(len(sites))
        if posterior := solver.condition(prior, sites):
            return posterior
        terms = slice(prior.basis.n_free + 1)
        if design is None:
            design = prior.basis.design(sites)
            check_design(design[terms])
        correlation = sites.seen_by(prior.correlation)
        points = correlation.points(sites.X)
        factor = solver.factor(correlation, points, prior.noise_covariance(sites), jitter)
        whitened = factor.whiten(design.copy())
        if not solver.is_exact:
            check_design(whitened[terms])
        return Posterior(prior, sites, factor, whitened)

    @property
    def weights(self) -> Array:
        weights = self._weights[:, : len(self.sites)]
        return weights if len(weights) > 1 else weights[0]

    @functools.cached_property
    def mean_arrays(self) -> PosteriorArrays:
        """What the core's routines need for means alone."""
        program = self.correlation.program
        return PosteriorArrays(
            n=len(self.sites),
            code=program.code,
            values=program.values,
            points=self.points.columns,
            upper=NO_ROWS,
            basis=NO_ROWS,
            triangle=NO_ROWS,
            weights=self._weights,
            coefficients=np.atleast_2d(self.coefficients),
        )

    @property
    def arrays(self) -> PosteriorArrays:
        """The posterior as the core's routines take it, without a copy."""
        n, code, values, points, _, _, _, weights, coefficients = self.mean_arrays
        upper = self.factor.upper
        fit = self.fit
        return PosteriorArrays(
            n, code, values, points, upper, fit.basis, fit.upper, weights, coefficients
        )

    def for_means(self) -> "StoredPosterior":
        """Return a copy without the factor, which is O(n) in size."""
        return StoredPosterior(self.prior, self.sites, self.jitter, self.weights, self.coefficients)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Leave a factor that is spread over ranks behind."""
        if not self.solver.is_collective:
            return super().__reduce_ex__(protocol)
        arguments = self.prior, self.sites, self.jitter, self.weights, self.coefficients
        return StoredPosterior, arguments, {"left_out": self.left_out}

    def _shares_rows(self, sites: Sites, ours: Indices | slice, theirs: slice) -> bool:
        """Tell whether the factor of some present rows is that of some rows of other sites."""
        if sites.noise_correlations is not None:
            return False
        return all(
            np.array_equal(getattr(self.sites, name)[ours], getattr(sites, name)[theirs])
            for name in ("X", "noise", "share")
        )

    def extended(self, sites: Sites) -> "Posterior":
        """Return the posterior for more sites, quickly if they begin with the present ones."""
        prior = self.prior
        n = len(self.sites)
        factor: Factor | None = None
        if self._shares_rows(sites, slice(n), slice(n)):
            factor = self.factor
            if len(sites) > n:
                self.solver.with_sites(sites).require_room(len(sites))
                points = self.correlation.points(sites.X)
                factor = factor.extended(points, prior.noise_ratios(sites))
        if factor is None:
            return Posterior.of(prior, sites)
        design = prior.basis.design(sites)
        if factor.jitter == self.factor.jitter and np.array_equal(sites.y[:n], self.sites.y):
            return Posterior(prior, sites, factor, factor.whiten_rest(design, self.whitened))
        return Posterior(prior, sites, factor, factor.whiten(design))

    def restricted(self, sites: Sites, kept: Indices) -> "Posterior":
        """Return the posterior for fewer sites, quickly if they are the present ones at `kept`."""
        design = self.prior.basis.design(sites)
        check_design(design[: self.prior.basis.n_free + 1])
        factor = None
        if np.all(np.diff(kept) > 0) and self._shares_rows(sites, kept, slice(None)):
            factor = self.factor.restricted(self.correlation.points(sites.X), kept)
        if factor is None:
            return Posterior.of(self.prior, sites, design=design)
        return Posterior(self.prior, sites, factor, factor.whiten(design))

    def trend(self, Z: Array) -> Array:
        return np.einsum("ij,...j->i...", self.prior.basis(Z), self.coefficients)

    def mean(self, Z: Array) -> Array:
        terms = self.prior.basis(Z)
        means = self.solver.means(self.correlation, self.points, self.mean_arrays, Z, terms)
        return means if means.shape[1] > 1 else means[:, 0]

    def project(self, Z: Array, keep: bool = False) -> Projection:
        """Return means and variances. With `keep`, the whitened correlations are kept too."""
        terms = self.prior.basis(Z)
        means, shares, whitened, excess = self.factor.predict(self.arrays, Z, terms, keep)
        means = means if means.shape[1] > 1 else means[:, 0]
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
        out = self.solver.gradients(self.correlation, self.points, Z, weights)
        return out + self.prior.basis.gradient(Z, coefficients) if coefficients.size else out

    def mean_gradient(self, Z: Array) -> Array:
        if self.weights.ndim == 1:
            return self._gradient(Z, self.weights[None], self.coefficients)
        pairs = zip(self.weights, self.coefficients, strict=True)
        return np.stack([self._gradient(Z, weights[None], beta) for weights, beta in pairs], axis=1)

    def gradient_covariances(self, Z: Array) -> Array:
        """Return the (q, d, d) covariances of the gradient, by kriging each derivative."""
        q, d = Z.shape
        sites = self.sites
        basis = self.prior.basis
        correlation = DerivativeCorrelation(self.prior.correlation, d)
        wanted = as_observations(Z.repeat(d, axis=0), np.tile(np.arange(d) + 1, q))
        rows = correlation.matrix(wanted, sites.X)
        blank = np.zeros(q * d)
        terms = basis.at(Sites(wanted, blank, blank, blank, has_derivatives=True))
        whitened = self.factor.whiten(rows)
        excess = trend_excess(self.fit.upper, terms, whitened @ self.fit.basis.T)
        out = np.array([correlation.matrix(point, point) for point in np.split(wanted, q)])
        for sign, part in (-1.0, whitened), (1.0, excess):
            part = part.reshape(q, d, part.shape[1])
            out += sign * part @ part.swapaxes(1, 2)
        diagonals = np.einsum("qii->qi", out)
        np.maximum(diagonals, 0.0, out=diagonals)
        return out * self.prior.variance

    def kriging_weights(self, whitened: Array, excess: Array) -> tuple[Array, Array]:
        """Return each query's weights on the observations, and their Lagrange multipliers."""
        weights = whitened.copy()
        multipliers = excess.copy()
        to_kriging_weights(self.arrays._replace(upper=NO_ROWS), weights, multipliers)
        return self.factor.whiten(weights, transposed=True), multipliers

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


class StoredPosterior(Posterior):
    """A posterior from its weights, as a file has them. It factors only when more is asked."""

    def __init__(
        self, prior: Prior, sites: Sites, jitter: float, weights: Array, coefficients: Array
    ) -> None:
        self.prior = prior
        self.sites = sites
        self.solver = prior.solver.with_sites(sites)
        self.correlation = sites.seen_by(prior.correlation)
        self.points = self.correlation.points(sites.X)
        self.jitter = jitter
        self.coefficients = coefficients
        self._weights = in_lanes(np.atleast_2d(weights))

    @functools.cached_property
    def _whole(self) -> Posterior:
        try:
            with serial_blas:
                return Posterior.of(self.prior, self.sites, self.jitter)
        except MemoryError as error:
            raise MemoryError(
                "This saved model gives means, their gradients and tables here, but the rest needs "
                f"its matrix. {error}"
            ) from None

    @property
    def factor(self) -> Factor:  # type: ignore[override]
        return self._whole.factor

    @property
    def whitened(self) -> Array:  # type: ignore[override]
        return self._whole.whitened

    @property
    def fit(self) -> LeastSquares:  # type: ignore[override]
        return self._whole.fit

    def reproduces_sites(self) -> bool:
        """Tell whether the weights solve the kriging equations, by a few of those."""
        sites = self.sites
        weights = np.atleast_2d(self.weights)
        some = np.unique(np.linspace(0, len(sites) - 1, CHECKED_SITES).astype(np.int64))
        rows = self.correlation.against(sites.X[some], self.points)
        noise = self.prior.noise_covariance(sites)
        if noise.ndim == 1:
            rows[np.arange(len(some)), some] += noise[some]
        else:
            rows += noise[some]
        rows[np.arange(len(some)), some] += self.jitter
        rows = np.hstack([rows, self.prior.basis.at(sites[some])])
        solution = np.hstack([weights, np.atleast_2d(self.coefficients)]).T
        misses = rows @ solution - sites.y[some].reshape(len(some), -1)
        sizes = (np.abs(rows) @ np.abs(solution)).max(axis=0)
        return bool(np.all(np.abs(misses) <= REPRODUCED * sizes))
