"""Making a kernel again from what a model file says of it."""

import functools
import importlib
import pkgutil
from typing import Any

from fastkrig import kernels
from fastkrig.kernels.base import KERNELS
from fastkrig.kernels.parameters import Estimate
from fastkrig.storage.functions import named


@functools.cache
def import_all() -> None:
    """Import every module of kernels. Defining a kernel enters it in `KERNELS` and `FAMILIES`."""
    for module in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}."):
        importlib.import_module(module.name)


def kernel_class(name: str) -> Any:
    if name not in KERNELS:
        import_all()
    return KERNELS[name]


def from_plain(value: Any) -> Any:
    """Undo `parameters.to_plain`."""
    if isinstance(value, list):
        return [from_plain(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "family" not in value:
        return Estimate(**value)
    arguments = {name: from_plain(entry) for name, entry in value.items()}
    if "function" in arguments:
        arguments["function"] = named(arguments["function"])
    if "parameters" in arguments:
        arguments["parameters"] = dict(arguments["parameters"])
    return kernel_class(arguments.pop("family"))(*arguments.pop("parts", ()), **arguments)
