"""The file that the C library reads and writes: C's fields, in the order of their table."""

import io
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkrig.core.embedding import fields
from fastkrig.embed.layout import ROWS_A_BLOCK, VERSION, c_array, c_fields
from fastkrig.embed.members import Values, kernel_leaves
from fastkrig.embed.model import Learned, embed, embeddable, evaluate, saved_bytes
from fastkrig.errors import ModelFileError, warn
from fastkrig.inputs.checks import check_flag
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive

MAGIC = b"fastkrig"
NAME_BYTES = 64
# An exported model gets the jitter for twice its runs, and so many more.
SPARE_RUNS = 256


def _text(data: bytes, size: int) -> Any:
    return np.frombuffer(data.ljust(size + -size % 8, b"\0"), "<i8")


def _kernel(values: Values) -> Iterator[Any]:
    leaves = kernel_leaves(values)
    yield len(leaves), sum(len(leaf.columns) for leaf, _ in leaves)
    for leaf, ends_term in leaves:
        yield _text(leaf.family.name.encode()[:NAME_BYTES], NAME_BYTES)
        yield len(leaf.columns), int(ends_term)
        yield float(leaf.weight), float(leaf.offset)
    for leaf, _ in leaves:
        for column, numbers in zip(leaf.columns, leaf.values, strict=True):
            yield column
            yield numbers


def _words(table: tuple[fields.Field, ...], values: Values) -> Iterator[Any]:
    """Yield the integers and floats that stand for some fields."""
    for entry in c_fields(table):
        if not evaluate(entry.when, values):
            continue
        if entry.type == fields.KERNEL:
            yield from _kernel(values)
        elif entry.type == fields.BYTE:
            yield _text(values[entry.name].tobytes(), len(values[entry.name]))
        else:
            yield c_array(entry, values, ROWS_A_BLOCK)


def _parts(model: Any, has_factor: bool) -> Iterator[Any]:
    model = embeddable(model, "export_model")
    whole = embed(model, "export_model")
    has_factor &= whole.has_variance
    if len(whole.x) > 1 and len(constant := np.flatnonzero(np.ptp(whole.x, axis=0) == 0)):
        warn(
            f"The inputs in columns {constant.tolist()} are constant in the runs. The exported "
            "model may ignore them, even after a refit, and be sure of wrong answers if they "
            "change. Vary them in the runs, or use fk.Learner."
        )
    yield _text(MAGIC, 8)
    yield VERSION
    yield from _words(fields.MODEL + fields.RULE, whole.values(saved_bytes(model), has_factor))
    more_runs = 0 if whole.learning == fields.FIXED else len(whole.x) + SPARE_RUNS
    for member in whole.members:
        values = member.values(more_runs if has_factor else None) | {"has_factor": has_factor}
        yield member.kind.tag
        yield from _words(fields.MEMBER + member.kind.fields + fields.FINER, values)


def _checksum(words: Any) -> Any:
    sums = np.cumsum(words.view("<u8"))
    return np.array([sums[-1], sums.sum()], "<u8")


@serial_blas
def export_model(model: Any, path: str | os.PathLike[str], *, variance: bool = True) -> None:
    """Write a model for the C library and the Fortran module of `export_library`.

    `load` reads the file too, with the runs that the library has appended or removed since. If the
    library has estimated the kernel, `load` estimates it too.

    Parameters
    ----------
    model : model or LookupTable
        Any model but a nested or constrained one, with built-in kernels and a polynomial trend.
    path : str or path
        An earlier file is replaced only once the new one is whole. The usual suffix is ".fkm".
    variance : bool
        If False, the library gives means and Jacobians, but no variances, and cannot append or
        remove runs. That spares an exact model's factor, whose 4n² bytes are most of its file.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> fk.export_model(fk.Kriging().fit(x, np.sin(x)), "sine.fkm")
    >>> fk.load("sine.fkm").predict([1.0]).round(2)
    array([0.84])
    """
    arrays = map(np.ravel, _parts(model, check_flag("variance", variance)))
    words = np.concatenate([a.astype(f"<{a.dtype.kind}8", copy=False).view("<u8") for a in arrays])
    with archive.replacing(path) as stream:
        stream.write(words.data)
        stream.write(_checksum(words).data)


def read_learned(path: str | os.PathLike[str]) -> Learned | None:
    """Read a file of the C library, or return None if it is of another kind."""
    with open(archive.check_path(path), "rb") as stream:
        signature = stream.read(8)
        if signature.startswith(b"fklearn"):
            raise ModelFileError(f"{path} holds a learner. Open it with fk.Learner.load.")
        if signature != MAGIC:
            return None
        stream.seek(0)
        data = stream.read()
    words = np.frombuffer(data, "<i8", len(data) // 8)
    damaged = ModelFileError(f"{path} is cut or damaged. Copy it again, or export the model anew.")
    if len(words) < 10 or _checksum(words[:-2]).tobytes() != data[8 * len(words) - 16 :]:
        raise damaged
    # Every version begins with the same fields.
    version, d, m, n, _, _, size = words[1:8].tolist()
    if not 1 <= version <= VERSION:
        raise ModelFileError(f"{path} has version {version}, not {VERSION}. Upgrade fastkrig.")
    edges = [*itertools.accumulate([8 + -(-size // 8), n, n * d, n * m])]
    if min(d, m) < 1 or min(n, size) < 0 or edges[-1] >= len(words):
        raise damaged
    origins, X, y = (words[start:stop] for start, stop in itertools.pairwise(edges))
    runs = X.view("<f8").reshape(n, d), y.view("<f8").reshape(n, m)
    is_refitted = version > 1 and words[edges[-1]] == 1
    return Learned(io.BytesIO(data[64 : 64 + size]), origins, *runs, is_refitted)
