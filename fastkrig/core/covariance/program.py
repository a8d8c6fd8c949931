"""A kernel as data: a sum of products of leaves, in two parallel tables.

Each leaf has a header row, followed by one row for each input column that it reads.

======  ======================================================================  ==============
row     `code`                                                                  `values`
======  ======================================================================  ==============
header  family, column rows, ends its term, former header, is stationary, cost  weight, offset
column  index of the input                                                      scale, shape
======  ======================================================================  ==============

A leaf is worth offset + weight·profile(scale·|h|), with h the difference of two points. The scale
is the family's constant over the length-scale. A radial leaf uses its first column's shape.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.covariance.family import Family

FAMILY, COLUMN_COUNT, ENDS_TERM, FORMER_HEADER, IS_STATIONARY, COST = range(6)
COLUMN = 0
WEIGHT, OFFSET = range(2)
SCALE, SHAPE = range(2)


class Program(NamedTuple):
    code: Indices
    values: Array


def code_table(leaves: Iterable[tuple[Family, Sequence[int], bool]]) -> Indices:
    """Return a program's code, given each leaf's family and columns, and if it ends a term."""
    rows: list[Sequence[int]] = []
    former = -1
    for family, columns, ends_term in leaves:
        family.prepare("leaf_parts", "leaf_values")
        facts = family.is_stationary, family.definition.cost
        rows.append((family.number, len(columns), ends_term, former, *facts))
        former = len(rows) - 1
        rows += [(column, 0, 0, 0, 0, 0) for column in columns]
    return np.array(rows, dtype=np.int64)
