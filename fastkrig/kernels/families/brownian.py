"""The kernel of Brownian motion, and of the Brownian sheet."""

from fastkrig.core.covariance.definitions import Definition
from fastkrig.core.covariance.formulas import if_less, minimum, sign, x, z
from fastkrig.kernels.unscaled import Unscaled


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
    )
    _is_product = True
