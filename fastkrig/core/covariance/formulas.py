"""Formulas as data, so that one definition serves vector lanes, complex numbers and C.

A formula is built from the symbols `u`, `p`, `x` and `z` by arithmetic and the functions here.
Products are kept as flat lists of factors, so that equal factors cancel in a quotient.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any


class Formula:
    """An operation and its arguments. Those of a "number" or a "symbol" are a float or a name."""

    __slots__ = ("arguments", "operation", "text")

    def __init__(self, operation: str, *arguments: Any) -> None:
        self.operation = operation
        self.arguments = arguments
        self.text = f"{operation}({', '.join(map(repr, arguments))})"

    def __repr__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __add__(self, other: "Term") -> "Formula":
        return _apply("add", self, other)

    def __radd__(self, other: float) -> "Formula":
        return _apply("add", other, self)

    def __sub__(self, other: "Term") -> "Formula":
        return _apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Formula":
        return _apply("subtract", other, self)

    def __mul__(self, other: "Term") -> "Formula":
        return _apply("multiply", self, other)

    def __rmul__(self, other: float) -> "Formula":
        return _apply("multiply", other, self)

    def __truediv__(self, other: "Term") -> "Formula":
        return _apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Formula":
        return _apply("divide", other, self)

    def __neg__(self) -> "Formula":
        return -1.0 * self

    def __abs__(self) -> "Formula":
        return _apply("absolute", self)

    def __pow__(self, exponent: "Term") -> "Formula":
        """Raise to a whole power, or else a base that is not negative to a positive power."""
        if isinstance(exponent, int):
            return _product(*_factors(self, exponent))
        return _apply("power", self, exponent)


Term = Formula | float


def as_formula(term: Term) -> Formula:
    return term if isinstance(term, Formula) else Formula("number", float(term))


def symbol(name: str) -> Formula:
    return Formula("symbol", name)


# The scaled distance, the shape parameter, and the same coordinate of two points.
u, p, x, z = map(symbol, "upxz")
ZERO = as_formula(0)
ONE = as_formula(1)


def _factors(formula: Formula, power: int = 1) -> tuple[float, dict[Formula, int]]:
    """Return a power of a formula as a constant, and the other factors with their powers."""
    if formula.operation == "number":
        return formula.arguments[0] ** power, {}
    if formula.operation not in ("multiply", "divide"):
        return 1.0, {formula: power}
    constant, factors = _factors(formula.arguments[0], power)
    other, more = _factors(formula.arguments[1], -power if formula.operation == "divide" else power)
    for factor, count in more.items():
        factors[factor] = factors.get(factor, 0) + count
    return constant * other, factors


def _product(constant: float, factors: Mapping[Formula, int]) -> Formula:
    """Undo `_factors`, with one division at most."""
    above: list[Formula] = [] if constant == 1 else [as_formula(constant)]
    below: list[Formula] = []
    for factor, count in factors.items():
        side = above if count > 0 else below
        if factor.operation == "sqrt":
            side += factor.arguments * (abs(count) // 2)
            count %= 2
        side += [factor] * abs(count)

    def chain(side: list[Formula]) -> Formula:
        return Formula("multiply", chain(side[:-1]), side[-1]) if side[1:] else [*side, ONE][0]

    if constant == 0:
        return ZERO
    return Formula("divide", chain(above), chain(below)) if below else chain(above)


def _apply(operation: str, *terms: Term) -> Formula:
    arguments = [as_formula(term) for term in terms]
    if operation in ("multiply", "divide"):
        return _product(*_factors(Formula(operation, *arguments)))
    if operation == "decay" and arguments[0] == ZERO:
        return ONE
    if arguments[0].operation == "sqrt":  # a radial kernel can often do without the root
        (square,) = arguments[0].arguments
        if operation == "power":
            return square ** (arguments[1] / 2)
        if operation == "log":
            return log(square) / 2
    return Formula(operation, *arguments)


def exp(a: Formula) -> Formula:
    """Return the exponential of an argument below 700. Under 1e-260, it may be taken for zero."""
    return _apply("decay", -a)


def log(a: Formula) -> Formula:
    """Return the logarithm, which is finite at zero."""
    return _apply("log", a)


def log1p(a: Formula) -> Formula:
    """Return log(1 + a), to full precision for a small a too."""
    return log(a + 1) + (a - ((a + 1) - 1)) / (a + 1)


def sqrt(a: Formula) -> Formula:
    return _apply("sqrt", a)


def sin_pi(a: Formula) -> Formula:
    """Return sin(πa)."""
    return _apply("sin_pi", a)


def cos_pi(a: Formula) -> Formula:
    """Return cos(πa)."""
    return _apply("cos_pi", a)


def minimum(a: Term, b: Term) -> Formula:
    return _apply("minimum", a, b)


def if_less(a: Term, b: Term, then: Term, otherwise: Term) -> Formula:
    """Choose by a < b. Both choices are computed, so neither may divide by zero or overflow."""
    return _apply("if_less", a, b, then, otherwise)


def sign(a: Formula) -> Formula:
    return if_less(0, a, 1, if_less(a, 0, -1, 0))


def split_exponential(formula: Formula) -> tuple[Formula, Formula]:
    """Return f and e such that the formula is f·exp(-e)."""
    constant, factors = _factors(formula)
    decays = [factor for factor in factors if factor.operation == "decay"]
    exponents = [factors.pop(decay) * decay.arguments[0] for decay in decays]
    return _product(constant, factors), sum(exponents[1:], exponents[0]) if decays else ZERO


def divides_by(formula: Formula, factor: Formula) -> bool:
    return _factors(formula)[1].get(factor, 0) < 0


def evaluate(
    formulas: Sequence[Formula], known: Mapping[Formula, Any], apply: Callable[..., Any]
) -> list[Any]:
    """Return the formulas' values, computing each part that they share once.

    `known` holds the symbols' values. `apply(operation, *values)` computes the rest, and gets a
    float for the operation "number".
    """
    results = dict(known)

    def value(formula: Formula) -> Any:
        if formula not in results:
            is_atom = formula.operation in ("number", "symbol")
            arguments = formula.arguments if is_atom else map(value, formula.arguments)
            results[formula] = apply(formula.operation, *arguments)
        return results[formula]

    return [value(formula) for formula in formulas]


_ON_FLOATS: dict[str, Callable[..., float]] = {
    "number": float,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "decay": lambda a: math.exp(-a),
    "log": math.log,
    "power": math.pow,
    "sqrt": math.sqrt,
    "sin_pi": lambda a: math.sin(math.pi * a),
    "cos_pi": lambda a: math.cos(math.pi * a),
    "absolute": abs,
    "minimum": min,
    "if_less": lambda a, b, then, otherwise: then if a < b else otherwise,
}


def value_at(formula: Formula, point: Mapping[Formula, float]) -> float:
    return evaluate([formula], point, lambda name, *parts: _ON_FLOATS[name](*parts))[0]


def substitute(formula: Term, changes: Mapping[Formula, Formula]) -> Formula:
    """Return a formula with some of its symbols or larger parts replaced."""

    def rebuild(operation: str, *arguments: Any) -> Formula:
        is_atom = operation in ("number", "symbol")
        return Formula(operation, *arguments) if is_atom else _apply(operation, *arguments)

    return evaluate([as_formula(formula)], changes, rebuild)[0]
