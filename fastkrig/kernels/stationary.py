"""What the kernels share that depend on the difference of two points through length-scales."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance import program
from fastkrig.errors import InputError
from fastkrig.inputs.checks import check_choice, check_flag
from fastkrig.kernels.base import Fixer, Kernel, OnColumns, check_dims
from fastkrig.kernels.lowering import ONE, UNIT, Builder, Draft, Terms, Value
from fastkrig.kernels.parameters import Entry, Estimate, check_entry, check_parameter, shown

# In units of an input's range. The upper limit lets a weak input switch itself off.
LENGTHSCALE_LIMITS = 1e-6, 1e4


class Shape(NamedTuple):
    """A family's second parameter. Its limits are multiples of its unit."""

    name: str
    role: str
    unit: float
    limits: tuple[float, float]
    largest: float
    is_per_input: bool


class Stationary(OnColumns):
    """A profile of the scaled distance, in tensor or radial form."""

    # The core's family for each form, and the constant that multiplies |h|/ℓ there.
    _families: ClassVar[dict[str, int]]
    _constant: ClassVar[float] = 1.0
    _scale: ClassVar[str] = "lengthscale"
    _shape: ClassVar[Shape | None] = None

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "tensor",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form)

    def _check(
        self,
        scale: Any,
        variance: Any,
        isotropic: Any,
        dims: Any,
        form: Any = None,
        shape: Any = None,
    ) -> None:
        arguments = {
            self._scale: check_parameter(self._scale, scale, math.inf),
            "variance": check_entry("variance", variance),
        }
        if self._shape:
            arguments[self._shape.name] = check_parameter(
                self._shape.name, shape, self._shape.largest
            )
        forms = {}
        if "radial" in self._families:
            forms["form"] = check_choice("form", form, self._families)
        self._freeze(
            **arguments,
            **forms,
            isotropic=check_flag("isotropic", isotropic),
            dims=check_dims(dims),
        )
        if isotropic and isinstance(arguments[self._scale], tuple):
            raise InputError(
                f"{self._scale} is {scale!r}, but an isotropic kernel has just one. "
                "Give a single value, or use isotropic=False."
            )
        if self._shape and self._has_one_shape and isinstance(arguments[self._shape.name], tuple):
            raise InputError(
                f"{self._shape.name} is {shape!r}, but this kernel has just one. "
                "Give a single value."
            )

    @property
    def lengthscale(self) -> Any:
        """The length-scales. When fitted, an array, or a float if the kernel is isotropic."""
        if "lengthscale" not in self._arguments:
            raise AttributeError(f"{type(self).__name__} has a {self._scale} and no lengthscale.")
        return shown(self._arguments["lengthscale"])

    @property
    def form(self) -> str:
        """Either "tensor" or "radial"."""
        return self._arguments.get("form", "tensor")

    @property
    def isotropic(self) -> bool:
        """Whether all inputs share one length-scale."""
        return self._arguments["isotropic"]

    @property
    def _has_one_shape(self) -> bool:
        return (
            self.isotropic
            or self.form == "radial"
            or not (self._shape and self._shape.is_per_input)
        )

    def _title(self) -> str:
        return f"{super()._title()}, {self.form}{', isotropic' * self.isotropic}"

    def _by_input(self, d: int) -> dict[str, list[Any]]:
        scales = self._per_input(self._scale, d)
        return scales | (self._per_input(self._shape.name, d) if self._shape else {})

    def _scales(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        entries = self._entries(self._scale, len(columns))
        ranges = builder.ranges[[*columns]]
        varies = ranges > 0
        if not varies.any():
            # One distinct point: any length-scale will do, but it must not be infinite.
            return [Value(e.start or 1.0) if isinstance(e, Estimate) else Value(e) for e in entries]

        def add(entry: Entry, name: str, unit: float) -> Value:
            return builder.parameter(entry, name, self._scale, unit, LENGTHSCALE_LIMITS)

        if self.isotropic:
            unit = float(np.sqrt(np.mean(ranges[varies] ** 2)))
            return [add(entries[0], self._scale, unit)] * len(columns)
        scales = []
        for entry, column, extent in zip(entries, columns, ranges, strict=True):
            if extent > 0 or not isinstance(entry, Estimate):
                scales.append(add(entry, f"{self._scale}[{builder.names[column]}]", float(extent)))
            else:
                scales.append(Value(math.inf))
        return scales

    def _shapes(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        if self._shape is None:
            return [ONE]
        name, space = self._shape.name, self._shape[1:4]
        if self._has_one_shape:
            return [builder.parameter(self._arguments[name], name, *space)]
        shapes = []
        for entry, column in zip(self._entries(name, len(columns)), columns, strict=True):
            if isinstance(entry, Estimate) and not builder.ranges[column]:
                shapes.append(Value(entry.start or 1.0))
            else:
                shapes.append(builder.parameter(entry, f"{name}[{builder.names[column]}]", *space))
        return shapes

    def _profile(self) -> tuple[int, float]:
        """Return the core's family, and its constant."""
        return self._families[self.form], self._constant

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        columns = self._columns(len(builder.names))
        family, constant = self._profile()
        scales, shapes = self._scales(builder, columns), self._shapes(builder, columns)
        triples = [
            (
                builder.columns[column],
                scales[i].inverse(constant),
                shapes[i % len(shapes)] if family in program.WITH_POWER else ONE,
            )
            for i, column in enumerate(columns)
            if scales[i].factor < math.inf
        ]
        width = program.WIDEST_TENSOR_LEAF if family < program.GAUSSIAN else len(columns)
        width = 1 if family > program.SPHERICAL and self.form == "tensor" else width
        leaves = [Draft(family, triples[i : i + width]) for i in range(0, len(triples), width)]

        def fix(theta: Array, variance: float) -> Kernel:
            fixed = [value.at(theta) for value in scales]
            changes = {self._scale: fixed[0] if self.isotropic else fixed}
            if self._shape:
                fixed = [min(value.at(theta), self._shape.largest) for value in shapes]
                changes[self._shape.name] = fixed[0] if self._has_one_shape else fixed
            return self._replaced(variance=variance, **changes)

        return [leaves or [UNIT]], fix
