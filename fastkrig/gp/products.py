"""Dense products on the package's own threads."""

from collections.abc import Sequence

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.runtime import threads

ROWS_A_TASK = 256
_BELOW_DIAGONAL = np.tri(ROWS_A_TASK, k=-1, dtype=bool)


def add_gram(matrix: Array, parts: Sequence[tuple[float, Array]]) -> None:
    """Add sign·rows·rowsᵀ for each (sign, rows) to a symmetric matrix, which stays exactly so."""

    def strip(top: int) -> None:
        bottom = top + ROWS_A_TASK
        block = matrix[top:bottom, top:]
        for sign, rows in parts:
            block += sign * (rows[top:bottom] @ rows[top:].T)
        corner = block[:, :ROWS_A_TASK]
        np.copyto(corner, corner.T, where=_BELOW_DIAGONAL[: len(corner), : len(corner)])
        matrix[bottom:, top:bottom] = block[:, ROWS_A_TASK:].T

    flops = matrix.size * sum(rows.shape[1] for _, rows in parts)
    threads.parallel_map(strip, range(0, len(matrix), ROWS_A_TASK), flops)
