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

_only_parent: Path | None = None


def use_only(parent: Path) -> None:
    """Read and write one cache from now on, so that it comes to hold all that this process runs."""
    global _only_parent
    _only_parent = parent
    cache_folder.cache_clear()
    shared_folders.cache_clear()


def _parents() -> Iterator[Path]:
    if _only_parent:
        yield _only_parent
        return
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
            # One attempt: on Windows, `tempfile` tries name after name in a denied folder.
            probe = folder / f"{uuid.uuid4().hex}.tmp"
            probe.touch()
            probe.unlink()
            if parent == IN_PACKAGE:  # other versions' code can never be used again there
                for other in set(parent.glob("fastkrig-*")) - {folder}:
                    shutil.rmtree(other, ignore_errors=True)
            return folder
    return None


@functools.cache
def shared_folders() -> list[Path]:
    """Return the folders that are only read, which an administrator may have filled."""
    shared = os.environ.get("FASTKRIG_SHARED_CACHE")
    folders = [Path(shared, FOLDER_NAME)] if shared and not _only_parent else []
    has_passed_own = False
    for folder in (parent / FOLDER_NAME for parent in _parents()):
        has_passed_own |= folder == cache_folder()
        # A writable folder is left alone, so that an empty NUMBA_CACHE_DIR means a cold start.
        if not (has_passed_own and os.access(folder, os.W_OK)):
            folders.append(folder)
    return [folder for folder in folders if os.path.isdir(folder) and folder != cache_folder()]


@functools.cache
def _announce_compilation() -> None:
    """Say once, on a terminal, why the first call is slow."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("fastkrig is compiling. Later runs reuse the result.", file=sys.stderr, flush=True)


class CompiledFiles:
    """The compiled versions of one function, one file each."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__name__}"
        self.line = function.__code__.co_firstlineno

    def _file_name(self, key: Any) -> str:
        versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
        setting = key, self.line, versions, numba.config.BOUNDSCHECK, numba.config.OPT
        return f"{self.name}.{_digest(repr(setting).encode())}.nbc"

    def load(self, key: Any) -> Any:
        name = self._file_name(key)
        for folder in filter(None, [cache_folder(), *shared_folders()]):
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                checksum = content[:16]
                payload = content[16:]
                if checksum == _digest(payload).encode():
                    return pickle.loads(payload)
        _announce_compilation()
        return None

    def save(self, key: Any, data: Any) -> None:
        if (folder := cache_folder()) is None:
            return
        payload = dumps(data)
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        # A full or read-only disk costs a compilation next time, and nothing else.
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(_digest(payload).encode() + payload)
                os.replace(draft, folder / self._file_name(key))
            finally:
                draft.unlink(missing_ok=True)
