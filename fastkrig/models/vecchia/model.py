"""The Vecchia kriging model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.vecchia.state import VecchiaState
from fastkrig.embed.vecchia import vecchia_model, vecchia_state
from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.gp.leave_out import rows_to_leave_out
from fastkrig.gp.prior import Prior
from fastkrig.gp.reading import read_runs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.distributed import Distributed, from_all_ranks, more_runs, problem_options
from fastkrig.models.serialization import fit_to_plain, read_fit
from fastkrig.models.summary import Summary, describe_scores, summarise
from fastkrig.models.vecchia import simulation
from fastkrig.models.vecchia.estimation import estimate_locally
from fastkrig.models.vecchia.fit import VecchiaFit
from fastkrig.models.vecchia.posterior import LocalPosterior
from fastkrig.models.vecchia.validation import FEWEST_PROBES, SIZES, leave_out, probes, tune
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE
from fastkrig.storage import archive
from fastkrig.validation.assessment import search_warnings
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

MOST_NEIGHBOURS = 4000
UNCHECKED = (
    "The runs are too few to leave one out, so nothing confirms the kernel's parameters or the "
    "predicted deviations. Add runs and call refit(), or fix the kernel's parameters."
)


def _check_neighbours(count: Any) -> int:
    if checks.check_count("n_neighbors", count) > MOST_NEIGHBOURS:
        raise InputError(
            f"n_neighbors is {count}, and each query would factor a matrix of that size. "
            f"Use at most {MOST_NEIGHBOURS:,}, None to choose by validation, or fk.Kriging."
        )
    return int(count)


def _require_stationary(problem: Problem) -> None:
    if not (problem.space.correlation.is_compiled and problem.space.lowered.is_stationary):
        raise InputError(
            "VecchiaKriging needs a built-in stationary kernel, perhaps warped, since it finds "
            "neighbours by distance. Move a linear part into the trend, give longitude and "
            "latitude as points in three dimensions, or use fk.Kriging."
        )


class VecchiaKriging(Distributed[VecchiaFit]):
    """Kriging for very many runs: each query is predicted from its nearest ones.

    Distances are taken in inputs divided by the length-scales. Memory grows as n, a fit as n·log n,
    and the cost of a query hardly at all.

    Parameters
    ----------
    kernel, trend, nugget, input_transform, output_transform
        As for `Kriging`. The kernel must be built in and stationary.
    n_neighbors : int, optional
        How many runs predict each query. By default leave-one-out errors choose among 125, 250 and
        500, and decide whether a noisy response gets a regression on inducing points beside them.
        A query's time grows faster than the square of this number.
    comm : mpi4py communicator, optional
        Spread the work over its ranks. All must make the same calls, with the same data unless
        they pass ``own_rows=True``, and all get the results. It is not saved.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    n_neighbors_, kernel_, variance_, nugget_, beta_, jitter_, theta_, theta_names_, X_, y_
        The fitted values and the data, in your units.

    Notes
    -----
    Predictions jump, by about their deviation at most, where the set of neighbours changes. If the
    kernel's variance is estimated, predicted variances are scaled to match leave-one-out errors.

    References
    ----------
    Vecchia (1988). Estimation and model identification for continuous spatial processes. Journal of
    the Royal Statistical Society B 50(2), 297-312.

    Katzfuss, Guinness and Lawrence (2022). Scaled Vecchia approximation for fast computer-model
    emulation. SIAM/ASA Journal on Uncertainty Quantification 10(2), 537-554.

    Examples
    --------
    >>> x = np.linspace(0, 60, 2000)
    >>> fk.VecchiaKriging().fit(x, np.sin(x)).predict([1.0]).round(4)
    array([0.8415])
    """

    _saved_name = "VecchiaKriging"
    _limitation = (
        "It predicts each query from its own neighbours, and keeps no factor of all the runs. "
        "Use fk.Kriging, if need be on a subset of the runs."
    )

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Any = "constant",
        nugget: Any = 0.0,
        n_neighbors: int | None = None,
        input_transform: Any = None,
        output_transform: str | None = None,
        comm: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.nugget = nugget
        self.n_neighbors = n_neighbors
        self.input_transform = input_transform
        self.output_transform = output_transform
        self.comm = comm
        self.progress = progress

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: None = None,
        *,
        names: Sequence[str] | None = None,
        own_rows: bool = False,
        categorical: Any = None,
    ) -> Self:
        """Estimate the free parameters and choose the neighbourhoods. The result is deterministic.

        Parameters
        ----------
        X, y, noise, names
            As for `Kriging.fit`.
        gradients : None
            Refused.
        own_rows : bool
            With `comm`, each rank passes only its own runs, or None. They are joined in the order
            of the ranks.
        categorical : None
            Refused, as are columns of text and a table's categorical columns.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> fk.VecchiaKriging(n_neighbors=20).fit(x, np.sin(x)).predict([2.0]).round(3)
        array([0.909])
        """
        self._refuse(gradients=gradients)
        with self._together() as team, self._bar(team, "Fitting", "evaluations"):
            size = None if self.n_neighbors is None else _check_neighbours(self.n_neighbors)
            problem = Problem.of(
                *from_all_ranks(
                    team,
                    own_rows,
                    X,
                    lambda: read_runs(
                        X, y, noise, None, names, categorical=categorical, refusal="VecchiaKriging"
                    ),
                ),
                self.kernel,
                self.trend,
                self.nugget,
                transform=self.input_transform,
                output=self.output_transform,
                merges_replicates=True,
            )
            _require_stationary(problem)
            options = *problem_options(problem), size, self.output_transform
            team.require_same("fit", *vars(problem.runs.rows).values(), options)
            problem, found = estimate_locally(problem, self.input_transform, team)
            kernel, prior = problem.prior_at(found.theta, found.variance)
            posterior = LocalPosterior(prior, problem.runs.sites, size or 1)
            loo = None
            if len(posterior.sites) > prior.basis.n_free + 1:
                corrects = found.is_searched and problem.space.estimates_variance
                posterior, loo = tune(posterior, size, corrects, team)
            else:
                posterior = posterior.changed(n_neighbors=size or SIZES[0])
            fit = VecchiaFit(problem, "reml", found.theta, kernel, posterior, checked=loo)
            fit = fit.with_warnings(search_warnings(found))
            if found.is_searched:
                return self._commit_assessed(fit)
            return self._commit_unassessed(fit, [])

    def _predictive(self, state: VecchiaFit, Z: Array, include_noise: bool) -> StudentT:
        with self._together() as team:
            team.require_same("predict_interval", Z, *state.identity)
            mean, variance = state.posterior.moments(state.transformed(Z), team)
        noise = state.prior.by_output(include_noise * state.new_noise())
        scale, freedom = self.calibration_
        return StudentT(mean, scale * np.sqrt(variance + noise), freedom, state.runs.output)

    def _left_out(self, state: VecchiaFit) -> Validation | None:
        posterior = state.posterior
        if not state.can_leave_out:
            return None
        with serial_blas:
            loo = state.checked or leave_out(
                posterior, probes(posterior)[: 2 * FEWEST_PROBES], ALONE
            )
        return state.errors_in_user_units(loo)

    def _assess(self, state: VecchiaFit) -> list[str]:
        warnings = super()._assess(state)
        is_unchecked = state.problem.space.is_estimated and not state.can_leave_out
        return [UNCHECKED] if is_unchecked and not (warnings or state.warnings) else warnings

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        fit = self._fitted
        with self._together() as team:
            team.require_same("validate", Z, *fit.identity)
            mean, variance = fit.posterior.moments(fit.transformed(Z), team)
        values, known = fit.on_process_scale(y, noise)
        noise = fit.prior.by_output(known + fit.prior.nugget)
        return fit.errors_in_user_units(Validation(values, mean, np.sqrt(variance), noise), y)

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = fit_to_plain(self._fitted)
        posterior = self._fitted.posterior
        own = {"n_neighbors": posterior.n_neighbors, "variance_scale": posterior.variance_scale}
        own["has_global_part"] = posterior.global_part is not None
        fit = self._fitted
        return header | own, arrays | {"excess": fit.excess + np.zeros(fit.rows.n_outputs)}

    def _read(self, file: archive.Contents) -> VecchiaFit:
        def condition(problem: Problem, prior: Prior) -> LocalPosterior:
            file.require(problem.runs.rows.gradients is None, "it has gradients")
            _require_stationary(problem)
            size = _check_neighbours(file.header["n_neighbors"])
            scale = file.number("variance_scale", least=1e-300)
            has_global_part = file.header.get("has_global_part") is True
            return LocalPosterior(prior, problem.runs.sites, size, scale, has_global_part)

        fit = read_fit(file, VecchiaFit, condition, ("reml",), merges_replicates=True)
        excess = file.array("excess", (fit.rows.n_outputs,)) if file.has("excess") else 0.0
        return replace(fit, excess=excess)

    @property
    def n_neighbors_(self) -> int:
        """How many runs predict each query."""
        return self._fitted.posterior.size

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the noise-free process. A query's answer does not depend on the others.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the standard deviations, which cost nothing more.
        return_cov : bool
            Also return the full covariance, with the correlations that `sample` has.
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
        >>> x = np.linspace(0, 30, 600)
        >>> fk.VecchiaKriging().fit(x, np.sin(x)).predict([1.0, 2.0]).round(3)
        array([0.841, 0.909])
        """
        with self._together() as team:
            fit = self._fitted
            queries = self._queries(X)
            noise = fit.new_noise() if checks.check_flag("include_noise", include_noise) else 0.0
            checks.check_flag("return_std", return_std)
            if checks.check_flag("return_cov", return_cov):
                if return_std:
                    raise InputError(
                        "Ask for return_std or return_cov, not both: std² is cov's diagonal."
                    )
                U = fit.transformed(queries.whole())
                mean, matrix = simulation.covariance(fit.posterior, U)
                return fit.covariance_in_user_units(U, mean, matrix, include_noise)

            def at(Z: Array) -> tuple[Array, ...]:
                team.require_same("predict", Z, len(queries), *fit.identity)
                mean, variance = fit.posterior.moments(fit.transformed(Z), team)
                std = np.sqrt(variance + fit.prior.by_output(noise))
                return fit.in_user_units(mean, std if return_std else None)

            with self._bar(team, "Predicting", "points", len(queries)):
                results = queries.map(at, fit.posterior.block_size * team.size)
        return results if return_std else results[0]

    @serial_blas
    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Array:
        """Return the gradient of the predicted mean by the inputs, with the neighbours held.

        It runs on the calling rank alone.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std, return_cov : bool
            Refused.

        Returns
        -------
        array of shape (q, d), or (q, m, d) with m outputs

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> fk.VecchiaKriging().fit(x, np.sin(x)).predict_gradient([np.pi]).round(2)
        array([[-1.]])
        """
        fit = self._fitted
        queries = self._queries(X)
        if checks.check_flag("return_std", return_std):
            raise self._refusal("the gradient of the deviation")
        self._refuse(return_cov=return_cov)
        if fit.prior.correlation.warps:
            raise self._refusal("predict_gradient with a Warped kernel")
        with self._progress("Predicting", "points", len(queries)):
            return queries.map(lambda Z: fit.gradients(Z, False), fit.posterior.block_size)[0]

    @serial_blas
    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the noise-free process, given the runs, in time linear in the queries.

        Each query is drawn given its nearest runs and its 60 nearest among the earlier queries. It
        runs on the calling rank alone.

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
        >>> x = np.linspace(0, 30, 600)
        >>> fk.VecchiaKriging().fit(x, np.sin(x)).sample([31.0, 32.0, 33.0], 5, rng=0).shape
        (5, 3)
        """
        fit = self._fitted
        count = checks.check_count("n_samples", n_samples)
        generator = checks.check_rng(rng)
        Z = fit.transformed(self._queries(X).whole())
        with self._progress("Sampling"):
            return fit.in_user_units(simulation.sample(fit.posterior, Z, count, generator))[0]

    def loo(self, rows: ArrayLike | None = None) -> Validation:
        """Predict runs, each from its neighbours. One costs as much as a query.

        The kernel and the trend stay. Runs at the same point are left out together.

        Parameters
        ----------
        rows : array of int, or boolean mask, optional
            Positions in `X_`. The default is all.

        Returns
        -------
        Validation
            With one entry for each of `rows`.

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> round(fk.VecchiaKriging().fit(x, np.sin(x)).loo(np.arange(0, 600, 10)).q2, 3)
        1.0
        """
        with self._together() as team:
            fit = self._fitted
            runs = self._fitted.runs
            chosen = rows_to_leave_out(rows, fit.rows)
            team.require_same("loo", chosen, *fit.identity)
            with self._bar(team, "Leave-one-out", None):
                loo = leave_out(fit.posterior, runs.site_of[chosen], team)
        noise = fit.prior.by_output(runs.transformed.noise[chosen] + fit.prior.nugget)
        loo = replace(loo, y=runs.transformed.y[chosen], noise=noise)
        return self._calibrated(fit.errors_in_user_units(loo, runs.rows.y[chosen]))

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: None = None,
        *,
        own_rows: bool = False,
    ) -> Self:
        """Add runs in place. The kernel stays and the trend is estimated again.

        A call takes O(n·log n) time, so add runs in batches, or one by one through `to_state`.

        Parameters
        ----------
        X, y, noise
            As for `Kriging.update`.
        gradients : None
            Refused.
        own_rows : bool
            As for `fit`.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> len(fk.VecchiaKriging().fit(x, np.sin(x)).update([30.05], np.sin(30.05)).X_)
        601
        """
        self._refuse(gradients=gradients)
        with self._together() as team, self._bar(team, "Updating", None):
            before = self._fitted
            added = more_runs(team, own_rows, before, X, y, noise)
            team.require_same("update", *vars(added).values(), *before.identity)
            fit = before.with_runs(added, team)
        return self._commit_change(fit)

    @serial_blas
    def remove(self, rows: ArrayLike) -> Self:
        """Drop runs in place. The kernel stays and the trend is estimated again.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`. The later runs move up.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> len(fk.VecchiaKriging().fit(x, np.sin(x)).remove([0, 1]).X_)
        598
        """
        fit = self._fitted
        return self._commit_change(fit.of_rows(fit.rows.rows_without(rows)))

    def to_state(self, capacity: int | None = None) -> VecchiaState:
        """Return an independent copy of the model for the functions of `fastkrig.core`.

        It can predict, differentiate and append, at a cost that hardly grows with n. Appended runs
        serve as neighbours, and the kernel and the trend stay.

        Parameters
        ----------
        capacity : int, optional
            How many distinct points it has room for, the present ones included. Each takes about
            25 bytes an input once it is used. The default is twice the present number.

        Returns
        -------
        state

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> state = fk.VecchiaKriging().fit(x, np.sin(x)).to_state(capacity=100_000)
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 3)
        0.841
        """
        return vecchia_state(self, capacity)

    @classmethod
    @serial_blas
    def from_state(cls, state: VecchiaState) -> Self:
        """Return the model that a state was made from, updated with the appended runs.

        Parameters
        ----------
        state : state
            From `to_state`.

        Returns
        -------
        VecchiaKriging

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> state = fk.VecchiaKriging().fit(x, np.sin(x)).to_state()
        >>> work = fk.core.workspace(state)
        >>> status = fk.core.append(state, np.array([30.05]), np.sin(30.05), work)
        >>> len(fk.VecchiaKriging.from_state(state).X_)
        601
        """
        return vecchia_model(cls, state)

    def summary(self) -> Summary:
        """Describe the fit, with leave-one-out scores on a sample of the runs.

        It runs on the calling rank alone.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.linspace(0, 30, 600)
        >>> fk.VecchiaKriging().fit(x, np.sin(x)).summary().splitlines()[0]
        'VecchiaKriging on 600 runs of 1 input'
        """
        fit = self._fitted
        part = fit.posterior.global_part
        loo = self._evidence(fit)
        correction = np.sqrt(fit.posterior.variance_scale)
        facts = [
            ("neighbours", f"{self.n_neighbors_:,} a query"),
            *([("global part", f"{len(part.root)} inducing points")] if part else []),
            ("deviations", f"scaled by {correction:.3g}"),
            ("leave-one-out", describe_scores(loo and self._calibrated(loo))),
        ]
        facts += [("", f"({len(loo.y):,} of the runs)")] if loo else []
        return summarise("VecchiaKriging", self, facts)


def vecchia_fit_of(model: VecchiaKriging) -> VecchiaFit:
    """Return a model's fit, for the export."""
    return model._fitted
