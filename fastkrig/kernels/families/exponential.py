"""The exponential kernel, or Matérn 1/2."""

from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import exp, u
from fastkrig.kernels.spectra import student_lengths
from fastkrig.kernels.stationary import Stationary


class Exponential(Stationary):
    """The profile exp(-u), for continuous but rough responses.

    {parameters}

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Exponential(1.0, 1.0)([0.0], [1.0]).round(4)
    array([[0.3679]])
    """

    _profile = Profile(
        value=exp(-u),
        derivative=-exp(-u),
        spectrum=lambda p, k, tails, rng: student_lengths(0.5, k, tails),
        has_tensor_loops=True,
    )
