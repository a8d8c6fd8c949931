"""Making the members of several outputs: by fitting them, or from a file."""

import copy
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.gp.reading import as_arguments, read_runs
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array
from fastkrig.models.base import Model, fit_quietly
from fastkrig.models.distributed import WITHOUT_FACTORS
from fastkrig.models.members import members_to_plain, read_members
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_fidelity.reading import check_levels
from fastkrig.models.multi_output.combination import Components, stacked
from fastkrig.models.multi_output.members import Members, member_flops
from fastkrig.models.multi_output.reading import (
    member_runs,
    member_values,
    noise_by_output,
    read_outputs,
    shared_noise,
)
from fastkrig.runtime.mpi import Team
from fastkrig.storage import archive

# "auto" fits this many components at a time. It stops when the rest have this share of the members'
# squared errors, or when a batch explains no more than this share of its own variance.
BATCH = 4
NEGLIGIBLE = 0.02
UNPREDICTABLE = 0.1


def fit_outputs(
    template: Model[Any],
    n_components: float | str | None,
    X: Any,
    y: Any,
    noise: Any,
    options: dict[str, Any],
    team: Team,
) -> Members:
    """Fit a copy of a model to each output or component. The ranks and threads share them out."""
    if has_levels := isinstance(template, MultiFidelityKriging):
        check_levels(X, y)
        tables, output_names = read_outputs(X, y, allows_gaps=False)
    else:
        tables, output_names = read_outputs([X], [y], allows_gaps=n_components is None)
    Y = tables[-1]
    if team.size > 1:
        points = [np.asarray(level) for level in (X if has_levels else [X])]
        team.require_same("fit", *points, *tables, template, n_components)
    noises = None if has_levels else noise_by_output(X, noise, Y.shape, output_names)
    runs = None
    if noises is not None or np.isnan(Y).any():
        options = options.copy()
        given = options.pop("names", None)
        categorical = options.pop("categorical", None)
        runs, names = read_runs(
            X, np.zeros(len(Y)), names=given, categorical=categorical, refusal=None
        )
        noises = shared_noise(X, noise, Y.shape) if noises is None else noises
        runs = replace(runs, y=Y, noise=noises, output_names=output_names)
    components = None

    def fit_one(k: int) -> Model[Any]:
        model = copy.copy(template)
        if runs is not None:
            fit_quietly(model, **as_arguments(member_runs(runs, components, k), names), **options)
        else:
            values = [member_values(table, None, components, k)[0] for table in tables]
            fit_quietly(model, X, values if has_levels else values[0], noise, **options)
        return model

    def fit_some(members: range) -> list[Model[Any]]:
        return team.map(
            fit_one, members, len(members) * member_flops(len(tables[0])), WITHOUT_FACTORS
        )

    if n_components is None:
        models = fit_some(range(Y.shape[1]))
    else:
        components, squares = team.gather(
            "components", Components.of(np.vstack(tables), Y.mean(axis=0))
        )[0]
        models = fit_components(n_components, squares, fit_some)
        components = components.first(len(models))
    return Members(tuple(models), tables, output_names, components, runs=runs)


def fit_components(
    wanted: Any, squares: Array, fit: Callable[[range], list[Model[Any]]]
) -> list[Model[Any]]:
    """Fit the first components, whose sums of squares are given, as `n_components` asks."""
    shares = squares / (squares.sum() or 1.0)
    if not isinstance(wanted, str):
        count = wanted if wanted >= 1 else np.searchsorted(shares.cumsum(), wanted) + 1
        return fit(range(min(count, len(shares))))
    models: list[Model[Any]] = []
    unexplained = np.ones(len(shares))
    while (start := len(models)) < len(shares):
        models += fit(batch := range(start, min(start + BATCH, len(shares))))
        for k in batch:
            left_out = models[k]._evidence(models[k]._fitted)
            unexplained[k] = 0.0 if left_out is None else 1 - left_out.q2
        errors = shares * unexplained
        if start and errors[batch].sum() > (1 - UNPREDICTABLE) * shares[batch].sum():
            return models[:start]
        if shares[len(models) :].sum() <= NEGLIGIBLE * errors[: len(models)].sum():
            break
    return models


def state_to_plain(state: Members) -> tuple[dict[str, Any], dict[str, Any]]:
    header, arrays = members_to_plain(state.models)
    if state.components:
        arrays |= {"mean": state.components.mean, "components": state.components.vectors}
        arrays |= {f"y{level}": table for level, table in enumerate(state.tables)}
    if (runs := state.runs) is not None:
        arrays |= {"X": runs.X, "noise": np.array(runs.noise), "has_value": ~np.isnan(runs.y)}
    return header | {"output_names": state.output_names}, arrays


def read_state(file: archive.Contents, kinds: Collection[str]) -> Members:
    models = read_members(file, kinds)
    first = models[0]._fitted.rows
    X = file.array("X", (None, first.X.shape[1])) if file.has("X") else first.X
    is_known = None
    if file.has("X") and not file.has("components"):
        is_known = file.array("has_value", (len(X), len(models)), "b1")
    for k, model in enumerate(models):
        points = X if is_known is None else X[is_known[:, k]]
        is_alike = type(model) is type(models[0]) and np.array_equal(model._fitted.rows.X, points)
        file.require(is_alike and model.y_.ndim == 1, "its members have different runs")
    tables = stacked([_values_by_level(model) for model in models], is_known)
    components = None
    if file.has("components"):
        mean = file.array("mean", (None,))
        components = Components(mean, file.array("components", (len(models), len(mean))))
        tables = tuple(file.array(f"y{i}", (len(t), len(mean))) for i, t in enumerate(tables))
    Y = tables[0]
    names = None if file.header["output_names"] is None else file.texts("output_names")
    m = Y.shape[1]
    file.require(m > 0 and len(names or range(m)) == m, "its outputs' names do not fit y")
    runs = None
    if file.has("X"):
        noise = file.array("noise", Y.shape)
        file.require(noise.min() >= 0, "its noise is negative")
        runs = replace(Sites.of(X, Y, noise), output_names=names, coding=first.coding)
    return Members(tuple(models), tables, names, components, runs=runs)


def _values_by_level(model: Model[Any]) -> tuple[Array, ...]:
    if isinstance(model, MultiFidelityKriging):
        return tuple(y for _, y in model.levels_)
    return (model.y_,)
