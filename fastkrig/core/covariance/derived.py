"""Applying a family's formulas in jitted code, to vector lanes or to real or complex numbers."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastkrig.core.compiler.jit import inline
from fastkrig.core.covariance.family import FAMILIES
from fastkrig.core.covariance.formulas import Formula, Term, as_formula, evaluate
from fastkrig.core.simd import elementary, lanes


@inline
def _power(base: Any, exponent: Any) -> Any:
    return elementary.from_log(elementary.log(base), exponent)


@inline
def _scalar_decay(a: Any) -> Any:
    return np.exp(-a) if a.real < elementary.LARGEST_EXPONENT else 0 * a


@inline
def _scalar_sin_pi(a: Any) -> Any:
    return np.sin(np.pi * a)


@inline
def _scalar_cos_pi(a: Any) -> Any:
    return np.cos(np.pi * a)


@inline
def _scalar_absolute(a: Any) -> Any:
    return -a if a.real < 0 else a


@inline
def _scalar_minimum(a: Any, b: Any) -> Any:
    return a if a.real < b.real else b


@inline
def _scalar_if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return then if a.real < b.real else otherwise


_ARITHMETIC = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
_ON_LANES = _ARITHMETIC | {
    "decay": elementary.exp_minus,
    "log": elementary.log,
    "power": _power,
    "sqrt": lanes.sqrt,
    "sin_pi": elementary.sin_pi,
    "cos_pi": elementary.cos_pi,
    "absolute": lanes.absolute,
    "minimum": lanes.at_most,
    "if_less": lanes.if_less,
}
# These are analytic, so that a tiny imaginary part carries a derivative through them.
_ON_SCALARS = _ARITHMETIC | {
    "decay": _scalar_decay,
    "log": np.log,
    "power": operator.pow,
    "sqrt": np.sqrt,
    "sin_pi": _scalar_sin_pi,
    "cos_pi": _scalar_cos_pi,
    "absolute": _scalar_absolute,
    "minimum": _scalar_minimum,
    "if_less": _scalar_if_less,
}


def _emit(
    context: Any, builder: Any, formulas: Sequence[Formula], known: dict[Formula, Any], kind: Any
) -> list[Any]:
    """Emit the formulas' values as `kind`. A value in `known` is a pair of its type and itself."""
    typing = context.typing_context
    functions = _ON_LANES if kind == lanes.lanes else _ON_SCALARS

    def converted(value: tuple[Any, Any], target: Any) -> Any:
        if target == lanes.lanes != value[0]:
            return lanes.broadcast(builder, value[1])
        return context.cast(builder, value[1], value[0], target)

    def apply(operation: str, *arguments: Any) -> tuple[Any, Any]:
        if operation == "number":
            return types.float64, context.get_constant(types.float64, arguments[0])
        callee = typing.resolve_value_type(functions[operation])
        kinds = tuple(given if operation in _ARITHMETIC else kind for given, _ in arguments)
        signature = callee.get_call_type(typing, kinds, {})
        values = list(map(converted, arguments, signature.args))
        return signature.return_type, context.get_function(callee, signature)(builder, values)

    return [converted(result, kind) for result in evaluate(formulas, known, apply)]


def derived(*symbols: Formula) -> Callable[[Callable[[Any], Sequence[Term]]], Any]:
    """Decorate a function that derives formulas in these symbols from a family's definition.

    Jitted code calls the result with a family and a tuple of the symbols' values, and gets a tuple
    of the first value's type. Python finds the formulas through its `symbols` and `formulas`.
    """

    def decorate(derive: Callable[[Any], Sequence[Term]]) -> Any:
        def formulas(definition: Any) -> list[Formula]:
            return [as_formula(term) for term in derive(definition)]

        @intrinsic
        def call(_: Any, family: Any, arguments: Any) -> Any:
            expressions = formulas(FAMILIES[family.number].definition)
            kinds = [types.unliteral(kind) for kind in arguments]
            result = types.UniTuple(kinds[0], len(expressions))

            def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
                given = [
                    (kind, builder.extract_value(values[1], i)) for i, kind in enumerate(kinds)
                ]
                known = dict(zip(symbols, given, strict=True))
                results = _emit(context, builder, expressions, known, kinds[0])
                return context.make_tuple(builder, result, results)

            return result(family, arguments), emit

        call.symbols = symbols
        call.formulas = formulas
        return call

    return decorate
