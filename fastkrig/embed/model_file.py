"""The file that the C library reads and writes. `embed/c/file.c` has the same layout."""

import contextlib
import io
import itertools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.embedding.state import JITTER_MARGIN
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.embed.exact import saved_bytes, variance_floors
from fastkrig.embed.members import Member, factor_rows, members_of
from fastkrig.errors import InputError, ModelFileError
from fastkrig.gp.posterior import Posterior
from fastkrig.inputs.checks import check_flag
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive

MAGIC = b"fastkrig"
VERSION = 1
NAME_BYTES = 64
EXACT_MEMBER, VECCHIA_MEMBER = range(2)


def _text(data: bytes, size: int) -> Any:
    return np.frombuffer(data.ljust(size + -size % 8, b"\0"), "<i8")


def _kernel(member: Member) -> Iterator[Any]:
    leaves = member.leaves
    yield len(leaves), sum(len(leaf.columns) for leaf, _ in leaves)
    for leaf, ends_term in leaves:
        yield _text(leaf.family.name.encode()[:NAME_BYTES], NAME_BYTES)
        yield from ((len(leaf.columns), int(ends_term)), (float(leaf.weight), float(leaf.offset)))
    for leaf, _ in leaves:
        for column, values in zip(leaf.columns, leaf.values, strict=True):
            yield from (column, values)


def _noise(member: Member) -> Array:
    prior = member.fit.prior
    return np.array([prior.variance, prior.nugget, member.fit.rows.noise.mean()])


def _vecchia(member: Member) -> Iterator[Any]:
    posterior = member.fit.posterior
    part = posterior.global_part
    k = len(part.root) if part else 0
    yield posterior.n_neighbors, k
    yield from (part.points.columns[:, :k], part.weights, part.root) if part else ()
    yield from (_noise(member), posterior.fit.triangle, posterior.index.tree.frame)
    yield np.column_stack([posterior.points, posterior.noise, posterior.values])


def _factor(member: Member) -> Iterator[Any]:
    posterior = member.fit.posterior
    prior = member.fit.prior
    sites = posterior.sites
    # The library cannot start again with more jitter, so it gets enough for later runs at once.
    jitter = JITTER_MARGIN * least_jitter(2 * len(sites) + 256)
    if posterior.jitter + prior.noise_ratios(sites).min() < jitter:
        posterior = Posterior.of(prior, sites, jitter)
    yield from (_noise(member), float(posterior.jitter))
    yield from (variance_floors(member.fit), np.array(prior.basis.prior, float))
    yield sites.noise + sites.share * prior.nugget
    yield from (posterior.whitened, posterior.fit.rows, posterior.fit.triangle)
    yield np.concatenate(factor_rows(posterior))


def _parts(members: list[Member], saved: bytes, has_factor: bool) -> Iterator[Any]:
    """Yield the file's integers and floats, without the checksum."""
    runs = members[0].fit.runs
    n, d = runs.sites.X.shape
    m = runs.rows.n_outputs
    yield _text(MAGIC, 8)
    yield VERSION, d, m, n, len(members), int(has_factor), len(saved)
    yield from (_text(saved, len(saved)), np.arange(n))
    yield from (runs.rows.X[runs.leaders], runs.rows.y[runs.leaders])
    for member in members:
        yield EXACT_MEMBER if member.is_exact else VECCHIA_MEMBER
        yield from (member.weight, *_kernel(member))
        for sizes, arrays in member.transforms(), member.means():
            yield from (sizes, *arrays.values())
        if not member.is_exact:
            yield from _vecchia(member)
        elif has_factor:
            yield from _factor(member)


def _checksum(words: Any) -> Any:
    sums = np.cumsum(words.view("<u8"))
    return np.array([sums[-1], sums.sum()], "<u8")


@serial_blas
def export_model(model: Any, path: str | os.PathLike[str], *, variance: bool = True) -> None:
    """Write a model for the C library and the Fortran module of `export_library`.

    `load` reads the file too, with the runs that the library has appended or removed since.

    Parameters
    ----------
    model : Kriging, AutoKriging or VecchiaKriging
        Fitted without gradients, with built-in kernels and a polynomial trend.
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
    members = members_of(model, "export_model")
    has_factor = check_flag("variance", variance)
    arrays = map(np.ravel, _parts(members, saved_bytes(model), has_factor))
    words = np.concatenate([a.astype(f"<{a.dtype.kind}8", copy=False).view("<u8") for a in arrays])
    with archive.replacing(path) as stream:
        stream.write(words.data)
        stream.write(_checksum(words).data)


class Learned(NamedTuple):
    """A file's Python model as it was exported, and the runs that the library holds now."""

    saved: io.BytesIO
    origins: Indices
    X: Array
    y: Array

    def applied_to(self, model: Any) -> Any:
        """Return the exported model, with the same runs removed and appended."""
        fit = members_of(model, "load")[0].fit
        is_new = self.origins < 0
        removed = np.flatnonzero(~np.isin(fit.runs.site_of, self.origins)).tolist()
        y = self.y if fit.rows.y.ndim > 1 else self.y[:, 0]
        if removed:
            # Removal comes first, as a new run may replace an old one, if the rest can stand alone.
            with contextlib.suppress(InputError):
                model = model.remove(removed)
                removed = []
        if is_new.any():
            noise = fit.rows.noise.mean()
            X = fit.rows.decoded(self.X[is_new])
            model.update(X, y[is_new], **{"noise": noise} if noise else {})
        return model.remove(removed) if removed else model


def read_learned(path: str | os.PathLike[str]) -> Learned | None:
    """Read a file of the C library, or return None if it is of another kind."""
    with open(archive.check_path(path), "rb") as stream:
        if stream.read(8) != MAGIC:
            return None
        stream.seek(0)
        data = stream.read()
    words = np.frombuffer(data, "<i8", len(data) // 8)
    damaged = ModelFileError(f"{path} is cut or damaged. Copy it again, or export the model anew.")
    if len(words) < 10 or _checksum(words[:-2]).tobytes() != data[8 * len(words) - 16 :]:
        raise damaged
    version, d, m, n, _, _, size = words[1:8].tolist()
    if version != VERSION:
        raise ModelFileError(f"{path} has version {version}, not {VERSION}. Upgrade fastkrig.")
    edges = [*itertools.accumulate([8 + -(-size // 8), n, n * d, n * m])]
    if min(d, m, n, size) < 1 or edges[-1] > len(words):
        raise damaged
    origins, X, y = (words[start:stop] for start, stop in itertools.pairwise(edges))
    runs = X.view("<f8").reshape(n, d), y.view("<f8").reshape(n, m)
    return Learned(io.BytesIO(data[64 : 64 + size]), origins, *runs)
