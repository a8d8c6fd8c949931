"""The C source of a model, and the files that hold it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastkrig.embed.families import c_file, kernel_source
from fastkrig.embed.interfaces import Interface
from fastkrig.embed.members import Member, factor_rows, members_of, prediction_source
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.storage.archive import check_path

BLOCK = 64
NUMBERS_A_LINE = 4
KEYWORDS = """
auto break case char const continue default do double else enum extern float for goto if inline int
long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while"""
# The model's header would hide these, wherever its folder is searched. Some systems ignore case.
HEADERS = """
assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdalign
stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string tgmath
threads time uchar wchar wctype aio alloca cpio dirent dlfcn endian fcntl features fmtmsg fnmatch
ftw getopt glob grp iconv langinfo libgen libintl malloc memory monetary mqueue ndbm netdb nl_types
poll pthread pwd regex sched search semaphore spawn strings syslog tar termios ulimit unistd utime
utmpx wordexp omp mpi windows fastkrig"""


def _table(kind: str, name: str, entries: list[str], a_line: int = 1) -> str:
    lines = (", ".join(entries[i : i + a_line]) for i in range(0, len(entries), a_line))
    return f"static const {kind} {name}[] = {{\n" + ",\n".join(lines) + "\n};\n"


def _member(member: Member, suffix: str, stride: int, has_variance: bool) -> Iterator[str]:
    """Yield a member's tables, and last its initialiser."""
    leaves: list[str] = []
    columns: list[str] = []
    for leaf, ends_term in member.leaves:
        counts = f"{len(columns)}, {len(leaf.columns)}, {int(ends_term)}"
        leaves.append(f"{{&{leaf.family.name}, {counts}, {leaf.weight}, {leaf.offset}}}")
        for column, (scale, shape) in zip(leaf.columns, leaf.values.tolist(), strict=True):
            columns.append(f"{{{column}, {scale}, {shape}, REACH({scale})}}")
    yield _table("Leaf", f"leaves{suffix}", leaves)
    yield _table("Column", f"columns{suffix}", columns or ["{0, 0, 0, 0}"])
    stages, maps = member.transforms()
    terms, means = member.means()
    posterior = member.fit.posterior
    none = np.empty((0, 0))
    tables = {"terms": means.pop("terms"), **maps, **means} | {
        "basis": posterior.fit.basis if has_variance else none,
        "triangle": posterior.fit.triangle if has_variance else none,
        "factor": np.concatenate(factor_rows(posterior)) if has_variance else none,
    }
    pointers = []
    for name, array in tables.items():
        if name in ("points", "weights", "basis"):
            array = np.pad(array, ((0, 0), (0, stride - array.shape[1])))
        kind = "int" if array.dtype.kind == "i" else "double"
        # C has no empty arrays.
        yield _table(
            kind, name + suffix, [*map(repr, array.ravel().tolist() or [0])], NUMBERS_A_LINE
        )
        pointers.append(f"({kind} *){name}{suffix}")
    kernel = f"{{{len(leaves)}, leaves{suffix}, columns{suffix}}}"
    yield (
        "{"
        + ",\n ".join(map(str, [*terms, *stages, member.weight, kernel, *pointers, "NULL"]))
        + "}"
    )


def _source(members: list[Member], interface: Interface) -> str:
    n = len(members[0].fit.posterior.sites)
    sizes = {
        "D": len(interface.inputs),
        "M": interface.n_outputs,
        "STRIDE": n + -n % BLOCK,
        "MOST_LEAVES": max(len(member.leaves) for member in members),
        "MOST_TERMS": max(member.means()[0][0] for member in members),
    }
    parts = [
        [*_member(member, f"_{i}", sizes["STRIDE"], interface.has_variance)]
        for i, member in enumerate(members)
    ]
    families = dict.fromkeys(leaf.family for member in members for leaf, _ in member.leaves)
    return "\n".join(
        [
            f'/* Exported by fastkrig. It needs C99 and libm. */\n#include "{interface.name}.h"\n',
            kernel_source(families),
            prediction_source(1),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            *(table for part in parts for table in part[:-1]),
            _table("Member", "members", [part[-1] for part in parts]),
            f"static const Model compiled_model = {{D, M, {n}, {len(members)}, STRIDE, "
            "(Member *)members};\n",
            c_file("exported.c"),
            interface.definitions(),
        ]
    )


def write_files(folder: str | os.PathLike[str], texts: dict[str, str]) -> list[Path]:
    target = check_path(folder)
    target.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (target / name).write_text(text, "ascii")
    return [target / name for name in texts]


def export_c(
    model: Any,
    folder: str | os.PathLike[str],
    name: str = "surrogate",
    *,
    variance: bool = True,
) -> list[Path]:
    """Write a model as C99 source, a header and a Fortran module, which need no Python to run.

    Its numbers are compiled in. For a large model, or one that changes, see `export_model`.

    Parameters
    ----------
    model : Kriging or AutoKriging
        Fitted without gradients, with built-in kernels and a polynomial trend.
    folder : str or path
        It is made if need be. NAME.c, NAME.h and NAME_mod.f90 in it are replaced.
    name : str
        What the files and functions begin with: a letter, then up to 39 letters, digits or _.
    variance : bool
        Whether to include the variance, whose n²/2 numbers are nearly all of the file.

    Returns
    -------
    list of Path
        The three files.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> [path.name for path in fk.export_c(fk.Kriging().fit(x, np.sin(x)), "build", "sine")]
    ['sine.c', 'sine.h', 'sine_mod.f90']
    """
    members = members_of(model, "export_c")
    if not members[0].is_exact:
        raise InputError(
            "export_c cannot compile in the many runs of a Vecchia model. Use fk.export_model and "
            "the C library, or export model.compress()."
        )
    if (
        not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name))
        or name in KEYWORDS.split()
        or name.lower() in HEADERS.split()
    ):
        raise InputError(
            f"name is {name!r}. Use an identifier that is neither a keyword of C nor the name of a "
            "standard header: a letter, then up to 39 letters, digits or underscores."
        )
    fit = members[0].fit
    has_variance = checks.check_flag("variance", variance)
    inputs = checks.input_names(fit.names, model.n_features_in_)
    interface = Interface(name, inputs, fit.rows.n_outputs, has_variance)
    texts = {
        f"{name}.c": _source(members, interface),
        f"{name}.h": interface.header(),
        f"{name}_mod.f90": interface.fortran(),
    }
    return write_files(folder, texts)
