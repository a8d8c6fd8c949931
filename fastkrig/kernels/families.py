"""The stationary kernels."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from fastkrig.core.covariance import program
from fastkrig.errors import InputError, warn
from fastkrig.kernels.base import Fixer
from fastkrig.kernels.lowering import Builder, Terms
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.stationary import Shape, Stationary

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
    _shape = Shape("power", "power", 1.0, (0.1, 2.0), 2.0, True)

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
        self._check(lengthscale, variance, isotropic, dims, form, power)

    @property
    def power(self) -> Any:
        """The powers. When fitted, an array, or a float if the kernel is radial or isotropic."""
        return shown(self._arguments["power"])


class Matern(Stationary):
    __doc__ = "The profile 2¹⁻ᵛ/Γ(ν)·sᵛ·Kᵥ(s), with s = √(2ν)·u, for any ν." + _PARAMETERS.format(
        """
    nu : float, "estimate" or Estimate
        ν, from 0.01 on. The paths have every derivative of an order below it. The fixed values
        0.5, 1.5, 2.5 and infinity use closed forms, and others take some 30 times as long."""
    )
    _families: ClassVar = {"tensor": program.MATERN, "radial": program.MATERN}
    _shape = Shape("nu", "shape", 2.0, (0.125, 25.0), math.inf, False)

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        nu: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form, nu)
        if isinstance(self.nu, float) and self.nu < 0.01:
            raise InputError(f"nu is {nu!r}. Use at least 0.01, or fk.White.")

    @property
    def nu(self) -> Any:
        """The smoothness."""
        return shown(self._arguments["nu"])

    def _profile(self) -> tuple[int, float]:
        closed = {0.5: Exponential, 1.5: Matern32, 2.5: Matern52, math.inf: Gaussian}
        family = closed.get(
            math.inf if isinstance(self.nu, float) and self.nu > 1e15 else self.nu, Matern
        )
        return family._families[self.form], family._constant


class RationalQuadratic(Stationary):
    __doc__ = "The profile (1 + u²/2α)^-α: Gaussians of many scales." + _PARAMETERS.format(
        """
    alpha : float, "estimate" or Estimate
        α. As it grows, the kernel tends to the Gaussian."""
    )
    _families: ClassVar = {"tensor": program.RATIONAL, "radial": program.RATIONAL}
    _shape = Shape("alpha", "shape", 2.0, (1e-3, 1e4), 1e15, False)

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        alpha: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form, alpha)

    @property
    def alpha(self) -> Any:
        """The shape of the mixture."""
        return shown(self._arguments["alpha"])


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

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        if builder.unit is not None:
            count = np.count_nonzero(builder.ranges[[*self._columns(len(builder.names))]])
            if count > 3:
                warn(
                    f"The spherical kernel is a valid covariance for up to 3 inputs, not {count}, "
                    "so deviations may be wrong. Use fk.Exponential(form='radial')."
                )
        return super()._lower(builder)
