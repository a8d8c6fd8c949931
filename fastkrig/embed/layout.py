"""The C code that derives from the table of fields: structs, the file's layout, and memory.

To add a kind of member, describe its fields in a `Kind`, list that in `KINDS`, and write c/NAME.c
with `predict_NAME` and `is_sound_NAME`, as c/combination.c describes.
"""

import re
from collections.abc import Iterable, Sequence
from string import Template
from typing import Any

import numpy as np

from fastkrig.core.embedding import fields, vecchia
from fastkrig.core.embedding.fields import Field, Kind
from fastkrig.core.embedding.table import TABLE
from fastkrig.core.transforms import box_cox
from fastkrig.embed.families import c_file
from fastkrig.embed.members import Values
from fastkrig.embed.model import array_of

# These may be combined. A table stands alone, and has a faster way through the library.
PROCESSES = [fields.EXACT, fields.VECCHIA, fields.DERIVATIVES]
KINDS = [*PROCESSES, TABLE]
# That of the file. A new field says `since` it.
VERSION = 2
# Kernels are evaluated for so many points at a time.
BLOCK = 64
# A block of the factor's rows stays in the second cache while a panel passes over it.
ROWS_A_BLOCK = 128
MODEL_FIELDS = fields.MODEL + fields.RULE


def c_fields(table: Iterable[Field]) -> list[Field]:
    return [entry for entry in table if "c" in entry.engines]


def member_fields() -> list[Field]:
    """Return the fields of C's one struct for all kinds. Those of one name share a place."""
    every = [*fields.MEMBER, *(entry for kind in KINDS for entry in kind.fields), *fields.FINER]
    return list({entry.name: entry for entry in reversed(c_fields(every))}.values())[::-1]


def c_type(entry: Field) -> str:
    if entry.shape:
        return {fields.INTEGER: "int64_t *", fields.BYTE: "char *"}.get(entry.type, "double *")
    types = {fields.INTEGER: "int", fields.LENGTH: "int64_t", fields.KERNEL: "Kernel"}
    return types.get(entry.type, "double")


def with_room(n: int) -> int:
    return n + -n % BLOCK


def c_array(entry: Field, values: Values, rows_a_block: int) -> Any:
    """Return a field's numbers as they lie in C's memory. See c/model.c."""
    array = array_of(entry, values)
    if entry.type == fields.TRIANGLE:
        return np.triu(array).T
    if entry.type == fields.FACTOR:
        n = len(array)
        blocks = []
        for top in range(0, n, rows_a_block):
            stop = top + rows_a_block
            rows = np.tril(array[:stop, top:stop].T, top)
            # A panel reads the rows four at a time.
            spare_rows = -len(rows) % min(rows_a_block, 4)
            blocks.append(np.pad(rows, [(0, spare_rows), (0, stop - rows.shape[1])]).ravel())
        return np.concatenate(blocks)
    if entry.is_padded:
        return np.pad(array, [(0, 0), (0, -array.shape[1] % BLOCK)])
    return array


def _in_c(expression: str, owner: str, **others: str) -> str:
    """Return an expression of the table, with its names as fields of the model or the member."""
    others = {"has_factor": "model->has_factor", "member": "member"} | others

    def name(match: re.Match[str]) -> str:
        return others.get(match[0], f"{owner}->{match[0]}")

    return re.sub(r"\b[a-z_]+\b(?!\()", name, expression).replace("//", "/")


def _product(extents: Sequence[str], owner: str, **others: str) -> str:
    """Return it as a double, which cannot wrap around."""
    return " * ".join(f"(double)({_in_c(extent, owner, **others)})" for extent in extents)


def _stride(entry: Field, owner: str) -> str:
    length = entry.extents[-1]
    return f"{owner}->stride" if length == "n" else f"with_room({_in_c(length, owner)})"


def _transfer(entry: Field, owner: str) -> str:
    """Return the statement that reads or writes a field."""
    address = f"s, &{owner}->{entry.name}"
    limits = _in_c(entry.limits, owner)
    conditions = [] if entry.when == "1" else [_in_c(entry.when, owner)]
    count = stored = _product(entry.extents[:-1] if entry.is_padded else entry.extents, owner)
    if entry.since > 1 and entry.shape:
        stored = f"s->version < {entry.since} ? {entry.old_rows} : {count}"
    elif entry.since > 1:
        conditions.append(f"s->version >= {entry.since}")
    if not entry.shape:
        call = {
            fields.INTEGER: f"transfer_integer({address}, {limits})",
            fields.LENGTH: f"transfer_length({address})",
            fields.NUMBER: f"transfer_numbers({address}, 1)",
            fields.KERNEL: f"transfer_kernel({address}, {owner}->d)",
        }[entry.type]
    elif entry.type == fields.FACTOR:
        call = "transfer_factor(s, member)"
    elif entry.is_padded:
        length = _in_c(entry.extents[-1], owner)
        call = f"transfer_rows({address}, {stored}, {count}, {length}, {_stride(entry, owner)})"
    else:
        call = {
            fields.INTEGER: f"transfer_integers({address}, {stored}, {count}, {limits})",
            fields.BYTE: f"transfer_bytes({address}, {count})",
        }.get(entry.type, f"transfer_array({address}, {stored}, {count})")
    return f"if ({' && '.join(conditions)}) {call};" if conditions else f"{call};"


def _resize(table: Iterable[Field], owner: str) -> list[str]:
    """Return the statements that give the arrays with entries for each run `room` for more."""
    calls = []
    for entry in c_fields(table):
        address = f"&{owner}->{entry.name}"
        if entry.type == fields.FACTOR:
            calls.append(f"widen({address}, 1, factor_size(member->room), factor_size(room), pass)")
        elif entry.is_padded and entry.extents[-1] == "n":
            rows = _in_c(entry.extents[0], owner)
            calls.append(f"widen({address}, {rows}, member->stride, (size_t)room, pass)")
        elif re.search(r"\bn\b", entry.shape):
            calls.append(
                f"lengthen({address}, {_product(entry.extents, owner, n='room')}, 8, pass)"
            )
    return [*(f"if (!{call}) return 0;" for call in calls), "return 1;"]


def _free(table: Iterable[Field], owner: str) -> list[str]:
    return [f"free({owner}->{entry.name});" for entry in c_fields(table) if entry.shape]


def _function(signature: str, statements: Iterable[str]) -> str:
    return f"static {signature}\n{{\n" + "".join(f"    {line}\n" for line in statements) + "}\n"


def _by_kind(signature: str, cases: dict[Kind, list[str]], otherwise: str = "break;") -> str:
    """Return a function that does something else for each kind of member."""
    lines = ["switch (member->kind) {"]
    for kind, statements in cases.items():
        lines += [f"case {kind.name.upper()}:", *(f"    {line}" for line in statements)]
    return _function(signature, [*lines, "default:", f"    {otherwise}", "}"])


def _transfers(table: Iterable[Field], owner: str = "member") -> list[str]:
    return [_transfer(entry, owner) for entry in c_fields(table)]


def library_functions() -> dict[str, Any]:
    """Return the code that stands for the names with a dollar sign in the library's sources."""
    transfer = [
        _function(
            "void transfer_model(Stream *s, Model *model)", _transfers(MODEL_FIELDS, "model")
        ),
        _function("void transfer_place(Stream *s, Member *member)", _transfers(fields.MEMBER)),
        _function("void transfer_finer(Stream *s, Member *member)", _transfers(fields.FINER)),
        _by_kind(
            "void transfer_kind(Stream *s, const Model *model, Member *member)",
            {kind: [*_transfers(kind.fields), "break;"] for kind in KINDS},
            "require(s, 0, FK_NEWER_FILE);",
        ),
        _by_kind(
            "int is_sound(const Member *member)",
            {kind: [f"return is_sound_{kind.name}(member);"] for kind in KINDS},
            "return 0;",
        ),
    ]
    resize = [
        _function(
            "int resize_model(Model *model, int room, int pass)", _resize(MODEL_FIELDS, "model")
        ),
        _by_kind(
            "int resize_member(Member *member, int room, int pass)",
            {kind: _resize(kind.fields, "member") for kind in KINDS},
            "return 0;",
        ),
    ]
    free = [
        _function("void free_model(Model *model)", _free(MODEL_FIELDS, "model")),
        _function("void free_member(Member *member)", _free(member_fields(), "member")),
    ]
    sizes = {kind: [f"return {_in_c(kind.scratch, 'member')};"] for kind in KINDS}
    return {
        "VERSION": VERSION,
        "TRANSFER": "\n".join(transfer),
        "RESIZE": "\n".join(resize),
        "FREE": "\n".join(free),
        "LOCAL_SIZE": _by_kind("double local_size(const Member *member)", sizes, "return 0;"),
    }


def _declarations(table: Iterable[Field]) -> str:
    lines = []
    for entry in table:
        shape = "".join(f"[{extent.replace('//', '/')}]" for extent in entry.extents)
        declaration = f"{c_type(entry)} {entry.name};".replace("* ", "*")
        lines.append(f"    {declaration:<28}/* {f'{shape} {entry.about}'.strip()} */")
    return "\n".join(lines)


def prediction_source(kinds: Sequence[Kind], rows_a_block: int) -> str:
    """Return the C code that predicts. With blocks of rows, it solves for many points at once."""
    pairs = zip(box_cox.NODES.tolist(), box_cox.WEIGHTS.tolist(), strict=True)
    arguments = "member, count, x, with_variance, with_jacobian, s"
    generated = vars(vecchia) | {
        "TAGS": ", ".join(f"{kind.name.upper()} = {kind.tag}" for kind in KINDS),
        "MEMBER_FIELDS": _declarations(member_fields()),
        "MODEL_FIELDS": _declarations(c_fields(MODEL_FIELDS)),
        "HERMITE": ",".join(f"\n        {{{node!r}, {weight!r}}}" for node, weight in pairs),
        "PREDICT": _by_kind(
            "void predict_member(const Member *member, int count, const double *x, "
            "int with_variance, int with_jacobian, Scratch s)",
            {kind: [f"predict_{kind.name}({arguments});", "break;"] for kind in kinds},
        ),
    }
    names = ["model", "transforms", "process"]
    if rows_a_block > 1:
        names.insert(2, "panel")
    if fields.VECCHIA in kinds:
        names.append("tree")
    names += [kind.name for kind in KINDS if kind in kinds]
    texts = (
        Template(c_file(f"{name}.c")).substitute(generated) for name in [*names, "combination"]
    )
    return "\n".join([f"#define ROWS {rows_a_block}\n", *texts])
