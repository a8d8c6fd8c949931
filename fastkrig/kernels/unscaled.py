"""What the kernels share whose one parameter is the variance."""

from typing import Any, ClassVar

from fastkrig.core.covariance.definitions import Definition, Profile
from fastkrig.core.covariance.family import Family
from fastkrig.kernels.base import Dims, Fixer, OnColumns, check_dims
from fastkrig.kernels.lowering import ONE, Builder, Draft, Terms
from fastkrig.kernels.parameters import check_entry

_PARAMETERS = """Parameters
----------
variance : float, "estimate" or Estimate
    The factor σ².
dims : int or sequence of int, optional
    The columns that the kernel reads. The default is all."""


class Unscaled(OnColumns, is_abstract=True):
    """A kernel that adds its `_definition` up over the inputs, or multiplies it."""

    _definition: ClassVar[Definition]
    _is_product: ClassVar[bool] = False
    _family: ClassVar[Family]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_definition" in vars(cls):
            form = "radial" if isinstance(cls._definition, Profile) else "nonstationary"
            cls._family = cls._definition.family(cls.__name__, form)
            cls._document(_PARAMETERS)

    def __init__(self, variance: Any = "estimate", *, dims: Dims = None) -> None:
        self._freeze(variance=check_entry("variance", variance), dims=check_dims(dims))

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        triples = [(builder.columns[c], ONE, ONE) for c in self._columns(len(builder.names))]
        parts = [[triple] for triple in triples] if self._is_product else [triples]
        leaves = [Draft(self._family, part) for part in parts]
        return [leaves], lambda _, variance: self._with_numbers(variance)
