"""The nested kriging model."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, UnsupportedError
from fastkrig.estimation.fit import Fit
from fastkrig.estimation.problem import Problem
from fastkrig.gp.interpolation import interpolation_warnings
from fastkrig.gp.least_squares import check_design
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.prior import Prior
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.base import Unsupported
from fastkrig.models.facade import ProcessModel
from fastkrig.models.hooks import Estimated, Options
from fastkrig.models.nested.estimation import composite_likelihood, estimate_grouped
from fastkrig.models.nested.local import AGGREGATIONS
from fastkrig.models.nested.partition import GroupCounts, Grouping
from fastkrig.models.nested.prediction import Aggregated, Aggregator, quick_check
from fastkrig.models.nested.stochastic_descent import descend
from fastkrig.models.nested.submodels import Submodels
from fastkrig.models.serialization import fit_to_plain, read_fit
from fastkrig.models.summary import Facts, describe_scores
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.runtime.progress import Progress
from fastkrig.runtime.remembering import remembered
from fastkrig.storage import archive
from fastkrig.validation.assessment import search_warnings
from fastkrig.validation.scores import Validation

METHODS = "reml", "ml", "loo"
CALIBRATION_RUNS = 200


@dataclass(frozen=True)
class Grouped(Estimated):
    """The estimates, with the groups that were made on the way."""

    grouping: Grouping
    labels: Indices


@dataclass(frozen=True, eq=False)
class NestedFit(Fit[Submodels]):
    """A fit whose posterior is a submodel on each group."""

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells two models apart, without sums that depend on a rank's BLAS."""
        prior = self.prior
        return self.rows.y, self.theta, self.posterior.labels, prior.variance, prior.nugget

    def with_runs(self, added: Sites, team: Team = ALONE) -> Self:
        problem = self.problem_with(added)
        sites = problem.runs.sites
        before = self.posterior
        grouping = before.grouping
        nearest = before.nearest(sites.X[len(before.sites) :], 1)[:, 0]
        labels = np.concatenate([before.labels, nearest])
        if is_regrouped := grouping.is_outgrown(labels):
            labels = grouping.split(sites.X, self.prior.correlation)
        labels = team.gather("groups", labels)[0]
        earlier = None if is_regrouped else before
        return self.changed(problem, Submodels(self.prior, sites, grouping, labels, team, earlier))

    def for_rows(self, kept: Indices) -> Self:
        problem = self.problem.with_rows(self.rows[kept])
        sites = problem.runs.sites
        check_design(self.prior.basis.design(sites)[: self.prior.basis.n_free + 1])
        former = self.posterior.labels[self.runs.site_of[kept[problem.runs.leaders]]]
        remaining, labels = np.unique(former, return_inverse=True)
        grouping = self.posterior.grouping
        if len(remaining) < grouping.shape.total:  # a tree's branches would be uneven
            grouping = grouping._replace(shape=GroupCounts(len(remaining)))
        return self.changed(problem, Submodels(self.prior, sites, grouping, labels, ALONE))


class NestedKriging(ProcessModel[NestedFit, Grouped]):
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
    `aggregation`, `n_nearest`, `memory` and `comm` can be changed without fitting again. Many
    queries in one call cost far less than apart, and standard deviations cost nothing more.

    In an `update`, each run joins the nearest group. Once one is twice the mean size, the groups
    are made anew, unless they are your own.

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
    predict_gradient: Any = Unsupported()
    sample: Any = Unsupported()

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

    def _aggregator(self, grouping: Grouping, team: Team) -> Aggregator:
        """Check the options of prediction, which may change without a new fit."""
        if not (checks.is_number(self.memory) and self.memory >= 1e6):
            raise InputError(f"memory is {self.memory!r}. Use a number of bytes, at least 1e6.")
        k = None if self.n_nearest is None else checks.check_count("n_nearest", self.n_nearest)
        aggregation = checks.check_choice("aggregation", self.aggregation, AGGREGATIONS)
        team.require_same("the model", aggregation, k, self.memory)
        return Aggregator(grouping.shape.per_branch, aggregation, k, self.memory, team)

    def _checked_options(self, groups: ArrayLike | None) -> Options:
        return Options(
            self.nugget,
            method=checks.check_choice("method", self.method, METHODS),
            n_starts=checks.check_count("n_starts", self.n_starts),
            merges_replicates=False,
            groups=groups,
        )

    def _estimate(self, problem: Problem, options: Options, team: Team) -> Grouped:
        runs = problem.runs
        space = problem.space
        if not space.correlation.is_compiled:
            raise InputError(
                "NestedKriging needs a built-in or warped kernel, for its speed. "
                "Use fk.Kriging for a CustomKernel."
            )
        rng = checks.check_rng(0 if self.rng is None else self.rng)
        seed = team.gather("seed", int(rng.integers(2**62)))[0]
        groups = checks.match_rows(options.groups, runs.rows.row_labels, "groups")
        grouping, given = Grouping.of(runs, self.n_groups, self.partition, groups, seed)
        team.require_same("fit", given, grouping)
        aggregator = self._aggregator(grouping, team)

        def group(theta: Array | None) -> Indices:
            if given is not None:
                return given
            program = None if theta is None else space.at(theta).correlation
            return team.gather("groups", grouping.split(runs.sites.X, program))[0]

        def leave_out(theta: Array, variance: float, sites: Indices) -> Validation:
            prior = problem.prior_at(theta, variance)[1]
            with Progress(False, ""):
                loo = aggregator.leave_out(
                    Submodels(prior, runs.sites, grouping, labels, team), sites
                )
            used = (..., problem.gains > 0) if loo.y.ndim > 1 else ...
            return Validation(loo.y[used], loo.mean[used], loo.std[used], loo.noise[used])

        found, labels = estimate_grouped(
            problem, group, options.is_restricted, options.n_starts, team
        )
        if options.method == "loo" and found.is_searched:
            found = descend(leave_out, space, found, len(labels), np.random.default_rng(seed))
        return Grouped(problem, team.gather("estimates", found)[0], grouping, labels)

    def _condition(self, estimated: Grouped, options: Options, team: Team) -> NestedFit:
        problem = estimated.problem
        found = estimated.found
        kernel, prior = problem.prior_at(found.theta, found.variance)
        groups = Submodels(prior, problem.runs.sites, estimated.grouping, estimated.labels, team)
        warnings = tuple(search_warnings(found))
        fit = NestedFit(problem, options.method, found.theta, kernel, groups, warnings)
        if found.is_searched:
            remembered(fit, "_evidence", lambda: quick_check(groups, team))
        return fit

    def _process(self, fit: NestedFit, team: Team) -> Aggregated:
        team.require_same("the model", *fit.identity)
        return Aggregated(fit.posterior, self._aggregator(fit.posterior.grouping, team))

    def _block_size(self, fit: NestedFit, n_queries: int) -> int:
        return self._aggregator(fit.posterior.grouping, ALONE).block_size(fit.posterior, n_queries)

    def _covariance(self, fit: NestedFit, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        raise UnsupportedError(
            "NestedKriging aggregates each query on its own, so it has no covariance "
            "between them. Use return_std=True, or fk.Kriging."
        )

    def _leave_out(self, fit: NestedFit, rows: Indices, team: Team) -> Validation:
        groups, aggregator = self._process(fit, team)
        loo = aggregator.leave_out(groups, fit.runs.site_of[rows])
        return replace(loo, y=fit.rows.y[rows])

    def _miss_warnings(self, fit: NestedFit) -> list[str]:
        groups = fit.posterior
        misses = np.hstack([group.misses for group in groups.whitened])
        return interpolation_warnings(groups.sites, misses)

    def _facts(self, fit: NestedFit) -> Facts:
        groups = fit.posterior
        loo = self._evidence(fit)
        layout = f"{groups.count:,} of {groups.sizes.min():,} to {groups.largest:,} runs"
        layout += f", {groups.grouping.kind}"
        if (per_branch := groups.grouping.shape.per_branch) > 1:
            layout += f", {per_branch} a branch"
        facts = [
            ("jitter", f"{self.jitter_:.3g}"),
            ("groups", layout),
            ("aggregation", f"{self.aggregation}, of {self.n_nearest or 'all'} groups a query"),
            ("leave-one-out", describe_scores(loo and self._calibrated(loo))),
        ]
        if loo:
            facts.append(("", f"({len(loo.y)} runs, each from its nearest groups or clusters)"))
        return facts

    @serial_blas
    def to_state(self, capacity: int | None = None) -> Any:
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
        from fastkrig.embed.nested import state_of

        if capacity is not None:
            raise InputError(
                "A nested state takes no more runs, so it has no capacity. Leave that out, or use "
                "fk.VecchiaKriging, whose state learns."
            )
        groups = self._fitted.posterior
        with self._progress("Copying"):
            names = checks.input_names(self._fitted.names, self.n_features_in_)
            return state_of(groups, self._aggregator(groups.grouping, ALONE), names)

    def _left_out(self, state: NestedFit) -> Validation | None:
        return quick_check(state.posterior, ALONE)

    def _assess(self, state: NestedFit) -> list[str]:
        return self._miss_warnings(state) + super()._assess(state)

    def _calibration_evidence(self, state: NestedFit) -> Validation | None:
        """Other aggregations have other errors and deviations than the quick check's."""
        groups = state.posterior
        if check := self._family_check(state):
            return check.validation
        exact = self._by_exact_process(state)
        if (self.aggregation == "nested" and not self.n_nearest) or (exact and exact.is_clustered):
            return self._evidence(state)

        def compute() -> Validation | None:
            sites = groups.order[:: max(len(groups.order) // CALIBRATION_RUNS, 1)]
            with Progress(False, ""), contextlib.suppress(UnidentifiableTrend):
                return self._aggregator(groups.grouping, ALONE).leave_out(groups, sites)
            return None

        return remembered(state, f"_evidence_{self.aggregation}_{self.n_nearest}", compute)

    def _fit_arguments(self) -> dict[str, Any]:
        has_own_groups = self._fitted.posterior.grouping.kind == "given"
        return super()._fit_arguments() | ({"groups": self.groups_} if has_own_groups else {})

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = fit_to_plain(self._fitted)
        groups = self._fitted.posterior
        return header | groups.grouping.to_plain(), arrays | {"labels": groups.labels}

    def _read(self, file: archive.Contents) -> NestedFit:
        def condition(problem: Problem, prior: Prior) -> Submodels:
            sites = problem.runs.sites
            is_plain = sites.gradients is None and not problem.runs.transform
            file.require(is_plain, "it has parts that a nested model lacks")
            return Submodels(prior, sites, *Grouping.read(file, len(sites)), ALONE)

        return read_fit(file, NestedFit, condition, METHODS, merges_replicates=False)

    @property
    def groups_(self) -> Indices:
        """Each run's group, numbered from 0."""
        return self._fitted.posterior.labels[self._fitted.runs.site_of]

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
        with self._together() as team, serial_blas:
            fit = self._fitted
            restricted = fit.method != "ml"
            likelihood = composite_likelihood(fit.problem, fit.posterior.labels, restricted, team)
            team.require_same("log_likelihood", theta, return_gradient, *fit.identity)
            return fit.log_likelihood(likelihood, theta, return_gradient)
