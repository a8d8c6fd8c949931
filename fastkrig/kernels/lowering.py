"""Turning a kernel into a program for the core, as a function of theta.

Every value in a program is a constant times exp(±theta[i]) for at most one i. So one multiplication
makes the program, and one sum takes the core's gradient back to theta.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import CONSTANT, CUSTOM
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.program import Program, code_table
from fastkrig.kernels.correlation import Correlation, WarpingFunction
from fastkrig.kernels.dense_correlation import CustomCorrelation
from fastkrig.kernels.parameters import Entry, Estimate, Free

# A user's function may be undefined at the box's corners, so its size is judged at some runs.
PROBES = 32


class Value(NamedTuple):
    """The number factor·exp(sign·theta[source]). A fixed one has the sign zero."""

    factor: float
    source: int = -1
    sign: float = 0.0

    def inverse(self, numerator: float) -> "Value":
        return Value(numerator / self.factor, self.source, -self.sign)

    def times(self, number: float) -> "Value":
        return Value(self.factor * number, self.source, self.sign)

    def at(self, theta: Array) -> float:
        factor = float(self.factor)
        return factor * math.exp(self.sign * theta[self.source]) if self.sign else factor


ZERO = Value(0.0)
ONE = Value(1.0)


class Draft(NamedTuple):
    """A leaf whose values depend on theta, with an (input, scale, shape) triple for each column.

    A custom leaf has a function of two point sets and its scales.
    """

    family: Family
    columns: Sequence[tuple[int, Value, Value]] = ()
    weight: Value = ONE
    offset: Value = ZERO
    function: Callable[..., Array] | None = None


# A sum of products of leaves.
Terms = list[list[Draft]]
UNIT = Draft(CONSTANT)


def merged(term: Sequence[Draft]) -> list[Draft]:
    """Fold the constants of a product into its other leaves, where a value has room for them."""
    constants = [leaf for leaf in term if leaf._replace(weight=ONE) == UNIT]
    leaves = [leaf for leaf in term if leaf not in constants]
    for constant in constants:
        weight = constant.weight
        for place, leaf in enumerate(leaves):
            if not weight.sign:
                scaled = leaf.weight.times(weight.factor), leaf.offset.times(weight.factor)
                leaves[place] = leaf._replace(weight=scaled[0], offset=scaled[1])
                break
            if not leaf.weight.sign and leaf.offset == ZERO:
                leaves[place] = leaf._replace(weight=weight.times(leaf.weight.factor))
                break
        else:
            leaves.append(constant)
    return leaves


def weighted(terms: Terms, weight: Value) -> Terms:
    return [merged([*term, UNIT._replace(weight=weight)]) for term in terms]


class Builder:
    """Collects a kernel's free parameters and warps.

    `X` holds points that span the data, and `unit` is the variance of y. Without that, nothing is
    free: an estimated parameter takes its start, or else one. Warps add columns after the inputs,
    and `columns` are those that the kernel at hand sees as its inputs.
    """

    def __init__(self, names: Sequence[str], X: Array, unit: float | None = None) -> None:
        self.names = names
        self.X = X
        self.unit = unit
        self.given = X
        self.columns = list(range(len(names)))
        self.ranges = np.ones(len(names)) if unit is None else np.ptp(X, axis=0)
        self.free: list[Free] = []
        self.warps: list[WarpingFunction] = []
        self.prefix = ""
        self.stagger = 1.0

    def within(self, prefix: str, stagger: float = 1.0) -> "Builder":
        """Return the builder for a part. Its length-scales start at a multiple of the others'."""
        inner = copy.copy(self)
        inner.prefix = self.prefix + prefix
        inner.stagger = self.stagger * stagger
        return inner

    def through(self, function: Callable[[Array], Any], columns: Sequence[int]) -> "Builder":
        """Return the builder for a kernel whose inputs are a function of some of these."""
        inner = copy.copy(self)
        start = self.given.shape[1] + sum(w.width for w in self.warps)
        sources = [self.columns[column] for column in columns]
        inner.X = WarpingFunction(function, list(columns), 0)(self.X)
        width = inner.X.shape[1]
        self.warps.append(WarpingFunction(function, sources, width))
        inner.names = [f"w{i}" for i in range(width)]
        inner.columns = [*range(start, start + width)]
        inner.ranges = np.ones(width) if self.unit is None else np.ptp(inner.X, axis=0)
        return inner

    def parameter(
        self, entry: Entry, name: str, role: str, unit: float, limits: tuple[float, float]
    ) -> Value:
        if not isinstance(entry, Estimate):
            return Value(entry)
        if self.unit is None:
            return Value(entry.start or 1.0)
        self.free.append(Free.of(entry, self.prefix + name, role, unit, limits, self.stagger))
        return Value(unit, len(self.free) - 1, 1.0)


class Lowered:
    """A kernel over its variance, as a function of its part of theta."""

    def __init__(self, builder: Builder, terms: Terms) -> None:
        self.free = builder.free
        self.warps = tuple(builder.warps)
        layout: list[tuple[Family, list[int], bool]] = []
        values: list[Value] = []
        self.functions: dict[int, Any] = {}
        self.firsts = []
        for term in terms:
            self.firsts.append(len(values) // 2)
            for place, leaf in enumerate(term):
                layout.append(
                    (leaf.family, [row[0] for row in leaf.columns], place == len(term) - 1)
                )
                if leaf.family is CUSTOM:
                    self.functions[len(values) // 2] = leaf.function
                if self.free:
                    leaf.family.prepare("leaf_derivatives")
                values += leaf.weight, leaf.offset
                for row in leaf.columns:
                    values += row[1:]
        self.code = code_table(layout)
        factors, sources, signs = zip(*values, strict=True)
        self.factors = np.array(factors)
        self.signs = np.array(signs)
        self.sources = np.array([max(source, 0) for source in sources], np.int64)
        leaves = [leaf for term in terms for leaf in term]
        self.is_stationary = all(leaf.family.is_stationary for leaf in leaves)
        self.is_on_sphere = any(leaf.family.form == "lonlat" for leaf in leaves)
        self.is_unit = (
            self.is_stationary
            and len(terms) == 1
            and all((leaf.weight, leaf.offset) == (ONE, ZERO) for leaf in leaves)
        )
        X = builder.given
        if self.warps or self.functions:
            stride = -(-len(X) // PROBES)
            self.probes = X[::stride]
        else:
            self.probes = np.abs(X[:1]) if self.is_stationary else np.abs(X).max(axis=0)[None]

    def _with(self, values: Array) -> Correlation:
        program = Program(self.code, values)
        if self.functions:
            return CustomCorrelation(program, self.warps, self.functions)
        return Correlation(program, self.warps, self.is_unit)

    def at(self, theta: Array | None = None) -> tuple[Correlation, float]:
        """Return a correlation whose diagonal reaches one on the data, and the level taken out."""
        values = self.factors
        if self.free and theta is not None:
            values = values * np.exp(self.signs * theta[self.sources])
        values = values.reshape(-1, 2)
        if self.is_unit:
            return self._with(values), 1.0
        level = float(self._with(values).diagonal(self.probes).max())
        level = level if 0 < level < math.inf else 1.0
        values = values.copy()
        values[self.firsts] /= level
        return self._with(values), level
