"""A disk cache for compiled code that knows about the whole core.

Numba's own cache looks only at the file that defines a function, so it would keep stale copies
of whatever that function calls. It also numbers its files through a shared index, which two
processes can race on. Here a file's path is a hash of everything that its content depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from fastkrig.core.compiler.numba_internals import dumps

CORE = Path(__file__).parents[1]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def source_hash(folder: Path) -> str:
    """Return a hash of the names and contents of the Python files in a folder and below it."""
    paths = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py"))
    return _digest(b"".join(path.encode() + (folder / path).read_bytes() for path in paths))


CORE_HASH = source_hash(CORE)
# One folder a version of the core, so installations of any versions can share a parent.
FOLDER_NAME = f"fastkrig-{CORE_HASH}"
IN_PACKAGE = CORE / "__pycache__"


def _parents() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield IN_PACKAGE
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    yield Path(users or os.path.expanduser("~/.cache"), "fastkrig")


@functools.cache
def cache_folder() -> Path | None:
    """Return the first folder that can be written, or None if there is none."""
    for parent in _parents():
        with contextlib.suppress(OSError):
            folder = parent / FOLDER_NAME
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            # Inside the package, other versions' code can never be used again.
            for other in parent.glob("fastkrig-*") if parent == IN_PACKAGE else ():
                if other != folder:
                    shutil.rmtree(other, ignore_errors=True)
            return folder
    return None


class CompiledFiles:
    """The compiled versions of one function, one file each."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__name__}"
        self.line = function.__code__.co_firstlineno

    def _path(self, key: Any) -> Path:
        if (folder := cache_folder()) is None:
            raise FileNotFoundError
        versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
        setting = key, self.line, versions, numba.config.BOUNDSCHECK, numba.config.OPT
        return folder / f"{self.name}.{_digest(repr(setting).encode())}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:16], content[16:]
        return pickle.loads(payload) if checksum == _digest(payload).encode() else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        # A full or read-only disk costs a compilation next time, and nothing else.
        with contextlib.suppress(OSError):
            path = self._path(key)
            draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
            try:
                draft.write_bytes(_digest(payload).encode() + payload)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
