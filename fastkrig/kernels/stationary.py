"""What the kernels share that depend on the difference of two points through length-scales."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.tensor import MOST_COLUMNS
from fastkrig.errors import InputError, warn
from fastkrig.inputs.checks import check_choice, check_flag
from fastkrig.kernels import geography
from fastkrig.kernels.base import Dims, Fixer, Kernel, OnColumns, check_dims
from fastkrig.kernels.lowering import ONE, UNIT, Builder, Draft, Terms, Value
from fastkrig.kernels.parameters import Entry, Estimate, check_entry, check_parameter, shown

# In units of an input's range. The upper limit lets a weak input switch itself off.
LENGTHSCALE_LIMITS = 1e-6, 1e4
_FORM_TEXTS = {
    "tensor": '"tensor" multiplies the profile over the inputs, with u = |h|/ℓ in each.',
    "radial": '"radial" applies the profile once, to the Euclidean norm of h/ℓ.',
    "lonlat": '"lonlat" reads a longitude and a latitude in degrees, and applies the profile to '
    "the chord between two points of a sphere. Its ℓ is in degrees of arc, 111 km on Earth.",
}


class Shape(NamedTuple):
    """A family's second parameter, which is `p` in its formulas.

    A search starts near `unit`, and `limits` are multiples of it. `largest` is the most that a user
    may give.
    """

    name: str
    description: str
    limits: tuple[float, float]
    unit: float = 1.0
    largest: float = 1e15
    is_per_input: bool = False
    role: str = "shape"


class Stationary(OnColumns, is_abstract=True):
    """A profile of the scaled distance. A subclass gives its `_profile` and little else."""

    _profile: ClassVar[Profile]
    _forms: ClassVar[tuple[str, ...]] = "tensor", "radial", "lonlat"
    _scale: ClassVar[str] = "lengthscale"
    _shape: ClassVar[Shape | None] = None
    # The most inputs in which the radial form is a valid covariance.
    _most_inputs: ClassVar[float] = math.inf
    # The core's family for each form.
    _families: ClassVar[dict[str, Family]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_profile" in vars(cls):
            # Without loops of its own, the tensor form is a product of radial leaves.
            loops = {"tensor": "tensor" if cls._profile.has_tensor_loops else "radial"}
            cls._families = {
                form: cls._profile.family(cls.__name__, loops.get(form, form))
                for form in cls._forms
            }
            cls._document(cls._parameters_section())

    @classmethod
    def _parameters_section(cls) -> str:
        several = ' : float, sequence, "estimate" or Estimate'
        one = ' : float, "estimate" or Estimate'
        entries = {
            cls._scale + several: "In the inputs' units: one for all inputs or one for each. "
            "Infinity ignores an input.",
            "variance" + one: "The variance of the process.",
        }
        if shape := cls._shape:
            entries[shape.name + (several if shape.is_per_input else one)] = shape.description
        if "radial" in cls._forms:
            choices = ", ".join(f'"{form}"' for form in cls._forms)
            entries[f"form : {{{choices}}}"] = " ".join(_FORM_TEXTS[form] for form in cls._forms)
        entries |= {
            "isotropic : bool": f"Estimate one {cls._scale} for all inputs, which should then "
            "share a unit.",
            "dims : int or sequence of int, optional": "The columns that the kernel reads. The "
            "default is all.",
        }
        lines = (f"{name}\n    {text}" for name, text in entries.items())
        return "\n".join(["Parameters", "----------", *lines])

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "tensor",
        isotropic: bool = False,
        dims: Dims = None,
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
        if self.form == "lonlat" and isinstance(arguments[self._scale], tuple):
            raise InputError(f'lengthscale is {scale!r}, but form="lonlat" has one. Give a number.')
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
        """The length-scales. When fitted, an array, or a float if the kernel has just one."""
        if "lengthscale" not in self._arguments:
            raise AttributeError(f"{type(self).__name__} has a {self._scale} and no lengthscale.")
        return shown(self._arguments["lengthscale"])

    @property
    def form(self) -> str:
        """One of "tensor", "radial" and "lonlat"."""
        return self._arguments.get("form", "tensor")

    @property
    def isotropic(self) -> bool:
        """Whether all inputs share one length-scale."""
        return self._arguments["isotropic"]

    @property
    def _has_one_shape(self) -> bool:
        return (
            self.isotropic
            or self.form != "tensor"
            or not (self._shape and self._shape.is_per_input)
        )

    def _title(self) -> str:
        return f"{super()._title()}, {self.form}{', isotropic' if self.isotropic else ''}"

    def _by_input(self, d: int) -> dict[str, list[Any]]:
        scales = self._per_input(self._scale, d)
        return scales | (self._per_input(self._shape.name, d) if self._shape else {})

    def _scales(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        entries = self._entries(self._scale, len(columns))
        ranges = [builder.ranges.item(column) for column in columns]
        if self.form == "lonlat":
            geography.check_coordinates(builder.X, columns)
            ranges = [geography.extent(*builder.X.T[[*columns]])]
        if not any(ranges):
            # One distinct point: any length-scale will do, but it must not be infinite.
            return [Value(e.start or 1.0) if isinstance(e, Estimate) else Value(e) for e in entries]

        def add(entry: Entry, name: str, unit: float) -> Value:
            return builder.parameter(entry, name, self._scale, unit, LENGTHSCALE_LIMITS)

        if self.isotropic or self.form == "lonlat":
            unit = float(np.sqrt(np.mean([extent * extent for extent in ranges if extent])))
            return [add(entries[0], self._scale, unit)] * len(columns)
        scales = []
        for entry, column, extent in zip(entries, columns, ranges, strict=True):
            if extent > 0 or not isinstance(entry, Estimate):
                scales.append(add(entry, f"{self._scale}[{builder.names[column]}]", extent))
            else:
                scales.append(Value(math.inf))
        return scales

    def _shapes(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        if self._shape is None:
            return [ONE]
        name = self._shape.name
        space = (self._shape.role, self._shape.unit, self._shape.limits)
        if self._has_one_shape:
            return [builder.parameter(self._arguments[name], name, *space)]
        shapes = []
        for entry, column in zip(self._entries(name, len(columns)), columns, strict=True):
            if isinstance(entry, Estimate) and not builder.ranges[column]:
                shapes.append(Value(entry.start or 1.0))
            else:
                shapes.append(builder.parameter(entry, f"{name}[{builder.names[column]}]", *space))
        return shapes

    def _family(self) -> Family:
        return self._families[self.form]

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        columns = self._columns(len(builder.names))
        if self.form == "lonlat":
            ordered = geography.longitude_first(columns, builder.names)
            if ordered != columns:
                return self._replaced(dims=ordered)._lower(builder)
        family = self._family()
        profile = family.definition
        scales = self._scales(builder, columns)
        shapes = self._shapes(builder, columns)
        triples = [
            (
                builder.columns[column],
                scales[i].inverse(profile.constant),
                shapes[i % len(shapes)] if profile.has_shape else ONE,
            )
            for i, column in enumerate(columns)
            if scales[i].factor < math.inf
        ]
        width = len(columns)
        if family.form == "tensor":
            width = MOST_COLUMNS
        elif self.form == "tensor" and not family.is_separable:
            width = 1
        elif builder.unit is not None and width > self._most_inputs:
            self._warn_if_invalid(int(np.count_nonzero(builder.ranges[[*columns]])))
        if family.form != "tensor" and width > 1:  # a radial leaf has one shape, in its first row
            triples[1:] = [(column, scale, ONE) for column, scale, _ in triples[1:]]
        leaves = [Draft(family, triples[i : i + width]) for i in range(0, len(triples), width)]

        def fix(theta: Array, variance: float) -> Kernel:
            fixed = tuple(value.at(theta) for value in scales)
            changes = {self._scale: fixed[0] if self.isotropic or self.form == "lonlat" else fixed}
            if self._shape:
                fixed = tuple(min(value.at(theta), self._shape.largest) for value in shapes)
                changes[self._shape.name] = fixed[0] if self._has_one_shape else fixed
            return self._with_numbers(variance, **changes)

        return [leaves or [UNIT]], fix

    def _warn_if_invalid(self, count: int) -> None:
        if count > self._most_inputs:
            warn(
                f"The {type(self).__name__.lower()} kernel is a valid covariance for up to "
                f"{self._most_inputs} inputs, not {count}, so deviations may be wrong. "
                "Use fk.Exponential(form='radial')."
            )
