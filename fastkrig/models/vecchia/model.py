"""The Vecchia kriging model."""

import copy
import functools
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.vecchia import input_scales
from fastkrig.gp.families import Families, families_of
from fastkrig.gp.prior import Prior
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Queries
from fastkrig.kernels.base import Kernel
from fastkrig.models.facade import Method, ProcessModel, left_out_runs
from fastkrig.models.hooks import Estimated, Options
from fastkrig.models.serialization import fit_to_plain, read_fit
from fastkrig.models.summary import Facts, describe_scores
from fastkrig.models.vecchia import shards
from fastkrig.models.vecchia.estimation import estimate_locally
from fastkrig.models.vecchia.fit import VecchiaFit
from fastkrig.models.vecchia.posterior import LocalPosterior
from fastkrig.models.vecchia.shards import Shard, ShardedFit, ShardedPosterior
from fastkrig.models.vecchia.validation import (
    FEWEST_PROBES,
    SIZES,
    hardest,
    leave_out,
    tune,
)
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE, Team, checksum
from fastkrig.storage import archive
from fastkrig.validation.assessment import search_warnings
from fastkrig.validation.cross_validation import FamilyCheck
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


def _from_the_sample(method: Method) -> Method:
    """Mark a method that needs the parameters and a sample of the runs, and so gathers none."""

    @functools.wraps(method)
    def on_sample(self: "VecchiaKriging", *arguments: Any) -> Any:
        return method(self._apart(self.comm), *arguments)

    return cast(Method, on_sample)


def _for_own_queries(method: Method) -> Method:
    """Let each rank pass points of its own to a method, after a fit with `own_rows`."""

    @functools.wraps(method)
    def on_ranks(self: "VecchiaKriging", X: Any, *arguments: Any, **options: Any) -> Any:
        is_own = checks.check_flag("own_rows", options.pop("own_rows", self._has_own_rows))
        is_sharded = isinstance(self._state, ShardedFit)
        if self.comm is None or self._stays_apart or not (is_own or is_sharded):
            return method(self, X, *arguments, **options)
        with self._together() as team:
            model = self._apart(self.comm)
            is_empty = X is None or (hasattr(X, "__len__") and len(X) == 0)
            is_empty &= method.__name__.startswith("predict")
            points = model.X_[:1] if is_empty else X
            if len(set(team.gather("queries", checksum(model._queries(points).whole())))) > 1:
                model = self._apart(None)
            if options.get("return_cov"):
                model = self._with_state(self._fitted)
            result = method(model, points, *arguments, **options)
            if is_sharded and isinstance(result, Validation):
                result.interval()  # it cannot wait, as the other ranks must serve
            cast(VecchiaFit, self._state).posterior.serve_others()
        if not is_empty:
            return result
        return tuple(part[:0] for part in result) if isinstance(result, tuple) else result[:0]

    return cast(Method, on_ranks)


class VecchiaKriging(ProcessModel[VecchiaFit, Estimated]):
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
        Spread the work over its ranks. All must make the same calls, with the same data. After a
        fit with ``own_rows=True``, each may ask its own queries. It is not saved.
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

    Standard deviations cost nothing more than means. `sample` draws each query given its nearest
    runs and its 60 nearest among the earlier queries, in time linear in the queries. An `update`
    takes O(n·log n) time, so add runs in batches, or one by one through `to_state`. `sample`,
    `predict_gradient` and `summary` run on the calling rank alone.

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

    _has_own_rows = False
    _stays_apart = False

    predict = _for_own_queries(ProcessModel.predict)
    predict_interval = _for_own_queries(ProcessModel.predict_interval)
    score = _for_own_queries(ProcessModel.score)
    validate = _for_own_queries(ProcessModel.validate)
    summary = _from_the_sample(ProcessModel.summary)
    _parameter = _from_the_sample(ProcessModel._parameter)
    calibration_ = property(_from_the_sample(ProcessModel.calibration_.fget))  # type: ignore[attr-defined]
    n_features_in_ = property(_from_the_sample(ProcessModel.n_features_in_.fget))  # type: ignore[attr-defined]
    warnings_ = property(_from_the_sample(ProcessModel.warnings_.fget))  # type: ignore[attr-defined]

    @property
    def _fitted(self) -> VecchiaFit:
        """The fit of all the runs. If they are apart, any method but those above gathers them."""
        fit = super()._fitted
        return fit.whole() if isinstance(fit, ShardedFit) and not self._stays_apart else fit

    def _apart(self, comm: Any) -> Self:
        """Return a copy that takes the state as it is, on these ranks."""
        model = copy.copy(self)
        model.comm = comm
        model._stays_apart = True
        return model

    def _count_runs(self, state: VecchiaFit) -> int:
        return state.posterior.shard.n_runs if isinstance(state, ShardedFit) else len(state.rows)

    def _join(self, rows: Sites, options: Options, team: Team) -> tuple[Sites, Options]:
        self._has_own_rows = True
        if team.size == 1 or sum(team.gather("sizes", len(rows))) <= shards.SAMPLE_RUNS:
            return super()._join(rows, options, team)
        # Validation must leave a grid's slices or a history out whole, which takes all the runs.
        if any(team.gather("families", len(rows) > 0 and bool(families_of(Runs(rows, 0.0))))):
            return super()._join(rows, options, team)
        shard = Shard(rows, team)
        return shard.sample(team), replace(options, shard=shard)

    def _checked_options(self, groups: ArrayLike | None) -> Options:
        if self.n_neighbors is not None:
            _check_neighbours(self.n_neighbors)
        return Options(
            self.nugget,
            input_transform=self.input_transform,
            output_transform=self.output_transform,
            refuses_categories="VecchiaKriging",
        )

    def _estimate(self, problem: Problem, options: Options, team: Team) -> Estimated:
        _require_stationary(problem)
        team.require_same("fit", self.n_neighbors)
        return Estimated(*estimate_locally(problem, options.input_transform, team))

    def _condition(self, estimated: Estimated, options: Options, team: Team) -> VecchiaFit:
        problem = estimated.problem
        found = estimated.found
        size = None if self.n_neighbors is None else int(self.n_neighbors)
        kernel, prior = problem.prior_at(found.theta, found.variance)
        runs = options.shard and problem.runs.with_rows(options.shard.rows)
        if runs and any(team.gather("conflicts", bool(runs.conflicts()))):
            # The warning names the rows, which takes all of them.
            problem = problem.with_rows(options.shard.all_runs())
            runs = None
        posterior: Any
        if runs:
            scales = input_scales(prior.correlation, prior.correlation.features(problem.sites.X))
            posterior = ShardedPosterior(prior, options.shard, runs, scales, size or SIZES[0], team)
            problem = problem.with_rows(posterior.probed_rows)
        else:
            posterior = LocalPosterior(prior, problem.runs.sites, size or SIZES[0])
        loo = None
        if len(posterior.sites) > prior.basis.n_free + 1:
            corrects = found.is_searched and problem.space.estimates_variance
            families = [] if runs else families_of(problem.runs)
            posterior, loo = tune(posterior, families, size, corrects, team)
        kind = ShardedFit if runs else VecchiaFit
        fit = kind(problem, "reml", found.theta, kernel, posterior, checked=loo)
        return fit.with_warnings(search_warnings(found))

    def _process(self, fit: VecchiaFit, team: Team) -> LocalPosterior:
        if team.size == 1:
            return fit.posterior
        team.require_same("the model", *fit.identity)
        return fit.posterior.changed(team=team)

    def _leave_out(self, fit: VecchiaFit, rows: Indices, team: Team) -> Validation:
        loo = leave_out(self._process(fit, team), fit.runs.site_of[rows], team)
        return left_out_runs(fit, rows, loo.mean, loo.std)

    def _leave_families_out(
        self, state: VecchiaFit, families: Families, rows: Indices, team: Team
    ) -> Validation:
        posterior = state.posterior.changed(families=families.labels)
        return self._leave_out(replace(state, posterior=posterior), rows, team)

    def _check_families(self, fit: Any) -> FamilyCheck | None:
        if isinstance(fit, ShardedFit):
            return None
        if not (fit.can_leave_out and (candidates := families_of(fit.runs))):
            return None
        with serial_blas:
            families = hardest(fit.posterior, candidates)
            posterior = fit.posterior.changed(families=families.labels)
            loo = fit.checked or leave_out(posterior, families.judged(2 * FEWEST_PROBES), ALONE)
        return FamilyCheck(families, fit.errors_in_user_units(loo))

    def _gradients(
        self, fit: VecchiaFit, queries: Queries, with_std: bool, with_cov: bool
    ) -> tuple[Array, ...]:
        if with_std:
            raise self._refusal("the gradient of the deviation")
        self._refuse(return_cov=with_cov)
        if fit.prior.correlation.warps:
            raise self._refusal("predict_gradient with a Warped kernel")
        return queries.map(lambda Z: fit.gradients(Z, False), fit.posterior.block_size)

    def _block_size(self, fit: VecchiaFit, n_queries: int) -> int:
        return fit.posterior.block_size * Team(self.comm).size

    def _facts(self, fit: VecchiaFit) -> Facts:
        loo = self._evidence(fit)
        facts = [("neighbours", f"{self.n_neighbors_:,} a query")]
        if part := fit.posterior.global_part:
            facts.append(("global part", f"{len(part.root)} inducing points"))
        facts.append(("deviations", f"scaled by {np.sqrt(fit.posterior.variance_scale):.3g}"))
        facts.append(("leave-one-out", describe_scores(loo and self._calibrated(loo))))
        if loo:
            facts.append(("", f"({len(loo.y):,} of the runs)"))
        return facts

    def _left_out(self, state: VecchiaFit) -> Validation | None:
        posterior = state.posterior
        if not state.can_leave_out:
            return None
        with serial_blas:
            loo = state.checked or leave_out(
                posterior, posterior.probes()[: 2 * FEWEST_PROBES], ALONE
            )
        return state.errors_in_user_units(loo)

    def _assess(self, state: VecchiaFit) -> list[str]:
        warnings = super()._assess(state)
        is_unchecked = state.problem.space.is_estimated and not state.can_leave_out
        return [UNCHECKED] if is_unchecked and not (warnings or state.warnings) else warnings

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = fit_to_plain(self._fitted)
        posterior = self._fitted.posterior
        settings = {
            "n_neighbors": posterior.n_neighbors,
            "variance_scale": posterior.variance_scale,
        }
        settings["has_global_part"] = posterior.global_part is not None
        fit = self._fitted
        return header | settings, arrays | {"excess": fit.excess + np.zeros(fit.rows.n_outputs)}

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
    @_from_the_sample
    def n_neighbors_(self) -> int:
        """How many runs predict each query."""
        return self._fitted.posterior.size
