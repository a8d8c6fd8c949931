"""The kinds of value that translated code has, and their types in C."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# Each of the numbers can hold those before it.
NUMBERS = BOOL, INT, FLOAT = "int", "int64_t", "double"
LANES = "Lanes"
VOID = "void"
_ELEMENTS = {"float64": FLOAT, "float32": "float", "int64": INT}


class Untranslatable(Exception):
    """Python that is outside the translator's subset."""


@dataclass(frozen=True)
class ArrayKind:
    """A vector or a matrix. Its last axis has unit stride, unless it is transposed or reversed."""

    dtype: np.dtype[Any]
    ndim: int
    is_strided: bool = False


@dataclass(frozen=True)
class RecordKind:
    """An entry of a structured array, which C holds by its address."""

    dtype: np.dtype[Any]


@dataclass(frozen=True)
class TupleKind:
    kinds: tuple["Kind", ...]
    python_class: type = tuple

    @property
    def names(self) -> Sequence[str]:
        return getattr(self.python_class, "_fields", [f"item{i}" for i in range(len(self.kinds))])


@dataclass(frozen=True)
class Known:
    """An object that is known while translating, such as a function. It takes no room in C."""

    value: Hashable


Kind = str | ArrayKind | RecordKind | TupleKind | Known
VECTOR = ArrayKind(np.dtype(np.float64), 1)
MATRIX = ArrayKind(np.dtype(np.float64), 2)


class Value(NamedTuple):
    """An expression of C. If its text begins with a bracket, that one closes at its end."""

    kind: Kind
    text: str = ""
    items: Sequence["Value"] = ()  # those of a tuple that is written out

    @property
    def bare(self) -> str:
        return self.text[1:-1] if self.text.startswith("(") else self.text


def literal(value: Hashable) -> Value:
    if isinstance(value, bool | np.bool_):
        return Value(BOOL, str(int(value)))
    if not isinstance(value, int | float | np.integer):
        return Value(Known(value))
    if math.isnan(value):
        return Value(FLOAT, "NAN")
    kind = FLOAT if isinstance(value, float) else INT
    text = str(value).replace("inf", "INFINITY")
    return Value(kind, f"({text})" if text.startswith("-") else text)


def kind_of(example: Hashable | np.ndarray) -> Kind:
    """Return the kind of a number, an array, or a tuple of them."""
    if isinstance(example, np.ndarray):
        return ArrayKind(example.dtype, example.ndim)
    if isinstance(example, tuple):
        return TupleKind(tuple(map(kind_of, example)), type(example))
    return literal(example).kind


def number_kind(dtype: np.dtype[Any]) -> str:
    return FLOAT if dtype.kind == "f" else INT


def common_kind(*kinds: Kind) -> Kind:
    """Return the kind that can hold all of these."""
    if all(kind in NUMBERS for kind in kinds):
        return max(kinds, key=NUMBERS.index)
    if len(set(kinds)) > 1:
        raise Untranslatable("it mixes values of different kinds")
    return kinds[0]


class Types:
    """The types that C has been told of, and the names that are in use."""

    def __init__(self) -> None:
        self.declarations = list[str]()
        self._names = dict[Hashable, str]()
        self._taken = set[str]()

    def fresh_name(self, stem: str) -> str:
        name = stem
        number = 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name

    def name(self, kind: Kind) -> str:
        """Return a kind's type in C, which is declared if it is new."""
        match kind:
            case ArrayKind(dtype, 1 | 2):
                return self._element(dtype) + ("Vector" if kind.ndim == 1 else "Matrix")
            case RecordKind(dtype):
                return f"{self._element(dtype)} *"
            case TupleKind():
                return self._tuple(kind)
            case str():
                return kind
        raise Untranslatable(f"C has no type for {kind}")

    def _element(self, dtype: np.dtype[Any]) -> str:
        if dtype.name in _ELEMENTS:
            return dtype.name.capitalize()
        if dtype.names is None:
            raise Untranslatable(f"arrays of {dtype} are not supported")
        if dtype not in self._names:
            name = self._names[dtype] = self.fresh_name("CoreRecord")
            fields = "".join(f"    {_ELEMENTS[dtype[key].name]} {key};\n" for key in dtype.names)
            self.declarations.append(
                f"typedef struct {{\n{fields}}} {name};\nDEFINE_ARRAYS({name}, {name})\n"
            )
        return self._names[dtype]

    def _tuple(self, kind: TupleKind) -> str:
        if kind not in self._names:
            pairs = zip(kind.kinds, kind.names, strict=True)
            fields = [f"{self.name(item)} {key}" for item, key in pairs]
            stem = kind.python_class.__name__
            name = self.fresh_name(f"Core{stem[0].upper()}{stem[1:]}")
            self._names[kind] = name
            members = "".join(f"    {field};\n" for field in fields)
            # A function stands in for a compound literal, which C++ lacks.
            self.declarations.append(
                f"typedef struct {{\n{members}}} {name};\n"
                f"CORE_INLINE {name} make_{name}({', '.join(fields)})\n{{\n"
                f"    const {name} made_ = {{{', '.join(kind.names)}}};\n    return made_;\n}}\n"
            )
        return self._names[kind]
