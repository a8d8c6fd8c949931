"""The Matérn 5/2 kernel, which is the default."""

import math

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    exp,
    u,
)
from fastkrig.kernels.spectra import student_lengths
from fastkrig.kernels.stationary import Stationary


class Matern52(Stationary):
    """The profile (1 + √5u + 5u²/3)·exp(-√5u), whose paths have two derivatives.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Matern52(1.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.524]])
    """

    _profile = Profile(
        constant=math.sqrt(5),
        value=(1 + u * (1 + u / 3)) * exp(-u),
        derivative=-u * (1 + u) / 3 * exp(-u),
        second_derivative=(u * (u - 1) - 1) / 3 * exp(-u),
        spectrum=lambda p, k, tails, rng: student_lengths(2.5, k, tails),
        has_tensor_loops=True,
    )
