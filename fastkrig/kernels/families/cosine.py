"""The cosine kernel."""

import math
from typing import Any

import numpy as np

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    cos_pi,
    sin_pi,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.stationary import Stationary


class Cosine(Stationary):
    """The profile cos(2πh/period) in each input, whose paths are sine waves.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Cosine(6.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.5]])
    """

    _profile = Profile(
        value=cos_pi(2 * u),
        derivative=-2 * math.pi * sin_pi(2 * u),
        second_derivative=-4 * math.pi**2 * cos_pi(2 * u),
        spectrum=lambda p, k, tails, rng: np.full(len(tails), 2 * math.pi),
    )
    _forms = ("tensor",)
    _scale = "period"

    def __init__(
        self,
        period: Any = "estimate",
        variance: Any = "estimate",
        *,
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(period, variance, isotropic, dims)

    @property
    def period(self) -> Any:
        """The periods. When fitted, an array, or a float if the kernel is isotropic."""
        return shown(self._arguments["period"])
