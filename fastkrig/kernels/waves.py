"""The stationary kernels that oscillate. Each is a product over the inputs that it reads."""

from collections.abc import Sequence
from typing import Any, ClassVar

from fastkrig.core.covariance import program
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.stationary import Shape, Stationary

_PARAMETERS = """

    Parameters
    ----------
    {}
        In the inputs' units: one for all inputs or one for each.
    variance : float, "estimate" or Estimate{}
    isotropic : bool
        Estimate one value for all inputs.
    dims : int or sequence of int, optional
        The columns that the kernel reads. The default is all.
    """
_PERIOD = 'period : float, sequence, "estimate" or Estimate'


class Sinc(Stationary):
    __doc__ = (
        "The profile sin(πu)/(πu), with u = |h|/ℓ, for band-limited responses."
        + _PARAMETERS.format('lengthscale : float, sequence, "estimate" or Estimate', "")
    )
    _families: ClassVar = {"tensor": program.SINC}

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims)


class Cosine(Stationary):
    __doc__ = "The profile cos(2πh/period), whose paths are sine waves."
    __doc__ += _PARAMETERS.format(_PERIOD, "")
    _families: ClassVar = {"tensor": program.COSINE}
    _scale = "period"

    def __init__(
        self,
        period: Any = "estimate",
        variance: Any = "estimate",
        *,
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(period, variance, isotropic, dims)

    @property
    def period(self) -> Any:
        """The periods. When fitted, an array, or a float if the kernel is isotropic."""
        return shown(self._arguments["period"])


class Periodic(Stationary):
    __doc__ = (
        "The profile exp(-2·sin²(πh/period)/ℓ²), for any periodic shape."
        + _PARAMETERS.format(
            _PERIOD,
            """
    lengthscale : float, sequence, "estimate" or Estimate
        ℓ, a pure number. Below one, a period holds finer detail.""",
        )
    )
    _families: ClassVar = {"tensor": program.PERIODIC}
    _scale = "period"
    _shape = Shape("lengthscale", "shape", 1.0, (1e-2, 1e3), 1e15, True)
    period = Cosine.period

    def __init__(
        self,
        period: Any = "estimate",
        variance: Any = "estimate",
        *,
        lengthscale: Any = "estimate",
        isotropic: bool = False,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        self._check(period, variance, isotropic, dims, shape=lengthscale)
