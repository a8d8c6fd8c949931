"""The Gaussian kernel, or squared exponential."""

import math

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    exp,
    u,
)
from fastkrig.kernels.spectra import gaussian_lengths
from fastkrig.kernels.stationary import Stationary


class Gaussian(Stationary):
    """The profile exp(-u²/2), for very smooth responses. Its tensor and radial forms are equal.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Gaussian(1.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.6065]])
    """

    _profile = Profile(
        constant=math.sqrt(0.5),
        value=exp(-(u**2)),
        derivative=-2 * u * exp(-(u**2)),
        second_derivative=(4 * u**2 - 2) * exp(-(u**2)),
        spectrum=lambda p, k, tails, rng: gaussian_lengths(1.0, k, tails),
    )
