"""Refusing, before it starts, a job that cannot fit in memory."""

import contextlib
import functools
import math
import mmap
import os
from pathlib import Path

from fastkrig.runtime import cgroups

# Smaller jobs than so many bytes are not worth the time that it takes to ask the system.
SMALL = 1e7


@functools.cache
def _capacity() -> float:
    """Return the bytes that this process can hope for, in a container or batch job too."""
    limits = [cgroups.memory_limit()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def _address_space_left() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave. Libraries have taken some."""
    left = math.inf
    with contextlib.suppress(ImportError, OSError):  # only Linux has both, and enforces the limits
        import resource

        pages = Path("/proc/self/statm").read_text(encoding="ascii").split()
        for kind, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                left = min(left, limit - int(used) * mmap.PAGESIZE)
    return left


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.0f} GB" if n_bytes >= 1e10 else f"{n_bytes / 1e9:.2g} GB"


def require_memory(doubles: float, job: str, remedy: str) -> None:
    """Refuse a job that needs too many doubles. The remedy names the argument to lower."""
    needed = 8 * doubles
    room = _capacity()
    if needed > SMALL:
        room = min(room, _address_space_left())
    if needed > room:
        raise MemoryError(
            f"{job} needs about {_size(needed)} of memory, "
            f"and this process may use {_size(room)}. {remedy}"
        )
