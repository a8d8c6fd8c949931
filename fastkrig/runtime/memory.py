"""Refusing, before it starts, a job that cannot fit in memory."""

import contextlib
import functools
import os
from pathlib import Path


@functools.cache
def _capacity() -> float:
    """Return the bytes that this process can hope for, in a container or batch job too."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(doubles: float, job: str, remedy: str) -> None:
    if 8 * doubles > _capacity():
        raise MemoryError(
            f"{job} needs about {8 * doubles / 1e9:,.0f} GB of memory, "
            f"and this machine has {_capacity() / 1e9:,.0f} GB. {remedy}"
        )
