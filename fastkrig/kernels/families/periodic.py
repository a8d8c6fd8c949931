"""The periodic kernel."""

import math
from typing import Any

import numpy as np

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    cos_pi,
    exp,
    p,
    sin_pi,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.stationary import Shape, Stationary

_VALUE = exp(-2 * (sin_pi(u) / p) ** 2)
_LOG_SLOPE = -2 * math.pi * sin_pi(2 * u) / p**2


class Periodic(Stationary):
    """The profile exp(-2·sin²(πh/period)/ℓ²) in each input, for any periodic shape.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Periodic(2.0, 1.0, lengthscale=1.0)([0.0], [1.0]).round(4)
    array([[0.1353]])
    """

    _profile = Profile(
        value=_VALUE,
        derivative=_LOG_SLOPE * _VALUE,
        second_derivative=(_LOG_SLOPE**2 - (2 * math.pi / p) ** 2 * cos_pi(2 * u)) * _VALUE,
        shape_derivative=4 * sin_pi(u) ** 2 / p**3 * _VALUE,
        # The harmonics' weights are Bessel functions: the law of a difference of Poisson counts.
        spectrum=lambda p, k, tails, rng: (
            2 * math.pi * np.subtract(*rng.poisson(0.5 / p**2, (2, len(tails))))
        ),
    )
    _forms = ("tensor",)
    _scale = "period"
    _shape = Shape(
        "lengthscale",
        "ℓ, a pure number. Below one, a period holds finer detail.",
        limits=(1e-2, 1e3),
        is_per_input=True,
    )

    def __init__(
        self,
        period: Any = "estimate",
        variance: Any = "estimate",
        *,
        lengthscale: Any = "estimate",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(period, variance, isotropic, dims, shape=lengthscale)

    @property
    def period(self) -> Any:
        """The periods. When fitted, an array, or a float if the kernel is isotropic."""
        return shown(self._arguments["period"])
