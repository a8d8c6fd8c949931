"""Translating one function's statements."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from fastkrig.embed.translation.expressions import Expressions, arithmetic, c_name, call_text
from fastkrig.embed.translation.kinds import (
    INT,
    VOID,
    Kind,
    Known,
    Types,
    Untranslatable,
    Value,
    common_kind,
    literal,
)


class Statements(Expressions):
    """A function's body, for arguments of some kinds. `call` is left to a subclass."""

    def __init__(
        self,
        types: Types,
        function: Callable[..., Any],
        kinds: Sequence[Kind],
        constants: dict[str, Any],
    ) -> None:
        code = function.__code__
        arguments = dict(zip(code.co_varnames[: code.co_argcount], kinds, strict=True))
        known = {name: kind.value for name, kind in arguments.items() if isinstance(kind, Known)}
        super().__init__(types, constants | known, set(code.co_varnames) - known.keys())
        self.function = function
        self.parameters = [name for name in arguments if name not in known]
        self.variables = {name: arguments[name] for name in self.parameters}
        self.result: Kind = VOID
        self._has_widened = True
        self._breaks = list[str]()  # how to leave each of the enclosing loops

    def translate(self) -> None:
        """Write the lines, and again if a variable has turned out to need a wider kind."""
        (tree,) = ast.parse(textwrap.dedent(inspect.getsource(self.function))).body
        assert isinstance(tree, ast.FunctionDef)
        while self._has_widened:
            self._has_widened = False
            self.variables = {n: v for n, v in self.variables.items() if n in self.local_names}
            self.lines.clear()
            self._block(tree.body)

    def _block(self, nodes: Sequence[ast.stmt]) -> None:
        first = len(self.lines)
        for node in nodes:
            try:
                self._statement(node)
            except Untranslatable as error:
                code = self.function.__code__
                line = code.co_firstlineno + node.lineno - 1
                error.add_note(f"in {code.co_filename}, line {line}")
                raise
        self.lines[first:] = [f"    {line}" for line in self.lines[first:]]

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(value):
                self.lines.append(f"{self.value(value).bare};")
            case ast.Assign([target], value):
                self._assign(target, self.value(value))
            case ast.Assign(targets, value):
                shared = self.temporary(self.value(value))
                for target in targets:
                    self._assign(target, shared)
            case ast.AugAssign(target, operator, value):
                changed = arithmetic(type(operator), self.value(target), self.value(value))
                self._assign(target, changed)
            case ast.Return(None):
                self.lines.append("return;")
            case ast.Return(ast.expr() as value):
                result = self.value(value)
                former = result.kind if self.result == VOID else self.result
                self.result = common_kind(former, result.kind)
                self.lines.append(f"return {result.bare};")
            case ast.If(test, body, otherwise):
                self.lines.append(f"if ({self.condition(test).bare}) {{")
                self._block(body)
                if otherwise:
                    self.lines.append("} else {")
                    self._block(otherwise)
                self.lines.append("}")
            case ast.While() | ast.For():
                self._loop(node)
            case ast.Break():
                self.lines.append(self._breaks[-1])
            case ast.Continue():
                self.lines.append("continue;")
            case _:
                raise Untranslatable(f"the statement {type(node).__name__} is not supported")

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            # The items are kept first, as they may read what is about to be assigned.
            items = [self.temporary(item) for item in value.items] or self.items(value)
            for part, item in zip(target.elts, items, strict=True):
                self._assign(part, item)
        elif isinstance(target, ast.Name):
            self.lines.append(f"{self._declare(target.id, value.kind).text} = {value.bare};")
        else:
            place = self.value(target)
            if not isinstance(place.kind, str):
                raise Untranslatable("a whole row or slice cannot be assigned")
            self.lines.append(f"{place.bare} = {value.bare};")

    def _declare(self, name: str, kind: Kind) -> Value:
        former = self.variables.get(name, kind)
        self.variables[name] = common_kind(former, kind)
        self._has_widened |= self.variables[name] != former
        return Value(kind, c_name(name))

    def _loop(self, node: ast.While | ast.For) -> None:
        if isinstance(node, ast.While):
            self.lines.append(f"while ({self.condition(node.test).bare}) {{")
        else:
            self._begin_for(node.target, node.iter)
        label = f"after_line_{node.lineno}"
        self._breaks.append(f"goto {label};" if node.orelse else "break;")
        self._block(node.body)
        self._breaks.pop()
        self.lines.append("}")
        if node.orelse:
            self._block(node.orelse)
            self.lines.append(f"{label}:;")

    def _begin_for(self, target: ast.expr, source: ast.expr) -> None:
        if not isinstance(target, ast.Name):
            raise Untranslatable("a loop must have one variable")
        array = None
        match source:
            case ast.Call(ast.Name("range"), nodes):
                limits = self.values(nodes)
            case ast.Call(ast.Name("tasks"), [tickets]):
                limits = [self.entry(self.value(tickets), [literal(i)]) for i in range(2)]
            case _:
                array = self.temporary(self.value(source))
                limits = [Value(INT, f"{array.text}.shape[0]")]
        if len(limits) == 1:
            limits.insert(0, literal(0))
        if len(limits) == 2:
            limits.append(literal(1))
        counter = self._declare(target.id, INT) if array is None else self.temporary(literal(0))
        self.lines.append(call_text("FOR_RANGE", [counter, *limits]) + " {")
        if array is not None:
            self._assign(target, self.entry(array, [counter]))
            self.lines[-1] = f"    {self.lines[-1]}"
