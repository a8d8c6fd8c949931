"""Simulated paths that are functions.

The process is drawn exactly at the runs and at some anchors, and kriged in between. What kriging
leaves out there comes from random Fourier features, less their own kriging.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.errors import InputError, warn_each
from fastkrig.gp.interpolation import interpolation_warnings
from fastkrig.gp.least_squares import LeastSquares
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior, check_kernel
from fastkrig.gp.reading import read_queries
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Frame, Trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import Array, Names, Queries, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.fourier_features import N_FEATURES, FourierFeatures
from fastkrig.kernels.pieces import terms
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.solvers.dense import DENSE

FEWEST_ANCHORS = 1024
MOST_ANCHORS = 3000
DOUBLES_A_BLOCK = 2**21


class _Layer(NamedTuple):
    correlation: Correlation
    points: Points
    weights: Array


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Sample paths as functions: ``paths(X)`` has shape (n_samples, q), and takes time linear in q.

    They come from `Kriging.sample_paths` or `prior_paths`. Their law is exact at the runs and at a
    thousand or more anchors. Between those, random Fourier features add the fine detail.

    Examples
    --------
    >>> paths = fk.prior_paths(fk.Matern52(0.3, 1.0), [(0, 1)], 4, rng=0)
    >>> len(paths)
    4
    """

    _prior: Prior
    _names: Names
    _transform: Transform | None
    _sites: Sites
    _features: FourierFeatures
    _layers: tuple[_Layer, ...]
    _coefficients: Array
    _output: OutputTransform | None = None
    _coding: Coding | None = None

    def __len__(self) -> int:
        return len(self._coefficients)

    def __repr__(self) -> str:
        return f"<{len(self)} paths through {self._sites.is_value.sum()} runs>"

    def _queries(self, X: ArrayLike) -> Queries:
        return read_queries(X, self._sites.points.shape[1], self._names, self._coding)

    def _at(self, Z: Array) -> Array:
        U = self._transform(Z) if self._transform else Z
        trend = self._prior.basis(U) @ self._coefficients.T
        out = trend + math.sqrt(self._prior.variance) * self._features(U)
        for correlation, points, weights in self._layers:
            out += correlation.times(U, points, weights)
        return out

    @serial_blas
    def __call__(self, X: ArrayLike) -> Array:
        """Return the values at points of shape (q, d), one row a path.

        Examples
        --------
        >>> paths = fk.prior_paths(fk.Matern52(0.3, 1.0), [(0, 1)], 4, rng=0)
        >>> paths([0.1, 0.2, 0.3]).shape
        (4, 3)
        """
        queries = self._queries(X)
        block = DOUBLES_A_BLOCK // (len(self) + queries.d)
        values = queries.map(lambda Z: (self._at(Z),), block)[0].T
        return self._output.inverse(values) if self._output else values

    @serial_blas
    def condition(
        self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None, *, rng: Seed = None
    ) -> "Paths":
        """Return these paths, bent so that they are draws given more runs too.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,)
        noise : float or array of shape (k,), optional
            Known noise variances, which add to the model's nugget.
        rng : int or numpy.random.Generator, optional
            For the noise.

        Returns
        -------
        Paths

        Examples
        --------
        >>> paths = fk.prior_paths(fk.Matern52(0.3, 1.0), [(0, 1)], 4, rng=0)
        >>> paths.condition([0.5], [2.0])([0.5]).round(6).ravel()
        array([2., 2., 2., 2.])
        """
        Z = self._queries(X).whole(check_size=True)
        y, noise = checks.align_rows(checks.row_labels(X), y=y, noise=noise)
        prior = self._prior
        n = len(self._sites)
        U = self._transform(Z) if self._transform else Z
        added = Sites.of(U, checks.check_values(y, len(Z)), checks.check_noise(noise, len(Z)))
        added = self._output.applied(added) if self._output else added
        added = replace(added, share=prior.noise_shape(U)) if prior.noise_shape else added
        deviations = np.sqrt(added.noise + prior.nugget * added.share)
        errors = deviations * checks.check_rng(rng).standard_normal((len(self), len(Z)))
        sites = self._sites.followed_by(added)
        p = prior.basis.n_free
        design = np.zeros((p + len(self), len(sites)))
        design[:p] = prior.basis.at(sites).T[:p]
        design[p:, n:] = added.y - errors - self._at(Z).T
        correlation = sites.seen_by(prior.correlation)
        ratios = prior.noise_ratios(sites)
        points = correlation.points(sites.X)
        factor = DENSE.factor(correlation, points, ratios)
        fit = LeastSquares(factor.whiten(design), len(self))
        weights = factor.whiten(fit.residuals, transposed=True)
        misses = np.where(ratios == 0, np.abs(factor.jitter * weights[0]), 0.0)
        warn_each(interpolation_warnings(sites, misses))
        coefficients = self._coefficients + (fit.coefficients if p else 0.0)
        layers = *self._layers, _Layer(correlation, points, weights)
        return replace(self, _sites=sites, _layers=layers, _coefficients=coefficients)


def _anchors(laws: Laws, n: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    size = int(np.clip(4 * n, FEWEST_ANCHORS, MOST_ANCHORS))
    return laws.quantiles(qmc.Sobol(len(laws), rng=rng).random(4096)[:size])


def _bridge(
    prior: Prior,
    sites: Sites,
    jitter: float,
    targets: Array,
    anchors: Array,
    rng: np.random.Generator,
) -> tuple[FourierFeatures, _Layer]:
    """Return centred paths whose noisy values at the sites are the rows of `targets`."""
    if not prior.solver.is_exact or any(
        leaf.is_white for t in terms(prior.correlation.program) for leaf in t
    ):
        raise InputError(
            "A white kernel or the pseudo-inverse has no paths that are functions. Use sample."
        )
    if sites.noise_correlations is not None:
        raise InputError("Paths that are functions need independent noise. Use sample.")
    count, n = targets.shape
    deviation = math.sqrt(prior.variance)
    blank = np.zeros(len(anchors))
    both = sites.followed_by(Sites.of(anchors, blank, blank))
    correlation = both.seen_by(prior.correlation)
    X = np.ascontiguousarray(both.points)
    # Anchors may fall very close to the runs. They get the jitter, so that the runs need none.
    noise = np.append(prior.noise_ratios(sites) + jitter, blank + 16 * least_jitter(len(both)))
    points = correlation.points(both.X)
    DENSE.require_room(len(both))
    factor = DENSE.factor(correlation, points, noise)
    features = FourierFeatures(prior.correlation, X, count, rng)
    values = (
        features(X, both.X[:, -2]) * both.X[:, -1:] if both.has_derivatives else features(X)
    ).T
    # The features get noise as the sites do, so that what kriging leaves of them has the right law.
    values = values + np.sqrt(noise) * rng.standard_normal(values.shape)
    innovations = factor.whiten(np.pad(targets, ((0, 0), (0, len(anchors)))))
    innovations[:, n:] = deviation * rng.standard_normal((count, len(anchors)))
    innovations -= deviation * factor.whiten(np.ascontiguousarray(values))
    return features, _Layer(correlation, points, factor.whiten(innovations, transposed=True))


def posterior_paths(posterior: Posterior, runs: Runs, laws: Laws, count: int, rng: Seed) -> Paths:
    """Draw paths given the data, for use where the inputs' laws lie."""
    prior = posterior.prior
    sites = posterior.sites
    fit = posterior.fit
    transform = runs.transform
    count = checks.check_size("n_samples", count, N_FEATURES + 3 * len(sites))
    generator = checks.qmc_rng(rng)
    anchors = _anchors(laws, len(sites), generator)
    coding = runs.rows.coding
    if coding:
        for column, levels in coding.levels.items():
            anchors[:, column] = generator.permutation(len(anchors)) % len(levels)
    anchors = transform(anchors) if transform else anchors
    normals = math.sqrt(prior.variance) * generator.standard_normal((count, prior.basis.n_free))
    estimates = fit.coefficients + fit.by_triangle(normals, transposed=False)
    design = prior.basis.design(sites)
    features, layer = _bridge(
        prior,
        sites,
        posterior.factor.jitter,
        design[-1] - estimates @ design[:-1],
        anchors,
        generator,
    )
    coefficients = np.array([prior.basis.with_estimate(estimate) for estimate in estimates])
    return Paths(
        prior, laws.names, transform, sites, features, (layer,), coefficients, runs.output, coding
    )


@serial_blas
def prior_paths(kernel: Kernel, inputs: Any, n_samples: int = 1, *, rng: Seed = None) -> Paths:
    """Draw paths of a centred process as functions.

    Parameters
    ----------
    kernel : Kernel
        A parameter that is still to be estimated counts as its start, or else as one.
    inputs : list or dict
        Where they will be used: one (low, high) pair or SciPy distribution a column.
    n_samples : int
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Paths

    Examples
    --------
    >>> paths = fk.prior_paths(fk.Matern52(0.3, 1.0), [(0, 1)], 4, rng=0)
    >>> paths(np.linspace(0, 1, 1000)).shape
    (4, 1000)
    """
    laws = Laws(inputs)
    count = checks.check_size("n_samples", n_samples, N_FEATURES)
    generator = checks.qmc_rng(rng)
    anchors = _anchors(laws, 0, generator)
    none = np.empty((count, 0))
    basis = make_basis(Trend("zero"), Frame(anchors, 0.0, 1.0), anchors)
    prior = Prior(basis, *check_kernel(kernel)._correlation(anchors), 0.0)
    sites = Sites.of(anchors[:0], none[0], none[0])
    features, layer = _bridge(prior, sites, 0.0, none, anchors, generator)
    return Paths(prior, laws.names, None, sites, features, (layer,), none)
