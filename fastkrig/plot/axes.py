"""Making or checking the axes of a figure."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("fastkrig.plot needs matplotlib: pip install matplotlib") from None
    return pyplot


def literal(text: object) -> str:
    """Return a user's name or level so that matplotlib draws it as it is.

    It takes what stands between two dollars for mathematics, and hides a leading underscore from
    legends.
    """
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def one(ax: Any, **options: Any) -> Any:
    if ax is None:
        return _pyplot().subplots(layout="constrained", subplot_kw=options)[1]
    if not hasattr(ax, "plot"):
        raise InputError(f"ax is {ax!r}. Use one matplotlib Axes, or None for a new figure.")
    return ax


def several(axes: Any, count: int, columns: int = 4, size: float = 2.8, **options: Any) -> Any:
    """Return a flat array of that many axes."""
    if axes is None:
        rows = -(-count // columns)
        columns = -(-count // rows)
        shape = {"figsize": (0.5 + size * columns, 0.9 * size * rows), "layout": "constrained"}
        axes = _pyplot().subplots(rows, columns, squeeze=False, **shape, **options)[1]
        for spare in axes.flat[count:]:
            spare.set_visible(False)
    flat = np.ravel(axes)
    if len(flat) < count or not all(hasattr(ax, "plot") for ax in flat):
        raise InputError(f"axes has {len(flat)} entries. Give {count} matplotlib Axes, or None.")
    return flat[:count]


def polar_and_plain() -> tuple[Any, Any]:
    """Return the two axes of a new figure."""
    figure = _pyplot().figure(figsize=(9.0, 4.6), layout="constrained")
    return figure.add_subplot(1, 2, 1, projection="polar"), figure.add_subplot(1, 2, 2)


def require(name: str, value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is of type {type(value).__name__}. Pass the result of {source}.")
