"""Plain-text tables and reports."""

import re
from collections.abc import Iterable, Mapping


def one_line(text: str) -> str:
    """Put a space for each line break, tab or other control character in a user's text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def table(columns: Mapping[str, Iterable[object]], number_format: str = ".5g") -> str:
    """Align columns under their headings: the first to the left and the others to the right."""

    def shown(cell: object) -> str:
        return one_line(cell) if isinstance(cell, str) else format(cell, number_format)

    texts = [[shown(cell) for cell in (heading, *cells)] for heading, cells in columns.items()]
    widths = [max(map(len, column)) for column in texts]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        for row in zip(*texts, strict=True)
    )
    return "\n".join("  " + "  ".join(line) for line in lines)


def report(parts: Iterable[str], warnings: Iterable[str]) -> str:
    """Join the parts of a printed result, and end it with a line for each warning."""
    return "\n".join([*parts, *(f"Warning: {message}" for message in warnings)])
