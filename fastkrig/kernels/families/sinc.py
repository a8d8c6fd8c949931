"""The sinc kernel, or cardinal sine."""

import math
from typing import Any

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    cos_pi,
    if_less,
    minimum,
    sin_pi,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.stationary import Stationary

_VALUE = if_less(1e-9, u, sin_pi(u) / (math.pi * (u + 1e-100)), 1)
# The derivative over u. Near zero its two terms cancel, and Taylor's series takes their place.
_SMALL = minimum((math.pi * u) ** 2, 1)
_SERIES = math.pi**2 * (-1 / 3 + _SMALL * (1 / 30 + _SMALL * (-1 / 840 + _SMALL / 45360)))
_SLOPE = if_less(_SMALL, 0.0025, _SERIES, (cos_pi(u) - _VALUE) / u**2)


class Sinc(Stationary):
    """The profile sin(πu)/(πu) in each input, for band-limited responses.

    {parameters}

    References
    ----------
    Chilès and Delfiner (2012), *Geostatistics: Modeling Spatial Uncertainty*, chapter 2.

    Examples
    --------
    >>> fk.Sinc(2.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.6366]])
    """

    _profile = Profile(
        value=_VALUE,
        derivative=u * _SLOPE,
        second_derivative=-(math.pi**2) * _VALUE - 2 * _SLOPE,
        spectrum=lambda p, k, tails, rng: math.pi * rng.random(len(tails)),
    )
    _forms = ("tensor",)

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims)
