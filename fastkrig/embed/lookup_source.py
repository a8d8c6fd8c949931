"""The C of lookup tables: the translated evaluator, for the library and for `export_c`."""

import math
import re
import textwrap
from collections.abc import Sequence
from string import Template
from typing import Any

import numpy as np

from fastkrig.core.lookup import evaluation, layout, vectors
from fastkrig.core.lookup.layout import Table
from fastkrig.core.lookup.soundness import is_sound_table
from fastkrig.embed.families import c_file
from fastkrig.embed.interfaces import Interface
from fastkrig.embed.translation.kinds import (
    FLOAT,
    MATRIX,
    VECTOR,
    VOID,
    ArrayKind,
    Kind,
    TupleKind,
    Value,
    number_kind,
)
from fastkrig.embed.translation.primitives import Primitive, calling
from fastkrig.embed.translation.unit import Unit

_INTEGERS = [ArrayKind(np.dtype(np.int64), ndim) for ndim in (1, 2)]
# In the order of the fields of `Table`.
KINDS = (*_INTEGERS, MATRIX, _INTEGERS[0], MATRIX, MATRIX, MATRIX)
TABLE = TupleKind(KINDS, Table)


def _read(arguments: Sequence[Value]) -> Value:
    array, index = arguments
    assert isinstance(array.kind, ArrayKind)
    return Value(number_kind(array.kind.dtype), f"{array.text}.data[{index.bare}]")


def _reading(kind: str) -> Primitive:
    return lambda arguments: Value(kind, f"{kind}_read(&{_read(arguments).text})")


def _write(arguments: Sequence[Value]) -> Value:
    *place, value = arguments
    return Value(VOID, f"{value.kind}_write(&{_read(place).text}, {value.bare})")


def _on_vectors(name: str, result: Kind | None = None) -> Primitive:
    def primitive(arguments: Sequence[Value]) -> Value:
        return calling(f"{arguments[0].kind}_{name}", result or arguments[0].kind)(arguments)

    return primitive


# Their C is in table_vectors.c.
PRIMITIVES: dict[Any, Primitive] = {
    vectors.read: _read,
    vectors.read_four: _reading("Four"),
    vectors.read_group: _reading("Eight"),
    vectors.write: _write,
    vectors.scaled: _on_vectors("scaled"),
    vectors.add_scaled: _on_vectors("add_scaled"),
    vectors.dot: _on_vectors("dot", FLOAT),
}


def _add_evaluator(unit: Unit) -> None:
    unit.add(evaluation.evaluate_table, TABLE, VECTOR, VECTOR, VECTOR)
    unit.add(evaluation.differentiate_table, TABLE, VECTOR, VECTOR, MATRIX, VECTOR)
    unit.add(evaluation.estimate_table_variances, TABLE, VECTOR, VECTOR, VECTOR)


def add_table(unit: Unit) -> dict[str, Any]:
    """Translate the evaluator for the library. Return what table.c has dollar signs for."""
    unit.primitives |= PRIMITIVES
    _add_evaluator(unit)
    unit.add(evaluation.table_scratch_size, KINDS[0])
    unit.add(is_sound_table, TABLE)
    return {name: size for name, size in vars(layout).items() if name.endswith(("_SIZE", "COUNTS"))}


def _array(name: str, array: Any) -> str:
    numbers = textwrap.fill(", ".join(map(repr, array.ravel().tolist())), 120)
    kind = number_kind(array.dtype)
    return f"    static const CORE_ALIGNED {kind} {name}[] = {{\n{numbers}}};"


def table_source(table: Table, interface: Interface) -> str:
    """Return the source of `export_c`, with the table compiled in."""
    has_logarithms = bool(table.outputs[layout.IS_LOGARITHM].any())
    unit = Unit(primitives=PRIMITIVES)
    if not has_logarithms:
        # The call is never reached, but without optimisation it would have to be linked.
        unit.primitives[math.exp] = lambda arguments: arguments[0]
    _add_evaluator(unit)
    views = []
    for name, array, kind in zip(Table._fields, table, KINDS, strict=True):
        pointer = f"({number_kind(array.dtype)} *){name}"
        views.append(
            f"{unit.types.name(kind)}_from({', '.join(map(str, [pointer, *array.shape]))})"
        )
    # Once the loops over the axes are unrolled, the compiler knows every shape.
    code = re.sub(r"FOR_RANGE\(k,", "FOR_AXES(k,", unit.source(c_file("table_vectors.c")))
    compiled = Template(c_file("exported_table.c")).substitute(
        ARRAYS="\n".join(map(_array, Table._fields, table)),
        VIEWS=",\n        ".join(views),
        SCRATCH_SIZE=evaluation.table_scratch_size(table.counts),
        HAS_LOGARITHMS=int(has_logarithms),
        EVALUATE=interface.evaluate_prototype,
        D=len(table.axes),
        M=interface.n_outputs,
    )
    needs = "C99 and libm" if has_logarithms else "only C99"
    head = f'/* Exported by fastkrig. It needs {needs}. */\n#include "{interface.name}.h"\n'
    return "\n".join([head, code, compiled, interface.definitions()])
