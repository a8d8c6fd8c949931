"""A file of translated functions, and the calls between them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from fastkrig.core.compiler.callbacks import jitted_callback
from fastkrig.core.covariance import leaves
from fastkrig.core.covariance.family import Family
from fastkrig.core.simd import elementary
from fastkrig.core.simd.lanes import WIDTH, on_stack
from fastkrig.embed.families import c_file, formula_function
from fastkrig.embed.translation.expressions import c_name, call_text
from fastkrig.embed.translation.kinds import (
    FLOAT,
    INT,
    LANES,
    MATRIX,
    VOID,
    Kind,
    Known,
    TupleKind,
    Types,
    Untranslatable,
    Value,
)
from fastkrig.embed.translation.primitives import PRIMITIVES, Primitive
from fastkrig.embed.translation.statements import Statements

# The core's linear algebra suits its sizes to the processor. C gets the same ones everywhere.
_LINEAR_ALGEBRA = {
    "IS_WIDE": True,
    "ROWS": 8,
    "BLOCK": 64,
    "LARGEST_WITHOUT_BLAS": 2304,
    "WIDEST": 112,
}
# C has these for one number, in a form that a compiler vectorises. That compiles several times
# faster than their translations, of which each family would get a copy.
_ELEMENTARY = {
    elementary.exp_minus: "decay({})",
    elementary.log: "logarithm({})",
    elementary.from_log: "if_less(-709.0, {0}, decay(-minimum({0} * {1}, 50.0)), 0.0)",
    elementary.sin_pi: "sin_pi({})",
    elementary.cos_pi: "cos_pi({})",
}
_ROUTINES = {
    leaves.leaf_parts: ("leaf_parts", VOID),
    leaves.leaf_values: ("leaf_values", VOID),
    leaves.leaf_derivatives: ("leaf_derivatives", VOID),
    leaves.leaf_diagonal: ("leaf_diagonal", FLOAT),
}


class Unit:
    """Functions of the core, as static functions of C.

    Parameters
    ----------
    families : collection of Family
        Those that a kernel's program may name.
    primitives : mapping
        The C for any further intrinsics, as in `PRIMITIVES`.
    """

    def __init__(
        self, families: Collection[Family] = (), primitives: Mapping[Any, Primitive] | None = None
    ) -> None:
        self.families = families
        self.primitives = PRIMITIVES | dict(primitives or {})
        self.types = Types()
        self.definitions = list[str]()
        self._done = dict[tuple[Any, ...], Value]()

    def add(self, function: Any, *kinds: Kind) -> Value:
        """Translate a function and all that it calls, and return its result's kind and its name.

        That is ``core_`` and the name in Python, with a number from its second translation on.
        An argument of the kind `Known` is compiled in, and left out in C.
        """
        if (function, kinds) not in self._done:
            python = getattr(function, "py_func", function)
            constants = dict(python.__globals__)
            if python.__module__.startswith("fastkrig.core.linalg"):
                constants |= _LINEAR_ALGEBRA
            body = _Body(self, python, kinds, constants)
            body.translate()
            name = self.types.fresh_name(f"core_{python.__name__.strip('_')}")
            is_inline = getattr(function, "targetoptions", {}).get("forceinline", False)
            self.definitions.append(body.definition(name, is_inline))
            self._done[function, kinds] = Value(body.result, name)
        return self._done[function, kinds]

    def add_routine(self, routine: Any, arguments: Sequence[Value]) -> Value:
        """Write a function that passes its arguments on to the family whose number comes first."""
        kinds = tuple(value.kind for value in arguments)
        if (routine, kinds) not in self._done:
            stem, result = _ROUTINES[routine]
            passed = [Value(kind, f"a{i}") for i, kind in enumerate(kinds)]
            cases = ""
            for family in self.families:
                if function := family.functions.get(stem):
                    is_shared = function.py_func.__annotations__["family"] is None
                    callee = self.add(function, Known(None if is_shared else family), *kinds[1:])
                    text = call_text(callee.text, passed[1:])
                    action = f"{text}; return;" if result == VOID else f"return {text};"
                    cases += f"    case {family.number}: {action} /* {family} */\n"
            name = self.types.fresh_name(f"core_any_{stem}")
            parameters = ", ".join(f"{self.types.name(v.kind)} {v.text}" for v in passed)
            end = "" if result == VOID else "    return NAN;\n"
            self.definitions.append(
                f"CORE_STATIC {result} {name}({parameters})\n{{\n"
                f"    switch (a0) {{\n{cases}    }}\n{end}}}\n"
            )
            self._done[routine, kinds] = Value(result, name)
        return self._done[routine, kinds]

    def add_formulas(self, formulas: Any, family: Kind, arguments: Sequence[Value]) -> Value:
        """Write the function that `derived` makes from a family's definition."""
        assert isinstance(family, Known) and isinstance(family.value, Family)
        if (formulas, family) not in self._done:
            stem = self.types.fresh_name("formulas")
            self.definitions.append(formula_function(stem, formulas, family.value))
            self._done[formulas, family] = Value(VOID, f"{family.value.name}_{stem}")
        text = f"{self._done[formulas, family].text}({'{}, ' * len(arguments)}out)"
        return self.add_by_lanes(text, arguments, len(formulas.formulas(family.value.definition)))

    def add_by_lanes(self, scalar: str, arguments: Sequence[Value], n_results: int = 0) -> Value:
        """Write a function that applies C for one number to each lane, if it is given any.

        With `n_results`, that C writes so many numbers to `out`, and the function returns a tuple.
        """
        kinds = tuple(LANES if value.kind == LANES else FLOAT for value in arguments)
        if (scalar, kinds) not in self._done:
            self._done[scalar, kinds] = self._write_by_lanes(scalar, kinds, n_results)
        return self._done[scalar, kinds]

    def _write_by_lanes(self, scalar: str, kinds: Sequence[str], n_results: int) -> Value:
        has_lanes = kinds[0] == LANES
        count = max(n_results, 1)
        numbers = [f"LANE(a{i}, j)" if kind == LANES else f"a{i}" for i, kind in enumerate(kinds)]
        work = scalar.format(*numbers)
        result: Kind = kinds[0]
        parts = ", ".join(f"results[{i}]" for i in range(count))
        if n_results:
            result = TupleKind((kinds[0],) * count)
            parts = f"make_{self.types.name(result)}({parts})"
        else:
            work = f"out[0] = {work}"
        place = "LANE(results[{}], j)" if has_lanes else "results[{}]"
        copies = " ".join(f"{place.format(i)} = out[{i}];" for i in range(count))
        parameters = ", ".join(f"{kind} a{i}" for i, kind in enumerate(kinds))
        name = self.types.fresh_name("by_lanes")
        self.definitions.append(
            f"CORE_STATIC {self.types.name(result)} {name}({parameters})\n{{\n"
            f"    {kinds[0]} results[{count}];\n"
            f"    for (int j = 0; j < {WIDTH if has_lanes else 1}; ++j) {{\n"
            f"        double out[{count}];\n        {work};\n        {copies}\n    }}\n"
            f"    return {parts};\n}}\n"
        )
        return Value(result, name)

    def source(self, support: str = "") -> str:
        """Return the C code. `support` is the C of further primitives, which may use lanes.

        If it has kernels or elementary functions of lanes, elementary.c must come before it.
        """
        code = "\n".join(
            ["BEGIN_TRANSLATED", *self.types.declarations, *self.definitions, "END_TRANSLATED\n"]
        )
        names = ["core_arrays.c"]
        if "lanes" in (support + code).lower():
            names.append("core_lanes.c")
        if "core_solve_block" in code or "core_dtrsv" in code or "core_dgem" in code:
            names.append("core_blas.c")
        return "\n".join([*map(c_file, names), support, code])


class _Body(Statements):
    def __init__(
        self,
        unit: Unit,
        function: Callable[..., Any],
        kinds: Sequence[Kind],
        constants: dict[str, Any],
    ) -> None:
        super().__init__(unit.types, function, kinds, constants)
        self.unit = unit
        self.stack_arrays = dict[str, int]()

    def definition(self, name: str, is_inline: bool) -> str:
        declared = {n: f"{self.types.name(kind)} {c_name(n)}" for n, kind in self.variables.items()}
        parameters = ", ".join(declared.pop(parameter) for parameter in self.parameters)
        stack = [f"CORE_ALIGNED double {n}[{size}]" for n, size in self.stack_arrays.items()]
        linkage = "CORE_INLINE" if is_inline else "CORE_STATIC"
        head = f"{linkage} {self.types.name(self.result)} {name}({parameters or 'void'})"
        start = [f"    {line};" for line in [*stack, *declared.values()]]
        origin = f"/* From {self.function.__module__}.{self.function.__name__}. */"
        return "\n".join([origin, head, "{", *start, *self.lines, "}\n"])

    def call(self, callee: Any, arguments: Sequence[Value]) -> Value:
        if callee in self.unit.primitives:
            return self.unit.primitives[callee](self._flattened(arguments))
        if callee is on_stack:
            return self._on_stack(*(int(value.text) for value in arguments))
        if callee is jitted_callback:
            return self._callback(*arguments)
        if hasattr(callee, "formulas"):
            family, *arguments = self._flattened(arguments)
            function = self.unit.add_formulas(callee, family.kind, arguments)
        elif callee in _ELEMENTARY:
            function = self.unit.add_by_lanes(_ELEMENTARY[callee], arguments)
        elif callee in _ROUTINES:
            arguments = self._flattened(arguments)
            function = self.unit.add_routine(callee, arguments)
        elif hasattr(callee, "py_func"):
            function = self.unit.add(callee, *(value.kind for value in arguments))
        else:
            raise Untranslatable(f"{callee} is neither jitted nor a primitive")
        return Value(function.kind, call_text(function.text, arguments))

    def _flattened(self, arguments: Sequence[Value]) -> list[Value]:
        values = list[Value]()
        for value in arguments:
            values += self.items(value) if isinstance(value.kind, TupleKind) else [value]
        return values

    def _on_stack(self, rows: int, columns: int) -> Value:
        name = f"stack{len(self.lines)}_{rows}_{columns}"
        self.stack_arrays[name] = rows * columns
        return Value(MATRIX, f"Float64Matrix_from({name}, {rows}, {columns})")

    def _callback(self, function: Value, data: Value) -> Value:
        assert isinstance(function.kind, Known)
        callee = self.unit.add(function.kind.value, data.kind, INT).text
        wrapper = (
            f"CORE_STATIC void {callee}_back(void *data, int64_t integer)\n{{\n"
            f"    {callee}(*({self.types.name(data.kind)} *)data, integer);\n}}\n"
        )
        if wrapper not in self.unit.definitions:
            self.unit.definitions.append(wrapper)
        addresses = f"{callee}_back", f"&{self.temporary(data).text}"
        return self.tuple_of([Value(INT, f"((int64_t)(intptr_t){text})") for text in addresses])
