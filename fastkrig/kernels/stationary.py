"""The kernels that depend on the difference of two points through length-scales."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from fastkrig.checks import check_choice, check_count, check_flag
from fastkrig.core import program
from fastkrig.core.jit import Array
from fastkrig.errors import InputError, warn
from fastkrig.kernels.base import Fixer, Kernel
from fastkrig.kernels.lowering import ONE, Builder, Value
from fastkrig.kernels.parameters import Entry, Estimate, check_entry, check_parameter, shown

# In units of an input's range. The upper limit lets a weak input switch itself off.
LENGTHSCALE_LIMITS = 1e-6, 1e4
POWER_LIMITS = 0.1, 2.0

_PARAMETERS = """

    Parameters
    ----------
    lengthscale : float, sequence, "estimate" or Estimate
        ℓ, in the inputs' units: one for all inputs or one for each. Infinity ignores an input.
    variance : float, "estimate" or Estimate
        The variance of the process.{}
    form : {{"tensor", "radial"}}
        "tensor" multiplies the profile over the inputs, with u = |h|/ℓ in each. "radial" applies
        it once, to the Euclidean norm of h/ℓ.
    isotropic : bool
        Estimate one length-scale for all inputs, which should then share a unit.
    dims : int or sequence of int, optional
        The columns that the kernel reads. The default is all.
    """


def _check_dims(dims: Any) -> tuple[int, ...] | None:
    if dims is None:
        return None
    columns = tuple(
        check_count("a column in dims", c, 0) for c in (dims if np.ndim(dims) else [dims])
    )
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"dims is {dims!r}. List each column once, or use None for all.")
    return columns


class Stationary(Kernel):
    """A profile of the scaled distance, in tensor or radial form."""

    # The core's family for each form, and the constant that multiplies |h|/ℓ there.
    _families: ClassVar[dict[str, int]]
    _constant: ClassVar[float] = 1.0

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "tensor",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._freeze(
            lengthscale=check_parameter("lengthscale", lengthscale, math.inf),
            variance=check_entry("variance", variance),
            form=check_choice("form", form, self._families),
            isotropic=check_flag("isotropic", isotropic),
            dims=_check_dims(dims),
        )
        if isotropic and isinstance(self._arguments["lengthscale"], tuple):
            raise InputError(
                f"lengthscale is {lengthscale!r}, but an isotropic kernel has just one. "
                "Give a single value, or use isotropic=False."
            )

    @property
    def lengthscale(self) -> Any:
        """The length-scales. When fitted, an array, or a float if the kernel is isotropic."""
        return shown(self._arguments["lengthscale"])

    @property
    def variance(self) -> Any:
        """The variance of the process."""
        return shown(self._variance)

    @property
    def form(self) -> str:
        """Either "tensor" or "radial"."""
        return self._arguments["form"]

    @property
    def isotropic(self) -> bool:
        """Whether all inputs share one length-scale."""
        return self._arguments["isotropic"]

    @property
    def dims(self) -> tuple[int, ...] | None:
        """The columns that the kernel reads, or None for all."""
        return self._arguments["dims"]

    def _columns(self, d: int) -> tuple[int, ...]:
        if self.dims and max(self.dims) >= d:
            raise InputError(f"dims is {self.dims}, but the columns are numbered 0 to {d - 1}.")
        return self.dims or tuple(range(d))

    def _entries(self, name: str, count: int) -> tuple[Entry, ...]:
        given = self._arguments[name]
        entries = given if isinstance(given, tuple) else (given,)
        if len(entries) not in (1, count):
            raise InputError(
                f"{name} has {len(entries)} values, but the kernel reads {count} inputs. "
                "Give one value, or one for each input."
            )
        return entries * (count // len(entries))

    def _title(self) -> str:
        return f"{super()._title()}, {self.form}{', isotropic' * self.isotropic}"

    def _by_input(self, d: int) -> dict[str, list[Any]]:
        columns = self._columns(d)
        tables: dict[str, list[Any]] = {}
        for name in ("lengthscale", "power"):
            if name in self._arguments:
                entries = dict(zip(columns, self._entries(name, len(columns)), strict=True))
                tables[name] = [entries.get(column, "unused") for column in range(d)]
        return tables

    def _lengthscales(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        entries = self._entries("lengthscale", len(columns))
        ranges = np.ones(len(columns)) if builder.ranges is None else builder.ranges[[*columns]]
        varies = ranges > 0
        if not varies.any():
            # One distinct point: any length-scale will do, but it must not be infinite.
            return [Value(e.start or 1.0) if isinstance(e, Estimate) else Value(e) for e in entries]

        def add(entry: Entry, name: str, unit: float) -> Value:
            return builder.parameter(entry, name, "lengthscale", unit, LENGTHSCALE_LIMITS)

        if self.isotropic:
            unit = float(np.sqrt(np.mean(ranges[varies] ** 2)))
            return [add(entries[0], "lengthscale", unit)] * len(columns)
        return [
            add(entry, f"lengthscale[{builder.names[column]}]", float(extent))
            if extent > 0 or not isinstance(entry, Estimate)
            else Value(math.inf)
            for entry, column, extent in zip(entries, columns, ranges, strict=True)
        ]

    def _powers(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        return [ONE]

    def _fixed_powers(self, powers: list[float]) -> dict[str, Any]:
        return {}

    def _lower(self, builder: Builder) -> Fixer:
        columns = self._columns(len(builder.names))
        lengthscales, powers = self._lengthscales(builder, columns), self._powers(builder, columns)
        triples = [
            (column, lengthscales[i].inverse(self._constant), powers[i % len(powers)])
            for i, column in enumerate(columns)
            if lengthscales[i].factor < math.inf
        ]
        family = self._families[self.form]
        width = program.WIDEST_TENSOR_LEAF if family < program.GAUSSIAN else len(columns)
        for start in range(0, max(len(triples), 1), width):
            builder.leaf(family, triples[start : start + width])
        builder.end_term()

        def fix(theta: Array, variance: float) -> Kernel:
            scales = [value.at(theta) for value in lengthscales]
            return self._replaced(
                lengthscale=scales[0] if self.isotropic else scales,
                variance=variance,
                **self._fixed_powers([value.at(theta) for value in powers]),
            )

        return fix


class Exponential(Stationary):
    __doc__ = "The profile exp(-u), for continuous but rough responses." + _PARAMETERS.format("")
    _families: ClassVar = {
        "tensor": program.TENSOR_EXPONENTIAL,
        "radial": program.RADIAL_EXPONENTIAL,
    }


class Matern32(Stationary):
    __doc__ = "The profile (1 + √3u)·exp(-√3u): one derivative." + _PARAMETERS.format("")
    _families: ClassVar = {"tensor": program.TENSOR_MATERN32, "radial": program.RADIAL_MATERN32}
    _constant = math.sqrt(3)


class Matern52(Stationary):
    __doc__ = "The profile (1 + √5u + 5u²/3)·exp(-√5u): two derivatives." + _PARAMETERS.format("")
    _families: ClassVar = {"tensor": program.TENSOR_MATERN52, "radial": program.RADIAL_MATERN52}
    _constant = math.sqrt(5)


class Gaussian(Stationary):
    __doc__ = "The profile exp(-u²/2), whose two forms are equal." + _PARAMETERS.format("")
    _families: ClassVar = {"tensor": program.GAUSSIAN, "radial": program.GAUSSIAN}
    _constant = math.sqrt(0.5)


class PowerExponential(Stationary):
    __doc__ = "The profile exp(-uᵖ), from rough to smooth." + _PARAMETERS.format(
        """
    power : float, sequence, "estimate" or Estimate
        p, above 0 and up to 2. A tensor kernel that is not isotropic has one for each input."""
    )
    _families: ClassVar = {"tensor": program.TENSOR_POWER, "radial": program.RADIAL_POWER}

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        power: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(lengthscale, variance, form=form, isotropic=isotropic, dims=dims)
        self._arguments["power"] = check_parameter("power", power, 2.0)
        if self._has_one_power and isinstance(self._arguments["power"], tuple):
            raise InputError(
                f"power is {power!r}, but a radial or isotropic kernel has just one. "
                "Give a single value."
            )

    @property
    def power(self) -> Any:
        """The powers. When fitted, an array, or a float if the kernel is radial or isotropic."""
        return shown(self._arguments["power"])

    @property
    def _has_one_power(self) -> bool:
        return self.isotropic or self.form == "radial"

    def _powers(self, builder: Builder, columns: tuple[int, ...]) -> list[Value]:
        if self._has_one_power:
            return [
                builder.parameter(self._arguments["power"], "power", "power", 1.0, POWER_LIMITS)
            ]
        return [
            Value(entry.start or 1.0)
            if isinstance(entry, Estimate) and builder.ranges is not None and not builder.ranges[c]
            else builder.parameter(entry, f"power[{builder.names[c]}]", "power", 1.0, POWER_LIMITS)
            for entry, c in zip(self._entries("power", len(columns)), columns, strict=True)
        ]

    def _fixed_powers(self, powers: list[float]) -> dict[str, Any]:
        powers = [min(power, 2.0) for power in powers]
        return {"power": powers[0] if self._has_one_power else powers}


class Spherical(Stationary):
    __doc__ = (
        "The profile 1 - 3u/2 + u³/2, zero from u = 1 on. Radial only, for up to three inputs."
        + _PARAMETERS.format("")
    )
    _families: ClassVar = {"radial": program.SPHERICAL}

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "radial",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(lengthscale, variance, form=form, isotropic=isotropic, dims=dims)

    def _lower(self, builder: Builder) -> Fixer:
        if builder.ranges is not None:
            count = np.count_nonzero(builder.ranges[[*self._columns(len(builder.names))]])
            if count > 3:
                warn(
                    f"The spherical kernel is a valid covariance for up to 3 inputs, not {count}, "
                    "so deviations may be wrong. Use fk.Exponential(form='radial')."
                )
        return super()._lower(builder)


FAMILIES: dict[str, type[Kernel]] = {
    family.__name__: family
    for family in (Exponential, Matern32, Matern52, Gaussian, PowerExponential, Spherical)
}
