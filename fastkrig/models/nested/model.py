"""The nested kriging model."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.embedding.nested import NestedState
from fastkrig.embed.nested import state_of
from fastkrig.errors import InputError, UnsupportedError
from fastkrig.estimation.fit import Fit
from fastkrig.estimation.problem import Problem
from fastkrig.gp.interpolation import interpolation_warnings
from fastkrig.gp.leave_out import UnidentifiableTrend, rows_to_leave_out
from fastkrig.gp.prior import Prior
from fastkrig.gp.reading import read_runs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.distributed import Distributed, from_all_ranks, more_runs, problem_options
from fastkrig.models.nested.estimation import composite_likelihood, estimate_grouped
from fastkrig.models.nested.local import AGGREGATIONS
from fastkrig.models.nested.partition import Grouping
from fastkrig.models.nested.prediction import Predictor, quick_check
from fastkrig.models.nested.stochastic_descent import descend
from fastkrig.models.nested.submodels import Submodels
from fastkrig.models.reliability import remembered
from fastkrig.models.serialization import fit_to_plain, read_fit
from fastkrig.models.summary import Summary, describe_scores, summarise
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.runtime.progress import Progress
from fastkrig.storage import archive
from fastkrig.validation.assessment import search_warnings
from fastkrig.validation.scores import Validation

METHODS = "reml", "ml", "loo"
CALIBRATION_RUNS = 200


class NestedKriging(Distributed[Fit[Submodels]]):
    """Kriging for many runs: a submodel on each group of them, aggregated for each query.

    Memory grows as n. With all groups a query takes O(n²) time, and with `n_nearest` O(n).

    Parameters
    ----------
    kernel, trend, nugget
        As for `Kriging`.
    n_groups : int or (int, int), optional
        How many groups, by default about √n. A pair (a, b) makes a tree of a branches, each of
        which aggregates b groups.
    aggregation : {"nested", "poe", "gpoe", "bcm", "rbcm", "spv"}
        "nested" is optimal, as it uses the covariances between submodels. The (generalised) product
        of experts, the (robust) Bayesian committee machine and the smallest variance ignore them.
    n_nearest : int, optional
        Aggregate only this many groups for each query: those with the closest runs.
    partition : {"clusters", "random"}
        Groups of equal size, compact in the kernel's metric or drawn at random.
    method : {"reml", "ml", "loo"}
        Maximise the sum of the groups' likelihoods, or go on from "reml" by a stochastic descent
        of the leave-one-out error.
    n_starts : int
        How many local searches of the likelihood to run.
    memory : float
        The bytes that a batch of queries may take on each rank.
    comm : mpi4py communicator, optional
        Spread the work over its ranks. All must make the same calls, with the same data unless
        they pass ``own_rows=True``, and all get the results. It is not saved.
    rng : int or numpy.random.Generator, optional
        For random groups and "loo". The default is a fixed seed.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    kernel_, nugget_, beta_, jitter_, theta_, theta_names_, groups_, X_, y_
        The fitted values and the data, in your units.

    Notes
    -----
    `aggregation`, `n_nearest`, `memory` and `comm` can be changed without fitting again.

    References
    ----------
    Rullière, Durrande, Bachoc and Chevalier (2018). Nested kriging predictions for datasets with a
    large number of observations. Statistics and Computing 28, 849-867.

    Examples
    --------
    >>> x = np.linspace(0, 60, 2000)
    >>> fk.NestedKriging().fit(x, np.sin(x)).predict([1.0]).round(4)
    array([0.8415])
    """

    _saved_name = "NestedKriging"
    _limitation = (
        "It aggregates submodels of values for each query on its own, and keeps no joint "
        "posterior. Use fk.Kriging, if need be on a subset of the runs."
    )

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Any = "constant",
        nugget: Any = 0.0,
        n_groups: int | tuple[int, int] | None = None,
        aggregation: str = "nested",
        n_nearest: int | None = None,
        partition: str = "clusters",
        method: str = "reml",
        n_starts: int = 1,
        memory: float = 2e9,
        comm: Any = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.nugget = nugget
        self.n_groups = n_groups
        self.aggregation = aggregation
        self.n_nearest = n_nearest
        self.partition = partition
        self.method = method
        self.n_starts = n_starts
        self.memory = memory
        self.comm = comm
        self.rng = rng
        self.progress = progress

    def _options(self) -> dict[str, Any]:
        seed = self.rng if checks.is_number(self.rng) else None
        return super()._options() | {"rng": seed}

    def _predictor(self, grouping: Grouping, team: Team) -> Predictor:
        if not (checks.is_number(self.memory) and self.memory >= 1e6):
            raise InputError(f"memory is {self.memory!r}. Use a number of bytes, at least 1e6.")
        k = None if self.n_nearest is None else checks.check_count("n_nearest", self.n_nearest)
        aggregation = checks.check_choice("aggregation", self.aggregation, AGGREGATIONS)
        team.require_same("the model", aggregation, k, self.memory)
        return Predictor(grouping.shape.per_branch, aggregation, k, self.memory, team)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: None = None,
        *,
        groups: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        own_rows: bool = False,
        categorical: Any = None,
    ) -> Self:
        """Make the groups and estimate the free parameters. The result is deterministic.

        Parameters
        ----------
        X, y, noise, names
            As for `Kriging.fit`.
        gradients : None
            Refused.
        groups : array of shape (n,), optional
            Your own groups, as one label a run. In a tree, branches take them in sorted order.
        own_rows : bool
            With `comm`, each rank passes only its own runs, or None. They are joined in the order
            of the ranks.
        categorical : list or dict, optional
            As for `Kriging.fit`. Any two levels of an input get the same correlation.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.

        Examples
        --------
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x), groups=x > 15)
        >>> np.bincount(model.groups_)
        array([200, 200])
        """
        self._refuse(gradients=gradients)
        with self._together() as team, self._bar(team, "Fitting", "evaluations"):
            method = checks.check_choice("method", self.method, METHODS)
            n_starts = checks.check_count("n_starts", self.n_starts)
            if own_rows is True and groups is not None:
                raise InputError("groups cannot go with own_rows. Pass all runs on every rank.")
            given_runs = from_all_ranks(
                team,
                own_rows,
                X,
                lambda: read_runs(X, y, noise, None, names, categorical=categorical, refusal=None),
            )
            problem = Problem.of(*given_runs, self.kernel, self.trend, self.nugget)
            runs = problem.runs
            space = problem.space
            if not space.correlation.is_compiled:
                raise InputError(
                    "NestedKriging needs a built-in or warped kernel, for its speed. "
                    "Use fk.Kriging for a CustomKernel."
                )
            rng = checks.check_rng(0 if self.rng is None else self.rng)
            seed = team.gather("seed", int(rng.integers(2**62)))[0]
            groups = checks.match_rows(groups, runs.rows.row_labels, "groups")
            grouping, given = Grouping.of(runs, self.n_groups, self.partition, groups, seed)
            options = (
                *problem_options(problem),
                grouping,
                method,
                n_starts,
            )
            team.require_same("fit", *vars(runs.rows).values(), given, options)
            predictor = self._predictor(grouping, team)

            def group(theta: Array | None) -> Indices:
                if given is not None:
                    return given
                program = None if theta is None else space.at(theta).correlation
                return team.gather("groups", grouping.split(runs.sites.X, program))[0]

            found, labels = estimate_grouped(problem, group, method != "ml", n_starts, team)

            def fit_at(theta: Array, variance: float) -> Fit[Submodels]:
                kernel, prior = problem.prior_at(theta, variance)
                submodels = Submodels(prior, runs.sites, grouping, labels, team)
                return Fit(problem, method, theta, kernel, submodels)

            def leave_out(theta: Array, variance: float, sites: Indices) -> Validation:
                with Progress(False, ""):
                    loo = predictor.leave_out(fit_at(theta, variance).posterior, sites)
                used = (..., problem.gains > 0) if loo.y.ndim > 1 else ...
                return Validation(loo.y[used], loo.mean[used], loo.std[used], loo.noise[used])

            if method == "loo" and found.is_searched:
                found = descend(leave_out, space, found, len(labels), np.random.default_rng(seed))
            fit = fit_at(*team.gather("estimates", found[:2])[0])
            fit = fit.with_warnings(search_warnings(found))
            if found.is_searched:
                remembered(fit, "_evidence", lambda: quick_check(fit.posterior, team))
                return self._commit_assessed(fit)
            return self._commit_unassessed(fit, _of_misses(fit.posterior))

    @serial_blas
    def to_state(self, capacity: None = None) -> NestedState:
        """Return a copy for `predict`, `predict_mean` and `predict_many` of `fastkrig.core`.

        It keeps the groups' factors, which take 8n bytes for each point of the largest group. A
        mean costs as much as a variance, and far less in a batch of nearby points than alone.

        Parameters
        ----------
        capacity : None
            Refused, as this state takes no more runs.

        Returns
        -------
        A state.

        Examples
        --------
        >>> x = np.linspace(0, 6, 400)
        >>> state = fk.NestedKriging(n_nearest=3).fit(x, np.sin(x)).to_state()
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 3)
        0.841
        """
        if capacity is not None:
            raise InputError(
                "A nested state takes no more runs, so it has no capacity. Leave that out, or use "
                "fk.VecchiaKriging, whose state learns."
            )
        groups = self._fitted.posterior
        with self._bar(ALONE, "Copying", None):
            return state_of(groups, self._predictor(groups.grouping, ALONE))

    def _left_out(self, state: Fit[Submodels]) -> Validation | None:
        return quick_check(state.posterior, ALONE)

    def _assess(self, state: Fit[Submodels]) -> list[str]:
        return _of_misses(state.posterior) + super()._assess(state)

    def _calibration_evidence(self, state: Fit[Submodels]) -> Validation | None:
        """Other aggregations have other errors and deviations than the quick check's."""
        groups = state.posterior
        exact = self._by_exact_process(state)
        if (self.aggregation == "nested" and not self.n_nearest) or (exact and exact.is_clustered):
            return self._evidence(state)

        def compute() -> Validation | None:
            sites = groups.order[:: max(len(groups.order) // CALIBRATION_RUNS, 1)]
            with Progress(False, ""), contextlib.suppress(UnidentifiableTrend):
                return self._predictor(groups.grouping, ALONE).leave_out(groups, sites)
            return None

        return remembered(state, f"_evidence_{self.aggregation}_{self.n_nearest}", compute)

    def _fit_arguments(self) -> dict[str, Any]:
        has_own_groups = self._fitted.posterior.grouping.kind == "given"
        return super()._fit_arguments() | ({"groups": self.groups_} if has_own_groups else {})

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = fit_to_plain(self._fitted)
        groups = self._fitted.posterior
        return header | groups.grouping.to_plain(), arrays | {"labels": groups.labels}

    def _read(self, file: archive.Contents) -> Fit[Submodels]:
        def condition(problem: Problem, prior: Prior) -> Submodels:
            sites = problem.runs.sites
            is_plain = sites.gradients is None and not problem.runs.transform
            file.require(is_plain, "it has parts that a nested model lacks")
            return Submodels(prior, sites, *Grouping.read(file, len(sites)), ALONE)

        return read_fit(file, Fit, condition, METHODS, merges_replicates=False)

    @property
    def groups_(self) -> Indices:
        """Each run's group, numbered from 0."""
        return self._fitted.posterior.labels[self._fitted.runs.site_of]

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the noise-free process. Many queries in one call cost far less than apart.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the standard deviations, which cost nothing more.
        return_cov : bool
            Refused: each query is aggregated on its own.
        include_noise : bool
            Add the nugget and the runs' mean known noise to the variances, as for a new run.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`

        Examples
        --------
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x))
        >>> model.predict([1.0, 2.0]).round(3)
        array([0.841, 0.909])
        """
        with self._together() as team:
            fit = self._fitted
            queries = self._queries(X)
            predictor = self._predictor(fit.posterior.grouping, team)
            groups = fit.posterior
            if checks.check_flag("return_cov", return_cov):
                raise UnsupportedError(
                    "NestedKriging aggregates each query on its own, so it has no covariance "
                    "between them. Use return_std=True, or fk.Kriging."
                )
            checks.check_flag("return_std", return_std)
            noise = fit.new_noise() if checks.check_flag("include_noise", include_noise) else 0.0

            def at(Z: Array) -> tuple[Array, ...]:
                team.require_same("predict", Z, len(queries), *_identity(fit))
                mean, variance = predictor(groups, fit.transformed(Z))
                return (mean, np.sqrt(variance + fit.prior.by_output(noise)))[: 1 + return_std]

            with self._bar(team, "Predicting", predictor.unit(groups, len(queries)), len(queries)):
                results = queries.map(at, predictor.block_size(groups, len(queries)), counts=False)
        return results if return_std else results[0]

    def loo(self, rows: ArrayLike | None = None) -> Validation:
        """Predict runs, each from all the others. One costs as much as a query.

        The kernel and the groups stay, and the trend is estimated again.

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
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x))
        >>> round(model.loo(np.arange(0, 400, 10)).q2, 3)
        1.0
        """
        with self._together() as team:
            fit = self._fitted
            chosen = rows_to_leave_out(rows, fit.rows)
            team.require_same("loo", chosen, *_identity(fit))
            predictor = self._predictor(fit.posterior.grouping, team)
            q = len(chosen)
            with self._bar(team, "Leave-one-out", predictor.unit(fit.posterior, q), q):
                loo = predictor.leave_out(fit.posterior, fit.runs.site_of[chosen])
        return self._calibrated(replace(loo, y=fit.runs.rows.y[chosen]))

    def log_likelihood(self, theta: ArrayLike | None = None, return_gradient: bool = False) -> Any:
        """Return the sum of the log-likelihoods of the groups that estimation uses.

        Parameters
        ----------
        theta, return_gradient
            As for `Kriging.log_likelihood`.

        Returns
        -------
        value : float
        gradient : array like theta, if `return_gradient`

        Examples
        --------
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x))
        >>> bool(model.log_likelihood() > model.log_likelihood(model.theta_ - 3))
        True
        """
        with self._together() as team:
            fit = self._fitted
            restricted = fit.method != "ml"
            likelihood = composite_likelihood(fit.problem, fit.posterior.labels, restricted, team)
            team.require_same("log_likelihood", theta, return_gradient, *_identity(fit))
            return fit.log_likelihood(likelihood, theta, return_gradient)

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

        Each run joins the nearest group. Once one is twice the mean size, the groups are made
        anew, unless they are your own.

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
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x))
        >>> len(model.update([30.1], np.sin(30.1)).X_)
        401
        """
        self._refuse(gradients=gradients)
        with self._together() as team, self._bar(team, "Updating", None):
            fit = self._fitted
            before = self._fitted.posterior
            problem = fit.problem_with(more_runs(team, own_rows, fit, X, y, noise))
            runs = problem.runs
            team.require_same("update", *vars(runs.rows).values())
            added = before.nearest(runs.sites.X[len(before.sites) :], 1)[:, 0]
            labels = np.concatenate([before.labels, added])
            if is_regrouped := fit.posterior.grouping.is_outgrown(labels):
                labels = fit.posterior.grouping.split(runs.sites.X, fit.prior.correlation)
            labels = team.gather("groups", labels)[0]
            after = Submodels(
                fit.prior,
                runs.sites,
                before.grouping,
                labels,
                team,
                None if is_regrouped else before,
            )
            warnings = [] if _of_misses(before) else _of_misses(after)
        return self._commit_change(fit.changed(problem, after), warnings)

    def summary(self) -> Summary:
        """Describe the fit, with leave-one-out scores on a sample of the runs.

        It runs on the calling rank alone.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.linspace(0, 30, 400)
        >>> model = fk.NestedKriging().fit(x, np.sin(x))
        >>> model.summary().splitlines()[0]
        'NestedKriging on 400 runs of 1 input'
        """
        fit = self._fitted
        groups = self._fitted.posterior
        with serial_blas:
            loo = self._evidence(fit)
        layout = f"{groups.count:,} of {groups.sizes.min():,} to {groups.largest:,} runs"
        per_branch = fit.posterior.grouping.shape.per_branch
        facts = [
            ("jitter", f"{self.jitter_:.3g}"),
            (
                "groups",
                f"{layout}, {fit.posterior.grouping.kind}"
                + f", {per_branch} a branch" * (per_branch > 1),
            ),
            ("aggregation", f"{self.aggregation}, of {self.n_nearest or 'all'} groups a query"),
            ("leave-one-out", describe_scores(loo and self._calibrated(loo))),
        ]
        facts += (
            [("", f"({len(loo.y)} runs, each from its nearest groups or clusters)")] if loo else []
        )
        return summarise("NestedKriging", self, facts)


def _identity(fit: Fit[Submodels]) -> tuple[Any, ...]:
    """Return what tells two models apart, without sums that depend on a rank's BLAS."""
    return fit.rows.y, fit.theta, fit.posterior.labels, fit.prior.variance, fit.prior.nugget


def _of_misses(groups: Submodels) -> list[str]:
    return interpolation_warnings(groups.sites, np.hstack([w.misses for w in groups.whitened]))
