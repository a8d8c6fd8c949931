"""Kernels, trends, transforms and other options in JSON's terms, for model files."""

import json
from typing import Any

from fastkrig.errors import InputError
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Trend
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.catalogue import from_plain
from fastkrig.kernels.parameters import to_plain


def encode(name: str, value: Any) -> Any:
    """Return an option in JSON's terms."""
    if isinstance(value, Kernel):
        return {"kernel": value._to_plain()}
    if isinstance(value, Trend):
        if callable(value.basis):
            raise InputError(
                "The trend's basis is a function, and a model file holds no code. "
                "Use a polynomial trend, or pickle the model."
            )
        return {"trend": {name: to_plain(part) for name, part in vars(value).items()}}
    if isinstance(value, Transform):
        return {"transform": [table.tolist() for table in value._knots]}
    plain = to_plain(value)
    try:
        json.dumps(plain)
    except TypeError:
        raise InputError(
            f"{name} is {value!r}, which a model file cannot hold. Pickle the model, or first "
            f"reset that option with set_params({name}=...), which leaves the fit as it is."
        ) from None
    return plain


def decode(plain: Any) -> Any:
    if isinstance(plain, dict) and "kernel" in plain:
        return from_plain(plain["kernel"])
    if isinstance(plain, dict) and "transform" in plain:
        return Transform(plain["transform"])
    if isinstance(plain, dict) and "trend" in plain:
        return Trend(**plain["trend"])
    return tuple(from_plain(plain)) if isinstance(plain, list) else from_plain(plain)
