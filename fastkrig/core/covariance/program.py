"""A kernel as data: a sum of products of leaves, in two parallel tables.

Each leaf has a header row, followed by one row for each input column that it reads.

======  =================================================  ================
row     `code`                                             `values`
======  =================================================  ================
header  family, column rows, ends its term, former header  weight, offset
column  index of the input                                 scale, power
======  =================================================  ================

A leaf is worth offset + weight·profile(scale·|h|), with h the difference of two points. The scale
is the family's constant over the length-scale. A radial leaf uses its first column's power.

A program with a rare family has 32-bit codes. Numba compiles for each type apart, so the programs
without one neither wait for those formulas to compile nor pass through their branches.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices

FAMILY, COLUMN_COUNT, ENDS_TERM, FORMER_HEADER = range(4)
COLUMN = 0
WEIGHT, OFFSET = range(2)
SCALE, POWER = range(2)

TENSOR_EXPONENTIAL, TENSOR_MATERN32, TENSOR_MATERN52, TENSOR_POWER = range(4)
GAUSSIAN, RADIAL_EXPONENTIAL, RADIAL_MATERN32, RADIAL_MATERN52, RADIAL_POWER = range(4, 9)
SPHERICAL = 9
# The rare families. Cosine, sinc, periodic and Brownian leaves read one column.
MATERN, RATIONAL, COSINE, SINC, PERIODIC, WHITE, LINEAR, BROWNIAN = range(10, 18)
# A user's function, which only Python can evaluate. Its column rows hold its parameters as scales.
CUSTOM = 18
WITH_POWER = TENSOR_POWER, RADIAL_POWER, MATERN, RATIONAL, PERIODIC

# Up to this many columns, a tensor leaf whose exponential underflows is negligible whatever its
# polynomials are. A wider one is lowered to a product of leaves.
WIDEST_TENSOR_LEAF = 64


class Program(NamedTuple):
    code: Indices
    values: Array


def code_table(rows: Sequence[Sequence[Any]]) -> Indices:
    """Return the rows of a program's code in the integer type that its families call for."""
    code, header, is_rare = np.array(rows, dtype=np.int64), 0, False
    while header < len(rows):
        is_rare |= rows[header][FAMILY] > SPHERICAL
        header += 1 + rows[header][COLUMN_COUNT]
    return code.astype(np.int32 if is_rare else np.int64)
