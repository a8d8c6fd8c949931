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
"""

from typing import NamedTuple

from fastkrig.core.jit import Array, Indices

FAMILY, COLUMN_COUNT, ENDS_TERM, FORMER_HEADER = range(4)
COLUMN = 0
WEIGHT, OFFSET = range(2)
SCALE, POWER = range(2)

TENSOR_EXPONENTIAL, TENSOR_MATERN32, TENSOR_MATERN52, TENSOR_POWER = range(4)
GAUSSIAN, RADIAL_EXPONENTIAL, RADIAL_MATERN32, RADIAL_MATERN52, RADIAL_POWER = range(4, 9)
SPHERICAL = 9

# Up to this many columns, a tensor leaf whose exponential underflows is negligible whatever its
# polynomials are. A wider one is lowered to a product of leaves.
WIDEST_TENSOR_LEAF = 64


class Program(NamedTuple):
    code: Indices
    values: Array
