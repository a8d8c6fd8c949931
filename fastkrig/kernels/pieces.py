"""Taking a program apart by input."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    GAUSSIAN,
    OFFSET,
    WEIGHT,
    Program,
    code_table,
)


class Leaf(NamedTuple):
    """A leaf of a program. `values` has each column's scale and power."""

    family: int
    columns: Indices
    values: Array
    weight: float = 1.0
    offset: float = 0.0

    def on(self, is_kept: Mask) -> "Leaf":
        """Return the bare profile on the inputs that a mask keeps."""
        kept = is_kept[self.columns]
        return Leaf(self.family, self.columns[kept], self.values[kept])


def terms(program: Program) -> Iterator[list[Leaf]]:
    code, values = program
    header, leaves = 0, []
    while header < len(code):
        rows = slice(header + 1, header + 1 + code[header, COLUMN_COUNT])
        own = values[header, WEIGHT], values[header, OFFSET]
        leaves.append(Leaf(code[header, FAMILY], code[rows, COLUMN], values[rows], *own))
        if code[header, ENDS_TERM]:
            yield leaves
            leaves = []
        header = rows.stop


def product(leaves: Sequence[Leaf]) -> tuple[Program, Indices]:
    """Return the program of one term, and its leaves' headers."""
    code, values, headers = [], [], [-1]
    for leaf in leaves:
        code.append([leaf.family, len(leaf.columns), len(headers) == len(leaves), headers[-1]])
        headers.append(len(code) - 1)
        code += [[column, 0, 0, 0] for column in leaf.columns]
        values += [[leaf.weight, leaf.offset], *leaf.values]
    return Program(code_table(code), np.array(values)), np.array(headers[1:])


def by_input(leaves: Sequence[Leaf], d: int) -> list[Program] | None:
    """Return one program an input, whose product is the term, or None if there are none."""
    unit = Leaf(GAUSSIAN, np.empty(0, dtype=np.int64), np.empty((0, 2)))
    factors: list[list[Leaf]] = [[] for _ in range(d)]
    for leaf in leaves:
        if len(leaf.columns) <= 1:
            factors[leaf.columns.max(initial=0)].append(leaf)
        elif leaf.family <= GAUSSIAN and leaf.offset == 0:
            for place, column in enumerate(leaf.columns):
                piece = leaf.on(np.arange(d) == column)
                factors[column].append(piece if place else piece._replace(weight=leaf.weight))
        else:
            return None
    return [product(own or [unit])[0] for own in factors]
