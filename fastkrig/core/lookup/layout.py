"""A lookup table as plain arrays.

A table is a tensor train of cubic splines. Each input has a matrix whose entries are splines in
that input, and the product of the matrices is a row of components, which the outputs combine. At a
point, a matrix is the sum of four coefficient matrices, weighted by four B-splines.

For up to three inputs, the train may be multiplied out into a full table of coefficients.
"""

from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices

# The entries of `counts`. A vector has room for the columns of any matrix, in whole groups.
N_COUNTS = 4
AXES, COMPONENTS, VECTOR_SIZE, IS_FULL = range(N_COUNTS)
# The columns of `axes`, whose rows are in the order of the train. An input's matrix has RANK rows.
# STEP leads from one B-spline's coefficients to those of the next.
AXIS_SIZE = 8
INPUT, IS_CATEGORICAL, FIRST_CELL, FIRST_PIECE, LAST_PIECE, RANK, COLUMNS, STEP = range(AXIS_SIZE)
# The columns of `frames`. A position along an input is (x - LOW) * SCALE.
FRAME_SIZE = 3
LOW, HIGH, SCALE = range(FRAME_SIZE)
# An input has a piece between each two knots, and MARGIN more on either side. A row of `pieces`
# starts with the four B-splines' coefficients of t⁰, then those of t¹, t² and t³, where t is the
# position less ORIGIN. START is where their coefficients are in `cores`. From FACTOR on is a cubic
# in t, the input's factor of the variance.
MARGIN = 2
PIECE_SIZE = 24
ORIGIN, END, START, FACTOR = range(16, 20)
# The rows of `outputs`. From WEIGHTS on, there is one for each component.
OFFSET, IS_LOGARITHM, VARIANCE, LEAST_VARIANCE, WEIGHTS = range(5)


class Table(NamedTuple):
    """What the evaluator reads. A piece is named by its first entry in `pieces`."""

    counts: Indices
    axes: Indices
    frames: Array
    cells: Indices  # for each whole position along an input, the piece that holds it
    pieces: Array
    # For each input, [B-spline][group of columns][row][GROUP]. The last input's matrix has few
    # columns, often one, so it is stored transposed: [B-spline][column][group of rows][GROUP].
    # That is all one row. A full table has a row for each component: [B-spline]...[B-spline].
    cores: Array
    outputs: Array
