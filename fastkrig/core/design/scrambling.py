"""Owen's nested uniform scrambling in base two, with a hash in place of the tree of coin tosses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.core.compiler.jit import Array, inline, jit

# One 64-bit hash holds the tosses of a subtree this deep, which has 63 nodes.
SUBTREE = 6
DIGITS = 30
SPARE_DIGITS = 22


@inline
def _hash(node: int, key: Any) -> int:
    """Return output number `node` of the SplitMix64 generator that starts at `key`."""
    z = key + np.uint64(node) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@jit
def owen_scramble(U: Array, keys: NDArray[np.uint64]) -> None:
    """Flip each digit by a toss that depends on the digits before it and on the column's key.

    A point's result does not depend on the other points, and lies strictly between 0 and 1.
    """
    for i in range(len(U)):
        for column in range(len(keys)):
            # With a leading one, each prefix of the digits numbers a node of the tree.
            digits = int(U[i, column] * (1 << DIGITS)) + (1 << DIGITS)
            flips = 0
            for rest in range(DIGITS, 0, -SUBTREE):
                tosses = _hash(digits >> rest, keys[column])
                node = 1
                for place in range(rest - 1, rest - 1 - SUBTREE, -1):
                    flips |= ((tosses >> node) & 1) << place
                    node = 2 * node + ((digits >> place) & 1)
            spare = _hash(digits, keys[column]) & ((1 << SPARE_DIGITS) - 1)
            whole = (((digits ^ flips) - (1 << DIGITS)) << SPARE_DIGITS) + spare
            U[i, column] = (whole + 0.5) / (1 << (DIGITS + SPARE_DIGITS))
