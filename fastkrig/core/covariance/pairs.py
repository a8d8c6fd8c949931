"""A stationary kernel on all pairs of a few points, in one pass.

A row of a small matrix hardly fills a group of lanes, and costs little more than its calls. So the
differences of all pairs become one long point set, and the kernel is taken between those and zero.
The pairs follow the rows of the lower triangle, each with its diagonal entry.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.assembly import fill_row
from fastkrig.core.covariance.program import COLUMN_COUNT, IS_STATIONARY, Program
from fastkrig.core.simd.lanes import WIDTH, load, splat, store

# With more points the calls matter little. More differences would not stay in the second cache.
FEW_RUNS = 64
MOST_DIFFERENCES = 40_000


@inline
def pairs_before(row: int) -> int:
    return row * (row + 1) // 2


@inner
def room_for_pairs(n: int) -> int:
    """Return the length of a row of differences, with room for lanes that overshoot."""
    return pairs_before(n) // WIDTH * WIDTH + 2 * WIDTH + 8


@inner
def are_few(n: int, d: int) -> bool:
    return n <= FEW_RUNS and room_for_pairs(n) * (d + 1) <= MOST_DIFFERENCES


@inner
def is_stationary(code: Indices) -> bool:
    header = 0
    while header < len(code) and code[header, IS_STATIONARY]:
        header += 1 + code[header, COLUMN_COUNT]
    return header == len(code)


@inner
def fill_differences(points: Array, n: int, differences: Array) -> None:
    """Write the pairs' differences by coordinate. The first pair is a point and itself."""
    for column in range(len(differences)):
        for i in range(n):
            for j in range(0, i + 1, WIDTH):
                gaps = load(points, (column, j)) - points[column, i]
                store(differences, (column, pairs_before(i) + j), gaps)


@inner
def fill_from_pairs(
    program: Program, origin: Array, differences: Array, values: Array, matrix: Array
) -> None:
    """Write both triangles of the kernel's matrix. `values` is scratch space for the pairs."""
    count = (pairs_before(len(matrix)) + WIDTH - 1) // WIDTH * WIDTH
    store(values, count, splat(0.0))
    fill_row(program, origin, differences, 0, values[:count])
    for i in range(len(matrix)):
        row = values[pairs_before(i) :]
        # The lanes that overshoot the diagonal are mended by the later columns.
        for j in range(0, i + 1, WIDTH):
            store(matrix, (i, j), load(row, j))
        for j in range(i):
            matrix[np.uint64(j), np.uint64(i)] = row[np.uint64(j)]
