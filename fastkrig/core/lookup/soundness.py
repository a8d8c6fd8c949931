"""Whether the evaluator stays within a table's arrays. The C library asks this of every file.

The loader has seen to it that all numbers are finite, and all integers between 0 and 2²⁴. Products
are taken as doubles, which cannot wrap around.
"""

from fastkrig.core.compiler.jit import inner
from fastkrig.core.lookup import layout
from fastkrig.core.lookup.layout import PIECE_SIZE, Table
from fastkrig.core.lookup.vectors import GROUP, read


@inner
def _finds_its_pieces(table: Table, k: int) -> bool:
    first = table.axes[k, layout.FIRST_PIECE]
    last = table.axes[k, layout.LAST_PIECE]
    if first % PIECE_SIZE or last % PIECE_SIZE or last >= table.pieces.size:
        return False
    first_cell = table.axes[k, layout.FIRST_CELL]
    scale = table.frames[k, layout.SCALE]
    n_cells = (table.frames[k, layout.HIGH] - table.frames[k, layout.LOW]) * scale
    if scale <= 0.0 or not 0.0 <= n_cells < len(table.cells) - first_cell:
        return False
    for cell in range(first_cell, first_cell + int(n_cells) + 1):
        if table.cells[cell] % PIECE_SIZE or not first <= table.cells[cell] <= last:
            return False
    return last - first >= layout.MARGIN * PIECE_SIZE


@inner
def _last_start(table: Table, k: int) -> float:
    """Return the largest START of an axis, or the length of the cores if one is negative."""
    largest = 0.0
    first = table.axes[k, layout.FIRST_PIECE]
    for piece in range(first, table.axes[k, layout.LAST_PIECE] + 1, PIECE_SIZE):
        start = read(table.pieces, piece + layout.START)
        largest = max(largest, start if start >= 0.0 else float(table.cores.size))
    return largest


@inner
def is_sound_table(table: Table) -> bool:
    d = len(table.axes)
    size = table.counts[layout.VECTOR_SIZE]
    is_full = table.counts[layout.IS_FULL] != 0
    rank = 1
    full_reach = 1.0
    for k in range(d):
        axis = table.axes[k]
        columns = axis[layout.COLUMNS]
        if axis[layout.INPUT] >= d or axis[layout.RANK] != rank or not 1 <= columns <= size:
            return False
        if not _finds_its_pieces(table, k):
            return False
        n_blocks = rank * ((columns + GROUP - 1) // GROUP)
        if k == d - 1:
            n_blocks = columns * ((rank + GROUP - 1) // GROUP)
        reach = _last_start(table, k) + 3.0 * axis[layout.STEP] + GROUP * n_blocks
        if not is_full and reach > table.cores.size:
            return False
        full_reach += _last_start(table, k) + 3.0 * max(axis[layout.STEP], 1)
        rank = columns
    if is_full and (d > 3 or len(table.cores) != rank or full_reach > table.cores.shape[1]):
        return False
    counts_agree = table.counts[layout.AXES] == d and table.counts[layout.COMPONENTS] == rank
    has_weights = len(table.outputs) == layout.WEIGHTS + rank
    return counts_agree and has_weights and size % GROUP == 0 and (is_full or d > 1)
