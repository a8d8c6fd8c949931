"""The kernels whose one parameter is the variance."""

from collections.abc import Sequence
from typing import Any, ClassVar

from fastkrig.core.covariance import program
from fastkrig.kernels.base import Fixer, Kernel, OnColumns, check_dims
from fastkrig.kernels.lowering import ONE, UNIT, Builder, Draft, Terms
from fastkrig.kernels.parameters import check_entry

_PARAMETERS = """

    Parameters
    ----------
    variance : float, "estimate" or Estimate
        The factor σ².
    dims : int or sequence of int, optional
        The columns that the kernel reads. The default is all.
    """


class Constant(Kernel):
    """The kernel σ², whose paths are constants.

    Parameters
    ----------
    variance : float, "estimate" or Estimate
    """

    def __init__(self, variance: Any = "estimate") -> None:
        self._freeze(variance=check_entry("variance", variance))

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        return [[UNIT]], lambda _, variance: Constant(variance)


class _Plain(OnColumns):
    _family: ClassVar[int]

    def __init__(
        self, variance: Any = "estimate", *, dims: int | Sequence[int] | None = None
    ) -> None:
        self._freeze(variance=check_entry("variance", variance), dims=check_dims(dims))

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        triples = [(builder.columns[c], ONE, ONE) for c in self._columns(len(builder.names))]
        parts = [[triple] for triple in triples] if self._family == program.BROWNIAN else [triples]
        leaves = [Draft(self._family, part) for part in parts]
        return [leaves], lambda _, variance: self._replaced(variance=variance)


class Linear(_Plain):
    __doc__ = "The kernel σ²·xᵀz, whose paths are linear and zero at the origin." + _PARAMETERS
    _family = program.LINEAR


class Brownian(_Plain):
    __doc__ = (
        """The kernel σ²·min(x, z), multiplied over the inputs.

    On the negative side of zero, an independent motion runs backwards."""
        + _PARAMETERS
    )
    _family = program.BROWNIAN


class White(_Plain):
    __doc__ = (
        """The kernel that is σ² between equal points and else zero.

    It is part of the process, so a model still interpolates. For noise, use `nugget`."""
        + _PARAMETERS
    )
    _family = program.WHITE
