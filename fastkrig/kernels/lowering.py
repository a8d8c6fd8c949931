"""Turning a kernel into a program for the core, as a function of theta.

Every value in a program is a constant times exp(±theta[i]) for at most one i. So one multiplication
makes the program, and one sum takes the core's gradient back to theta.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastkrig.core.jit import Array
from fastkrig.core.program import ENDS_TERM, Program
from fastkrig.kernels.parameters import Entry, Estimate, Free


class Value(NamedTuple):
    """The number factor·exp(sign·theta[source]). A fixed one has the sign zero."""

    factor: float
    source: int = -1
    sign: float = 0.0

    def inverse(self, numerator: float) -> "Value":
        return Value(numerator / self.factor, self.source, -self.sign)

    def at(self, theta: Array) -> float:
        return self.factor * math.exp(self.sign * theta[self.source]) if self.sign else self.factor


ZERO, ONE = Value(0.0), Value(1.0)


class Builder:
    """Collects a kernel's free parameters and leaves.

    `ranges` are the inputs' extents in the data. Without data, nothing is free: an estimated
    parameter takes its start, or else one.
    """

    def __init__(self, names: Sequence[str], ranges: Array | None = None) -> None:
        self.names, self.ranges = names, ranges
        self.free: list[Free] = []
        self.code: list[list[int]] = []
        self.values: list[Value] = []
        self.header = -1

    def parameter(
        self, entry: Entry, name: str, role: str, unit: float, limits: tuple[float, float]
    ) -> Value:
        if not isinstance(entry, Estimate):
            return Value(entry)
        if self.ranges is None:
            return Value(entry.start or 1.0)
        self.free.append(Free.of(entry, name, role, unit, limits))
        return Value(unit, len(self.free) - 1, 1.0)

    def leaf(
        self,
        family: int,
        columns: Sequence[tuple[int, Value, Value]],
        weight: Value = ONE,
        offset: Value = ZERO,
    ) -> None:
        """Multiply the current term by a leaf, given its (input, scale, power) triples."""
        self.code.append([family, len(columns), 0, self.header])
        self.header = len(self.code) - 1
        self.values += [weight, offset]
        for column, scale, power in columns:
            self.code.append([column, 0, 0, 0])
            self.values += [scale, power]

    def end_term(self) -> None:
        self.code[self.header][ENDS_TERM] = 1


class Lowered:
    """A kernel's program as a function of its part of theta."""

    def __init__(self, builder: Builder) -> None:
        self.free = builder.free
        self.code = np.array(builder.code, dtype=np.int64)
        factors, sources, self.signs = np.array(builder.values).T.copy()
        self.factors, self.sources = factors, np.maximum(sources, 0).astype(np.int64)

    def program(self, theta: Array | None = None) -> Program:
        values = self.factors
        if self.free and theta is not None:
            values = values * np.exp(self.signs * theta[self.sources])
        return Program(self.code, values.reshape(-1, 2))
