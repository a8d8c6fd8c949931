"""Exact kriging."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.embedding.state import State
from fastkrig.core.exact.prediction import mean_at
from fastkrig.embed.exact import exact_model, exact_state
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit, require_room
from fastkrig.estimation.levels import learn_positions, with_positions
from fastkrig.estimation.loo import estimate_by_loo
from fastkrig.estimation.priors import check_prior, concerns_variances
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.transforms import estimate_with_transforms
from fastkrig.estimation.varying_noise import estimate_varying_noise, require_plain
from fastkrig.gp.leave_out import UnidentifiableTrend, check_folds
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.gp.reading import read_more_runs, read_runs
from fastkrig.gp.sample_paths import Paths, posterior_paths
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.categories import LevelCorrelation
from fastkrig.models.base import Model
from fastkrig.models.model_average import ModelAverage
from fastkrig.models.reliability import remembered
from fastkrig.models.serialization import fit_to_plain, read_fit
from fastkrig.models.summary import Summary, describe_scores, summarise
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import Progress
from fastkrig.solvers.dense import LARGEST_JITTER
from fastkrig.storage import archive
from fastkrig.validation.assessment import search_warnings
from fastkrig.validation.calibration import Calibration, StudentT
from fastkrig.validation.cross_validation import clusters_of, cross_validate
from fastkrig.validation.exact_assessment import gradient_warnings, jitter_warnings, with_jitter
from fastkrig.validation.parameter_uncertainty import ParameterUncertainty, parameter_uncertainty
from fastkrig.validation.scores import Validation

METHODS = ("reml", "ml", "loo", "map")
REGULARIZATIONS = ("jitter", "pinv")
# Queries are taken in blocks of about this many doubles of working memory.
BLOCK_DOUBLES = 2**20
FLOAT = np.dtype(np.float64)


class Kriging(Model[ExactFit]):
    """Simple, ordinary or universal kriging: a Gaussian process with a trend.

    Parameters
    ----------
    kernel : Kernel, optional
        The covariance. The default is ``Matern52()``, with every parameter estimated.
    trend : str, float or Trend
        "zero", "constant", "linear", "interactions" or "quadratic", a known mean, or a `Trend`.
    nugget : float, "estimate", "varying" or Estimate
        A noise variance that all runs share. With the default, the model interpolates. "varying"
        learns it as a function of the inputs: see `predict_noise`.
    method : {"reml", "ml", "loo", "map"}
        Maximise the restricted likelihood, which allows for the estimated trend, or the plain one.
        Or minimise the leave-one-out error, or maximise the restricted likelihood times `prior`.
    prior : "jointly robust", "pooled", dict or callable
        For "map" and `mcmc`. "pooled" draws the inputs' parameters toward each other. A dict gives
        SciPy distributions to parameters by name, and a function takes a dict of their values and
        returns the log density.
    regularization : {"jitter", "pinv"}
        What a singular matrix gets: the least jitter that serves, or its pseudo-inverse, which
        averages the runs that it cannot tell apart.
    input_transform : {"uniform", "log", "learned"}, list or Transform, optional
        Map each input before the kernel and trend see it: through the runs' distribution function,
        by its logarithm, or by a smooth increasing warp that is estimated with the kernel. A list
        has one of these, or None, for each input.
    output_transform : {"log", "sqrt", "box-cox"}, optional
        Model this transform of y. The Box-Cox power is estimated, from 0 to 2. Predictions are then
        medians, and all results are in your units. The kernel, trend and nugget, given or fitted,
        are those of the transformed values.
    n_starts : int
        How many local searches to run. The fit adds some of its own if the first looks stuck.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    kernel_, variance_, nugget_, beta_, jitter_, theta_, theta_names_, X_, y_
        The fitted values and the data, in your units.

    References
    ----------
    Sacks, Welch, Mitchell and Wynn (1989). Design and analysis of computer experiments.
    Statistical Science 4(4), 409-423.

    Examples
    --------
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
        prior: Any = "jointly robust",
        regularization: str = "jitter",
        input_transform: Any = None,
        output_transform: str | None = None,
        n_starts: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.nugget = nugget
        self.method = method
        self.prior = prior
        self.regularization = regularization
        self.input_transform = input_transform
        self.output_transform = output_transform
        self.n_starts = n_starts
        self.progress = progress

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        categorical: Any = None,
    ) -> Self:
        """Estimate the free parameters and condition on the runs. The result is deterministic.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d), or (n,) for one input
            The points, in any units.
        y : array of shape (n,) or (n, m)
            The values. Outputs share the correlation, and each has its own trend and variance.
        noise : float, or array of shape (n,) or (n, n), optional
            Known noise variances, or their covariance matrix. They add to the nugget.
        gradients : array of shape (n, d), optional
            Exact derivatives of the response, with NaN for those that are unknown. A run with a
            known derivative may have NaN in y.
        names : sequence of str, optional
            The inputs' names, if X is not a DataFrame.
        categorical : list or dict, optional
            The positions or names of inputs whose values are levels without an order. Columns of
            text and a table's categorical columns are found without it. A dict gives each its
            levels, which may include some that no run has yet.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.

        Examples
        --------
        >>> X = fk.design.lhs(30, 2, rng=0)
        >>> model = fk.Kriging().fit(X, X[:, 0] * X[:, 1], names=["width", "height"])
        >>> model.predict([0.5, 0.5]).round(3)
        array([0.25])
        """
        method = checks.check_choice("method", self.method, METHODS)
        n_starts = checks.check_count("n_starts", self.n_starts)
        regularization = checks.check_choice("regularization", self.regularization, REGULARIZATIONS)
        is_varying = isinstance(self.nugget, str) and self.nugget == "varying"
        refusal = 'nugget="varying"' if is_varying else None
        rows, names = read_runs(
            X, y, noise, gradients, names, is_exact=True, categorical=categorical, refusal=refusal
        )
        problem = Problem.of(
            *(rows, names),
            self.kernel,
            self.trend,
            "estimate" if is_varying else self.nugget,
            transform=self.input_transform,
            output=self.output_transform,
            merges_replicates=True,
            shows_variances=concerns_variances(check_prior(self.prior)),
            is_pseudo_inverse=regularization == "pinv",
            noise_shape=NoiseShape.constant(rows.X.shape[1]) if is_varying else None,
        )
        if is_varying:
            require_plain(problem, method)
        require_room(len(problem.observations()))
        with self._progress("Fitting", "evaluations"):
            prior = self.prior if method == "map" else None
            problem = with_positions(problem, None) if problem.runs.rows.coding else problem
            problem, found = estimate_with_transforms(
                problem, self.input_transform, method != "ml", n_starts, prior
            )
            if problem.runs.rows.coding:
                problem, found = learn_positions(problem, found, method != "ml", prior)
            if method == "loo" and found.is_searched:
                found = estimate_by_loo(problem, found, n_starts)
            if is_varying:
                problem, found, _ = estimate_varying_noise(problem, found, method != "ml")
            fit = ExactFit.of(problem, method, found)
            has_gradients = found.is_searched and fit.posterior.sites.has_derivatives
            if warnings := search_warnings(found) + (
                gradient_warnings(fit) if has_gradients else []
            ):
                fit = fit.with_warnings(warnings)
            if found.is_searched:
                return self._commit_assessed(fit)
        return self._commit_unassessed(fit, jitter_warnings(with_jitter(fit)))

    def _uncertainty(self, fit: ExactFit) -> tuple[ParameterUncertainty | None, Calibration]:
        """Return the parameters' term of the variance, and the calibration that goes with it."""

        def compute() -> tuple[ParameterUncertainty | None, Calibration]:
            with serial_blas, Progress(False, ""):
                if (term := parameter_uncertainty(fit)) is None:
                    return None, self._calibration(fit, self._optimism(fit))
                return term, self._calibration(fit, 0.0, term.n_effective / len(fit.runs.sites))

        return remembered(fit, "_uncertainty", compute)

    def _noise_scale(self, state: ExactFit) -> Any:
        return self._uncertainty(state)[1].scale

    @serial_blas
    def _predictive(self, state: ExactFit, Z: Array, include_noise: bool) -> StudentT:
        term, (scale, freedom) = self._uncertainty(state)
        U = state.transformed(Z)
        mean, std = state.posterior.mean_and_std(U, state.noise_at(U) if include_noise else 0.0)
        std = np.sqrt(std**2 + term.variance(U, mean)) if term else std
        return StudentT(mean, scale * std, freedom, state.runs.output)

    @serial_blas
    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> Self:
        """Add k runs in place, in O(n²k). The kernel stays and the trend is estimated again.

        To estimate the kernel again too, call `refit` afterwards. That happens by itself when y was
        constant so far. A noisy replicate of an earlier point takes a new factorisation.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or a float for one point
        noise : float, or array of shape (k,) or (k, k), optional
            Known noise, independent of the earlier runs'. The default is the variance that all of
            those share.
        gradients : array of shape (k, d), optional

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> len(model.update([6.5], np.sin(6.5)).X_)
        13
        """
        before = self._fitted
        added = read_more_runs(before.rows, before.names, X, y, noise, gradients, is_exact=True)
        with self._progress("Updating"):
            fit = before.with_runs(added)
        is_new = fit.posterior.jitter and not jitter_warnings(before.posterior)
        return self._commit_change(fit, jitter_warnings(fit.posterior) if is_new else [])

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

        Warns
        -----
        KrigingWarning
            If the kernel no longer fits the other runs. Then call `refit`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> len(model.remove([0, 11]).X_)
        10
        """
        fit = self._fitted
        return self._commit_change(fit.of_rows(fit.rows.rows_without(rows)))

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool | Literal["bound"] = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the noise-free process.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool or "bound"
            Also return the standard deviations, which include the trend's uncertainty. "bound"
            gives upper bounds on them, within about 15% at the median, where that is faster.
        return_cov : bool
            Also return the full covariance.
        include_noise : bool
            Add the nugget and the runs' mean known noise to the variances, as for a new run.

        Returns
        -------
        mean : array of shape (q,)
            Under an output transform, the median.
        std : array of shape (q,), if `return_std`
        cov : array of shape (q, q), if `return_cov`
            With m outputs, each result has a last axis of that length.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> mean, std = model.predict([1.0, 2.0], return_std=True)
        >>> mean.round(2), std.round(2)
        (array([0.84, 0.91]), array([0., 0.]))
        """
        fit = self._state or self._fitted
        wants_mean_only = return_std is False and return_cov is False and include_noise is False
        # One point, as an optimiser or a solver asks for it, skips the general checks.
        is_array = type(X) is np.ndarray and X.dtype is FLOAT
        if wants_mean_only and is_array and (arguments := fit.mean_arguments):
            x: Any = X
            d, width = arguments[3].shape  # the points, by coordinate
            if x.size == d and x.shape in ((d,), (1, d)):
                value = mean_at(x.flatten(), np.empty((3, width + arguments[5].size)), *arguments)
                if not math.isnan(value):
                    return np.array((value,))
        is_bound = isinstance(return_std, str) and return_std == "bound"
        checks.check_flag("return_std", is_bound or return_std)
        checks.check_flag("return_cov", return_cov)
        checks.check_flag("include_noise", include_noise)
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both: std² is cov's diagonal.")
        queries = self._queries(X)
        posterior = fit.posterior
        m = fit.rows.n_outputs
        if return_cov:
            U = fit.transformed(queries.whole())
            with serial_blas, self._progress("Predicting"):
                mean, covariance = posterior.covariance(U)
            return fit.covariance_in_user_units(U, mean, covariance, include_noise)
        with self._progress("Predicting", "points", len(queries)):
            size = max(
                BLOCK_DOUBLES // (queries.d + 3 * posterior.coefficients.shape[-1] + 8 + m), 1024
            )
            if not return_std:
                return queries.map(
                    lambda Z: fit.in_user_units(posterior.mean(fit.transformed(Z))), size
                )[0]
            with serial_blas:
                return queries.map(
                    lambda Z: fit.moments(Z, include_noise, is_bound),
                    size,
                )

    def predict_noise(self, X: ArrayLike) -> Array:
        """Return the noise variance of a new run: the nugget there, plus the mean known noise.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        array of shape (q,), or (q, m) with m outputs
            In the units of y squared, under an output transform too.

        References
        ----------
        Goldberg, Williams and Bishop (1998). Regression with input-dependent noise: a Gaussian
        process treatment. Advances in Neural Information Processing Systems 10.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> y = x + (0.01 + 0.2 * x) * np.random.default_rng(0).standard_normal(200)
        >>> low, high = fk.Kriging(nugget="varying").fit(x, y).predict_noise([0.1, 0.9])
        >>> bool(high > 10 * low)
        True
        """
        fit = self._fitted

        def at(Z: Array) -> tuple[Array]:
            U = fit.transformed(Z)
            noise = fit.prior.by_output(np.full(len(U), fit.noise_at(U)))
            output = fit.runs.output
            return (
                output.deviation(fit.posterior.mean(U), np.sqrt(noise)) ** 2 if output else noise,
            )

        return self._queries(X).map(
            at, BLOCK_DOUBLES // (fit.rows.X.shape[1] + fit.rows.n_outputs)
        )[0]

    @serial_blas
    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Any:
        """Return the gradient of the predicted mean by the inputs.

        Where a rough kernel or the deviation has a cusp, as at a run, that part counts as zero.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the gradient of the standard deviation.
        return_cov : bool
            Also return the uncertainty of the gradient itself: its covariance at each point. The
            kernel must be differentiable.

        Returns
        -------
        mean_gradient : array of shape (q, d)
        std_gradient : array of shape (q, d), if `return_std`
        cov : array of shape (q, d, d), if `return_cov`
            With m outputs, each result has a second axis of that length.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.predict_gradient([np.pi]).round(2)
        array([[-1.]])
        >>> gradient, cov = model.predict_gradient([np.pi], return_cov=True)
        >>> np.sqrt(cov[0].diagonal()).round(2)
        array([0.01])
        """
        queries = self._queries(X)
        fit = self._fitted
        checks.check_flag("return_std", return_std)
        checks.check_flag("return_cov", return_cov)

        def at(Z: Array) -> tuple[Array, ...]:
            gradients = fit.gradients(Z, return_std)
            return (*gradients, fit.gradient_covariances(Z)) if return_cov else gradients

        n = len(fit.posterior.sites)
        d = queries.d
        p = fit.posterior.coefficients.shape[-1]
        width = 3 * d * fit.rows.n_outputs + p + n * (return_std + 2 * d * return_cov)
        with self._progress("Predicting", "points", len(queries)):
            results = queries.map(at, max(BLOCK_DOUBLES // width, 256))
        return results if len(results) > 1 else results[0]

    @serial_blas
    def kriging_weights(self, X: ArrayLike) -> Array:
        """Return the weight of each run in the predicted mean: ``weights @ y_``.

        With a known trend, they weigh the runs' departures from it. Under an output transform,
        they weigh the transformed values.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        array of shape (q, n)

        Examples
        --------
        >>> model = fk.Kriging(fk.Exponential(1.0, 1.0)).fit([0, 1], [3, 5])
        >>> model.kriging_weights([0.5]).round(3)
        array([[0.5, 0.5]])
        """
        fit = self._fitted
        queries = self._queries(X)
        size = max(BLOCK_DOUBLES // len(fit.runs), 256)
        return queries.map(lambda Z: (fit.weights_of_rows(Z),), size)[0]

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

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.sample([1.0, 2.0, 3.0], 5, rng=0).shape
        (5, 3)
        """
        fit = self._fitted
        count = checks.check_count("n_samples", n_samples)
        generator = checks.check_rng(rng)
        Z = fit.transformed(self._queries(X).whole())
        with self._progress("Sampling"):
            return fit.in_user_units(fit.posterior.sample(Z, count, generator))[0]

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

        References
        ----------
        Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth (2020). Efficiently sampling
        functions from Gaussian process posteriors. ICML.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> paths = model.sample_paths(5, rng=0)
        >>> paths(np.linspace(0, 6, 1000)).shape
        (5, 1000)
        """
        fit = fit_of(self, "sample_paths")
        inputs = self.bounds_ if inputs is None else inputs
        has_levels = bool(fit.rows.coding)
        laws = Laws(inputs, self.n_features_in_, fit.names, categorical=has_levels)
        with serial_blas, self._progress("Sampling"):
            return posterior_paths(fit.posterior, fit.runs, laws, n_samples, rng)

    def mcmc(
        self, n_draws: int = 250, *, n_chains: int = 4, n_warmup: int = 200, rng: Seed = None
    ) -> ModelAverage:
        """Draw the estimated parameters from their posterior under `prior`, by Hamiltonian moves.

        The trend is integrated out, and so is a variance that is not in theta.
        The model stays as it is.

        Parameters
        ----------
        n_draws : int
            How many draws each chain keeps.
        n_chains : int
        n_warmup : int
            How many moves each chain first makes to tune itself.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ModelAverage

        Warns
        -----
        KrigingWarning
            If the chains have not converged.

        References
        ----------
        Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.mcmc(100, rng=0).predict([1.0]).round(2)
        array([0.84])
        """
        fit = fit_of(self, "mcmc")
        prior = check_prior(self.prior)
        sizes = (
            checks.check_count("n_draws", n_draws, 10),
            checks.check_count("n_chains", n_chains),
            checks.check_count("n_warmup", n_warmup, 20),
        )
        with serial_blas, self._progress("Sampling", "evaluations"):
            return ModelAverage(fit, prior, *sizes, checks.check_rng(rng))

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

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> bool(model.log_likelihood() > model.log_likelihood(model.theta_ - 1))
        True
        """
        fit = self._fitted
        likelihood = fit.problem.likelihood(fit.method != "ml")
        with self._progress("Likelihood"):
            return fit.log_likelihood(likelihood, theta, return_gradient)

    @serial_blas
    def loo(self) -> Validation:
        """Predict each run from all the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run are left out with it.
        If the design consists of tight clusters, so is the rest of its cluster.

        Returns
        -------
        Validation

        References
        ----------
        Dubrule (1983). Cross validation of kriging in a unique neighborhood. Mathematical Geology
        15(6), 687-699.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> round(model.loo().q2, 2)
        1.0
        """
        fit = self._fitted
        with self._progress("Leave-one-out"):
            return self._calibrated(cross_validate(fit, clusters_of(fit)))

    @serial_blas
    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run go with the first.

        Parameters
        ----------
        folds : int or array of shape (n,)
            A count k, which puts run i in fold i mod k, or one label a run. If the design
            consists of tight clusters, a count deals those out whole.

        Returns
        -------
        Validation

        References
        ----------
        Ginsbourger and Schärer (2021). Fast calculation of Gaussian process multiple-fold
        cross-validation residuals and their covariances. arXiv:2101.03108.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> round(model.cross_validate(4).q2, 2)
        1.0
        """
        fit = self._fitted
        firsts = np.unique(fit.runs.distinct_of, return_index=True)[1]
        folds = checks.match_rows(folds, fit.rows.row_labels, "folds")
        labels = check_folds(folds, firsts, len(fit.runs))
        if np.ndim(folds) == 0 and (clusters := clusters_of(fit)) is not None:
            labels = clusters % (labels.max() + 1)
        with self._progress("Cross-validation"):
            return self._calibrated(cross_validate(fit, labels))

    @serial_blas
    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        fit = self._fitted
        U = fit.transformed(Z)
        values, known = fit.on_process_scale(y, noise)
        noise = known + fit.prior.nugget_at(U)
        covariance = serial_blas(lambda: fit.posterior.covariance(U)[1] + np.diag(noise))
        mean, std = fit.posterior.mean_and_std(U)
        scores = Validation(values, mean, std, fit.prior.by_output(noise), covariance)
        return scores._in_user_units(fit.runs.output, y)

    def summary(self) -> Summary:
        """Describe the fit: its parameters, leave-one-out scores and warnings.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.summary().splitlines()[0]
        'Kriging on 12 runs of 1 input'
        """
        fit = self._fitted
        # With the pseudo-inverse every fold is a refit.
        is_coarse = fit.prior.is_pseudo_inverse and len(fit.runs.distinct) > 100
        try:
            loo = self.cross_validate(10) if is_coarse else self.loo()
        except UnidentifiableTrend:
            loo = None
        facts = [
            ("jitter", f"{self.jitter_:.3g}"),
            ("log-likelihood", f"{self.log_likelihood():.6g}"),
            ("10 folds" if is_coarse else "leave-one-out", describe_scores(loo)),
        ]
        return summarise("Kriging", self, facts)

    def output(self, j: int) -> "Kriging":
        """Return a model of one output, without a new factorisation.

        Parameters
        ----------
        j : int
            A column of y.

        Returns
        -------
        Kriging

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.column_stack([np.sin(x), np.cos(x)]))
        >>> model.output(1).predict([1.0]).round(2)
        array([0.54])
        """
        fit = self._fitted
        model = copy.copy(self)
        if checks.check_count("j", j, 0) >= fit.rows.n_outputs:
            raise InputError(
                f"j is {j}, but the outputs are numbered 0 to {fit.rows.n_outputs - 1}."
            )
        if fit.prior.scales is not None:
            with serial_blas:
                model._state = fit.of_output(j)
        return model

    @serial_blas
    def to_state(self, capacity: int | None = None) -> State:
        """Return an independent copy of the model for the functions of `fastkrig.core`.

        Parameters
        ----------
        capacity : int, optional
            How many distinct points it has room for, the present ones included, at 8·capacity²
            bytes. The default leaves room for a sixteenth more, and at least 32.

        Returns
        -------
        State

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> state = model.to_state(capacity=100)
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 2)
        0.84
        """
        return exact_state(self, capacity)

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the model that a state stands for, after its appends, removals and refits.

        Parameters
        ----------
        state : State

        Returns
        -------
        Kriging

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> state = model.to_state()
        >>> fk.core.append(state, np.array([6.5]), np.sin(6.5), fk.core.workspace(state))
        0
        >>> len(fk.Kriging.from_state(state).X_)
        13
        """
        return exact_model(cls, state)

    @property
    def level_correlations_(self) -> dict[int, Array]:
        """The correlations between the levels of each categorical input, by column."""
        atoms: list[Any] = [a for a in self.kernel_._atoms() if isinstance(a, LevelCorrelation)]
        return {a._column: a._replaced(variance=1.0, dims=0)(np.arange(a.n_levels)) for a in atoms}

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = fit_to_plain(self._fitted)
        return header | {"jitter": self._fitted.posterior.jitter}, arrays

    @serial_blas
    def _read(self, file: archive.Contents) -> ExactFit:
        jitter = file.number("jitter", least=0.0)
        file.require(jitter <= LARGEST_JITTER, f"its jitter is {jitter}")

        def condition(problem: Problem, prior: Prior) -> Posterior:
            require_room(len(sites := problem.observations()))
            return Posterior.of(prior, sites, jitter)

        return read_fit(file, ExactFit, condition, METHODS, merges_replicates=True)


def fit_of(model: Any, job: str, *, several_outputs: bool = False) -> ExactFit:
    """Return a `Kriging`'s fit, for a study that needs its algebra, or say why there is none."""
    if not isinstance(model, Kriging):
        raise InputError(
            f"{job} cannot take a {type(model).__name__}, as it needs an exact posterior. "
            "Use a fitted fk.Kriging."
        )
    if model._fitted.prior.scales is not None and not several_outputs:
        raise InputError(f"{job} needs a single output. Choose one with model.output(j).")
    return model._fitted


def model_of(fit: ExactFit) -> Kriging:
    """Return the `Kriging` of a fit that a study made."""
    kernel, nugget = fit.problem.space.arguments[:2]
    trend = fit.problem.trend
    is_named = isinstance(trend.basis, str) and trend.coefficients is None and not trend.dims
    model = Kriging(
        kernel,
        trend=trend.basis if is_named else trend,
        nugget=nugget,
        method=fit.method,
        input_transform=fit.runs.transform,
        output_transform=fit.runs.output.kind if fit.runs.output else None,
    )
    return model._commit(fit, [])
