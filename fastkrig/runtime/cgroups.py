"""The limits that Linux's control groups put on a container or a batch job."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="replace").split()
    except OSError:
        return []


def membership(root: Path = ROOT) -> str:
    """Return the kernel's list of this process's groups, which is empty on other systems."""
    with contextlib.suppress(OSError):
        return (root / "proc/self/cgroup").read_text(encoding="utf-8", errors="replace")
    return ""


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's group and of all that hold it, in versions 1 and 2."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:]*):(.*)$", membership(root), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = " ".join(_words(root / "proc/self/mountinfo"))
    pattern = r"\d+:\d+ (/\S*) /(\S*) \S+(?: \w+:\d+| unbindable)* - (cgroup2?) \S+ (\S+)"
    for top, mount_point, version, options in re.findall(pattern, mounts):
        if version in groups and (version == "cgroup2" or controller in options.split(",")):
            # A container sees only a part of the tree, which begins at `top`.
            group = groups[version]
            is_visible = group.is_relative_to(top) and ".." not in group.parts
            inner = group.relative_to(top) if is_visible else PurePosixPath()
            yield from (root / mount_point / part for part in (inner, *inner.parents))


def memory_limit(root: Path = ROOT) -> float:
    """Return the bytes that the process may use, or infinity."""
    limits = (
        word
        for folder in _folders("memory", root)
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(folder / name)
    )
    return min((int(word) for word in limits if word.isdecimal()), default=math.inf)


def cpu_quota(root: Path = ROOT) -> float:
    """Return how many processors' worth of time the process may use, or infinity."""
    quotas = [math.inf]
    for folder in _folders("cpu", root):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = [word for name in names for word in _words(folder / name)]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)
