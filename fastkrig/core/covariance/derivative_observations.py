"""Covariances between values and first derivatives of a smooth process.

A kernel at two points gives a block: entry (a, b) is its derivative by input a - 1 of the first
point and by input b - 1 of the second, where the index zero means no derivative. The values of the
program may be complex. A tiny imaginary part then carries the derivative along it, exact to
rounding (Squire and Trapp, 1998), so the formulas are written once.
"""

from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.leaves import leaf_block
from fastkrig.core.covariance.program import COLUMN_COUNT, ENDS_TERM, FAMILY


@inner
def _multiply(term: Any, leaf: Any) -> None:
    """Apply the product rule in place, from the entries that no other needs."""
    for a in range(len(term) - 1, -1, -1):
        for b in range(term.shape[1] - 1, -1, -1):
            result = term[a, b] * leaf[0, 0]
            if a or b:
                result += term[0, 0] * leaf[a, b]
            if a and b:
                result += term[a, 0] * leaf[0, b] + term[0, b] * leaf[a, 0]
            term[a, b] = result


@jit
def fill_derivative_covariances(
    tickets: Indices,
    code: Indices,
    values: Any,
    left: Array,
    left_starts: Indices,
    right: Array,
    right_starts: Indices,
    is_symmetric: bool,
    out: Array,
    blocks: Any,
    rows: Any,
) -> None:
    """Add the covariances of two sets of observations to `out`, or their imaginary parts if any.

    An observation is a row: its point, its index in a block, and a factor. Those of one point lie
    between two starts, and a task is one point on the left. The two `blocks` and the two `rows`
    are scratch space. A block needs only one row if there are only values on the left.
    """
    is_step = values.itemsize > 8
    for task in tasks(tickets):
        for other in range(task if is_symmetric else 0, len(right_starts) - 1):
            x = left[left_starts[task]]
            z = right[right_starts[other]]
            header = 0
            starts_term = True
            while header < len(code):
                block = blocks[0 if starts_term else 1]
                leaf_block(code[header, FAMILY], (code, values, header, x, z, block, rows))
                if not starts_term:
                    _multiply(blocks[0], blocks[1])
                starts_term = code[header, ENDS_TERM] != 0
                header += 1 + code[header, COLUMN_COUNT]
                for i in range(left_starts[task], left_starts[task + 1] if starts_term else 0):
                    for j in range(right_starts[other], right_starts[other + 1]):
                        entry = blocks[0, int(left[i, -2]), int(right[j, -2])]
                        out[i, j] += (
                            (entry.imag if is_step else entry.real) * left[i, -1] * right[j, -1]
                        )
                        if is_symmetric and other > task:
                            out[j, i] = out[i, j]
