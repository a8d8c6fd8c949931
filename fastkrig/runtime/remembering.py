"""Results that are kept on the unchanging object that they follow from."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def remembered(state: Any, name: str, compute: Callable[[], Result]) -> Result:
    """Compute a result once for each state. It is kept on the state, and so goes when that does."""
    known = vars(state)
    if name not in known:
        known[name] = compute()
    return known[name]
