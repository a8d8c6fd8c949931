"""The C source of a model, and the files that hold it."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastkrig.core.embedding import fields
from fastkrig.core.embedding.table import TABLE
from fastkrig.embed import layout
from fastkrig.embed.families import c_file, kernel_source
from fastkrig.embed.interfaces import Interface
from fastkrig.embed.lookup_source import table_source
from fastkrig.embed.members import TABULATE, Values, kernel_leaves
from fastkrig.embed.model import Embedded, embed, embeddable, evaluate
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage.archive import check_path, replacing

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


# Only the library, which learns and saves, has a use for these.
UNUSED = """model_file origins x y bounds n_levels labels
floors prior_coefficients noise whitened theta description"""


def _table(kind: str, name: str, entries: Sequence[str], a_line: int = 1) -> str:
    lines = (", ".join(entries[i : i + a_line]) for i in range(0, len(entries), a_line))
    return f"static const {kind} {name}[] = {{\n" + ",\n".join(lines) + "\n};\n"


def _kernel(values: Values, suffix: str, tables: list[str]) -> str:
    leaves: list[str] = []
    columns: list[str] = []
    for leaf, ends_term in kernel_leaves(values):
        counts = f"{len(columns)}, {len(leaf.columns)}, {int(ends_term)}"
        leaves.append(f"{{&{leaf.family.name}, {counts}, {leaf.weight}, {leaf.offset}}}")
        for column, (scale, shape) in zip(leaf.columns, leaf.values.tolist(), strict=True):
            columns.append(f"{{{column}, {scale}, {shape}, REACH({scale})}}")
    tables.append(_table("Leaf", f"leaves{suffix}", leaves))
    # C has no empty arrays.
    tables.append(_table("Column", f"columns{suffix}", columns or ["{0, 0, 0, 0}"]))
    return f"{{{len(leaves)}, leaves{suffix}, columns{suffix}}}"


def _initialisers(
    table: tuple[fields.Field, ...], values: Values, suffix: str, tables: list[str]
) -> dict[str, str]:
    """Return the text of each field's value, and add the arrays that it names to `tables`."""
    texts = {}
    for entry in layout.c_fields(table):
        if entry.name in UNUSED.split() or not evaluate(entry.when, values):
            continue
        if entry.type == fields.KERNEL:
            texts[entry.name] = _kernel(values, suffix, tables)
            continue
        numbers = [*map(repr, layout.c_array(entry, values, 1).ravel().tolist())]
        if not entry.shape:
            texts[entry.name] = numbers[0]
        elif numbers:
            kind = layout.c_type(entry)
            tables.append(_table(kind.strip("* "), entry.name + suffix, numbers, NUMBERS_A_LINE))
            texts[entry.name] = f"({kind}){entry.name}{suffix}"
    return texts


def _struct(first: str, table: Sequence[fields.Field], texts: dict[str, str]) -> str:
    """Return an initialiser. It names no fields, which C++ would refuse."""
    blanks = ("{0, 0, 0}" if entry.type == fields.KERNEL else "0" for entry in table)
    entries = [texts.get(entry.name, blank) for entry, blank in zip(table, blanks, strict=True)]
    lines = [first, *(", ".join(entries[i : i + 5]) for i in range(0, len(entries), 5))]
    return "{" + ",\n ".join(lines) + "}"


def _source(whole: Embedded, interface: Interface) -> str:
    kinds = list(dict.fromkeys(member.kind for member in whole.members))
    tables: list[str] = []
    structs = []
    described = []
    for k, member in enumerate(whole.members):
        values = member.values(0 if interface.has_variance else None)
        values["has_factor"] = interface.has_variance
        values["n_local"] = int(evaluate(member.kind.scratch, values))
        table = fields.MEMBER + member.kind.fields + fields.FINER
        first = f"{member.kind.tag}, 0, {layout.with_room(values['n'])}"
        texts = _initialisers(table, values, f"_{k}", tables)
        structs.append(_struct(first, layout.member_fields(), texts))
        described.append(values)
    table = fields.MODEL + fields.RULE
    texts = _initialisers(table, whole.values(has_factor=interface.has_variance), "_all", tables)
    model = _struct("(Member *)members, 0, 0, 0, 0, 0, 0", layout.c_fields(table), texts)
    longest = max(values["n"] + values["n_finer"] for values in described)
    sizes = {
        "D": len(interface.inputs),
        "M": interface.n_outputs,
        "SCORES": whole.n_scores,
        "MOST_RUNS": layout.with_room(max(longest, 1)),
        "MOST_IN_SUM": longest if any(values["n_finer"] for values in described) else 0,
        "MOST_SCORES": max(values["m"] for values in described),
        "MOST_LEAVES": max(len(kernel_leaves(values)) for values in described),
        "MOST_TERMS": max(values["n_terms"] for values in described),
        "MOST_LOCAL": max(values["n_local"] for values in described),
    }
    leaves = [leaf for values in described for leaf, _ in kernel_leaves(values)]
    return "\n".join(
        [
            f'/* Exported by fastkrig. It needs C99 and libm. */\n#include "{interface.name}.h"\n',
            kernel_source(dict.fromkeys(leaf.family for leaf in leaves)),
            layout.prediction_source(kinds, 1),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            *tables,
            _table("Member", "members", structs),
            f"static const Model compiled_model = {model};\n",
            c_file("exported.c"),
            interface.definitions(),
        ]
    )


def write_files(folder: str | os.PathLike[str], texts: dict[str, str]) -> list[Path]:
    """Write files that belong together. None is replaced until all are on the disk."""
    target = check_path(folder)
    target.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as drafts:
        for name, text in texts.items():
            stream = drafts.enter_context(replacing(target / name))
            stream.write(text.encode("ascii"))
            stream.flush()
            os.fsync(stream.fileno())
    return [target / name for name in texts]


@serial_blas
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
    model : model or LookupTable
        As for `export_model`, but without Vecchia's approximation. A table's source also compiles
        under nvcc, as functions for both the host and the GPU.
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
    model = embeddable(model, "export_c")
    whole = embed(model, "export_c")
    if any(member.kind is fields.VECCHIA for member in whole.members):
        raise InputError(
            "export_c cannot compile in the many runs of a Vecchia model. Use fk.export_model and "
            f"the C library. {TABULATE} Or export model.compress()."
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
    has_variance = checks.check_flag("variance", variance) and whole.has_variance
    is_table = whole.members[0].kind is TABLE
    interface = Interface(
        name, whole.names, whole.levels, whole.bounds, whole.y.shape[1], has_variance, is_table
    )
    source = (
        table_source(model._splines.table, interface) if is_table else _source(whole, interface)
    )
    texts = {
        f"{name}.c": source,
        f"{name}.h": interface.header(),
        f"{name}_mod.f90": interface.fortran(),
    }
    return write_files(folder, texts)
