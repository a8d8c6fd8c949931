"""What a criterion asks of a model."""

import functools
from typing import Any

import numpy as np

from fastkrig.core.sequential.local_search import moments_with_slopes
from fastkrig.gp.posterior import Posterior, Projection
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.checks import Array
from fastkrig.kernels.matrices import derivative_scratch


class Predictor:
    """A posterior that also takes its own mean for the result at some points, such as pending ones.

    This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010). It leaves the mean as
    it is, and gives the variance that their results will. `observed` is without them, and `noise`
    is the variance that one more run will have.
    """

    def __init__(self, observed: Posterior, noise: float, pending: Array | None = None) -> None:
        self.observed, self.posterior, self.noise = observed, observed, noise
        self.on_grid: GridPosterior | None = None
        if pending is not None and len(pending):
            known = np.full(len(pending), max(noise - observed.prior.nugget, 0.0))
            self.posterior = observed.extended(
                observed.sites.followed_by(Sites.of(pending, observed.mean(pending), known))
            )
        # A variance below this is rounding.
        self.floor = observed.prior.variance * (1e-15 + self.posterior.factor.jitter)

    def moments(self, Z: Array) -> Array:
        """Return the means and below them the deviations."""
        if self.on_grid and Z is self.on_grid.points:
            return np.array([self.on_grid.mean, np.sqrt(np.maximum(self.on_grid.variance, 0.0))])
        return np.array(self.posterior.mean_and_std(Z))

    @functools.cached_property
    def _jitted(self) -> tuple[tuple[Any, Any, float], tuple[Array, Array, Array]] | None:
        posterior, correlation = self.posterior, self.posterior.correlation
        if (
            not correlation.is_unit
            or correlation.warps
            or not isinstance(posterior.prior.basis, PolynomialBasis)
        ):
            return None
        basis = posterior.prior.basis
        scratch = (
            np.zeros((1, posterior.points.columns.shape[1])),
            np.zeros((3, len(basis.terms) + 1)),
            derivative_scratch(correlation.program),
        )
        return (posterior.arrays, basis.polynomial, posterior.prior.variance), scratch

    def moments_and_slopes(self, Z: Array) -> tuple[Array, Array]:
        """Also return the gradients of the two rows, for a few points."""
        if self._jitted is None:
            moments = self.moments(Z)
            gradients = [self.posterior.mean_gradient(Z), self.posterior.std_gradient(Z)]
            return moments, np.array(gradients)
        moments, slopes = np.empty((2, len(Z))), np.zeros((2, *Z.shape))
        moments_with_slopes(*self._jitted[0], Z, moments, slopes, *self._jitted[1])
        return moments, slopes


class ReferencePoints:
    """Fixed points, whose covariances with others a criterion needs."""

    def __init__(self, posterior: Posterior, points: Array) -> None:
        self.posterior = posterior
        self.points = posterior.correlation.points(points)
        self.seen = posterior.project(points, keep=True)

    def covariances(self, Z: Array) -> tuple[Projection, Array]:
        """Return the queries' projection, and a row of covariances for each."""
        seen = self.posterior.project(Z, keep=True)
        matrix = self.posterior.correlation.against(Z, self.points)
        matrix -= seen.whitened @ self.seen.whitened.T
        matrix += seen.excess @ self.seen.excess.T
        matrix *= self.posterior.prior.variance
        return seen, matrix

    def gradient(
        self, Z: Array, seen: Projection, by_covariance: Array, by_variance: Array
    ) -> Array:
        """Return the gradient of a function of the queries' covariances and variances."""
        posterior, own = self.posterior, 2 * by_variance[:, None]
        whitened = by_covariance @ self.seen.whitened + own * seen.whitened
        out = posterior.projection_gradient(
            Z, whitened, by_covariance @ self.seen.excess + own * seen.excess
        )
        out += posterior.correlation.gradients(Z, self.points, by_covariance)
        out += own / 2 * posterior.correlation.diagonal_gradients(Z, posterior.points)
        return out * posterior.prior.variance


class GridPosterior:
    """The posterior on a finite set, which a run at one of its q points updates in O(nq).

    It is immutable, and `roots` has a row for each run since `base`.
    """

    def __init__(
        self, base: ReferencePoints, points: Array, mean: Array, variance: Array, roots: Array
    ) -> None:
        self.base = base
        self.points = points
        self.mean = mean
        self.variance = variance
        self.roots = roots

    @classmethod
    def of(cls, posterior: Posterior, points: Array) -> "GridPosterior":
        base = ReferencePoints(posterior, points)
        return cls(base, points, base.seen.mean, base.seen.variance, np.empty((0, len(points))))

    def given(self, x: Array, y: float | None, noise: float) -> "GridPosterior | None":
        """Add a run, or with no y its predicted result. Return None if x is not in the set."""
        matches = np.flatnonzero((self.points == x).all(axis=1))
        if not matches.size:
            return None
        index, variance = matches[0], self.base.posterior.prior.variance
        covariances = self.base.covariances(x[None])[1][0] - self.roots[:, index] @ self.roots
        spread = np.sqrt(max(covariances[index], 0.0) + noise + 1e-13 * variance)
        root = covariances / spread
        surprise = 0.0 if y is None else (y - self.mean[index]) / spread
        return GridPosterior(
            self.base,
            self.points,
            self.mean + root * surprise,
            self.variance - root**2,
            np.vstack([self.roots, root]),
        )
