"""Inputs as the command line names them, such as mass=1:5 or metal=steel,brass."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

import fastkrig as fk
from fastkrig.commands.sheets import to_level, to_number

FORMS = (
    "NAME=LOW:HIGH, NAME=log:LOW:HIGH, NAME=int:LOW:HIGH, NAME=LEVEL,LEVEL,... "
    "or a SciPy distribution and its arguments, as NAME=norm:0:1"
)


def _parse(text: str) -> Any:
    """Return a range, levels or a distribution, or None if the text is none of them."""
    if ":" not in text:
        return fk.Categorical(map(to_level, text.split(","))) if "," in text else None
    kind, arguments = re.fullmatch(r"(?:([a-z]\w*):)?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    numbers = [to_number(part) for part in arguments.split(":")]
    if np.isnan(numbers).any() or (kind in (None, "int", "log") and len(numbers) != 2):
        return None
    if kind is None:
        return tuple(numbers)
    if kind == "int":
        return fk.Integer(*map(to_level, arguments.split(":")))
    from scipy import stats

    family = getattr(stats, "loguniform" if kind == "log" else kind, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    try:
        return family(*numbers)
    except TypeError:
        return None


def parse_inputs(specifications: Sequence[str]) -> dict[str, Any]:
    """Return the inputs by name, as the Python functions take them."""
    inputs = {}
    for specification in specifications:
        name, _, text = specification.partition("=")
        if name in inputs:
            raise fk.InputError(f"The input {name} is given twice. Give it once.")
        inputs[name] = _parse(text)
        if not name or inputs[name] is None:
            raise fk.InputError(f"The input {specification!r} is not understood. Use {FORMS}.")
    return inputs
