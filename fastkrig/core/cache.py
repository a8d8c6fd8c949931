"""A disk cache for compiled code that knows about the whole core.

Numba's own cache looks only at the file that defines a function, so it would keep stale copies
of whatever that function calls. It also numbers its files through a shared index, which two
processes can race on. Here a file's name is a hash of everything that its content depends on.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


CORE_HASH = _digest(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))


class _Files:
    """The compiled versions of one function, one file each."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: Any) -> Path:
        setting = (key, numba.__version__, numba.config.BOUNDSCHECK, numba.config.OPT)
        return self.folder / f"{self.name}.{CORE_HASH}.{_digest(repr(setting).encode())}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:16], content[16:]
        return pickle.loads(payload) if checksum == _digest(payload).encode() else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_digest(payload).encode() + payload)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        self.flush()

    def flush(self) -> None:
        for path in self.folder.glob("*.nbc"):
            if CORE_HASH not in path.name:
                path.unlink(missing_ok=True)


class _CoreCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full or read-only disk costs a compilation next time, and nothing else.
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def cache_for(function: Callable[..., Any]) -> Any:
    """Return the function's disk cache, or one that keeps nothing if no folder is writable."""
    try:
        return _CoreCache(function)
    except RuntimeError:
        return NullCache()
