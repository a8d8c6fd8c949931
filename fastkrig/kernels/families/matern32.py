"""The Matérn 3/2 kernel."""

import math

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    exp,
    u,
)
from fastkrig.kernels.spectra import student_lengths
from fastkrig.kernels.stationary import Stationary


class Matern32(Stationary):
    """The profile (1 + √3u)·exp(-√3u), whose paths have one derivative.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Matern32(1.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.4834]])
    """

    _profile = Profile(
        constant=math.sqrt(3),
        value=(1 + u) * exp(-u),
        derivative=-u * exp(-u),
        second_derivative=(u - 1) * exp(-u),
        spectrum=lambda p, k, tails, rng: student_lengths(1.5, k, tails),
        has_tensor_loops=True,
    )
