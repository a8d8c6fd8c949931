"""Plain-text tables."""

from collections.abc import Iterable, Mapping
from typing import Any


def table(columns: Mapping[str, Iterable[Any]], number_format: str = ".5g") -> str:
    """Align columns under their headings: the first to the left and the others to the right."""
    texts = [
        [
            heading,
            *(cell if isinstance(cell, str) else format(cell, number_format) for cell in cells),
        ]
        for heading, cells in columns.items()
    ]
    widths = [max(map(len, column)) for column in texts]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        for row in zip(*texts, strict=True)
    )
    return "\n".join("  " + "  ".join(line) for line in lines)
