"""Copying a posterior into a state for jitted callers."""

import copy
import io
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import SIZE, STAMP, VERSION, AnyState
from fastkrig.core.embedding.refit import ENTRIES_START
from fastkrig.core.embedding.state import (
    JITTER_MARGIN,
    NEW_NOISE,
    REFITS,
    VARIANCE,
    State,
    scratch_size,
)
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.likelihood import LEAST_VARIANCE
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.checks import check_count
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.solvers.dense import DENSE, DenseFactor, DenseSolver, Storage, usual_capacity
from fastkrig.storage import archive


def require_embeddable(posterior: Any, job: str) -> PolynomialBasis:
    """Refuse a model that needs Python to predict, and else return its basis."""
    basis = posterior.prior.basis
    correlation = posterior.prior.correlation
    if posterior.prior.noise_shape is not None:
        raise InputError(
            f'{job} cannot take a model with nugget="varying", as it would give appended runs the '
            "wrong noise. This model predicts the same, and can be embedded: "
            "fk.Kriging(model.kernel_).fit(model.X_, model.y_, model.predict_noise(model.X_)), "
            "with any trend that you gave."
        )
    obstacles = {
        "a Warped kernel": bool(correlation.warps),
        "a CustomKernel": not correlation.is_compiled,
        "a function as its trend": not isinstance(basis, PolynomialBasis),
        "observed gradients": posterior.sites.has_derivatives,
        "correlated noise": posterior.sites.noise_correlations is not None,
        'regularization="pinv"': not posterior.solver.is_exact,
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(
            f"{job} cannot take a model with {found[0]}. Fit one without it, if need be on this "
            "model's predictions at many points."
        )
    assert isinstance(basis, PolynomialBasis)
    return basis


def _with_room(rows: Array, width: int) -> Array:
    out = aligned(len(rows), width)
    out[:] = 0.0
    out[:, : rows.shape[1]] = rows
    return out


def _in_storage(posterior: Posterior, capacity: int) -> Posterior:
    """Return the posterior with a factor of its own, and enough jitter for the capacity."""
    prior = posterior.prior
    sites = posterior.sites
    points = posterior.points
    n = len(sites)
    noise = prior.noise_ratios(sites)
    storage = Storage(capacity)
    storage.upper[:] = 0.0
    jitter = JITTER_MARGIN * least_jitter(capacity)
    if capacity > n and max(posterior.jitter, noise.min()) < jitter:
        factor = DenseSolver(storage).factor(posterior.correlation, points, noise, jitter)
    else:
        for row in range(n):
            storage.upper[row, row:n] = posterior.factor.upper[row, row:n]
        factor = DenseFactor(posterior.correlation, points, posterior.jitter, storage)
    return Posterior(prior, sites, factor, factor.whiten(prior.basis.design(sites)))


def transform_fields(runs: Runs) -> dict[str, Any]:
    """Return the fields that hold the transforms, in a state of any kind."""
    transform = runs.transform
    knots = transform._knots if transform else []
    edges = np.cumsum([0, *(table.shape[1] for table in knots)])
    return {
        "knots": np.ascontiguousarray(np.hstack([np.empty((2, 0)), *knots])),
        "knot_edges": edges[: None if knots else 0],
        "warps": transform._logs.copy() if transform else np.empty((0, 0)),
        "rotation": transform._rotation.copy() if transform else np.empty((0, 0)),
        "output": runs.output.numbers if runs.output else np.empty(0),
    }


def state_of(
    posterior: Posterior,
    runs: Runs,
    capacity: int,
    theta: Array,
    search: Array,
    floors: Array,
    file: bytes,
) -> State:
    """Return an independent state. `file` is the saved model, for `Kriging.from_state`."""
    prior = posterior.prior
    sites = posterior.sites
    n, d = posterior.sites.X.shape
    basis = require_embeddable(posterior, "to_state")
    # Until the state changes, the means stay exactly the model's own.
    own = posterior.arrays
    stored = _in_storage(posterior, capacity)
    m = sites.n_outputs
    width = roomy(capacity)
    scratch = scratch_size(d, m, len(basis.terms), len(own.code), width)
    return State(
        sizes=np.array([n, d, m, scratch, 0, 0]),
        scalars=np.array([prior.variance, prior.nugget, stored.jitter, runs.rows.noise.mean()]),
        code=own.code.copy(),
        values=own.values.copy(),
        points=_with_room(sites.X.T, width),
        upper=stored.factor.upper,
        basis=_with_room(stored.fit.rows, width),
        triangle=stored.fit.upper,
        weights=_with_room(own.weights, width),
        coefficients=own.coefficients.copy(),
        prior_coefficients=np.array(basis.prior, ndmin=2),
        design=_with_room(basis.design(sites), width),
        whitened=_with_room(stored.whitened, width),
        noise=_with_room(np.array([sites.noise, sites.share]), capacity),
        scales=np.ones(1) if prior.scales is None else prior.scales.copy(),
        floors=floors,
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        **transform_fields(runs),
        runs=np.zeros((capacity, d + m)),
        origins=np.pad(np.arange(n), (0, capacity - n)),
        theta=theta.copy(),
        search=search,
        model_file=np.frombuffer(file, np.uint8).copy(),
        stamp=np.zeros(1, STAMP),
    )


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
    DENSE.require_room(size)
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


def saved_bytes(model: Any) -> bytes:
    """Return the model's file, for a state or an exported model to carry."""
    plain: Any = copy.copy(model)
    # No file can hold a prior of the user's, and it bears on later fits alone.
    if not isinstance(getattr(model, "prior", ""), str):
        plain.prior = model._defaults()["prior"]
    archive.write_to(stream := io.BytesIO(), *plain._to_plain())
    return stream.getvalue()


def saved_model(cls: Any, state: AnyState) -> Any:
    """Return the model that a state was made from."""
    with archive.opened(io.BytesIO(state.model_file.tobytes())) as file:
        return cls._from_file(file)


@serial_blas
def exact_state(model: Any, capacity: int | None) -> State:
    require_embeddable(model._fitted.posterior, "to_state")
    return state_of_fit(model._fitted, capacity, saved_bytes(model))


def exact_model(cls: Any, state: State) -> Any:
    if not isinstance(state, State):
        raise InputError(f"state is of type {type(state).__name__}. Pass the result of to_state.")
    model = saved_model(cls, state)
    version = state.sizes[VERSION]
    with serial_blas:
        fit = fit_of_state(model._fitted, state)
        require_settled(state, version)
        if fit.problem.space.is_estimated:
            return model._commit_assessed(fit)
    return model._commit(fit, fit.runs.conflicts())
