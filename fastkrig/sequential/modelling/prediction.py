"""What a criterion asks of a model."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.sequential.local_search import moments_with_slopes
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.checks import Array
from fastkrig.kernels.matrices import derivative_scratch
from fastkrig.sequential.modelling.warping import OutputWarp
from fastkrig.solvers.base import Projection
from fastkrig.solvers.dense import DenseSolver

# Takes points and whether their gradients are wanted, and returns values and gradients or None.
Score = Callable[[Array, bool], tuple[Array, Any]]


class OutputScale(NamedTuple):
    """The increasing map between the user's output and the process that models it."""

    warp: OutputWarp = OutputWarp()
    output: OutputTransform | None = None

    def to_process(self, y: Any) -> Any:
        return self.output(np.asarray(y)) if self.output else self.warp(y)

    def to_user(self, z: Array) -> Array:
        return self.output.inverse(z) if self.output else self.warp.inverse(z)


class Believer:
    """A posterior that also takes its own mean for the result at some points, such as pending ones.

    This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010). It leaves the mean as
    it is, and gives the variance that their results will. `observed` is without them, and `noise`
    is the variance that one more run will have. Methods take the user's points, and give values
    on the process's `scale`. The two posteriors take `transformed` points.
    """

    def __init__(
        self,
        observed: Posterior,
        noise: float,
        pending: Array | None = None,
        transform: Transform | None = None,
        scale: OutputScale | None = None,
    ) -> None:
        self.observed = observed
        self.posterior = observed
        self.noise = noise
        self.transform = transform
        self.scale = scale or OutputScale()
        self.factor = 1.0
        self.on_grid: GridPosterior | None = None
        if pending is not None and len(pending):
            known = np.full(len(pending), max(noise - observed.prior.nugget, 0.0))
            added = Sites.of(self.transformed(pending), self.mean(pending), known)
            self.posterior = observed.extended(observed.sites.followed_by(added))
        # A variance below this is rounding.
        self.floor = observed.prior.variance * (1e-15 + self.posterior.factor.jitter)

    def narrowed(self, factor: float) -> "Believer":
        """Return a predictor whose deviations are smaller by a factor."""
        other = copy.copy(self)
        other.factor = factor
        vars(other).pop("compiled", None)
        return other

    def transformed(self, Z: Array) -> Array:
        return self.transform(Z) if self.transform else Z

    def through_transform(self, score: Score) -> Score:
        """Turn a score of transformed points into one of the user's."""
        if not (transform := self.transform):
            return score

        def chained(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            values, gradient = score(transform(Z), with_gradient)
            return values, transform._by_inputs(Z, gradient) if with_gradient else None

        return chained

    def mean(self, Z: Array) -> Array:
        return self.observed.mean(self.transformed(Z))

    def observed_moments(self, Z: Array) -> tuple[Array, Array]:
        return self.observed.mean_and_std(self.transformed(Z))

    def moments(self, Z: Array) -> Array:
        """Return the means and below them the deviations."""
        if self.on_grid and Z is self.on_grid.points:
            return np.array([self.on_grid.mean, np.sqrt(np.maximum(self.on_grid.variance, 0.0))])
        mean, std = self.posterior.mean_and_std(self.transformed(Z))
        return np.array([mean, std * self.factor])

    @functools.cached_property
    def compiled(self) -> tuple[tuple[Any, Any, float], tuple[Array, Array, Array]] | None:
        """The first and the last arguments of `moments_with_slopes`, if it can take the model."""
        posterior = self.posterior
        correlation = self.posterior.correlation
        basis = posterior.prior.basis
        if not (correlation.is_unit and correlation.is_built_in):
            return None
        if not (isinstance(basis, PolynomialBasis) and isinstance(posterior.solver, DenseSolver)):
            return None
        scratch = (
            np.zeros((1, posterior.points.columns.shape[1])),
            np.zeros((3, len(basis.terms) + 1)),
            derivative_scratch(correlation.program),
        )
        return (
            posterior.arrays,
            basis.polynomial,
            posterior.prior.variance * self.factor**2,
        ), scratch

    def moments_and_slopes(self, Z: Array) -> tuple[Array, Array]:
        """Also return the gradients of the two rows, for a few points."""
        W = self.transformed(Z)
        if self.compiled is None:
            moments = self.moments(Z)
            slopes = np.array([self.posterior.mean_gradient(W), self.posterior.std_gradient(W)])
            slopes[1] *= self.factor
        else:
            moments = np.empty((2, len(Z)))
            slopes = np.zeros((2, *Z.shape))
            moments_with_slopes(*self.compiled[0], W, moments, slopes, *self.compiled[1])
        if self.transform:
            slopes = self.transform._by_inputs(Z, slopes.swapaxes(0, 1)).swapaxes(0, 1)
        return moments, slopes


class ReferencePoints:
    """Fixed points, whose covariances with others a criterion needs. All are transformed ones."""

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
        posterior = self.posterior
        doubled = 2 * by_variance[:, None]
        whitened = by_covariance @ self.seen.whitened + doubled * seen.whitened
        out = posterior.projection_gradient(
            Z, whitened, by_covariance @ self.seen.excess + doubled * seen.excess
        )
        out += posterior.correlation.gradients(Z, self.points, by_covariance)
        out += doubled / 2 * posterior.correlation.diagonal_gradients(Z, posterior.points)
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
    def of(cls, posterior: Posterior, points: Array, transformed: Array) -> "GridPosterior":
        base = ReferencePoints(posterior, transformed)
        return cls(base, points, base.seen.mean, base.seen.variance, np.empty((0, len(points))))

    def given(self, x: Array, y: float | None, noise: float) -> "GridPosterior | None":
        """Add a run, or with no y its predicted result. Return None if x is not in the set."""
        matches = np.flatnonzero((self.points == x).all(axis=1))
        if not matches.size:
            return None
        index = matches[0]
        variance = self.base.posterior.prior.variance
        transformed = self.base.points.rows[index, None, : len(x)]
        covariances = self.base.covariances(transformed)[1][0] - self.roots[:, index] @ self.roots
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
