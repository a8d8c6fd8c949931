"""The model file: a zip archive of .npy arrays, one of which holds a JSON header."""

import contextlib
import copy
import io
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fastkrig.errors import InputError, ModelFileError

FORMAT = "fastkrig model"
VERSION = 3


def check_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}. Use a file name, as text or a pathlib.Path.")
    return Path(path).expanduser()


def write_to(stream: IO[bytes], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with replacing(path) as stream:
        write_to(stream, header, arrays)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write beside the target and then rename, so that no reader ever sees a part."""
    target = check_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder or a device. Give the name of a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class Contents:
    """An open model file. Every part is checked as it is read."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        self._size = size
        self._prefix = ""
        self._names = set(archive.namelist())
        self.require("header.npy" in self._names, "it has no header")
        self.header = json.loads(self.array("header", (None,), "u1").tobytes())
        self.require(self.header["format"] == FORMAT, "another program wrote it")
        version = self.header["version"]
        self.require(type(version) is int and version >= 1, f"its version is {version!r}")
        if version > VERSION:
            raise ModelFileError(
                f"The file has format version {version}, and this fastkrig reads up to {VERSION}. "
                "Upgrade fastkrig."
            )

    @staticmethod
    def require(condition: bool, otherwise: str) -> None:
        if not condition:
            raise ValueError(otherwise)

    def part(self, prefix: str, header: Any) -> "Contents":
        """Return the contents of a model within this one, whose arrays' names have a prefix."""
        part = copy.copy(self)
        part._prefix = self._prefix + prefix
        part.header = header
        return part

    def has(self, name: str) -> bool:
        return f"{self._prefix}{name}.npy" in self._names

    def array(self, name: str, shape: tuple[int | None, ...], kind: str = "f8") -> Any:
        """Return an array of a given type and shape, where None stands for any length."""
        member = self._archive.getinfo(f"{self._prefix}{name}.npy")
        is_plain = member.compress_type == zipfile.ZIP_STORED and member.compress_size <= self._size
        self.require(is_plain, f"{name} is compressed, or larger than the file")
        stream = io.BytesIO(self._archive.read(member))
        self.require(npy.read_magic(stream) == (1, 0), f"{name} is not a plain array")
        stored, is_fortran, dtype = npy.read_array_header_1_0(stream)
        fits = len(stored) == len(shape) and all(
            have >= 0 and want in (None, have) for have, want in zip(stored, shape, strict=True)
        )
        self.require(fits, f"{name} has shape {stored}, which does not fit the rest")
        self.require(dtype.str[1:] == kind, f"{name} has type {dtype}")
        # The bytes that are there decide the size, not the shape that is claimed.
        array = np.frombuffer(stream.read(), dtype).reshape(
            stored, order="F" if is_fortran else "C"
        )
        self.require(bool(np.isfinite(array).all()), f"{name} is not finite")
        return np.array(array, dtype=kind, order="C")

    def number(self, name: str, least: float = -math.inf) -> float:
        value = self.header[name]
        is_valid = type(value) in (int, float) and math.isfinite(value) and value >= least
        self.require(is_valid, f"its {name} is {value!r}")
        return float(value)

    def texts(self, name: str) -> tuple[str, ...]:
        value = self.header[name]
        is_valid = isinstance(value, list) and all(isinstance(entry, str) for entry in value)
        self.require(is_valid, f"its {name} are not text")
        return tuple(value)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str] | io.BytesIO) -> Iterator[Contents]:
    """Open a file. Whatever its content makes go wrong in the block becomes a `ModelFileError`."""
    with path if isinstance(path, io.BytesIO) else open(check_path(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield Contents(archive, stream.seek(0, os.SEEK_END))
        except (ModelFileError, MemoryError):
            raise
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ModelFileError(
                f"{path} is not a whole fastkrig model: {cause}. "
                "It may be cut or damaged. Copy it again, or save the model anew."
            ) from error
