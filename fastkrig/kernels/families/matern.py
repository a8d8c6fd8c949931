"""The Matérn kernel of any smoothness."""

import math
from typing import Any

from fastkrig.core.covariance.definitions import MaternQuadrature, Profile
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.formulas import exp, u
from fastkrig.errors import InputError
from fastkrig.kernels.base import Dims
from fastkrig.kernels.families import Exponential, Gaussian, Matern32, Matern52
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.spectra import student_lengths
from fastkrig.kernels.stationary import Shape, Stationary


class SevenHalves(Stationary):
    """The closed form of ``Matern(nu=3.5)``."""

    _profile = Profile(
        constant=math.sqrt(7),
        value=(1 + u * (1 + u * (2 / 5 + u / 15))) * exp(-u),
        derivative=-u * (3 + u * (3 + u)) / 15 * exp(-u),
        second_derivative=(u**3 - 3 * u - 3) / 15 * exp(-u),
        spectrum=lambda p, k, tails, rng: student_lengths(3.5, k, tails),
        has_tensor_loops=True,
    )


class NineHalves(Stationary):
    """The closed form of ``Matern(nu=4.5)``."""

    _profile = Profile(
        constant=3.0,
        value=(1 + u * (1 + u * (3 / 7 + u * (2 / 21 + u / 105)))) * exp(-u),
        derivative=-u * (15 + u * (15 + u * (6 + u))) / 105 * exp(-u),
        second_derivative=(u * (u * (u * (u + 2) - 3) - 15) - 15) / 105 * exp(-u),
        spectrum=lambda p, k, tails, rng: student_lengths(4.5, k, tails),
        has_tensor_loops=True,
    )


_CLOSED_FORMS: dict[float, type[Stationary]] = {
    0.5: Exponential,
    1.5: Matern32,
    2.5: Matern52,
    3.5: SevenHalves,
    4.5: NineHalves,
    math.inf: Gaussian,
}


class Matern(Stationary):
    """The profile 2¹⁻ᵛ/Γ(ν)·sᵛ·Kᵥ(s), with s = √(2ν)·u, for any ν.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Matern(1.0, 1.0, nu=1.0)([0.0], [1.0]).round(4)
    array([[0.4443]])
    """

    _profile = MaternQuadrature(
        spectrum=lambda nu, k, tails, rng: math.sqrt(2 * nu) * student_lengths(nu, k, tails)
    )
    _shape = Shape(
        "nu",
        "ν, from 0.01 on. The paths have every derivative of an order below it. The fixed values "
        "0.5, 1.5, 2.5, 3.5, 4.5 and infinity use closed forms. Others take some 30 times as long.",
        unit=2.0,
        limits=(0.125, 25.0),
        largest=math.inf,
    )

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        nu: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form, shape=nu)
        if isinstance(self.nu, float) and self.nu < 0.01:
            raise InputError(f"nu is {nu!r}. Use at least 0.01, or fk.White.")

    @property
    def nu(self) -> Any:
        """The smoothness."""
        return shown(self._arguments["nu"])

    def _family(self) -> Family:
        nu = math.inf if isinstance(self.nu, float) and self.nu > 1e15 else self.nu
        return _CLOSED_FORMS.get(nu, Matern)._families[self.form]
