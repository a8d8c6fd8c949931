"""Measurements, and their likelihood given a simulator's parameters.

A measurement is the surrogate's mean, plus its error, plus a discrepancy, plus noise. Each of the
three has a fixed covariance matrix times a factor, which may be unknown. They are taken to be
diagonal in the eigenvectors of their sum at typical factors, so no evaluation factors a matrix.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import Array
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families.matern52 import Matern52
from fastkrig.runtime.memory import require_memory
from fastkrig.uncertainty.simulator import Simulator

# The factors on the three covariances, in the order of their columns.
NOISE, ERROR, DISCREPANCY = range(3)
# The standard deviations of the logarithms of unknown variances, before the data.
NOISE_DOUBT = 4.0
DISCREPANCY_DOUBT = 2.0
# That of the default discrepancy, as a share of the settings' ranges. A longer one would deny the
# short waves that parameters can absorb, and make them look too certain.
LENGTHSCALE = 0.3
# Left-out runs give the shape of a surrogate's errors only roughly, so their variance has a margin.
ERROR_MARGIN = 1.5
# Beside the noise, a smaller variance does not count.
NEGLIGIBLE = 1e-4
TYPICAL_POINTS = 4
DOUBLES_A_BLOCK = 2**19


class Measurements:
    """The known `values` in one vector. `places` are theirs among the outputs at all `settings`."""

    def __init__(
        self, observed: ArrayLike, noise: ArrayLike | None, settings: Array, m: int
    ) -> None:
        table = np.array(checks.as_real("observed", observed), dtype=np.float64, ndmin=1)
        k = table.size // m if len(settings) == 1 else len(settings)
        if not k or table.shape not in [(k, m), (k * m,) if 1 in (k, m) else ()]:
            raise InputError(
                f"observed has shape {table.shape}, and the model has {m} outputs. Use a row for "
                f"each measurement and a column for each output: ({k or 1}, {m})."
            )
        is_known = ~np.isnan(table.ravel())
        checks.check_finite("observed", np.where(np.isnan(table), 0.0, table))
        if not is_known.any():
            raise InputError("observed holds only NaN. Give at least one measurement.")
        self.values = table.ravel()[is_known]
        self.settings, rows = np.unique(settings, axis=0, return_inverse=True)
        self.places = (np.resize(rows, k)[:, None] * m + np.arange(m)).ravel()[is_known]
        self.m = m
        self.is_noise_known = noise is not None
        variances = _check_noise(1.0 if noise is None else noise, k, m)
        self.root = None
        if variances.ndim == 2:
            self.root = _factor_noise(variances[np.ix_(is_known, is_known)])
            variances = variances.diagonal()
        self.variances = variances[is_known]

    def whiten(self, rows: Array) -> Array:
        """Return rows of one entry a measurement in units in which the noise is standard."""
        if self.root is None:
            return rows / np.sqrt(self.variances)
        return solve_triangular(self.root, rows.T, lower=True, check_finite=False).T

    def scatter(self) -> tuple[float, int]:
        """Return the variance among repeated measurements, and its degrees of freedom."""
        counts = np.bincount(self.places)
        means = np.bincount(self.places, self.values) / np.maximum(counts, 1)
        freedom = len(self.values) - int(np.count_nonzero(counts))
        return np.sum((self.values - means[self.places]) ** 2) / max(freedom, 1), freedom

    def sites(self, settings: Array) -> Array:
        """Return where the discrepancy is taken: at each setting, with each output's number."""
        points = settings.repeat(self.m, axis=0)
        if self.m == 1 and settings.size:
            return points
        return np.column_stack([points, np.tile(np.arange(self.m), len(settings))])


def _check_noise(noise: ArrayLike, k: int, m: int) -> Array:
    """Return one variance a measured value, or their covariance matrix."""
    given = np.array(checks.as_real("noise", noise), dtype=np.float64)
    checks.check_finite("noise", np.atleast_1d(given))
    if given.shape == (k * m, k * m) and given.size > 1:
        return given
    if given.shape not in [(), (1,), (m,), (k, m), (k, 1), (k * m,)] or given.min() <= 0:
        raise InputError(
            f"noise has shape {given.shape} and the least value {given.min(initial=np.inf):g}. Use "
            f"positive variances: one, one an output, or one for each of the {k * m} values. Or "
            "use their covariance matrix, or None to estimate one variance."
        )
    return given.ravel() if given.size == k * m else np.broadcast_to(given, (k, m)).ravel()


def _factor_noise(covariance: Array) -> Array:
    scales = np.sqrt(np.abs(covariance.diagonal()))
    is_symmetric = np.all(np.abs(covariance - covariance.T) <= 1e-8 * np.outer(scales, scales))
    if not (
        is_symmetric
        and scales.all()
        and np.linalg.eigvalsh(covariance / np.outer(scales, scales))[0] > 1e-12
    ):
        raise InputError("noise is not a symmetric, positive definite matrix. Use a covariance.")
    return np.asarray(np.linalg.cholesky(covariance))


def _discrepancy_kernel(discrepancy: bool | Kernel, sites: Array, coding: Coding) -> Kernel | None:
    if isinstance(discrepancy, Kernel):
        return discrepancy
    if not checks.check_flag("discrepancy", discrepancy):
        return None
    spans = np.ptp(sites, axis=0)
    spans = np.where(spans > 0, spans, np.abs(sites[0]) + 1.0)
    # Levels have no order, so even those with neighbouring numbers are all but independent.
    spans[list(coding.levels)] = 1.0
    return Matern52(LENGTHSCALE * spans, 1.0)


class Misfit(NamedTuple):
    """Whitened residuals, a row for each point: along the eigenvectors, and the square of the rest.

    `variances` go with the former, and `factors` are those of the three covariances.
    """

    projections: Array
    rest: Array
    variances: Array
    factors: Array

    def chi_square(self) -> Array:
        return (
            np.sum(self.projections**2 / self.variances, axis=1)
            + self.rest / self.factors[:, NOISE]
        )


class Likelihood:
    """A function of standard normal scores: the parameters', and then the unknown factors'."""

    def __init__(
        self,
        simulator: Simulator,
        data: Measurements,
        discrepancy: bool | Kernel,
        prior_means: Array,
    ) -> None:
        """`prior_means`, the predictions across the prior, set the scale of what is unknown."""
        self.simulator = simulator
        self.data = data
        self.kernel = _discrepancy_kernel(discrepancy, data.sites(data.settings), simulator.coding)
        predicted = prior_means[:, data.places]
        misses = np.mean((data.values - predicted) ** 2, axis=1)
        least = max(misses.min(), 1e-2 * predicted.var(axis=0).mean(), 1e-300)
        # The factors are log-normal, with these medians and deviations of their logarithms.
        self.medians = np.ones(3)
        self.doubts = np.zeros(3)
        if not data.is_noise_known:
            self.medians[NOISE] = data.scatter()[0] or least
            self.doubts[NOISE] = NOISE_DOUBT
        if self.kernel and not isinstance(discrepancy, Kernel):
            self.medians[DISCREPANCY] = least
            self.doubts[DISCREPANCY] = DISCREPANCY_DOUBT
        self.error_scales = np.ones(data.m)
        if simulator.is_surrogate:
            scale, freedom = simulator.f.calibration_
            self.error_scales = self.error_scales * np.square(scale)
            # A log-normal factor stands for the inverse χ² that makes the errors Student's t.
            self.medians[ERROR] = ERROR_MARGIN * np.exp(1 / np.median(freedom))
            self.doubts[ERROR] = np.sqrt(2 / np.median(freedom))
        self.size = len(simulator.prior) + np.count_nonzero(self.doubts)
        self.basis = np.empty((len(data.values), 0))
        self.spectra = np.empty((3, 0))
        self.typical_error = 1.0

    def unpack(self, Z: Array) -> tuple[Array, Array]:
        """Return the parameters and the factors that some scores stand for."""
        prior = self.simulator.prior
        scores = np.zeros((len(Z), 3))
        scores[:, self.doubts > 0] = Z[:, len(prior) :].clip(-12, 12)
        parameters = prior.from_independent_scores(Z[:, : len(prior)])
        return parameters, self.medians * np.exp(scores * self.doubts)

    def moments(self, parameters: Array, settings: Array) -> tuple[Array, Array]:
        """Return the simulator's, with variances that left-out runs have calibrated."""
        mean, variance = self.simulator.moments(parameters, settings)
        return mean, variance * np.tile(self.error_scales, len(settings))

    def _weigh(self, variances: Array) -> Array:
        """Return the size of the surrogate's error beside the noise, for each row of variances."""
        return variances[:, self.data.places] @ (1 / self.data.variances)

    def adapt(self, Z: Array, rng: np.random.Generator) -> None:
        """Take the shape of the surrogate's error, and the eigenvectors, from typical scores."""
        data = self.data
        n = len(data.values)
        if not (self.kernel or self.simulator.is_surrogate):
            return
        require_memory(8 * n * n, f"A calibration to {n:,} values", "Use fewer measurements.")
        parameters, factors = self.unpack(Z)
        covariances = np.zeros((3, n, n))
        if self.simulator.is_surrogate:
            variances = self.moments(parameters[:64], data.settings)[1].mean(axis=0, keepdims=True)
            self.typical_error = float(self._weigh(variances)[0]) + 1e-300
            some = parameters[:TYPICAL_POINTS]
            correlation = self.simulator.error_correlation(some, data.settings, rng)
            covariance = correlation * np.sqrt(variances * variances.T)
            covariances[ERROR] = covariance[np.ix_(data.places, data.places)]
        if self.kernel:
            sites = data.sites(data.settings)[data.places]
            covariances[DISCREPANCY] = self.kernel(sites, sites)
        whitened = np.array([data.whiten(data.whiten(matrix).T) for matrix in covariances])
        typical = np.median(factors, axis=0)
        values, vectors = np.linalg.eigh(np.tensordot(typical / typical[NOISE], whitened, 1))
        self.basis = vectors[:, values > max(NEGLIGIBLE, 1e-14 * values[-1])]
        self.spectra = np.sum(whitened @ self.basis * self.basis, axis=1).clip(0)
        self.spectra[NOISE] = 1.0

    def misfit(self, Z: Array) -> Misfit:
        data = self.data
        parameters, factors = self.unpack(Z)
        mean, variances = self.moments(parameters, data.settings)
        factors[:, ERROR] *= self._weigh(variances) / self.typical_error
        residuals = data.whiten(data.values - mean[:, data.places])
        projections = residuals @ self.basis
        residuals -= projections @ self.basis.T
        rest = np.einsum("ij,ij->i", residuals, residuals)
        return Misfit(projections, rest, factors @ self.spectra, factors)

    def __call__(self, Z: Array) -> Array:
        n, rank = self.basis.shape
        logs = []
        for block in np.array_split(Z, min(len(Z) * n // DOUBLES_A_BLOCK + 1, len(Z))):
            misfit = self.misfit(block)
            sizes = np.log(misfit.variances).sum(axis=1) + (n - rank) * np.log(
                misfit.factors[:, NOISE]
            )
            logs.append(-(misfit.chi_square() + sizes) / 2)
        return np.concatenate(logs)

    def predict(self, Z: Array, settings: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the real response, given each row of scores."""
        parameters, factors = self.unpack(Z)
        mean, variance = self.moments(parameters, settings)
        variance = variance * factors[:, ERROR, None]
        if not self.kernel:
            return mean, variance
        data = self.data
        sites = data.sites(settings)
        links = data.whiten(self.kernel(sites, data.sites(data.settings)[data.places])) @ self.basis
        blocks = np.array_split(sites, -(-len(sites) // 64))
        before = np.concatenate([self.kernel(block, block).diagonal() for block in blocks])
        misfit = self.misfit(Z)
        size = factors[:, DISCREPANCY, None]
        mean = mean + size * (misfit.projections / misfit.variances) @ links.T
        after = size * before - size**2 / misfit.variances @ links.T**2
        return mean, variance + after.clip(0)
