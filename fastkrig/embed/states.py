"""From a model to a state for jitted callers, and back."""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.embedding import fields
from fastkrig.core.embedding.combination import (
    HAS_FINER,
    MOST_EXTENTS,
    MOST_FIELDS,
    STATES,
    TAG,
    CombinedState,
    array_types,
)
from fastkrig.core.embedding.fidelities import Finer
from fastkrig.core.embedding.interface import BLOCK, SIZE, STAMP, VERSION, AnyState
from fastkrig.core.embedding.state import REFITS, VARIANCE, State
from fastkrig.core.embedding.table import TABLE, TableState
from fastkrig.core.embedding.workspace import LINE, workspace_size
from fastkrig.core.simd.buffers import roomy
from fastkrig.embed.members import Values
from fastkrig.embed.model import (
    BUILDERS,
    Embedded,
    Learned,
    array_of,
    embed,
    embeddable,
    extents_of,
    saved_bytes,
)
from fastkrig.errors import InputError, UnsupportedError, silenced, warn_each
from fastkrig.gp.posterior import Posterior
from fastkrig.inputs.checks import check_count
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.dense import usual_capacity
from fastkrig.storage import archive

# What a member of a combined state has in place of the fields of the whole model.
NO_MODEL: Values = {entry.name: 0 if not entry.shape else [] for entry in fields.MODEL}


def _zeros(shape: Sequence[int], dtype: Any) -> Any:
    """Return zeros that start on a cache line. They take memory only once they are used."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 8 * LINE, np.uint8)
    return memory[-memory.ctypes.data % (8 * LINE) :][:size].view(dtype).reshape(shape)


def _arrays(table: tuple[fields.Field, ...], values: Values, more_runs: int) -> dict[str, Any]:
    """Return a copy of each array, with room for more runs."""
    arrays = {}
    for entry in fields.arrays_in_state(table):
        given = array_of(entry, values)
        wanted = extents_of(entry, values | {"n": values["n"] + more_runs})
        shape = np.maximum(wanted, given.shape).tolist()
        if entry.is_padded:
            shape[-1] = roomy(shape[-1])
        if entry.type == fields.FACTOR and list(np.shape(values.get("new_storage", ()))) == shape:
            arrays[entry.name] = values["new_storage"]
            arrays[entry.name][:, len(given) :] = 0.0  # the factorisation writes whole lanes
            continue
        array = arrays[entry.name] = _zeros(shape, entry.dtype)
        if entry.type == fields.FACTOR:
            for row in range(len(given)):
                array[row, row : len(given)] = given[row, row:]
        else:
            array[tuple(map(slice, given.shape))] = given
    return arrays


def _state(
    cls: Any, table: Any, values: Values, model: Values, more_runs: int, **extra: Any
) -> Any:
    """Return a state of a member's values and those of the whole model, if it stands alone."""
    is_alone = model is not NO_MODEL
    common = [
        model["n"] if is_alone else values["n"],
        values["d"],
        values["m"],
        values["scratch"],
        0,
    ]
    numbers = model | values
    return cls(
        sizes=np.array(
            [*common, *(numbers[n] for n in fields.numbers_in_state(table, fields.INTEGER))]
        ),
        scalars=np.array(
            [numbers[n] for n in fields.numbers_in_state(table, fields.NUMBER)], float
        ),
        **_arrays(fields.MODEL, model, more_runs if is_alone else 0),
        **_arrays(table, values, more_runs),
        **{"stamp": np.zeros(1, STAMP)} | extra,
    )


def _packed(parts: Sequence[AnyState]) -> dict[str, Any]:
    """Return one array that holds all the arrays of some states, and where each lies."""
    layout = np.zeros((len(parts), MOST_FIELDS, 1 + MOST_EXTENTS), np.int64)
    stop = 0
    for k, part in enumerate(parts):
        for i, array in enumerate(part):
            layout[k, i, : 1 + array.ndim] = stop, *array.shape
            stop += -(-array.nbytes // (8 * LINE)) * LINE
    memory = _zeros([stop], np.float64)
    for k, part in enumerate(parts):
        for start, array in zip(layout[k, :, 0], part, strict=False):
            np.ndarray(array.shape, array.dtype, memory, 8 * start)[...] = array
    return {"memory": memory, "layout": layout}


def _combined(whole: Embedded, model: Values, more_runs: int) -> CombinedState:
    members = whole.members
    parts = []
    finers = []
    places = []
    longest_sum = 0
    for member in members:
        values = member.values(more_runs)
        parts.append(_state(STATES[member.kind], member.kind.fields, values, NO_MODEL, more_runs))
        finers.append(_state(Finer, fields.FINER, values, NO_MODEL, 0))
        places.append((member.kind.tag, member.first_score, values["m"], member.source))
        longest_sum += values["n"] if member.source >= 0 or member.finer is not None else 0
    names = sorted({member.kind.name for member in members})
    if any(member.finer is not None for member in members):
        names.append(HAS_FINER)
        parts += finers
    # A refit gives each member a whole workspace.
    largest = max(vars(workspace_size)["py_func"](part.sizes) for part in parts)
    for_scores = (2 * BLOCK + model["d"] + 1) * whole.n_scores + 2 * model["m"]
    scratch = largest + for_scores + 3 * longest_sum + 32 * LINE
    return _state(
        CombinedState,
        fields.RULE,
        model | {"scratch": scratch},
        model,
        more_runs,
        members=np.array(places),
        weights=np.array([member.weight for member in members]),
        rhos=np.array([member.rho for member in members]),
        stamp=np.zeros(1, [*STAMP.descr, *((name, "u1") for name in names)]),
        **_packed(parts),
    )


def _room_for(whole: Embedded, capacity: int | None) -> int:
    """Return how many more runs a state gets room for, or refuse more than fit in memory."""
    n, d = whole.x.shape
    kinds = [member.kind for member in whole.members]
    if capacity is None:
        capacity = 2 * n if fields.EXACT not in kinds else usual_capacity(n)
    capacity = check_count("capacity", capacity, n)
    if whole.learning == fields.FIXED:
        return 0
    by_run = kinds.count(fields.EXACT) * capacity + len(kinds) * (4 * d + 3 * whole.y.shape[1])
    require_memory(
        capacity * by_run * (1.25 if len(kinds) == 1 else 2.0),
        f"A state with room for {capacity:,} runs",
        "Lower capacity, or embed model.compress() or model.tabulate().",
    )
    return capacity - n


@serial_blas
def to_state(model: Any, capacity: int | None) -> AnyState:
    model = embeddable(model, "to_state")
    whole = embed(model, "to_state")
    more_runs = _room_for(whole, capacity)
    first = whole.members[0]
    if model._saved_name == "AutoKriging" and [m.kind for m in whole.members] == [fields.VECCHIA]:
        model = first.model  # so that either class takes the state back
    values = whole.values(saved_bytes(model))
    if len(whole.members) > 1 or len(whole.components):
        return _combined(whole, values, more_runs)
    cls = TableState if first.kind is TABLE else STATES[first.kind]
    return _state(cls, first.kind.fields, first.values(more_runs), values, more_runs)


def _exact_members(state: AnyState) -> dict[int, State]:
    """Return views of a state's exact members, by their places."""
    if not isinstance(state, CombinedState):
        return {0: state} if isinstance(state, State) else {}
    views = {}
    for k in np.flatnonzero(state.members[:, TAG] == fields.EXACT.tag).tolist():
        pairs = zip(array_types(fields.EXACT.fields), state.layout[k], strict=False)
        arrays = (
            np.ndarray(shape[:ndim], dtype, state.memory, 8 * start)
            for (dtype, ndim), (start, *shape) in pairs
        )
        views[k] = State(*arrays)
    return views


def _adopt_kernel(model: Any, state: State) -> None:
    """Give a `Kriging` the parameters that its state has estimated since."""
    fit = model._fitted
    kernel, nugget = fit.problem.space.fitted(state.theta, float(state.scalars[VARIANCE]))
    scales = None if fit.prior.scales is None else state.scales.copy()
    posterior = Posterior.of(
        fit.problem.prior_of(kernel, nugget, scales), fit.problem.observations()
    )
    theta = state.theta.copy()
    model._state = replace(fit, theta=theta, kernel=kernel, posterior=posterior, warnings=())


@serial_blas
def from_state(cls: Any, state: AnyState) -> Any:
    """Return the model that a state stands for now, which must be of that class."""
    if cls._saved_name not in BUILDERS:
        raise UnsupportedError(
            f"{cls.__name__} does not support from_state, as it has no state that learns. "
            "Keep the model itself, or use fk.Kriging or fk.VecchiaKriging."
        )
    if not hasattr(state, "model_file"):
        raise InputError(
            f"state is of type {type(state).__name__}. Pass the result of {cls.__name__}.to_state."
        )
    version = int(state.sizes[VERSION])
    n = state.sizes[SIZE]
    runs = (array[:n].copy() for array in (state.origins, state.x, state.y))
    learned = Learned(io.BytesIO(state.model_file.tobytes()), *runs)
    with archive.opened(learned.saved) as file:
        name = file.header["model"]
        is_right = name.removeprefix("Compressed") == cls._saved_name.removeprefix("Compressed")
        model = cls._from_file(file) if is_right else None
    if (cls._saved_name, name) == ("AutoKriging", "VecchiaKriging"):
        return cls._around_vecchia_state(state)
    if model is None:
        raise InputError(f"state is that of a {name}. Pass the result of {cls.__name__}.to_state.")
    views = _exact_members(state)
    # The variance of an output that was constant follows the runs.
    changed = [k for k, v in views.items() if v.sizes[REFITS] or (version and v.floors.any())]
    with silenced():
        members = embed(model, "from_state").members
    for k in changed:
        _adopt_kernel(members[k].model, views[k])
    if version % 2 or state.sizes[VERSION] != version:
        raise InputError("Another thread was changing the state. Wait until it has finished.")
    with silenced() as messages:
        learned.applied_to(model)
        members = embed(model, "from_state").members
    for k in changed:
        members[k].model._state = replace(members[k].model._fitted, original_misfit=None)
    if any(members[k].model._fitted.problem.space.is_estimated for k in views):
        return model._commit_assessed(model._fitted)
    warn_each(messages)
    return model
