"""Random Fourier features."""

from fastkrig.core.compiler.jit import Array, jit
from fastkrig.core.simd.elementary import cos_pi
from fastkrig.core.simd.lanes import WIDTH, load, store


@jit
def take_cosines(half_turns: Array) -> None:
    """Replace each entry x, in rows of whole groups of lanes, with cos(πx)."""
    for i in range(len(half_turns)):
        for j in range(0, half_turns.shape[1], WIDTH):
            store(half_turns, (i, j), cos_pi(load(half_turns, (i, j))))
