"""From a Vecchia fit to a state for jitted callers, and the runs that the state has gained."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import SIZE, STAMP, VERSION
from fastkrig.core.vecchia.state import FITTED, NEW_NOISE, VecchiaState, scratch_size
from fastkrig.embed.exact import (
    require_embeddable,
    require_settled,
    saved_bytes,
    saved_model,
    transform_fields,
)
from fastkrig.errors import InputError
from fastkrig.estimation.fit import Fit
from fastkrig.gp.neighbours import with_capacity
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.models.vecchia.posterior import LocalPosterior
from fastkrig.runtime.memory import require_memory


def _with_room(rows: Array, capacity: int) -> Array:
    out = np.zeros((capacity, *rows.shape[1:]))
    out[: len(rows)] = rows
    return out


def state_of(fit: Fit[LocalPosterior], capacity: int, file: bytes) -> VecchiaState:
    """Return an independent state. `file` is the saved model, for `from_state`."""
    posterior = fit.posterior
    prior = fit.prior
    basis = require_embeddable(posterior, "to_state")
    n, d = posterior.points.shape
    m = fit.rows.n_outputs
    p = basis.n_free
    part = posterior.global_part
    require_memory(
        capacity * (3.2 * d + p + 2 * m + 3), f"A state for {capacity:,} points", "Use fewer."
    )
    code, values = prior.correlation.program
    size = posterior.n_neighbors
    tree = with_capacity(posterior.index.tree, capacity)
    scratch = scratch_size(size, d, len(basis.terms), m, len(part.root) if part else 0, len(code))
    return VecchiaState(
        sizes=np.array([n, d, m, scratch, 0, size, n]),
        scalars=np.array([posterior.variance, prior.variance, prior.nugget, fit.rows.noise.mean()]),
        code=code.copy(),
        values=values.copy(),
        points=_with_room(posterior.points, capacity),
        noise=_with_room(posterior.noise, capacity),
        table=_with_room(posterior.values, capacity),
        metric=tree.frame,
        rows=tree.rows,
        leaves=tree.leaves,
        boxes=tree.boxes,
        keys=np.zeros(capacity),
        centres=part.points.columns.copy() if part else np.empty((d, 0)),
        weights=part.weights.copy() if part else np.empty((m, 0)),
        root=part.root.copy() if part else np.empty((0, 0)),
        whitener=posterior.fit.by_triangle(np.eye(p), transposed=True).T.copy(),
        coefficients=np.array(posterior.coefficients, ndmin=2, order="C"),
        scales=np.ones(1) if prior.scales is None else prior.scales.copy(),
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        **transform_fields(fit.runs),
        runs=np.zeros((capacity - n, d + m)),
        model_file=np.frombuffer(file, np.uint8).copy(),
        stamp=np.zeros(1, STAMP),
    )


def appended_runs(state: VecchiaState) -> Sites | None:
    runs = state.runs[: state.sizes[SIZE] - state.sizes[FITTED]]
    d = state.points.shape[1]
    y = runs[:, d:] if len(state.scales) > 1 else runs[:, d]
    noise = np.full(len(runs), state.scalars[NEW_NOISE])
    return Sites.of(runs[:, :d].copy(), y.copy(), noise) if len(runs) else None


def vecchia_state(model: Any, capacity: int | None) -> VecchiaState:
    fit = model._fitted
    require_embeddable(fit.posterior, "to_state")
    n = len(fit.runs.sites)
    size = 2 * n if capacity is None else checks.check_count("capacity", capacity, n)
    return state_of(fit, size, saved_bytes(model))


def vecchia_model(cls: Any, state: VecchiaState) -> Any:
    if not isinstance(state, VecchiaState):
        raise InputError(
            f"state is of type {type(state).__name__}. Pass the result of VecchiaKriging.to_state."
        )
    version = state.sizes[VERSION]
    added = appended_runs(state)
    require_settled(state, version)
    model = saved_model(cls, state)
    return model._commit(model._fitted.with_runs(added), []) if added else model
