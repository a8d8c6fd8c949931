"""Translating expressions."""

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from fastkrig.embed.translation.kinds import (
    BOOL,
    FLOAT,
    INT,
    LANES,
    NUMBERS,
    ArrayKind,
    Kind,
    Known,
    RecordKind,
    TupleKind,
    Types,
    Untranslatable,
    Value,
    common_kind,
    literal,
    number_kind,
)

_ON_NUMBERS = {
    ast.Add: "({} + {})",
    ast.Sub: "({} - {})",
    ast.Mult: "({} * {})",
    ast.Div: "((double){} / {})",
    ast.Pow: "pow({}, {})",
    ast.FloorDiv: "floor_quotient({}, {})",
    ast.Mod: "floor_remainder({}, {})",
    ast.BitAnd: "({} & {})",
    ast.BitOr: "({} | {})",
    ast.LShift: "((int64_t){} << {})",
    ast.RShift: "({} >> {})",
}
_ON_LANES = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# The keywords of C and C++ that Python allows as names, and what translated code needs of libm.
_RESERVED = """
auto bool case catch char const default delete do double enum explicit extern float friend goto
inline int long new operator private public register restrict short signed static struct switch
template this throw union unsigned using virtual void volatile near far small
exp expm1 fabs hypot log log1p pow sqrt"""


def c_name(name: str) -> str:
    return f"{name}_" if name in _RESERVED.split() else name


def call_text(name: str, arguments: Sequence[Value]) -> str:
    return f"{name}({', '.join(value.bare for value in arguments if value.text)})"


def as_lanes(value: Value) -> Value:
    return value if value.kind == LANES else Value(LANES, f"lanes_splat({value.bare})")


def arithmetic(operator: type[ast.operator], left: Value, right: Value) -> Value:
    if LANES in (left.kind, right.kind) and operator in _ON_LANES:
        operands = as_lanes(left), as_lanes(right)
        return Value(LANES, call_text(f"lanes_{_ON_LANES[operator]}", operands))
    kind = common_kind(left.kind, right.kind)
    is_for_integers = operator not in (*_ON_LANES, ast.Pow)
    if operator not in _ON_NUMBERS or kind not in NUMBERS or (is_for_integers and kind == FLOAT):
        raise Untranslatable("this operator does not take these operands")
    if operator in (ast.Div, ast.Pow):
        kind = FLOAT
    elif operator not in (ast.BitAnd, ast.BitOr):
        kind = common_kind(kind, INT)
    return Value(kind, _ON_NUMBERS[operator].format(left.text, right.text))


class Expressions(ABC):
    """One function's variables and its lines so far, to which an expression may add a temporary."""

    def __init__(self, types: Types, constants: dict[str, Any], local_names: set[str]) -> None:
        self.types = types
        self.constants = constants
        self.local_names = local_names
        self.variables = dict[str, Kind]()
        self.lines = list[str]()

    @abstractmethod
    def call(self, callee: Any, arguments: Sequence[Value]) -> Value:
        """Return the result of calling a Python object."""

    def value(self, node: ast.expr) -> Value:
        if self._is_constant(node):
            constant = self._evaluate(node)
            if isinstance(constant, tuple):
                return self.tuple_of([*map(literal, constant)])
            return literal(constant)
        match node:
            case ast.Name(name) if name in self.variables:
                return Value(self.variables[name], c_name(name))
            case ast.Tuple(nodes):
                return self.tuple_of(self.values(nodes))
            case ast.BinOp(left, operator, right):
                return arithmetic(type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return Value(BOOL, f"(!{self.condition(operand).text})")
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic(ast.Mult, literal(-1), self.value(operand))
            case ast.BoolOp(_, nodes) if all(self._lazy(part).kind == BOOL for part in nodes):
                return self.condition(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.IfExp(test, body, otherwise):
                return self._choice(self.condition(test), self._lazy(body), self._lazy(otherwise))
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(owner, index):
                return self._subscript(self.value(owner), index)
            case ast.Call():
                return self._call(node)
        raise Untranslatable(f"`{ast.unparse(node)}` is not supported")

    def values(self, nodes: Sequence[ast.expr]) -> list[Value]:
        values = list[Value]()
        for node in nodes:
            if isinstance(node, ast.Starred):
                values += self.items(self.value(node.value))
            else:
                values.append(self.value(node))
        return values

    def condition(self, node: ast.expr) -> Value:
        """Return a truth value, which adds no line and so may be skipped or repeated."""
        if isinstance(node, ast.BoolOp):
            symbol = " && " if isinstance(node.op, ast.And) else " || "
            return Value(
                BOOL, f"({symbol.join(self.condition(part).text for part in node.values)})"
            )
        value = self._lazy(node)
        return value if value.kind == BOOL else Value(BOOL, f"({value.text} != 0)")

    def tuple_of(self, items: Sequence[Value], python_class: type = tuple) -> Value:
        kind = TupleKind(tuple(item.kind for item in items), python_class)
        return Value(kind, call_text(f"make_{self.types.name(kind)}", items), items)

    def items(self, value: Value) -> Sequence[Value]:
        if not isinstance(value.kind, TupleKind):
            raise Untranslatable("only a tuple can be unpacked")
        if value.items:
            return value.items
        whole = self.evaluated_once(value)
        return [self._attribute(whole, name) for name in value.kind.names]

    def temporary(self, value: Value) -> Value:
        name = f"kept{len(self.variables)}_"
        self.variables[name] = value.kind
        self.lines.append(f"{name} = {value.bare};")
        return Value(value.kind, name)

    def evaluated_once(self, value: Value) -> Value:
        """Return a value whose text can be repeated, as it calls nothing that has an effect."""
        has_effect = value.text.startswith("(") or re.search(r"\bcore_\w+\(", value.text)
        return self.temporary(value) if has_effect else value

    def entry(self, array: Value, indices: Sequence[Value]) -> Value:
        """Return an entry of an array, or a row of a matrix."""
        kind = array.kind
        if not isinstance(kind, ArrayKind) or kind.is_strided or len(indices) > kind.ndim:
            raise Untranslatable("this is not an array with whole rows and that many axes")
        if any(index.kind not in (BOOL, INT) for index in indices):
            raise Untranslatable("an index must be an integer")
        prefix = self.types.name(kind)
        if len(indices) < kind.ndim:
            return Value(ArrayKind(kind.dtype, 1), call_text(f"{prefix}_row", [array, *indices]))
        address = call_text(f"{prefix}_at", [array, *indices])
        if kind.dtype.names:
            return Value(RecordKind(kind.dtype), address)
        return Value(number_kind(kind.dtype), f"(*{address})")

    def _is_constant(self, node: ast.expr) -> bool:
        for part in ast.walk(node):
            is_variable = isinstance(part, ast.Name) and part.id in self.local_names
            if is_variable or isinstance(part, ast.Call):
                return False
        return not isinstance(node, ast.Tuple)

    def _evaluate(self, node: ast.expr) -> Any:
        return eval(ast.unparse(node), self.constants)

    def _lazy(self, node: ast.expr) -> Value:
        n_lines = len(self.lines)
        value = self.value(node)
        if len(self.lines) > n_lines:
            raise Untranslatable(f"`{ast.unparse(node)}` needs a line of its own")
        return value

    def _choice(self, test: Value, first: Value, second: Value) -> Value:
        kind = common_kind(first.kind, second.kind)
        return Value(kind, f"({test.text} ? {first.text} : {second.text})")

    def _comparison(self, node: ast.Compare) -> Value:
        if not all(type(operator) in _COMPARISONS for operator in node.ops):
            raise Untranslatable("only numbers can be compared")
        operands = self.values([node.left, *node.comparators])
        pairs = zip(operands, node.ops, operands[1:], strict=False)
        tests = [f"{a.text} {_COMPARISONS[type(operator)]} {b.text}" for a, operator, b in pairs]
        return Value(BOOL, f"({' && '.join(tests)})")

    def _attribute(self, owner: Value, name: str) -> Value:
        match owner.kind, name:
            case RecordKind(dtype), _:
                return Value(number_kind(dtype[name]), f"({owner.text}->{name})")
            case TupleKind(kinds) as kind, _:
                text = f"{owner.text}.{name}"
                return Value(kinds[kind.names.index(name)], f"({text})" if text[0] == "(" else text)
            case ArrayKind(_, ndim), "shape":
                array = self.evaluated_once(owner).text
                return self.tuple_of([Value(INT, f"{array}.shape[{axis}]") for axis in range(ndim)])
            case ArrayKind() as kind, "size":
                return Value(INT, f"{self.types.name(kind)}_size({owner.bare})")
            case ArrayKind(dtype, 2) as kind, "T":
                text = f"{self.types.name(kind)}_transposed({owner.bare})"
                return Value(ArrayKind(dtype, 2, is_strided=True), text)
        raise Untranslatable(f"the attribute {name} is not supported")

    def _subscript(self, owner: Value, index: ast.expr) -> Value:
        if isinstance(owner.kind, TupleKind):
            return self._item(owner, owner.kind, index)
        parts = index.elts if isinstance(index, ast.Tuple) else [index]
        if not any(isinstance(part, ast.Slice) for part in parts):
            return self.entry(owner, self.values(parts))
        if not isinstance(parts[0], ast.Slice):
            owner = self.entry(owner, [self.value(parts[0])])
            parts = parts[1:]
        for axis, part in enumerate(parts):
            owner = self._slice(owner, axis, part)
        return owner

    def _item(self, owner: Value, kind: TupleKind, index: ast.expr) -> Value:
        if self._is_constant(index):
            number = self._evaluate(index)
            return (
                owner.items[number] if owner.items else self._attribute(owner, kind.names[number])
            )
        *others, chosen = self.items(owner)
        for number, item in enumerate(others):
            chosen = self._choice(
                Value(BOOL, f"{self._lazy(index).text} == {number}"), item, chosen
            )
        return chosen

    def _slice(self, array: Value, axis: int, part: ast.expr) -> Value:
        kind = array.kind
        if not isinstance(kind, ArrayKind) or not isinstance(part, ast.Slice):
            raise Untranslatable("only rows and blocks can be cut from an array")
        prefix = self.types.name(kind)
        if ast.unparse(part) == "::-1" and kind.ndim == 2:
            reversed_kind = ArrayKind(kind.dtype, 2, kind.is_strided or axis == 1)
            return Value(reversed_kind, f"{prefix}_reversed({array.bare}, {axis})")
        if part.step and ast.unparse(part.step) != "1":
            raise Untranslatable("a slice cannot have that step")
        start = self.value(part.lower).bare if part.lower else "0"
        stop = self.value(part.upper).bare if part.upper else "INT64_MAX"
        return Value(kind, f"{prefix}_slice({array.bare}, {axis}, {start}, {stop})")

    def _call(self, node: ast.Call) -> Value:
        arguments = self.values(node.args)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "view":
            return self._view(self.value(node.func.value), *arguments)
        if not self._is_constant(node.func):
            raise Untranslatable("it calls something that is not known beforehand")
        callee = self._evaluate(node.func)
        if hasattr(callee, "_fields"):
            named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
            return self.tuple_of(callee(*arguments, **named), callee)
        if node.keywords:
            raise Untranslatable("only a named tuple takes keywords")
        return self.call(callee, arguments)

    def _view(self, array: Value, dtype: Value) -> Value:
        match array.kind, dtype.kind:
            case ArrayKind(_, ndim, False) as old, Known(value) if old.dtype == float:
                kind = ArrayKind(np.dtype(cast(Any, value)), ndim)
                return Value(kind, f"{self.types.name(kind)}_view({array.bare})")
        raise Untranslatable("only an array of doubles can be viewed as another type")
