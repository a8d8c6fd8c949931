"""The constant kernel."""

from typing import Any

from fastkrig.kernels.base import Fixer, Kernel
from fastkrig.kernels.lowering import UNIT, Builder, Terms
from fastkrig.kernels.parameters import check_entry


class Constant(Kernel):
    """The kernel σ², whose paths are constants.

    Parameters
    ----------
    variance : float, "estimate" or Estimate

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.

    Examples
    --------
    >>> fk.Constant(2.0)([0.0], [5.0])
    array([[2.]])
    """

    def __init__(self, variance: Any = "estimate") -> None:
        self._freeze(variance=check_entry("variance", variance))

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        return [[UNIT]], lambda _, variance: Constant(variance)
