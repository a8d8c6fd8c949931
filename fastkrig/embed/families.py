"""The C code of kernel families: their own formulas, in the loops of their form."""

import re
from collections.abc import Collection, Iterable
from importlib import resources
from string import Template
from typing import Any

from fastkrig.core.covariance import matern_quadrature, nonstationary, radial, tensor
from fastkrig.core.covariance.definitions import MaternQuadrature
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.formulas import evaluate
from fastkrig.core.simd import elementary

_OPERATIONS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "decay": "decay({})",
    "log": "logarithm({})",
    "power": "raised({}, {})",
    "sqrt": "root({})",
    "sin_pi": "sin_pi({})",
    "cos_pi": "cos_pi({})",
    "absolute": "fabs({})",
    "minimum": "minimum({}, {})",
    "if_less": "if_less({}, {}, {}, {})",
}
# Where the formulas are derived that a template calls as ${name}_formula.
_FORMULAS = {"form_tensor": tensor, "profile": radial, "form_nonstationary": nonstationary}
# A template's functions that only a family with differentiable paths has.
_FOR_GRADIENTS = re.compile(r"/\* For observed gradients\. \*/\n.*?\n}\n", re.DOTALL)


def c_file(name: str) -> str:
    return (resources.files("fastkrig.embed") / "c" / name).read_text("ascii")


def formula_function(name: str, derived: Any, family: Family) -> str:
    """Return a C function that writes the values of derived formulas to `out`."""
    known = {symbol: symbol.arguments[0] for symbol in derived.symbols}
    lines = [" ".join(f"(void){text};" for text in known.values())]

    def apply(operation: str, *arguments: Any) -> str:
        if operation == "number":
            return repr(arguments[0])
        lines.append(f"const double v{len(lines)} = {_OPERATIONS[operation].format(*arguments)};")
        return f"v{len(lines) - 1}"

    results = evaluate(derived.formulas(family.definition), known, apply)
    lines += [f"out[{i}] = {result};" for i, result in enumerate(results)]
    parameters = "".join(f"double {text}, " for text in known.values())
    body = "".join(f"    {line}\n" for line in lines)
    return f"INLINE void {family.name}_{name}({parameters}double *out)\n{{\n{body}}}\n"


def _family(family: Family) -> Iterable[str]:
    templates = [f"form_{family.form}"]
    if family.form not in ("tensor", "nonstationary"):
        is_quadrature = isinstance(family.definition, MaternQuadrature)
        templates.insert(0, "matern_quadrature" if is_quadrature else "profile")
    is_smooth = (
        templates[0] == "matern_quadrature" or family.definition.second_derivative is not None
    )
    has_block = is_smooth and "leaf_block" in family.functions
    block = f"{family.name}_block" if has_block else "NULL"
    for template in templates:
        text = c_file(f"{template}.c")
        if not has_block:
            text = _FOR_GRADIENTS.sub("", text)
        for name in dict.fromkeys(re.findall(r"^ +\$\{name\}_(\w+)\(.*own\);", text, re.MULTILINE)):
            formulas = vars(_FORMULAS[template])
            yield formula_function(name, formulas.get(name) or formulas[f"_{name}"], family)
        yield Template(text).substitute(vars(matern_quadrature), name=family.name, block=block)


def _horner(coefficients: tuple[float, ...]) -> str:
    text = repr(coefficients[0])
    for coefficient in coefficients[1:]:
        text = f"({text}) * r\n        + {coefficient!r}"
    return text


def kernel_source(families: Collection[Family]) -> str:
    """Return the C code that evaluates kernels of these families."""
    constants = {name: repr(getattr(elementary, name)) for name in ("LN2_HIGH", "LN2_LOW")}
    for name in "EXP_SERIES", "ATANH_SERIES", "SINE_SERIES":
        constants[name] = _horner(getattr(elementary, name))
    parts = [Template(c_file("elementary.c")).substitute(constants), c_file("covariance.c")]
    if any(family.form == "lonlat" for family in families):
        parts.append(c_file("chords.c"))
    return "\n".join([*parts, *(part for family in families for part in _family(family))])
