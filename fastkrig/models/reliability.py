"""How far a model can be trusted: its warnings, its scores on a test set, and its intervals."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import silenced, warn_each
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.gp.categorical import without_levels
from fastkrig.gp.families import Families, families_of
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices
from fastkrig.kernels.geography import unwrapped
from fastkrig.models.output_correlation import OutputCorrelation
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import ALONE, Team, together
from fastkrig.runtime.progress import Progress
from fastkrig.runtime.remembering import remembered
from fastkrig.validation import assessment
from fastkrig.validation.calibration import (
    OPTIMISM_WITHOUT_PARAMETERS,
    Calibration,
    StudentT,
    calibrate,
)
from fastkrig.validation.cross_validation import FamilyCheck
from fastkrig.validation.exact_assessment import CLUSTERED, LeftOut, jitter_warnings
from fastkrig.validation.extrapolation import extrapolation_warnings
from fastkrig.validation.scores import Validation

# Intervals are made for blocks of about this many values.
BLOCK_DOUBLES = 2**20
RUNS_TO_JUDGE = 1500


def some_rows(scores: Validation, rows: Indices) -> Validation:
    """Return the validation of some of the values."""
    if np.array_equal(rows, np.arange(len(scores.y))):
        return scores
    jitter = np.broadcast_to(scores._jitter, scores.y.shape)
    return Validation(
        scores.y[rows],
        scores.mean[rows],
        scores.std[rows],
        scores.noise[rows],
        _jitter=jitter[rows],
        _transformed=scores._transformed and some_rows(scores._transformed, rows),
        _output=scores._output,
    )


def read_test(runs: Sites, X: ArrayLike, y: ArrayLike, noise: Any, n: int) -> tuple[Array, Array]:
    """Return the checked values of n test runs and their known noise, by default the runs' mean."""
    y, noise = checks.align_rows(checks.row_labels(X), y=y, noise=noise)
    values = checks.check_outputs(y, n, runs.n_outputs, runs.output_names)
    return values, checks.check_noise(runs.noise.mean() if noise is None else noise, n)


def output_correlation(
    state: Any, residuals_of: Callable[[Any], Array | None]
) -> OutputCorrelation:
    """Return a state's correlation between outputs. Without left-out errors there is none."""

    def compute() -> OutputCorrelation:
        m = state.rows.n_outputs
        with silenced():
            residuals = residuals_of(state) if m > 1 else None
        return OutputCorrelation.from_residuals(
            np.zeros((1, m)) if residuals is None else residuals
        )

    return remembered(state, "_output_correlation", compute)


class Reliability:
    """The part of `Model` that judges it and calibrates it, from one hook: `_left_out`.

    A state's own `warnings` are those of its estimation. All others are found from the state, so
    they go away when they no longer hold.
    """

    _state: Any
    comm: Any = None

    if TYPE_CHECKING:  # `Model` has these

        @property
        def _fitted(self) -> Any: ...
        @property
        def nugget_(self) -> Any: ...
        def _commit(self, state: Any, warnings: Any) -> Self: ...
        def _queries(self, X: ArrayLike) -> checks.Queries: ...
        def _progress(self, label: str, unit: str | None = None, total: Any = None) -> Any: ...
        def predict(
            self, X: ArrayLike, *, return_std: bool = False, include_noise: bool = False
        ) -> Any: ...

    def _together(self) -> AbstractContextManager[Team]:
        """Return the block in which an error on one of the model's MPI ranks raises on all."""
        return together(self.comm)

    def _left_out(self, state: Any) -> Validation | None:
        """Return a cheap cross-validation, if there is one. A sample of the runs will do."""
        return None

    def _by_exact_process(self, state: Any) -> LeftOut | None:
        """Return the exact process's cross-validation, which knows of clusters and levels."""
        if self._family_check(state):  # that check takes its place
            return None
        if isinstance(state, ExactFit):
            return remembered(state, "_by_exact_process", lambda: LeftOut.from_fit(state))
        if isinstance(state, Fit):
            arguments = state.problem, state.prior, True
            return remembered(state, "_by_exact_process", lambda: LeftOut.from_part(*arguments))
        return None

    def _leave_families_out(
        self, state: Any, families: Families, rows: Indices, team: Team
    ) -> Validation | None:
        """Predict some runs, each without its family, if the model can."""
        return None

    def _family_check(self, state: Any) -> FamilyCheck | None:
        """Return the errors without the families that the model misses most, if it has any."""
        if not isinstance(state, Fit):
            return None
        return remembered(state, "_family_check", lambda: self._check_families(state))

    def _check_families(self, fit: Fit[Any]) -> FamilyCheck | None:
        found = []
        for families in families_of(fit.runs):
            rows = fit.runs.leaders[families.judged(RUNS_TO_JUDGE)]
            with suppress(UnidentifiableTrend), serial_blas, Progress(False, ""):
                if scores := self._leave_families_out(fit, families, rows, ALONE):
                    found.append(FamilyCheck(families, scores))
        return max(found, key=lambda check: check.unexplained, default=None)

    def _evidence(self, state: Any) -> Validation | None:
        """Return the left-out errors by which a state is judged and calibrated."""
        if check := self._family_check(state):
            return check.validation
        exact = self._by_exact_process(state)
        if exact and (exact.is_clustered or isinstance(state, ExactFit)):
            return exact.validation
        return remembered(state, "_evidence", lambda: self._left_out(state))

    def _assess(self, state: Any) -> list[str]:
        """Return the reasons to doubt a state that can be told from it alone."""
        rows = state.rows
        is_fit = isinstance(state, Fit)
        warnings = state.runs.conflicts() + assessment.staleness_warnings(state) if is_fit else []
        if not is_fit or state.problem.space.estimates_variance:
            warnings += assessment.constant_warnings(rows)
        if check := self._family_check(state):
            warnings += assessment.median_warnings(state, check.validation)
            return warnings + self._family_warnings(state, check)
        exact = self._by_exact_process(state)
        if exact and isinstance(state, ExactFit):
            warnings += jitter_warnings(exact.posterior)
        if (evidence := self._evidence(state)) is None:
            return warnings
        if is_fit:
            warnings += assessment.median_warnings(state, evidence)
        score_warnings = assessment.score_warnings(
            evidence,
            rows.X.shape[1],
            rows.output_names,
            is_noise_credible=not is_fit or assessment.is_noise_credible(state),
            preface=CLUSTERED if exact and exact.is_clustered else "",
        )
        if exact and not score_warnings:
            return warnings + exact.design_warnings()
        return warnings + score_warnings

    def _family_warnings(self, fit: Fit[Any], check: FamilyCheck) -> list[str]:
        families = check.families
        labels = checks.input_names(fit.names, len(fit.problem.frame.ranges))
        return assessment.score_warnings(
            check.validation,
            len(labels),
            fit.rows.output_names,
            is_noise_credible=assessment.is_noise_credible(fit),
            preface=f"Validation leaves out together {families.describe(labels)}. ",
            sliced=labels[families.columns[0]] if families.are_slices else None,
        )

    def _warnings_of(self, state: Any) -> tuple[str, ...]:
        found = remembered(state, "_assessment", lambda: self._assess(state))
        return tuple(dict.fromkeys([*state.warnings, *found]))

    def _commit_assessed(self, state: Any) -> Self:
        """End a fit: issue all the state's warnings, and take it on."""
        return self._commit(state, self._warnings_of(state))

    @property
    def warnings_(self) -> tuple[str, ...]:
        """The reasons to doubt the model as it is now, which `summary` and the studies repeat.

        After `update`, `remove` or `load`, the first use makes a cross-validation.
        """
        with serial_blas:
            return self._warnings_of(self._fitted)

    def _count_runs(self, state: Any) -> int:
        return len(state.rows)

    def _optimism(self, state: Any) -> float:
        """Return the share by which new squared errors exceed those on left-out runs."""
        if check := self._family_check(state):
            # The parameters across the families were chosen by as many errors as there are of them.
            labels, columns = check.families
            # Each is a whole line of errors, which counts as two.
            return OPTIMISM_WITHOUT_PARAMETERS * max(len(columns), 1) / (2 * (labels.max() + 1))
        return (
            OPTIMISM_WITHOUT_PARAMETERS * len(getattr(state, "theta", ())) / self._count_runs(state)
        )

    def _calibration_evidence(self, state: Any) -> Validation | None:
        return self._evidence(state)

    def _calibration(self, state: Any, optimism: float, parameters: float = 0.0) -> Calibration:
        """`parameters` is how many a run the variance has a term for, in place of `optimism`."""
        evidence = self._calibration_evidence(state)
        is_estimated = not isinstance(state, Fit) or state.problem.space.is_estimated
        residuals = None if evidence is None else evidence.standardized_residuals
        share = parameters + optimism / OPTIMISM_WITHOUT_PARAMETERS
        return calibrate(residuals, self._count_runs(state), optimism, share, is_estimated)

    @property
    def calibration_(self) -> Calibration:
        """The factor on the deviations, and the degrees of freedom, that make intervals hold."""
        with serial_blas:
            return self._calibration(state := self._fitted, self._optimism(state))

    def _predictive(self, state: Any, Z: Array, include_noise: bool) -> StudentT:
        """Return the calibrated distribution at checked points. `state` is the present one."""
        mean, std = self.predict(
            state.rows.decoded(Z), return_std=True, include_noise=include_noise
        )
        scale, freedom = self.calibration_
        return StudentT(mean, scale * std, freedom)

    def predict_interval(
        self, X: ArrayLike, level: float = 0.95, include_noise: bool = False
    ) -> tuple[Array, Array]:
        """Return intervals that hold the response with a given probability.

        Unlike the deviations of `predict`, they allow for the estimated parameters and the small
        sample, and their width is calibrated on left-out runs. The first call does that work.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        level : float
            The probability, between 0 and 1.
        include_noise : bool
            Cover a new noisy run, not just the noise-free response.

        Returns
        -------
        low, high : arrays of shape (q,), or (q, m) with m outputs

        References
        ----------
        Zimmerman and Cressie (1992). Mean squared prediction error in the spatial linear model with
        estimated covariance parameters. Annals of the Institute of Statistical Mathematics 44(1),
        27-43.

        Bachoc (2013). Cross validation and maximum likelihood estimations of hyper-parameters of
        Gaussian processes with model misspecification. Computational Statistics and Data Analysis
        66, 55-69.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> low, high = fk.Kriging().fit(x, np.sin(x)).predict_interval([1.3])
        >>> bool(low[0] < np.sin(1.3) < high[0] < low[0] + 0.05)
        True
        """
        with self._together() as team:
            state = self._fitted
            queries = self._queries(X)
            level = checks.check_share("level", level)
            checks.check_flag("include_noise", include_noise)

            def at(Z: Array) -> tuple[Array, Array]:
                team.require_same("predict_interval", Z, len(queries), include_noise)
                return self._predictive(state, Z, include_noise).interval(level)

            size = max(BLOCK_DOUBLES // (queries.d + 8 * state.rows.n_outputs), 1024)
            with self._progress("Predicting", "points", len(queries)):
                low, high = queries.map(at, size)
        return low, high

    def validate(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Validation:
        """Judge the predictions and their intervals on a test set.

        Parameters
        ----------
        X : array of shape (q, d)
        y : array of shape (q,) or (q, m)
        noise : float or array of shape (q,), optional
            The known noise variances of y, which add to the nugget. The default is the runs' mean.

        Returns
        -------
        Validation

        Warns
        -----
        KrigingWarning
            If the test points lie where the model has no runs.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.validate(x[:-1] + 0.25, np.sin(x[:-1] + 0.25)).rmse < 0.01
        True
        """
        with self._together() as team:
            state = self._fitted
            Z = self._queries(X).whole()
            rows = state.rows
            model = copy.copy(self)
            values, known = self._read_test(X, y, noise, len(Z))
            team.require_same("validate", Z)
            result = self._validate(Z, values, known)
        errors = np.nansum((result.y - result.mean).reshape(len(Z), -1) ** 2, axis=1)
        U = without_levels(self._covered_points(), rows.coding)
        V = without_levels(Z, rows.coding)
        U, V = unwrapped(U, V, state.angles) if isinstance(state, Fit) and state.angles else (U, V)
        warn_each(extrapolation_warnings(U, V, state.names, errors))

        def predictive() -> StudentT:
            gaussian = result._transformed or result
            noises = model._noise_scale(state) ** 2 * gaussian.noise
            return (
                model._predictive(state, Z, False).with_noise(noises).at_least(gaussian._rounding)
            )

        return replace(result, _predictive=predictive)

    def _covered_points(self) -> Array:
        """Return the points by which to judge whether others are extrapolated."""
        return self._fitted.rows.X

    def _read_test(self, X: ArrayLike, y: ArrayLike, noise: Any, n: int) -> tuple[Array, Array]:
        return read_test(self._fitted.rows, X, y, noise, n)

    def _left_out_residuals(self, state: Any) -> Array | None:
        """Return standardised left-out errors, a row a run and a column an output."""
        evidence = self._evidence(state)
        return evidence.standardized_residuals if evidence else None

    def _output_correlation(self, state: Any) -> OutputCorrelation:
        return output_correlation(state, self._left_out_residuals)

    @property
    def output_correlation_(self) -> Array:
        """The (m, m) correlations between the outputs' errors at one point, from left-out runs.

        With the standard deviations `s` at a point, the covariance there is
        ``np.outer(s, s) * output_correlation_``.
        """
        state = self._fitted
        remedy = "Use sample, whose draws have that correlation."
        require_memory(2.0 * state.rows.n_outputs**2, "The outputs' correlation", remedy)
        with serial_blas:
            return self._output_correlation(state).matrix()

    def _gaussian_moments(self, Z: Array) -> tuple[OutputTransform | None, Array, Array]:
        """Return the scale on which the errors are Gaussian, and the mean and deviation on it."""
        mean, std = self.predict(self._fitted.rows.decoded(Z), return_std=True)
        return None, mean, std

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        mean, std = self.predict(self._fitted.rows.decoded(Z), return_std=True)
        return Validation(y, mean, std, np.add.outer(noise, self.nugget_))

    def _noise_scale(self, state: Any) -> Any:
        """Return the factor by which `_predictive` multiplies the deviation of the noise."""
        return self.calibration_.scale

    def _calibrated(self, left_out: Validation) -> Validation:
        """Give a cross-validation the model's intervals, without the allowance for new runs."""
        state = self._fitted
        model = copy.copy(self)
        gaussian = left_out._transformed or left_out
        if not isinstance(state, ExactFit) and (exact := self._by_exact_process(state)):
            warn_each(exact.optimism_warnings(left_out))

        def predictive() -> StudentT:
            with serial_blas:
                scale, freedom = model._calibration(state, 0.0)
            law = StudentT(gaussian.mean, scale * gaussian._spread, freedom, left_out._output)
            return law.at_least(gaussian._rounding)

        return replace(left_out, _predictive=predictive)
