"""The rational quadratic kernel."""

from typing import Any

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    exp,
    log1p,
    p,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.spectra import gaussian_lengths
from fastkrig.kernels.stationary import Shape, Stationary

_EXCESS = u**2 / (2 * p)
_VALUE = exp(-p * log1p(_EXCESS))


class RationalQuadratic(Stationary):
    """The profile (1 + u²/2α)^-α, which mixes Gaussians of many length-scales.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.RationalQuadratic(1.0, 1.0, alpha=1.0)([0.0], [1.0]).round(4)
    array([[0.6667]])
    """

    _profile = Profile(
        value=_VALUE,
        derivative=-u / (1 + _EXCESS) * _VALUE,
        second_derivative=(u**2 * (1 + 1 / p) / (1 + _EXCESS) - 1) / (1 + _EXCESS) * _VALUE,
        shape_derivative=(_EXCESS / (1 + _EXCESS) - log1p(_EXCESS)) * _VALUE,
        spectrum=lambda p, k, tails, rng: gaussian_lengths(
            rng.gamma(p, 0.5 / p, len(tails)), k, tails
        ),
    )
    _shape = Shape(
        "alpha", "α. As it grows, the kernel tends to the Gaussian.", unit=2.0, limits=(1e-3, 1e4)
    )

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        alpha: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form, shape=alpha)

    @property
    def alpha(self) -> Any:
        """The shape of the mixture."""
        return shown(self._arguments["alpha"])
