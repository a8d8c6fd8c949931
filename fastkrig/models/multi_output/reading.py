"""Checking the options and the outputs of a `MultiOutputKriging`, given or stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names
from fastkrig.inputs.dataframes import column_names
from fastkrig.models.base import MODULES, Model
from fastkrig.models.kriging import Kriging
from fastkrig.models.members import check_member, members_to_plain, read_members
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_output.combination import Components, stacked
from fastkrig.models.multi_output.members import Members
from fastkrig.storage import archive

SAVED_NAME = "MultiOutputKriging"


def check_n_components(value: Any) -> int | float | str | None:
    is_count = isinstance(value, int | np.integer) and checks.is_number(value) and value >= 1
    is_share = checks.is_number(value) and 0 < value < 1
    if not (value is None or is_count or is_share or (isinstance(value, str) and value == "auto")):
        raise InputError(
            f"n_components is {value!r}. Use None for a model an output, a number of components, "
            'the share of the variance to keep, such as 0.999, or "auto".'
        )
    return value


def check_template(model: Any, has_components: bool) -> Model[Any]:
    if model is None:
        return Kriging()
    check_member("model", model, [SAVED_NAME])
    for option in ("constraints", "output_transform") if has_components else ():
        if getattr(model, option, None):
            raise InputError(
                f"The member's {option} would apply to the components' scores, not to the outputs. "
                "Use n_components=None, or a member without that option."
            )
    return model


def read_outputs(Xs: Sequence[Any], ys: Sequence[Any]) -> tuple[tuple[Array, ...], Names]:
    """Return each level's (n, m) outputs in the order of its points, and the outputs' names."""
    tables: list[Array] = []
    names = next(filter(None, map(column_names, ys)), None)
    names = names if names and len(set(names)) == len(names) > 1 else None
    for X, y in zip(Xs, ys, strict=True):
        n = X.shape[0] if getattr(X, "shape", ()) else len(X) if isinstance(X, Sequence) else 0
        n = n or len(checks.check_table(X)[0])
        (y,) = checks.align_rows(checks.row_labels(X), y=y)
        m = tables[0].shape[1] if tables else len(names or ()) or None
        tables.append(checks.check_outputs(y, n, m, names).reshape(n, -1))
    return tuple(tables), names


def state_to_plain(state: Members) -> tuple[dict[str, Any], dict[str, Any]]:
    header, arrays = members_to_plain(state.models)
    if state.components:
        arrays |= {"mean": state.components.mean, "components": state.components.vectors}
        arrays |= {f"y{level}": table for level, table in enumerate(state.tables)}
    return header | {"output_names": state.output_names}, arrays


def read_state(file: archive.Contents) -> Members:
    models = read_members(file, MODULES.keys() - {SAVED_NAME})
    for model in models:
        is_alike = type(model) is type(models[0]) and np.array_equal(model.X_, models[0].X_)
        file.require(is_alike and model.y_.ndim == 1, "its members have different runs")
    tables = stacked([_values_by_level(model) for model in models])
    components = None
    if file.has("components"):
        mean = file.array("mean", (None,))
        components = Components(mean, file.array("components", (len(models), len(mean))))
        tables = tuple(file.array(f"y{i}", (len(t), len(mean))) for i, t in enumerate(tables))
    m = tables[0].shape[1]
    outputs = None if file.header["output_names"] is None else file.texts("output_names")
    file.require(m > 0 and len(outputs or range(m)) == m, "its outputs' names do not fit y")
    return Members(tuple(models), tables, outputs, components)


def _values_by_level(model: Model[Any]) -> tuple[Array, ...]:
    if isinstance(model, MultiFidelityKriging):
        return tuple(y for _, y in model.levels_)
    return (model.y_,)
