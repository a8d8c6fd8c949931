"""The public methods of the models that condition one process on their runs."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.exact.prediction import mean_at
from fastkrig.errors import InputError
from fastkrig.estimation.fit import Fit
from fastkrig.estimation.problem import Problem
from fastkrig.gp.families import Families
from fastkrig.gp.leave_out import check_folds, members_by_label, rows_to_leave_out
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.reading import read_more_runs, read_runs
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Names, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.base import Model, check_prediction_flags
from fastkrig.models.distributed import joined, problem_options, read_own_rows
from fastkrig.models.hooks import Estimated, JointProcess, Options, Process
from fastkrig.models.summary import Facts, Summary, summarise
from fastkrig.runtime import progress
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE, Team, together
from fastkrig.validation import assessment
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.cross_validation import FamilyCheck, by_distinct_run, clusters_of
from fastkrig.validation.scores import Validation

# Queries are taken in blocks of about this many doubles of working memory.
BLOCK_DOUBLES = 2**20
FOLDS_OF_FAMILIES = 8
FLOAT = np.dtype(np.float64)


Method = TypeVar("Method", bound=Callable[..., Any])
AnyFit = TypeVar("AnyFit", bound=Fit[Any])
AnyEstimated = TypeVar("AnyEstimated", bound=Estimated)


def uses_factor(method: Method) -> Method:
    """Mark a method in which the ranks that share an exact model's factor must all take part."""

    @functools.wraps(method)
    def on_all_ranks(self: Any, *arguments: Any, **options: Any) -> Any:
        with together(self.comm if self._is_exact else None), serial_blas:
            return method(self, *arguments, **options)

    return cast(Method, on_all_ranks)


class ProcessModel(Model[AnyFit], Generic[AnyFit, AnyEstimated]):
    """The facade of `Kriging`, `VecchiaKriging` and `NestedKriging`.

    A subclass checks its options and writes two hooks, `_estimate` and `_condition`. The posterior
    of its fit is a `Process`, and the fit itself takes and drops runs.
    """

    kernel: Kernel | None
    trend: Any
    # Whether the runs may have gradients or a matrix of noise.
    _is_exact = False

    @abstractmethod
    def _checked_options(self, groups: ArrayLike | None) -> Options: ...

    @abstractmethod
    def _estimate(self, problem: Problem, options: Options, team: Team) -> AnyEstimated:
        """Estimate the free parameters."""

    @abstractmethod
    def _condition(self, estimated: AnyEstimated, options: Options, team: Team) -> AnyFit:
        """Condition the process with those parameters on the runs."""

    @abstractmethod
    def _leave_out(self, fit: AnyFit, rows: Indices, team: Team) -> Validation:
        """Predict some runs, each from the others."""

    @abstractmethod
    def _facts(self, fit: AnyFit) -> Facts:
        """Return the lines of the summary that only this kind of model has."""

    def _fit_quickly(self, X: Any, y: Any) -> AnyFit | None:
        """Return the fit of runs that come with nothing else, if there is a short cut to it."""
        return None

    def _process(self, fit: AnyFit, team: Team) -> Process:
        """Return the fit's process, as it answers on these ranks."""
        return fit.posterior

    def _block_size(self, fit: AnyFit, n_queries: int) -> int:
        terms = fit.posterior.coefficients.shape[-1]
        width = fit.rows.X.shape[1] + 3 * terms + 8 + fit.rows.n_outputs
        return max(BLOCK_DOUBLES // width, 1024)

    def _miss_warnings(self, fit: AnyFit) -> list[str]:
        """Tell if the jitter keeps the process from passing through exact runs."""
        return []

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        categorical: Any = None,
        groups: ArrayLike | None = None,
        own_rows: bool = False,
    ) -> Self:
        """Estimate the free parameters and condition on the runs. The result is deterministic.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d), or (n,) for one input
            The points, in any units.
        y : array of shape (n,) or (n, m)
            The values. Outputs share the correlation, and each has its own trend and variance.
        noise : float, or array of shape (n,) or (n, n), optional
            Known noise variances, or for `Kriging` their covariance matrix. They add to the nugget.
        gradients : array of shape (n, d), optional
            For `Kriging`: exact derivatives of the response, with NaN for those that are unknown.
            A run with a known derivative may have NaN in y.
        names : sequence of str, optional
            The inputs' names, if X is not a DataFrame.
        categorical : list or dict, optional
            The positions or names of inputs whose values are levels without an order. Columns of
            text and a table's categorical columns are found without it. A dict gives each its
            levels, which may include some that no run has yet. `VecchiaKriging` refuses them, and
            `NestedKriging` gives any two levels of an input the same correlation.
        groups : array of shape (n,), optional
            One label a run, such as its trajectory or station. Validation, calibration and warnings
            leave out whole groups. Grids, histories and curves are found without it. For
            `NestedKriging` these are its submodels' groups, which branches take in sorted order.
        own_rows : bool
            With `comm`, each rank passes only its own runs, or None. Their order is that of the
            ranks. In a large `VecchiaKriging`, each rank then keeps just its share of them.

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
        is_bare = noise is gradients is names is categorical is groups is None and own_rows is False
        with self._together() as team, serial_blas, self._progress("Fitting", "evaluations"):
            if is_bare and (quick := self._fit_quickly(X, y)):
                return self._commit_assessed(quick)
            options = self._checked_options(groups)
            if not self._is_exact:
                self._refuse(gradients=gradients)
            if own_rows is True and groups is not None:
                raise InputError("groups cannot go with own_rows. Pass all runs on every rank.")

            def read() -> tuple[Sites, Names]:
                rows, input_names = read_runs(
                    X,
                    y,
                    noise,
                    gradients,
                    names,
                    is_exact=self._is_exact,
                    categorical=categorical,
                    refusal=options.refuses_categories,
                )
                return rows.in_groups(groups if options.groups is None else None), input_names

            if checks.check_flag("own_rows", own_rows):
                rows, input_names = read_own_rows(team, X, read)
                rows, options = self._join(rows, options, team)
            else:
                rows, input_names = read()
            problem = self._pose(rows, input_names, options)
            if team.size > 1:
                choices = options.method, options.n_starts, options.output_transform
                team.require_same(
                    "fit", *vars(problem.runs.rows).values(), problem_options(problem), choices
                )
            estimated = self._estimate(problem, options, team)
            fit = self._condition(estimated, options, team)
            if estimated.found.is_searched:
                return self._commit_assessed(fit)
            # Cross-validation would double the cost of a fit without a search, so it waits.
            warnings = [*fit.warnings, *fit.runs.conflicts(), *self._miss_warnings(fit)]
            if fit.problem.space.estimates_variance:
                warnings += assessment.constant_warnings(fit.rows)
            return self._commit(fit, warnings)

    def _join(self, rows: Sites, options: Options, team: Team) -> tuple[Sites, Options]:
        """Return the runs from which every rank estimates, given each one's own."""
        return joined(rows, team), options

    def _pose(self, rows: Sites, names: Names, options: Options) -> Problem:
        return Problem.of(
            rows,
            names,
            self.kernel,
            self.trend,
            options.nugget,
            transform=options.input_transform,
            output=options.output_transform,
            merges_replicates=options.merges_replicates,
            shows_variances=options.shows_variances,
            solver=options.solver,
            noise_shape=NoiseShape.constant(rows.X.shape[1]) if options.has_varying_noise else None,
        )

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        *,
        own_rows: bool = False,
    ) -> Self:
        """Add k runs in place. The kernel stays and the trend is estimated again.

        To estimate the kernel again too, call `refit` afterwards. That happens by itself when y was
        constant so far. `Kriging` takes O(n²k) time, or a new factorisation for a noisy replicate
        of an earlier point. Several threads may update one model: they take turns.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or a float for one point
        noise : float, or array of shape (k,) or (k, k), optional
            Known noise, independent of the earlier runs'. The default is the variance that all of
            those share.
        gradients, own_rows
            As for `fit`.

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
        with self._changing() as team, self._progress("Updating"):
            before = self._fitted
            if not self._is_exact:
                self._refuse(gradients=gradients)

            def read() -> tuple[Sites, Names]:
                runs = read_more_runs(
                    before.rows, before.names, X, y, noise, gradients, is_exact=self._is_exact
                )
                return runs, before.names

            if checks.check_flag("own_rows", own_rows):
                added = joined(read_own_rows(team, X, read)[0], team)
            else:
                added = read()[0]
            team.require_same("update", *vars(added).values(), before.rows.y, before.theta)
            fit = before.with_runs(added, team)
            misses = self._miss_warnings(fit) if fit.posterior.jitter else []
            are_new = misses and not self._miss_warnings(before)
            return self._commit_change(fit, misses if are_new else [])

    def remove(self, rows: ArrayLike) -> Self:
        """Drop k runs in place. The kernel stays and the trend is estimated again.

        `Kriging` takes O(n²k) time.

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
        with self._changing() as team:
            fit = self._fitted
            kept = fit.rows.rows_without(rows)
            team.require_same("remove", kept)
            return self._commit_change(fit.for_rows(kept))

    def _commit_change(self, fit: AnyFit, warnings: Sequence[str] = ()) -> Self:
        """End an update or a removal."""
        before = self._fitted
        # An output that the trend alone fitted said nothing of the kernel, so it is found anew.
        was_flat = before.has_least_variance
        if was_flat.any() and np.any(was_flat & ~fit.has_least_variance):
            return self.fit(**self._with_state(fit)._fit_arguments())
        return self._commit(fit, [*assessment.change_warnings(before, fit), *warnings])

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
            Also return the full covariance, which `NestedKriging` lacks.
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
        fit = self._state
        wants_mean_only = return_std is False and return_cov is False and include_noise is False
        # One point, as an optimiser or a solver asks for it, skips the general checks.
        is_array = type(X) is np.ndarray and X.dtype is FLOAT
        if wants_mean_only and is_array and fit and (arguments := fit.mean_arguments):
            x: Any = X
            d, width = arguments[3].shape  # the points, by coordinate
            if x.size == d and x.shape in ((d,), (1, d)):
                value = mean_at(x.flatten(), np.empty((3, width + arguments[5].size)), *arguments)
                if not math.isnan(value):
                    return np.array((value,))
        with self._together() as team:
            fit = self._fitted
            is_bound = isinstance(return_std, str) and return_std == "bound"
            check_prediction_flags(is_bound or return_std, return_cov, include_noise)
            queries = self._queries(X)
            if return_cov:
                return self._covariance(fit, queries.whole(), include_noise)
            process = self._process(fit, team)
            q = len(queries)
            size = self._block_size(fit, q)
            mean = np.empty((q, *fit.rows.y.shape[1:]))
            std = np.empty(mean.shape if return_std else 0)
            # With few blocks, the bar follows the pool's tasks.
            unit = "points" if q > 8 * size else None
            with self._progress("Predicting", unit, q):
                for rows, Z in queries.blocks(size):
                    team.require_same("predict", Z, q, return_std)
                    U = fit.transformed(Z)
                    if not return_std:
                        (mean[rows],) = fit.in_user_units(process.mean(U))
                        continue
                    noise = fit.noise_at(U) if include_noise else 0.0
                    with serial_blas:
                        source = (fit.variance_bound or process) if is_bound else process
                        mean[rows], std[rows] = fit.in_user_units(*source.mean_and_std(U, noise))
        return (mean, std) if return_std else mean

    @serial_blas
    def _covariance(self, fit: AnyFit, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        U = fit.transformed(Z)
        process: JointProcess = fit.posterior
        with self._progress("Predicting"):
            mean, covariance = process.covariance(U)
        return fit.covariance_in_user_units(U, mean, covariance, include_noise)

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
        output = fit.runs.output

        def at(Z: Array) -> tuple[Array]:
            U = fit.transformed(Z)
            noise = fit.prior.by_output(np.full(len(U), fit.noise_at(U)))
            if output:
                noise = output.deviation(self._process(fit, ALONE).mean(U), np.sqrt(noise)) ** 2
            return (noise,)

        size = BLOCK_DOUBLES // (fit.rows.X.shape[1] + fit.rows.n_outputs)
        return self._queries(X).map(at, size)[0]

    @uses_factor
    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Any:
        """Return the gradient of the predicted mean by the inputs.

        Where a rough kernel or the deviation has a cusp, as at a run, that part counts as zero.
        `VecchiaKriging` holds the neighbours fixed, and gives the mean's gradient alone.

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
        fit = self._fitted
        queries = self._queries(X)
        checks.check_flag("return_std", return_std)
        checks.check_flag("return_cov", return_cov)
        with self._progress("Predicting", "points", len(queries)):
            results = self._gradients(fit, queries, return_std, return_cov)
        return results if len(results) > 1 else results[0]

    def _gradients(
        self, fit: AnyFit, queries: checks.Queries, with_std: bool, with_cov: bool
    ) -> tuple[Array, ...]:
        raise self._refusal("predict_gradient")

    @uses_factor
    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the noise-free process, given the runs.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        n_samples : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n_samples, q), or (n_samples, q, m) with m outputs
            The outputs' errors correlate as `output_correlation_` says.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.sample([1.0, 2.0, 3.0], 5, rng=0).shape
        (5, 3)
        """
        fit = self._fitted
        generator = checks.check_rng(rng)
        U = fit.transformed(self._queries(X).whole())
        count = checks.check_size("n_samples", n_samples, 2 * len(U) * fit.rows.n_outputs)
        process: JointProcess = fit.posterior
        with self._progress("Sampling"):
            paths = process.sample(U, count, generator)
            if fit.prior.scales is not None:
                mean = process.mean(U)
                units = np.sqrt(fit.prior.scales)
                paths = mean + units * self._output_correlation(fit).mix((paths - mean) / units)
        return fit.in_user_units(paths)[0]

    def loo(self, rows: ArrayLike | None = None) -> Validation:
        """Predict each run from all the others.

        The kernel stays. A run takes with it its copies and its family: its slice of a grid, its
        history, or its group. `Kriging` has a closed form, in which the trend is estimated again
        and a tight cluster is a family too. For the other models, a run costs as much as a query.

        Parameters
        ----------
        rows : array of int, or boolean mask, optional
            Positions in `X_`. The default is all.

        Returns
        -------
        Validation
            With one entry for each of `rows`.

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
        with self._together() as team, serial_blas, self._progress("Leave-one-out"):
            fit = self._fitted
            chosen = rows_to_leave_out(rows, fit.rows)
            team.require_same("loo", chosen)
            if check := team.gather("families", self._family_check(fit))[0]:
                return self._calibrated(self._leave_families_out(fit, check.families, chosen, team))
            return self._calibrated(self._leave_out(fit, chosen, team))

    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others.

        The kernel stays and the trend is estimated again. Copies of a run go with the first.
        `Kriging` has a closed form, and the other models are conditioned anew for each fold.

        Parameters
        ----------
        folds : int or array of shape (n,)
            A count k, which puts run i in fold i mod k, or one label a run. If the design
            consists of families or tight clusters, a count deals those out whole.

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
        with self._together() as team, serial_blas, self._progress("Cross-validation"):
            fit = self._fitted
            firsts = np.unique(fit.runs.distinct_of, return_index=True)[1]
            folds = checks.match_rows(folds, fit.rows.row_labels, "folds")
            labels = check_folds(folds, firsts, len(fit.runs))
            if np.ndim(folds) == 0 and (check := self._family_check(fit)):
                labels = by_distinct_run(fit.runs, check.families.labels) % (labels.max() + 1)
            elif np.ndim(folds) == 0 and self._is_exact:
                clusters = clusters_of(fit)  # type: ignore[arg-type]
                labels = labels if clusters is None else clusters % (labels.max() + 1)
            team.require_same("cross_validate", labels)
            return self._calibrated(self._leave_folds_out(fit, labels, team))

    def _leave_folds_out(self, fit: AnyFit, labels: Indices, team: Team) -> Validation:
        """Predict each fold from a fit without it. `labels` has the fold of each distinct run."""
        return self._refit_folds(fit, labels[fit.runs.distinct_of], np.arange(len(fit.runs)), team)

    def _leave_families_out(
        self, state: AnyFit, families: Families, rows: Indices, team: Team
    ) -> Validation:
        folds = families.labels[state.runs.site_of] % FOLDS_OF_FAMILIES
        return self._refit_folds(state, folds, rows, team)

    def _refit_folds(self, fit: AnyFit, folds: Indices, rows: Indices, team: Team) -> Validation:
        """Predict some rows, each from a fit without its fold. `folds` has a label a row."""
        runs = fit.runs.transformed[rows]
        mean = np.empty(runs.y.shape)
        std = np.empty(runs.y.shape)
        members = members_by_label(folds[rows])
        for done, fold in enumerate(members, 1):
            others = fit.for_rows(np.flatnonzero(folds != folds[rows[fold[0]]]))
            mean[fold], std[fold] = self._process(others, team).mean_and_std(runs.X[fold])
            progress.report_tasks(done, len(members))
        return left_out_runs(fit, rows, mean, std)

    def _family_warnings(self, fit: Any, check: FamilyCheck) -> list[str]:
        return self._miss_warnings(fit) + super()._family_warnings(fit, check)

    def _moments(self, fit: AnyFit, U: Array, noise: Any) -> tuple[Array, Array]:
        with self._together() as team, serial_blas:
            return self._process(fit, team).mean_and_std(U, noise)

    def _gaussian_moments(self, Z: Array) -> tuple[OutputTransform | None, Array, Array]:
        fit = self._fitted
        return fit.runs.output, *self._moments(fit, fit.transformed(Z), 0.0)

    def _predictive(self, state: AnyFit, Z: Array, include_noise: bool) -> StudentT:
        U = state.transformed(Z)
        mean, std = self._moments(state, U, state.noise_at(U) if include_noise else 0.0)
        scale, freedom = self.calibration_
        return StudentT(mean, scale * std, freedom, state.runs.output)

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        fit = self._fitted
        U = fit.transformed(Z)
        values, known = fit.on_process_scale(y, noise)
        noise = known + fit.prior.nugget_at(U)
        scores = Validation(values, *self._moments(fit, U, 0.0), fit.prior.by_output(noise))
        if self._is_exact:
            covariance = serial_blas(lambda: fit.posterior.covariance(U)[1] + np.diag(noise))
            scores = replace(scores, _covariance=covariance)
        return scores._in_user_units(fit.runs.output, y)

    def summary(self) -> Summary:
        """Describe the fit: its parameters, leave-one-out scores and warnings.

        It runs on the calling MPI rank alone. Large models score a sample of their runs.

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
        with serial_blas:
            fit = self._fitted
            facts = self._facts(fit)
            if check := self._family_check(fit):
                names = checks.input_names(fit.names, self.n_features_in_)
                facts.append(("left out", f"together, {check.families.describe(names)}"))
            return summarise(self._saved_name, self, facts)


def left_out_runs(fit: Fit[Any], rows: Indices, mean: Array, std: Array) -> Validation:
    """Return the validation of some runs, from their predictions on the process's scale."""
    runs = fit.runs.transformed
    noise = fit.prior.by_output(runs.noise[rows] + fit.prior.nugget)
    scores = Validation(runs.y[rows], mean, std, noise)
    return scores._in_user_units(fit.runs.output, fit.rows.y[rows])
