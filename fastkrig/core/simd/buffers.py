"""Arrays laid out as the jitted loops want them."""

import ctypes

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.simd.lanes import WIDTH, padded


def aligned(rows: int, columns: int) -> Array:
    """Return an unfilled matrix that starts on a cache line."""
    memory = np.empty(rows * columns + 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


def roomy(count: int) -> int:
    """Return a row length that lets lanes start at any of `count` entries and overshoot.

    It is an odd number of cache lines, so that the entries of a column spread over the cache.
    """
    return padded(count) + 2 * WIDTH + 8


def by_coordinate(X: Array) -> Array:
    """Return the rows of X as a point set: one input a row, padded with zeros."""
    n, d = X.shape
    points = aligned(d, roomy(n))
    points[:, :n] = X.T
    points[:, n:] = 0.0
    return points
