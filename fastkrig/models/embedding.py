"""From a fit to a state for jitted callers, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import SIZE, VERSION, AnyState
from fastkrig.core.embedding.refit import ENTRIES_START
from fastkrig.core.embedding.state import NEW_NOISE, REFITS, VARIANCE, State
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit, Fit, require_room
from fastkrig.estimation.likelihood import LEAST_VARIANCE
from fastkrig.gp.embedding import state_of
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import check_count
from fastkrig.solvers.dense import usual_capacity


def variance_floors(fit: Fit[Any]) -> Array:
    """Return the variances that were estimated as zero but for rounding, and zero for others."""
    space = fit.problem.space
    variances = np.atleast_1d(fit.prior.by_output(fit.prior.variance))
    least = LEAST_VARIANCE * np.maximum(np.square(fit.problem.frame.level), space.unit)
    return np.where((variances <= 2 * least) & (space.variance is None), variances, 0.0)


def _search(fit: ExactFit) -> Array:
    """Return what `refit` reads."""
    if fit.method not in ("reml", "ml"):
        return np.empty(0)
    space = fit.problem.space
    entries = space.entries.view(np.float64)
    links = space.links.view(np.float64)
    starts = ENTRIES_START + np.cumsum([len(entries), len(links)])
    header = fit.method == "reml", space.unit, space.n_inputs, *starts
    return np.concatenate([header, entries, links, space.lowered.probes[0], space.factors])


def state_of_fit(fit: ExactFit, capacity: int | None, file: bytes) -> State:
    n = len(fit.posterior.sites)
    size = usual_capacity(n) if capacity is None else check_count("capacity", capacity, n)
    require_room(size)
    return state_of(
        fit.posterior, fit.runs, size, fit.theta, _search(fit), variance_floors(fit), file
    )


def require_settled(state: AnyState, version: int) -> None:
    """Refuse a state that another thread has been changing since it had that version."""
    if version % 2 or state.sizes[VERSION] != version:
        raise InputError("Another thread was changing the state. Wait until it has finished.")


def fit_of_state(fit: ExactFit, state: State) -> ExactFit:
    """Return the fit that a state stands for now, given the one that it was made from."""
    origins = state.origins[: state.sizes[SIZE]]
    d = len(state.points)
    appended = state.runs[: len(origins)][origins < 0]
    kept = np.flatnonzero(np.isin(fit.runs.site_of, origins))
    y = appended[:, d:] if fit.rows.n_outputs > 1 else appended[:, d]
    added = Sites.of(appended[:, :d].copy(), y.copy(), np.full(len(y), state.scalars[NEW_NOISE]))
    variance = float(state.scalars[VARIANCE])
    kernel = fit.kernel
    prior = fit.prior
    has_new_kernel = state.sizes[REFITS] > 0 or (state.floors.any() and state.sizes[VERSION] > 0)
    if len(kept) == len(fit.rows) and not has_new_kernel:
        return fit.with_runs(added) if len(added) else fit
    rows = fit.rows.followed_by(added) if len(added) else fit.rows
    problem = fit.problem.with_rows(rows[np.append(kept, np.arange(len(fit.rows), len(rows)))])
    if has_new_kernel:
        kernel, nugget = problem.space.fitted(state.theta, variance)
        scales = None if prior.scales is None else state.scales.copy()
        fit = replace(fit, warnings=())
        prior = problem.prior_of(kernel, nugget, scales)
    posterior = Posterior.of(prior, problem.observations())
    theta = state.theta.copy()
    fit = replace(fit.changed(problem, posterior), theta=theta, kernel=kernel)
    return replace(fit, original_misfit=None) if has_new_kernel else fit
