"""A lookup table's means, variances and Jacobians at one point.

The C library and exported source hold a translation of this file, so it keeps to the subset of
Python that the translator takes.
"""

import math

from fastkrig.core.compiler.jit import Array, Indices, inline, jit
from fastkrig.core.embedding.interface import NOT_FINITE, OK, OUTSIDE
from fastkrig.core.lookup import layout
from fastkrig.core.lookup.layout import AXIS_SIZE, FRAME_SIZE, PIECE_SIZE, Table
from fastkrig.core.lookup.vectors import (
    GROUP,
    Vector,
    add_scaled,
    dot,
    read,
    read_four,
    read_group,
    scaled,
    write,
)

# The scratch space starts with a slot for each axis. It holds the four B-splines at the point,
# their slopes, and where their coefficients start. Vectors follow.
SLOT_SIZE = 16
SLOPES = 4
START = 8


@jit
def table_scratch_size(counts: Indices) -> int:
    """Return how many doubles the functions below need. They should start on a cache line."""
    d = counts[layout.AXES]
    return SLOT_SIZE * d + (2 * (d + 1) + GROUP) * counts[layout.VECTOR_SIZE]


@inline
def _axis(table: Table, k: int, field: int) -> int:
    return read(table.axes, AXIS_SIZE * k + field)


@inline
def _find_piece(table: Table, k: int, x: Array) -> tuple[int, float, int]:
    """Return the piece of the k-th axis that holds a point, the offset within it, and a status."""
    value = read(x, _axis(table, k, layout.INPUT))
    low = read(table.frames, FRAME_SIZE * k + layout.LOW)
    position = (value - low) * read(table.frames, FRAME_SIZE * k + layout.SCALE)
    status = OK
    if low <= value <= read(table.frames, FRAME_SIZE * k + layout.HIGH):
        piece = read(table.cells, _axis(table, k, layout.FIRST_CELL) + int(position))
    else:
        status = OUTSIDE
        piece = _axis(table, k, layout.FIRST_PIECE)
        if position > 0.0:
            piece = _axis(table, k, layout.LAST_PIECE) - layout.MARGIN * PIECE_SIZE
    last = _axis(table, k, layout.LAST_PIECE)
    while position > read(table.pieces, piece + layout.END) and piece < last:
        piece += PIECE_SIZE
    t = position - read(table.pieces, piece + layout.ORIGIN)
    if _axis(table, k, layout.IS_CATEGORICAL) and (t != 0.0 or status != OK):
        t = math.nan
    return piece, t, status


@inline
def _locate(table: Table, x: Array, scratch: Array, with_slopes: bool) -> int:
    """Fill the axes' slots. Return `OK` or `OUTSIDE`. Doing all first lets their loads overlap."""
    status = OK
    for k in range(read(table.counts, layout.AXES)):
        piece, t, found = _find_piece(table, k, x)
        status |= found
        linear = read_four(table.pieces, piece + 4)
        square = read_four(table.pieces, piece + 8)
        cube = read_four(table.pieces, piece + 12)
        rest = add_scaled(linear, add_scaled(square, cube, t), t)
        write(scratch, SLOT_SIZE * k, add_scaled(read_four(table.pieces, piece), rest, t))
        write(scratch, SLOT_SIZE * k + START, read(table.pieces, piece + layout.START))
        if with_slopes:
            slopes = add_scaled(linear, add_scaled(square, cube, 1.5 * t), 2.0 * t)
            scale = read(table.frames, FRAME_SIZE * k + layout.SCALE)
            write(scratch, SLOT_SIZE * k + SLOPES, scaled(slopes, scale))
    return status


@inline
def _weigh(scratch: Array, weights: int, a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    total = add_scaled(scaled(a, read(scratch, weights)), b, read(scratch, weights + 1))
    total = add_scaled(total, c, read(scratch, weights + 2))
    return add_scaled(total, d, read(scratch, weights + 3))


# A full table


@inline
def _weigh_lines(cores: Array, at: int, step: int, scratch: Array, weights: int) -> Vector:
    a = read_four(cores, at)
    b = read_four(cores, at + step)
    c = read_four(cores, at + 2 * step)
    return _weigh(scratch, weights, a, b, c, read_four(cores, at + 3 * step))


@inline
def _weights(k: int, differentiated: int) -> int:
    return SLOT_SIZE * k + (SLOPES if k == differentiated else 0)


@inline
def _look_up(table: Table, scratch: Array, differentiated: int, target: int) -> None:
    """Write the components, or their derivatives along an axis. An axis of -1 is none."""
    last = read(table.counts, layout.AXES) - 1
    at = 0
    for k in range(last + 1):
        at += int(read(scratch, SLOT_SIZE * k + START))
    first = _weights(0, differentiated)
    step = _axis(table, 0, layout.STEP)
    n_components = read(table.counts, layout.COMPONENTS)
    for component in range(n_components):
        if last == 0:
            line = read_four(table.cores, at)
        elif last == 1:
            line = _weigh_lines(table.cores, at, step, scratch, first)
        else:
            second = _weights(1, differentiated)
            inner_step = _axis(table, 1, layout.STEP)
            a = _weigh_lines(table.cores, at, inner_step, scratch, second)
            b = _weigh_lines(table.cores, at + step, inner_step, scratch, second)
            c = _weigh_lines(table.cores, at + 2 * step, inner_step, scratch, second)
            d = _weigh_lines(table.cores, at + 3 * step, inner_step, scratch, second)
            line = _weigh(scratch, first, a, b, c, d)
        value = dot(line, read_four(scratch, _weights(last, differentiated)))
        write(scratch, target + component, value)
        at += table.cores.shape[1]


# A train


@inline
def _blend(cores: Array, at: int, step: int, scratch: Array, weights: int) -> Vector:
    """Return a group of a matrix's entries, or of their slopes."""
    a = read_group(cores, at)
    b = read_group(cores, at + step)
    c = read_group(cores, at + 2 * step)
    return _weigh(scratch, weights, a, b, c, read_group(cores, at + 3 * step))


@inline
def _multiply(
    cores: Array, at: int, step: int, rank: int, scratch: Array, vector: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return a vector times a group of columns, for each of the four coefficient matrices."""
    entry = read(scratch, vector)
    a = scaled(read_group(cores, at), entry)
    b = scaled(read_group(cores, at + step), entry)
    c = scaled(read_group(cores, at + 2 * step), entry)
    d = scaled(read_group(cores, at + 3 * step), entry)
    for row in range(1, rank):
        at += GROUP
        entry = read(scratch, vector + row)
        a = add_scaled(a, read_group(cores, at), entry)
        b = add_scaled(b, read_group(cores, at + step), entry)
        c = add_scaled(c, read_group(cores, at + 2 * step), entry)
        d = add_scaled(d, read_group(cores, at + 3 * step), entry)
    return a, b, c, d


@inline
def _carry(
    scratch: Array, matrix: int, rank: int, source: int, target: int, size: int, count: int
) -> None:
    """Multiply `count` vectors by a group of columns, four at a time. The last may be repeated."""
    last = (count - 1) * size
    first = 0
    while first <= last:
        second = min(first + size, last)
        third = min(second + size, last)
        fourth = min(third + size, last)
        entries = read_group(scratch, matrix)
        a = scaled(entries, read(scratch, source + first))
        b = scaled(entries, read(scratch, source + second))
        c = scaled(entries, read(scratch, source + third))
        d = scaled(entries, read(scratch, source + fourth))
        for row in range(1, rank):
            entries = read_group(scratch, matrix + GROUP * row)
            a = add_scaled(a, entries, read(scratch, source + first + row))
            b = add_scaled(b, entries, read(scratch, source + second + row))
            c = add_scaled(c, entries, read(scratch, source + third + row))
            d = add_scaled(d, entries, read(scratch, source + fourth + row))
        write(scratch, target + first, a)
        write(scratch, target + second, b)
        write(scratch, target + third, c)
        write(scratch, target + fourth, d)
        first += 4 * size


@inline
def _pass_matrix(
    table: Table, k: int, scratch: Array, source: int, target: int, matrix: int, with_slopes: bool
) -> None:
    """Multiply the product so far by the k-th matrix.

    With slopes, the product is followed by its derivative along each axis so far, and all go
    through the matrix together. So a Jacobian's cost hardly depends on the number of outputs.
    """
    size = read(table.counts, layout.VECTOR_SIZE)
    slot = SLOT_SIZE * k
    at = int(read(scratch, slot + START))
    step = _axis(table, k, layout.STEP)
    rank = _axis(table, k, layout.RANK)
    for column in range(0, _axis(table, k, layout.COLUMNS), GROUP):
        a, b, c, d = _multiply(table.cores, at, step, rank, scratch, source)
        write(scratch, target + column, _weigh(scratch, slot, a, b, c, d))
        if with_slopes:
            slopes = _weigh(scratch, slot + SLOPES, a, b, c, d)
            write(scratch, target + (k + 1) * size + column, slopes)
        if with_slopes and k > 0:
            for row in range(rank):
                entries = _blend(table.cores, at + GROUP * row, step, scratch, slot)
                write(scratch, matrix + GROUP * row, entries)
            _carry(scratch, matrix, rank, source + size, target + size + column, size, k)
        at += GROUP * rank


@inline
def _pass_last_matrix(
    table: Table, scratch: Array, source: int, target: int, weights: int, count: int
) -> None:
    """Multiply `count` vectors by the last matrix, or by its slopes."""
    k = read(table.counts, layout.AXES) - 1
    size = read(table.counts, layout.VECTOR_SIZE)
    at = int(read(scratch, SLOT_SIZE * k + START))
    step = _axis(table, k, layout.STEP)
    for column in range(read(table.counts, layout.COMPONENTS)):
        for row in range(0, _axis(table, k, layout.RANK), GROUP):
            entries = _blend(table.cores, at, step, scratch, SLOT_SIZE * k + weights)
            at += GROUP
            for vector in range(count):
                value = dot(entries, read_group(scratch, source + vector * size + row))
                if row > 0:
                    value += read(scratch, target + vector * size + column)
                write(scratch, target + vector * size + column, value)


@inline
def _find_components(table: Table, scratch: Array, with_slopes: bool) -> int:
    """Return where the components now are. Any derivatives follow them, a vector for each axis."""
    d = read(table.counts, layout.AXES)
    size = read(table.counts, layout.VECTOR_SIZE)
    count = d + 1 if with_slopes else 1
    source = SLOT_SIZE * d
    target = source + count * size
    if read(table.counts, layout.IS_FULL):
        for vector in range(count):
            _look_up(table, scratch, vector - 1, target + vector * size)
        return target
    matrix = target + count * size
    write(scratch, source, 1.0)
    for k in range(d - 1):
        _pass_matrix(table, k, scratch, source, target, matrix, with_slopes)
        source, target = target, source
    _pass_last_matrix(table, scratch, source, target, 0, d if with_slopes else 1)
    if with_slopes:
        _pass_last_matrix(table, scratch, source, target + d * size, SLOPES, 1)
    return target


# The outputs


@inline
def _output(table: Table, row: int, output: int) -> float:
    return read(table.outputs, row * table.outputs.shape[1] + output)


@inline
def _combine(table: Table, scratch: Array, components: int, output: int) -> float:
    """Return an output's weighted sum of the components."""
    total = _output(table, layout.WEIGHTS, output) * read(scratch, components)
    for c in range(1, read(table.counts, layout.COMPONENTS)):
        total += _output(table, layout.WEIGHTS + c, output) * read(scratch, components + c)
    return total


@inline
def _write_means(table: Table, scratch: Array, components: int, mean: Array) -> None:
    for output in range(len(mean)):
        value = _output(table, layout.OFFSET, output) + _combine(table, scratch, components, output)
        if _output(table, layout.IS_LOGARITHM, output) != 0.0:
            value = math.exp(value)
        write(mean, output, value)


@inline
def evaluate_table(table: Table, x: Array, mean: Array, scratch: Array) -> int:
    """Write each output's mean. Return `OK`, `OUTSIDE`, or `NOT_FINITE` with NaN."""
    status = _locate(table, x, scratch, False)
    _write_means(table, scratch, _find_components(table, scratch, False), mean)
    return NOT_FINITE if math.isnan(read(mean, 0)) else status


@inline
def differentiate_table(
    table: Table, x: Array, mean: Array, jacobian: Array, scratch: Array
) -> int:
    """Do as `evaluate_table`, and write each output's gradient as a row of `jacobian`."""
    status = _locate(table, x, scratch, True)
    components = _find_components(table, scratch, True)
    _write_means(table, scratch, components, mean)
    d = read(table.counts, layout.AXES)
    size = read(table.counts, layout.VECTOR_SIZE)
    for output in range(len(mean)):
        factor = read(mean, output) if _output(table, layout.IS_LOGARITHM, output) != 0.0 else 1.0
        for k in range(d):
            slope = _combine(table, scratch, components + (k + 1) * size, output)
            write(jacobian, output * d + _axis(table, k, layout.INPUT), factor * slope)
    return NOT_FINITE if math.isnan(read(mean, 0)) else status


@inline
def estimate_table_variances(table: Table, x: Array, mean: Array, variance: Array) -> None:
    """Write an estimate of each output's variance: a product of one factor for each input."""
    product = 1.0
    for k in range(read(table.counts, layout.AXES)):
        piece, t, _ = _find_piece(table, k, x)
        factor = 0.0
        for power in range(3, -1, -1):
            factor = factor * t + read(table.pieces, piece + layout.FACTOR + power)
        product *= max(factor, -factor)  # C has this without libm
    for output in range(len(mean)):
        value = _output(table, layout.LEAST_VARIANCE, output)
        value += _output(table, layout.VARIANCE, output) * product
        if _output(table, layout.IS_LOGARITHM, output) != 0.0:
            value *= read(mean, output) * read(mean, output)
        write(variance, output, value)
