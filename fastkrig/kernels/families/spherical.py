"""The spherical kernel of geostatistics."""

from typing import Any

from fastkrig.core.covariance.formulas import (
    minimum,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.spectra import student_lengths
from fastkrig.kernels.stationary import Stationary
from fastkrig.kernels.support import CompactProfile


class Spherical(Stationary):
    """The profile 1 - 3u/2 + u³/2, zero from u = 1 on. It is valid for up to three inputs.

    {parameters}

    References
    ----------
    Chilès and Delfiner (2012), *Geostatistics: Modeling Spatial Uncertainty*, chapter 2.

    Examples
    --------
    >>> fk.Spherical(2.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.3125]])
    """

    _profile = CompactProfile(
        value=(1 - minimum(u, 1)) ** 2 * (1 + minimum(u, 1) / 2),
        derivative=1.5 * (minimum(u**2, 1) - 1),
        # Paths get the exponential's fine detail, with this profile's slope at zero.
        spectrum=lambda p, k, tails, rng: 1.5 * student_lengths(0.5, k, tails),
    )
    _forms = "radial", "lonlat"
    _most_inputs = 3

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "radial",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form)
