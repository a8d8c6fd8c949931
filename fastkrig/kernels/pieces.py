"""Taking a program apart by input."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.core.covariance.definitions import CONSTANT
from fastkrig.core.covariance.family import Family, family_of
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    OFFSET,
    SHAPE,
    WEIGHT,
    Program,
    code_table,
)


class Leaf(NamedTuple):
    """A leaf of a program. `values` has each column's scale and shape."""

    family: Family
    columns: Indices
    values: Array
    weight: float = 1.0
    offset: float = 0.0

    @property
    def has_spectrum(self) -> bool:
        """Whether the leaf is stationary and continuous."""
        return self.family.is_stationary and self.family.definition.spectrum is not None

    @property
    def is_rough(self) -> bool:
        """Whether the leaf's paths have no derivative."""
        shapes = self.values[:1, SHAPE]
        return not all(map(self.family.definition.is_differentiable, shapes))

    @property
    def is_white(self) -> bool:
        return self.family.is_stationary and not self.has_spectrum

    def on(self, is_kept: Mask) -> "Leaf":
        """Return the bare profile on the inputs that a mask keeps."""
        kept = is_kept[self.columns]
        return Leaf(self.family, self.columns[kept], self.values[kept])


def terms(program: Program) -> Iterator[list[Leaf]]:
    code, values = program
    header = 0
    leaves = []
    while header < len(code):
        rows = slice(header + 1, header + 1 + code[header, COLUMN_COUNT])
        weight = values[header, WEIGHT]
        offset = values[header, OFFSET]
        family = family_of(code[header, FAMILY])
        leaves.append(Leaf(family, code[rows, COLUMN], values[rows], weight, offset))
        if code[header, ENDS_TERM]:
            yield leaves
            leaves = []
        header = rows.stop


def product(leaves: Sequence[Leaf]) -> tuple[Program, Indices]:
    """Return the program of one term, and its leaves' headers."""
    last = len(leaves) - 1
    code = code_table((leaf.family, [*leaf.columns], i == last) for i, leaf in enumerate(leaves))
    values = [row for leaf in leaves for row in ([leaf.weight, leaf.offset], *leaf.values)]
    headers = np.cumsum([0, *(1 + len(leaf.columns) for leaf in leaves[:-1])])
    return Program(code, np.array(values)), headers


def by_input(leaves: Sequence[Leaf], d: int) -> list[Program] | None:
    """Return one program an input, whose product is the term, or None if there are none."""
    unit = Leaf(CONSTANT, np.empty(0, dtype=np.int64), np.empty((0, 2)))
    factors: list[list[Leaf]] = [[] for _ in range(d)]
    for leaf in leaves:
        if len(leaf.columns) <= 1:
            factors[leaf.columns.max(initial=0)].append(leaf)
        elif leaf.family.is_separable and leaf.offset == 0:
            for place, column in enumerate(leaf.columns):
                piece = leaf.on(np.arange(d) == column)
                factors[column].append(piece if place else piece._replace(weight=leaf.weight))
        else:
            return None
    return [product(factor or [unit])[0] for factor in factors]
