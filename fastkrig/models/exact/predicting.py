"""Kriging's predictions and simulations."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.exact.prediction import mean_at
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.linalg.gaussian_draws import draw
from fastkrig.errors import InputError
from fastkrig.gp.sample_paths import Paths, posterior_paths
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.models.exact.state import Exact, ExactModel
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory

# Queries are taken in blocks of about this many doubles of working memory.
BLOCK_DOUBLES = 2**20
FLOAT = np.dtype(np.float64)


class Predicting(ExactModel):
    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the noise-free process.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the standard deviations, which include the trend's uncertainty.
        return_cov : bool
            Also return the full covariance.
        include_noise : bool
            Add the nugget and the runs' mean known noise to the variances, as for a new run.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`
        cov : array of shape (q, q), if `return_cov`
            With m outputs, each result has a last axis of that length.
        """
        state = self._state or self._fitted
        wants_mean_only = return_std is False and return_cov is False and include_noise is False
        if wants_mean_only and type(X) is np.ndarray and X.dtype is FLOAT and (flat := state.flat):
            d = len(flat[2])
            if X.size == d and X.shape in ((d,), (1, d)):
                value = mean_at(X.flatten(), *flat)
                if not math.isnan(value):
                    return np.array((value,))
        checks.check_flag("return_std", return_std)
        checks.check_flag("return_cov", return_cov)
        noise = state.new_noise() if checks.check_flag("include_noise", include_noise) else 0.0
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both: std² is cov's diagonal.")
        queries = self._queries(X)
        posterior = state.posterior
        m = state.runs.rows.n_outputs
        if return_cov:
            with serial_blas, self._progress("Predicting"):
                mean, covariance = posterior.covariance(all_at_once(queries, state, m - 1))
            covariance.flat[:: len(mean) + 1] += noise
            return mean, state.prior.by_output(covariance)
        with self._progress("Predicting", "points", len(queries)):
            size = max(
                BLOCK_DOUBLES // (queries.d + 3 * posterior.coefficients.shape[-1] + 8 + m), 1024
            )
            if not return_std:
                return queries.map(lambda Z: (posterior.mean(state.inside(Z)),), size)[0]
            with serial_blas:
                return queries.map(lambda Z: posterior.mean_and_std(state.inside(Z), noise), size)

    @serial_blas
    def predict_gradient(self, X: ArrayLike, *, return_std: bool = False) -> Any:
        """Return the gradient of the predicted mean by the inputs.

        Where a rough kernel or the deviation has a cusp, as at a run, that part counts as zero.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the gradient of the standard deviation.

        Returns
        -------
        mean_gradient : array of shape (q, d)
        std_gradient : array of shape (q, d), if `return_std`
            With m outputs, the shapes are (q, m, d).
        """
        queries, state = self._queries(X), self._fitted
        posterior, scales, transform = state.posterior, state.prior.scales, state.runs.transform
        checks.check_flag("return_std", return_std)

        def at(Z: Array) -> tuple[Array, ...]:
            U = state.inside(Z)
            slopes = transform._slopes(Z) if transform else np.ones((1, 1))
            of_mean = posterior.mean_gradient(U) * (slopes if scales is None else slopes[:, None])
            if not return_std:
                return (of_mean,)
            of_std = posterior.std_gradient(U) * slopes
            return of_mean, of_std if scales is None else of_std[:, None] * np.sqrt(scales)[:, None]

        width = (
            3 * queries.d * state.runs.rows.n_outputs
            + posterior.coefficients.shape[-1]
            + len(posterior.sites) * return_std
        )
        with self._progress("Predicting", "points", len(queries)):
            results = queries.map(at, max(BLOCK_DOUBLES // width, 256))
        return results if return_std else results[0]

    @serial_blas
    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the noise-free process, given the runs.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        n_samples : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n_samples, q), or (n_samples, q, m) with m independent outputs
        """
        state = self._fitted
        count = checks.check_count("n_samples", n_samples)
        generator = checks.check_rng(rng)
        Z = all_at_once(self._queries(X), state)
        posterior, prior = state.posterior, state.prior
        with self._progress("Sampling"):
            mean, covariance = posterior.covariance(Z)
        rounding = 2 * posterior.factor.jitter + least_jitter(len(posterior.sites))
        normals = generator.standard_normal((count * state.runs.rows.n_outputs, len(Z)))
        paths = draw(covariance, rounding * prior.variance, normals)
        if prior.scales is not None:
            paths = paths.reshape(count, -1, len(Z)).swapaxes(1, 2) * np.sqrt(prior.scales)
        return paths + mean

    def sample_paths(self, n_samples: int = 1, *, inputs: Any = None, rng: Seed = None) -> Paths:
        """Draw paths of the noise-free process as functions, to evaluate at any number of points.

        Parameters
        ----------
        n_samples : int
        inputs : list or dict, optional
            Where they will be used: one (low, high) pair or SciPy distribution a column. The
            default is the box of the runs.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Paths
        """
        state = self._single_output("sample_paths")
        with serial_blas, self._progress("Sampling"):
            return posterior_paths(state, state.posterior, inputs, n_samples, rng)


def all_at_once(queries: checks.Queries, state: Exact, copies: int = 0) -> Array:
    q = len(queries)
    require_memory(
        q * ((2 + copies) * q + len(state.posterior.sites)),
        f"The full covariance of {q:,} points",
        "Use fewer points, predict(X, return_std=True), or sample_paths.",
    )
    return state.inside(queries.whole())
