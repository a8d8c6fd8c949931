"""Exact kriging."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig import checks
from fastkrig.blas_threads import serial_blas
from fastkrig.checks import Array, Seed
from fastkrig.core.prediction import mean_at
from fastkrig.errors import InputError, warn
from fastkrig.kernels.base import Kernel
from fastkrig.memory import require_memory
from fastkrig.models import archive, diagnostics, validation
from fastkrig.models.base import Model
from fastkrig.models.estimation import estimate_exact
from fastkrig.models.factor import LARGEST_JITTER, least_jitter
from fastkrig.models.fitted import Fitted, Problem
from fastkrig.models.likelihood import Block, Likelihood
from fastkrig.models.posterior import Posterior
from fastkrig.models.sampling import draw
from fastkrig.models.summary import Summary, describe_scores, summarise
from fastkrig.models.trend import PolynomialBasis
from fastkrig.models.validation import CrossValidation
from fastkrig.progress import Progress

METHODS = "reml", "ml"
# Queries are taken in blocks of about this many doubles of working memory.
BLOCK_DOUBLES = 2**20
FLOAT = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Exact(Fitted):
    posterior: Posterior

    @functools.cached_property
    def flat(self) -> tuple[Any, ...] | None:
        """The trailing arguments of `mean_at`, if the trend allows that short cut."""
        basis, posterior = self.prior.basis, self.posterior
        if not isinstance(basis, PolynomialBasis):
            return None
        kernel = *self.prior.correlation, posterior.points, posterior.weights
        return *kernel, *basis.polynomial, posterior.coefficients

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().to_plain()
        return header | {"jitter": self.posterior.factor.jitter}, arrays


def _require_memory(n: int) -> None:
    require_memory(
        1.25 * n * n,
        f"Exact kriging on {n:,} points",
        "Use fk.NestedKriging, which never forms an n×n matrix.",
    )


class Kriging(Model[Exact]):
    """Simple, ordinary or universal kriging: a Gaussian process with a trend.

    Parameters
    ----------
    kernel : Kernel, optional
        The covariance. The default is ``Matern52()``, with every parameter estimated.
    trend : str, float or Trend
        "zero", "constant", "linear", "interactions" or "quadratic", a known mean, or a `Trend`.
    nugget : float, "estimate" or Estimate
        A noise variance that all runs share. With the default, the model interpolates.
    method : {"reml", "ml"}
        Maximise the restricted likelihood, which allows for the estimated trend, or the plain one.
    n_starts : int
        How many local searches to run. The fit adds some of its own if the first looks stuck.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    kernel_, nugget_, beta_, jitter_, theta_, theta_names_, X_, y_
        The fitted values and the data, in your units.

    Examples
    --------
    >>> import numpy as np, fastkrig as fk
    >>> x = np.linspace(0, 6, 12)
    >>> model = fk.Kriging().fit(x, np.sin(x))
    >>> model.predict([1.0]).round(2)
    array([0.84])
    """

    _saved_name = "Kriging"

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Any = "constant",
        nugget: Any = 0.0,
        method: str = "reml",
        n_starts: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.kernel, self.trend, self.nugget = kernel, trend, nugget
        self.method, self.n_starts, self.progress = method, n_starts, progress

    def _progress(self, label: str, unit: str | None = None, total: int | None = None) -> Progress:
        return Progress(checks.check_progress(self.progress), label, unit, total)

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> Self:
        """Estimate the free parameters and condition on the runs. The result is deterministic.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d), or (n,) for one input
            The points, in any units.
        y : array of shape (n,) or (n, 1)
            The values.
        noise : float or array of shape (n,), optional
            Known noise variances. They add to the nugget.
        names : sequence of str, optional
            The inputs' names, if X is not a DataFrame.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.
        """
        method = checks.check_choice("method", self.method, METHODS)
        n_starts = checks.check_count("n_starts", self.n_starts)
        problem = Problem.of(X, y, noise, self.kernel, self.trend, self.nugget, names)
        _require_memory(len(problem.runs.sites))
        with self._progress("Fitting", "evaluations"):
            found = estimate_exact(problem, method == "reml", n_starts)
            parts = Fitted.parts(problem, method, found.theta, found.variance)
            posterior = Posterior.of(parts["prior"], problem.runs.sites)
            cautions = problem.runs.conflicts() + diagnostics.of_exact_fit(found, posterior)
        for caution in cautions:
            warn(caution)
        self._state = Exact(**parts, posterior=posterior).cautioned(cautions)
        return self

    def _restore(self, file: archive.Contents) -> None:
        parts, jitter = Fitted.read_parts(file), file.number("jitter", least=0.0)
        checks.check_choice("method", parts["method"], METHODS)
        file.require(jitter <= LARGEST_JITTER, f"its jitter is {jitter}")
        sites = parts["runs"].sites
        _require_memory(len(sites))
        self._state = Exact(**parts, posterior=Posterior.of(parts["prior"], sites, jitter))

    @property
    def beta_(self) -> Array:
        """The trend's coefficients in your units: 1, each input, each pair, each square."""
        return self._fitted.prior.basis.in_user_units(self._fitted.posterior.coefficients)

    @property
    def jitter_(self) -> float:
        """The variance added to the diagonal to make it factorise, usually zero."""
        return self._fitted.posterior.factor.jitter * self._fitted.prior.variance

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
        """
        state = self._state or self._fitted
        wants_mean_only = return_std is False and return_cov is False and include_noise is False
        if wants_mean_only and type(X) is np.ndarray and X.dtype is FLOAT and (flat := state.flat):
            d = len(flat[2])
            if X.size == d and X.shape in ((d,), (1, d)):
                value = mean_at(X.flatten(), np.empty(flat[2].shape[1]), *flat)
                if not math.isnan(value):
                    return np.array((value,))
        checks.check_flag("return_std", return_std)
        checks.check_flag("return_cov", return_cov)
        noise = state.new_noise() if checks.check_flag("include_noise", include_noise) else 0.0
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both: std² is cov's diagonal.")
        queries, posterior = self._queries(X), state.posterior
        if return_cov:
            with serial_blas, self._progress("Predicting"):
                mean, covariance = posterior.covariance(_all_at_once(queries, posterior))
            covariance.flat[:: len(mean) + 1] += noise
            return mean, covariance
        with self._progress("Predicting", "points", len(queries)):
            size = BLOCK_DOUBLES // (queries.d + 3 * len(posterior.coefficients) + 8)
            if not return_std:
                return queries.map(lambda Z: (posterior.mean(Z),), size)[0]
            with serial_blas:
                return queries.map(lambda Z: posterior.mean_and_std(Z, noise), size)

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
        """
        queries, posterior = self._queries(X), self._fitted.posterior
        width = 3 * queries.d + len(posterior.coefficients)
        with self._progress("Predicting", "points", len(queries)):
            if not checks.check_flag("return_std", return_std):
                return queries.map(lambda Z: (posterior.mean_gradient(Z),), BLOCK_DOUBLES // width)[
                    0
                ]
            size = max(BLOCK_DOUBLES // (width + len(posterior.sites)), 256)
            return queries.map(
                lambda Z: (posterior.mean_gradient(Z), posterior.std_gradient(Z)), size
            )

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
        array of shape (n_samples, q)
        """
        posterior, count = self._fitted.posterior, checks.check_count("n_samples", n_samples)
        generator, Z = checks.check_rng(rng), _all_at_once(self._queries(X), posterior)
        with self._progress("Sampling"):
            mean, covariance = posterior.covariance(Z)
        rounding = 2 * posterior.factor.jitter + least_jitter(len(posterior.sites))
        normals = generator.standard_normal((count, len(Z)))
        return draw(mean, covariance, rounding * posterior.prior.variance, normals)

    @serial_blas
    def log_likelihood(self, theta: ArrayLike | None = None, return_gradient: bool = False) -> Any:
        """Return the log-likelihood that the fit maximises, restricted or plain, of the runs.

        The trend's coefficients are at their best for this theta, and so is the variance unless it
        is fixed or part of theta.

        Parameters
        ----------
        theta : array, optional
            Like `theta_`, which is the default.
        return_gradient : bool
            Also return the gradient by theta.

        Returns
        -------
        value : float
        gradient : array like theta, if `return_gradient`
        """
        state = self._fitted
        problem = state.problem
        block = Block(problem.sites.X, problem.design, problem.sites.noise)
        likelihood = Likelihood(state.space, [block], state.method != "ml")
        with self._progress("Likelihood"):
            return state.evaluate(likelihood, theta, return_gradient)

    @serial_blas
    def loo(self) -> CrossValidation:
        """Predict each run from all the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run are left out with it.

        Returns
        -------
        CrossValidation
        """
        state = self._fitted
        with self._progress("Leave-one-out"):
            return validation.by_row(state, *validation.leave_one_out(state.posterior))

    @serial_blas
    def cross_validate(self, folds: int | ArrayLike = 10) -> CrossValidation:
        """Predict each fold from the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run go with the first.

        Parameters
        ----------
        folds : int or array of shape (n,)
            A count k, which puts run i in fold i mod k, or one label a run.

        Returns
        -------
        CrossValidation
        """
        state = self._fitted
        labels = validation.check_folds(folds, state.runs.leaders, len(state.runs))
        with self._progress("Cross-validation"):
            return validation.by_row(state, *validation.leave_folds_out(state.posterior, labels))

    @serial_blas
    def update(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Self:
        """Add k runs in place, in O(n²k). The kernel stays and the trend is estimated again.

        To estimate the kernel again too, call ``fit(model.X_, model.y_)`` afterwards.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or a float for one point
        noise : float or array of shape (k,), optional
            Known noise variances. The default is the one that all earlier runs share.

        Returns
        -------
        self
        """
        state = self._fitted
        runs = state.new_runs(X, y, noise)
        _require_memory(len(runs.sites))
        with self._progress("Updating"):
            posterior = state.posterior.extended(runs.sites)
        cautions = runs.conflicts(len(state.runs))
        before = state.posterior
        if not diagnostics.of_interpolation(before):
            cautions += diagnostics.of_interpolation(posterior)
        if state.space.is_estimated:
            growth = posterior.fit.squares - before.fit.squares
            cautions += diagnostics.of_surprise(growth, runs, len(before.sites), state.prior)
        for caution in cautions:
            warn(caution)
        self._state = replace(state, runs=runs, posterior=posterior)
        return self

    @serial_blas
    def remove(self, rows: ArrayLike) -> Self:
        """Drop k runs in place, in O(n²k). The kernel stays and the trend is estimated again.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`. The later runs move up.

        Returns
        -------
        self
        """
        state = self._fitted
        kept = np.delete(np.arange(len(state.runs)), checks.check_rows(rows, len(state.runs)))
        if kept.size == 0:
            raise InputError("That would remove every run. Keep one, or call fit on new data.")
        runs = state.runs[kept]
        posterior = state.posterior.restricted(runs.sites, state.runs.site_of[kept[runs.leaders]])
        self._state = replace(state, runs=runs, posterior=posterior)
        return self

    def summary(self) -> Summary:
        """Describe the fit: its parameters, leave-one-out scores and warnings.

        Returns
        -------
        str
        """
        try:
            loo = self.loo()
        except validation.TrendIsLost:
            loo = None
        facts = [
            ("jitter", f"{self.jitter_:.3g}"),
            ("log-likelihood", f"{self.log_likelihood():.6g}"),
            ("leave-one-out", describe_scores(loo)),
        ]
        return summarise("Kriging", self._fitted, facts, self.beta_)


def _all_at_once(queries: checks.Queries, posterior: Posterior) -> Array:
    q = len(queries)
    require_memory(
        q * (2 * q + len(posterior.sites)),
        f"The full covariance of {q:,} points",
        "Use fewer points, or predict(X, return_std=True).",
    )
    return queries.whole()
