"""Making a kernel again from what a model file says of it."""

from typing import Any

from fastkrig.kernels.base import KERNELS
from fastkrig.kernels.parameters import Estimate
from fastkrig.storage.functions import named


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
    return KERNELS[arguments.pop("family")](*arguments.pop("parts", ()), **arguments)
