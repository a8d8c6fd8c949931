"""Turning whatever is passed as `rng=` into a generator."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import PCG64, BitGenerator, Generator, RandomState, SeedSequence

from fastkrig.errors import InputError

Seed = int | Sequence[int] | SeedSequence | BitGenerator | Generator | RandomState | None


class _PrivateSeed(SeedSequence):
    """Marks a generator that was seeded here, so that nobody has jumped or restored its state."""


def check_rng(rng: Seed) -> Generator:
    """Return a generator. A seed is never changed, and a stream is shared, so it moves on."""
    if isinstance(rng, RandomState):
        return Generator(rng._bit_generator)
    if isinstance(rng, Generator | BitGenerator):
        return np.random.default_rng(rng)
    try:
        seed = _private_copy(rng) if isinstance(rng, SeedSequence) else _PrivateSeed(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng is {rng!r}. Use None, a non-negative integer or a numpy.random.Generator."
        ) from None
    return Generator(PCG64(seed))


def _private_copy(seed: SeedSequence) -> _PrivateSeed:
    return _PrivateSeed(seed.entropy, spawn_key=seed.spawn_key, pool_size=seed.pool_size)


def qmc_rng(rng: Seed) -> Generator:
    """Return the generator to give an engine of `scipy.stats.qmc`, or to call `spawn` on.

    These ignore a generator's state and use its seed sequence. That is missing from a RandomState,
    fresh entropy after a jump, and the same for two streams advanced from one seed.
    """
    generator = check_rng(rng)
    bits: Any = generator.bit_generator
    seed = bits.seed_seq
    if isinstance(seed, _PrivateSeed):
        return generator
    is_unused = isinstance(seed, SeedSequence) and np.array_equal(
        copy.deepcopy(bits).random_raw(4), type(bits)(seed).random_raw(4)
    )
    entropy = generator.integers(2**63, size=4).tolist()
    # An unused stream stands for its seed, so rng=default_rng(7) gives what rng=7 gives.
    return Generator(type(bits)(_private_copy(seed))) if is_unused else check_rng(entropy)
