"""The kernel of Brownian motion, and of the Brownian sheet."""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import Definition
from fastkrig.core.covariance.formulas import if_less, minimum, sign, x, z
from fastkrig.core.covariance.fourier_features import take_cosines
from fastkrig.kernels.unscaled import Unscaled


def _features(x: Array, reach: float, tails: Array, phases: Array) -> Array:
    """Return cosines less their value at zero. Their frequencies stand for the spectrum 1/πω²."""
    frequencies = (1 / tails - 1 + 1e-6) / reach
    amplitudes = math.sqrt(2 / (math.pi * reach)) / (tails * frequencies)
    half_turns = x * (frequencies / math.pi) + 2 * phases
    take_cosines(half_turns)
    return amplitudes * (half_turns - np.cos(2 * math.pi * phases))


class Brownian(Unscaled):
    """The kernel σ²·min(x, z), multiplied over the inputs.

    On the negative side of zero, an independent motion runs backwards.

    {parameters}

    References
    ----------
    Adler and Taylor (2007), *Random Fields and Geometry*, chapter 1.

    Examples
    --------
    >>> fk.Brownian(1.0)([2.0], [3.0, -3.0])
    array([[2., 0.]])
    """

    _definition = Definition(
        value=if_less(0, z * sign(x), minimum(abs(z), abs(x)), 0),
        derivative=(sign(x) + sign(z - x)) / 2,
        features=_features,
    )
    _is_product = True
