"""Products with tensors that are stored as flat rows, worked out one axis at a time."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.runtime import threads

# A contraction begins with a matrix product over at least so many entries, in blocks of queries.
LEADING_ENTRIES = 32
QUERIES_A_BLOCK = 64
DOUBLES_IN_CACHE = 2**16


def outer(vectors: Sequence[Array]) -> Array:
    """Return for each row the flattened outer product of that row of each matrix."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), vectors)


def contract(vectors: Sequence[Array], tensors: Array) -> Array:
    """Return `outer(vectors) @ tensors.T` without forming the first. Each tensor is a flat row."""
    sizes = np.cumprod([matrix.shape[1] for matrix in vectors])
    split = min(int(np.searchsorted(sizes, LEADING_ENTRIES)), len(sizes) - 1) + 1
    out = np.empty((len(vectors[0]), len(tensors)))
    height = max(DOUBLES_IN_CACHE * sizes[split - 1] // sizes[-1], QUERIES_A_BLOCK)

    def block(top: int) -> None:
        rows = slice(top, top + height)
        leading = outer([matrix[rows] for matrix in vectors[:split]])
        for column, tensor in enumerate(tensors):
            rest = leading @ tensor.reshape(leading.shape[1], -1)
            for matrix in vectors[split:]:
                rest = matrix[rows, None] @ rest.reshape(len(rest), matrix.shape[1], -1)
            out[rows, column] = rest.ravel()

    with threads.serial_blas:
        threads.parallel_map(block, range(0, len(out), height), 2.0 * len(out) * tensors.size)
    return out


def along_axes(tensors: Array, shape: Sequence[int], apply: Callable[[int, Array], Array]) -> Array:
    """Replace the lines along each axis j by `apply(j, lines)`, which may overwrite them."""
    count = len(tensors)
    for j in reversed(range(len(shape))):
        lines = apply(j, np.ascontiguousarray(tensors).reshape(-1, shape[j]))
        # The axis that is done goes first, so that the next one has its lines in rows.
        tensors = lines.reshape(count, -1, lines.shape[1]).swapaxes(1, 2)
    return np.ascontiguousarray(tensors).reshape(count, -1)
