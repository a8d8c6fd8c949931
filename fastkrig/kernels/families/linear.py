"""The linear kernel."""

from fastkrig.core.covariance.definitions import Definition
from fastkrig.core.covariance.formulas import ONE, x, z
from fastkrig.kernels.unscaled import Unscaled


class Linear(Unscaled):
    """The kernel σ²·xᵀz, whose paths are linear and zero at the origin.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Linear(1.0)([2.0], [3.0])
    array([[6.]])
    """

    _definition = Definition(
        value=x * z, derivative=z, second_derivative=ONE, features=lambda x, *_: x
    )
