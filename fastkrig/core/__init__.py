"""The jitted core. The names listed here are stable, and work from Python and from Numba code.

The modules below are private. They take float64 arrays, write into the caller's buffers, and do not
check their arguments.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastkrig.core.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Import the public names at their first use, so that a fit does not wait for them."""
    public = importlib.import_module("fastkrig.core.public")
    if name != "__all__" and name not in public.__all__:
        raise AttributeError(f"module 'fastkrig.core' has no attribute {name!r}")
    globals()[name] = getattr(public, name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
