"""Refusing, before it starts, a job that cannot fit in memory."""

import contextlib
import functools
import os

from fastkrig.runtime import cgroups


@functools.cache
def _capacity() -> float:
    """Return the bytes that this process can hope for, in a container or batch job too."""
    limits = [cgroups.memory_limit()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.0f} GB" if n_bytes >= 1e10 else f"{n_bytes / 1e9:.2g} GB"


def require_memory(doubles: float, job: str, remedy: str) -> None:
    if 8 * doubles > _capacity():
        raise MemoryError(
            f"{job} needs about {_size(8 * doubles)} of memory, "
            f"and this process may use {_size(_capacity())}. {remedy}"
        )
