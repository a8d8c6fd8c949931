"""Exact kriging."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.levels import learn_positions, with_positions
from fastkrig.estimation.loo import estimate_by_loo
from fastkrig.estimation.maximum_likelihood import estimate_exact
from fastkrig.estimation.plain import fit_plainly
from fastkrig.estimation.priors import check_prior, concerns_variances
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.supports import support_warnings
from fastkrig.estimation.transforms import estimate_with_transforms
from fastkrig.estimation.varying_noise import estimate_varying_noise, require_plain
from fastkrig.gp.families import Families
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.sample_paths import Paths, posterior_paths
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Queries, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.categories import LevelCorrelation
from fastkrig.models import grids
from fastkrig.models.facade import BLOCK_DOUBLES, ProcessModel, uses_factor
from fastkrig.models.hooks import Estimated, Options
from fastkrig.models.model_average import ModelAverage
from fastkrig.models.reliability import some_rows
from fastkrig.models.serialization import exact_fit_to_plain, read_exact_fit
from fastkrig.models.summary import Facts, describe_scores
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import Team
from fastkrig.runtime.progress import Progress
from fastkrig.runtime.remembering import remembered
from fastkrig.solvers.choice import SolverOptions
from fastkrig.solvers.kronecker import SMALL_GRID, KroneckerSolver
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.solvers.sparse import SparseSolver
from fastkrig.storage import archive
from fastkrig.validation.assessment import is_overconfident, is_poor, search_warnings
from fastkrig.validation.calibration import Calibration, StudentT
from fastkrig.validation.cross_validation import (
    FamilyCheck,
    by_distinct_run,
    clusters_of,
    cross_validate,
)
from fastkrig.validation.exact_assessment import gradient_warnings, jitter_warnings, with_jitter
from fastkrig.validation.parameter_uncertainty import ParameterUncertainty, parameter_uncertainty
from fastkrig.validation.scores import Validation
from fastkrig.validation.slices import check_slices

METHODS = ("reml", "ml", "loo", "map")


class Kriging(ProcessModel[ExactFit, Estimated]):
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
    solver : {"auto", "dense", "sparse", "kronecker", "scalapack"}
        How the kriging equations are solved. Every solver gives the same model, to rounding, and
        `solver_` names the one that was used. "auto" takes "kronecker" for a large grid, where
        exact values are judged by left-out slices in place of `method`. It takes "sparse" for
        many runs and a kernel of narrow support, such as a product with `Wendland`.
    comm : mpi4py communicator, optional
        Share the matrix among these ranks, on ScaLAPACK. They make the same calls with the same
        data, but `summary`, `warnings_` and `save` work on one rank alone.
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
    _limitation = "It conditions on all the runs at once. Leave that out, or use fk.NestedKriging."
    _is_exact = True
    _most_in_table = SMALL_GRID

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
        solver: str = "auto",
        comm: Any = None,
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
        self.solver = solver
        self.comm = comm
        self.progress = progress

    def _checked_options(self, groups: ArrayLike | None) -> Options:
        method = checks.check_choice("method", self.method, METHODS)
        is_varying = isinstance(self.nugget, str) and self.nugget == "varying"
        return Options(
            nugget="estimate" if is_varying else self.nugget,
            method=method,
            n_starts=checks.check_count("n_starts", self.n_starts),
            prior=self.prior if method == "map" else None,
            input_transform=self.input_transform,
            output_transform=self.output_transform,
            shows_variances=concerns_variances(check_prior(self.prior)),
            solver=SolverOptions(self.solver, self.regularization, self.comm),
            has_varying_noise=is_varying,
            refuses_categories='nugget="varying"' if is_varying else None,
        )

    def _fit_quickly(self, X: Any, y: Any) -> ExactFit | None:
        options = [*map(vars(self).get, _DEFAULTS)]
        # Types come first: True equals 1, and an array compares by entry.
        has_defaults = [*map(type, options)] == _TYPES and options == [*_DEFAULTS.values()]
        if type(self) is not Kriging or not has_defaults:
            return None
        if (found := fit_plainly(X, y)) is None:
            return None
        fit, scores = found
        if not (is_poor(scores, True) or is_overconfident(scores)):
            remembered(fit, "_assessment", list)
        return fit

    def _estimate(self, problem: Problem, options: Options, team: Team) -> Estimated:
        restricted = options.is_restricted
        has_categories = bool(problem.runs.rows.coding)
        if options.has_varying_noise:
            require_plain(problem, options.method)
        problem = grids.for_its_solver(problem)
        problem.solver.require_room(len(problem.observations()))
        if isinstance(problem.solver, KroneckerSolver):
            return grids.estimate(problem, options)
        if has_categories:
            problem = with_positions(problem, None)
        if options.input_transform is None and options.output_transform is None:
            prior = problem.log_prior(options.prior)
            found = estimate_exact(problem, restricted, options.n_starts, prior)
        else:
            problem, found = estimate_with_transforms(
                problem, options.input_transform, restricted, options.n_starts, options.prior
            )
        # Each of these features goes on from the likelihood's estimates.
        if has_categories:
            problem, found = learn_positions(problem, found, restricted, options.prior)
        if options.method == "loo" and found.is_searched:
            found = estimate_by_loo(problem, found, options.n_starts)
        if options.has_varying_noise:
            problem, found, _ = estimate_varying_noise(problem, found, restricted)
        return Estimated(problem, found)

    def _condition(self, estimated: Estimated, options: Options, team: Team) -> ExactFit:
        found = estimated.found
        fit = ExactFit.of(estimated.problem, options.method, found)
        if found.is_searched and self.solver == "auto":
            fit = grids.unless_misled(fit, options, self._family_check)
        warnings = search_warnings(found)
        if isinstance(fit.problem.solver, SparseSolver):
            warnings += support_warnings(fit.problem.space, fit.theta)
        if found.is_searched and fit.posterior.sites.has_derivatives:
            warnings += gradient_warnings(fit)
        return fit.with_warnings(warnings) if warnings else fit

    def _miss_warnings(self, fit: ExactFit) -> list[str]:
        if isinstance(fit.posterior, KroneckerPosterior):
            return grids.miss_warnings(fit.posterior)
        return jitter_warnings(with_jitter(fit))

    def _check_families(self, fit: Fit[Any]) -> FamilyCheck | None:
        if isinstance(fit.posterior, KroneckerPosterior) and fit.rows.groups is None:
            with serial_blas:
                return check_slices(fit)
        return super()._check_families(fit)

    def _family_warnings(self, fit: Fit[Any], check: FamilyCheck) -> list[str]:
        return super()._family_warnings(fit, check) + grids.linear_warnings(fit, check)

    def _leave_out(self, fit: ExactFit, rows: Indices, team: Team) -> Validation:
        left_out = cross_validate(fit, clusters_of(fit))
        if fit.rows.lacks_values:  # then only the runs with a value have an entry
            has_value = ~np.isnan(fit.rows.y)
            rows = (np.cumsum(has_value) - 1)[rows[has_value[rows]]]
        return some_rows(left_out, rows)

    def _leave_families_out(
        self, state: ExactFit, families: Families, rows: Indices, team: Team
    ) -> Validation:
        if isinstance(state.posterior, KroneckerPosterior):
            if scores := grids.leave_out_in_closed_form(state, families, rows):
                return scores
            return self._refit_folds(state, families.labels[state.runs.site_of], rows, team)
        fit = replace(state, posterior=with_jitter(state))
        return some_rows(cross_validate(fit, by_distinct_run(fit.runs, families.labels)), rows)

    def _leave_folds_out(self, fit: ExactFit, labels: Indices, team: Team) -> Validation:
        if isinstance(fit.posterior, KroneckerPosterior):
            return super()._leave_folds_out(fit, labels, team)
        return cross_validate(fit, labels)

    def _gradients(
        self, fit: ExactFit, queries: Queries, with_std: bool, with_cov: bool
    ) -> tuple[Array, ...]:
        def at(Z: Array) -> tuple[Array, ...]:
            gradients = fit.gradients(Z, with_std)
            return (*gradients, fit.gradient_covariances(Z)) if with_cov else gradients

        n = len(fit.posterior.sites)
        width = 3 * queries.d * fit.rows.n_outputs + fit.posterior.coefficients.shape[-1]
        width += n if with_std else 0
        width += 2 * queries.d * n if with_cov else 0
        return queries.map(at, max(BLOCK_DOUBLES // width, 256))

    def _commit(self, state: ExactFit, warnings: Iterable[str]) -> Self:
        if self.comm is not None and state.posterior.solver.is_collective:
            # All that it needs is remembered, so that one rank alone can print it later.
            self._with_state(state).summary()
        return super()._commit(state, warnings)

    def _facts(self, fit: ExactFit) -> Facts:
        return remembered(fit, "_facts", lambda: self._find_facts(fit))

    def _find_facts(self, fit: ExactFit) -> Facts:
        if isinstance(fit.posterior, KroneckerPosterior):
            loo = self._evidence(fit)
            scores = describe_scores(loo and self._calibrated(loo))
            return [("grid", fit.posterior.grid.describe()), ("leave-one-out", scores)]
        # With the pseudo-inverse every fold is a refit.
        is_coarse = not fit.prior.solver.is_exact and len(fit.runs.distinct) > 100
        try:
            loo = self.cross_validate(10) if is_coarse else self.loo()
        except UnidentifiableTrend:
            loo = None
        return [
            ("jitter", f"{self.jitter_:.3g}"),
            ("log-likelihood", f"{self.log_likelihood():.6g}"),
            ("10 folds" if is_coarse else "leave-one-out", describe_scores(loo)),
        ]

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

    @uses_factor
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

    @uses_factor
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
        fit = grids.with_triangle(fit_of(self, "sample_paths"), "sample_paths")
        inputs = self.bounds_ if inputs is None else inputs
        has_levels = bool(fit.rows.coding)
        laws = Laws(inputs, self.n_features_in_, fit.names, categorical=has_levels)
        with self._progress("Sampling"):
            return posterior_paths(fit.posterior, fit.runs, laws, n_samples, rng)

    @uses_factor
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
        fit = grids.with_triangle(fit_of(self, "mcmc"), "mcmc")
        prior = check_prior(self.prior)
        doubles = 4 * (len(fit.theta) + 1)  # a draw, and its copies in the diagnostics
        n_draws = checks.check_size("n_draws", n_draws, doubles, 10)
        sizes = (
            n_draws,
            checks.check_size("n_chains", n_chains, n_draws * doubles),
            checks.check_count("n_warmup", n_warmup, 20),
        )
        with self._progress("Sampling", "evaluations"):
            return ModelAverage(fit, prior, *sizes, checks.check_rng(rng))

    @uses_factor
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
                model._commit(fit.select_output(j), [])
        return model

    @property
    def solver_(self) -> str:
        """The name of the solver that the fit used."""
        return self._fitted.posterior.solver.name

    @property
    def level_correlations_(self) -> dict[int, Array]:
        """The correlations between the levels of each categorical input, by column."""
        atoms: list[Any] = [a for a in self.kernel_._atoms() if isinstance(a, LevelCorrelation)]
        return {a._column: a._replaced(variance=1.0, dims=0)(np.arange(a.n_levels)) for a in atoms}

    def _with_triangle(self, job: str) -> ExactFit:
        """Return the fit for embedding, which needs the factor that a grid never forms."""
        return grids.with_triangle(self._fitted, job)

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return exact_fit_to_plain(self._fitted)

    @serial_blas
    def _read(self, file: archive.Contents) -> ExactFit:
        return read_exact_fit(file, METHODS)


_DEFAULTS = {name: value for name, value in Kriging._defaults().items() if name != "progress"}
_TYPES = [*map(type, _DEFAULTS.values())]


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
