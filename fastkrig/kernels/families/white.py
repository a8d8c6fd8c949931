"""The white kernel."""

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import ZERO, if_less, u
from fastkrig.kernels.unscaled import Unscaled


class White(Unscaled):
    """The kernel that is σ² between equal points and else zero.

    It is part of the process, so a model still interpolates. For noise, use `nugget`.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.White(1.0)([2.0], [2.0, 3.0])
    array([[1., 0.]])
    """

    _definition = Profile(value=if_less(0, u**2, 0, 1), derivative=ZERO, spectrum=None)
