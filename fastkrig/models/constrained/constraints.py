"""The constraints that users state."""

import math
from dataclasses import dataclass
from typing import Any

from fastkrig.errors import InputError
from fastkrig.inputs.checks import check_count, check_flag, is_number


@dataclass(frozen=True)
class Bounded:
    """The function stays between two values.

    Parameters
    ----------
    low, high : float or None
        None or infinity leaves that side open.

    Examples
    --------
    >>> model = fk.ConstrainedKriging(constraints=[fk.Bounded(0, 1)])
    >>> values = model.fit([0, 1, 2, 3], [0, 0, 1, 1]).predict(np.linspace(0, 3, 50))
    >>> float(values.max().round(6))
    1.0
    """

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not (is_number(low) and is_number(high) and low < high):
            raise InputError(
                f"The bounds are {self.low!r} and {self.high!r}. "
                "Use numbers or None, the lower first."
            )
        for name, value in ("low", low), ("high", high):
            object.__setattr__(self, name, float(value) if math.isfinite(value) else None)


@dataclass(frozen=True)
class Along:
    axis: int | str = 0

    def __post_init__(self) -> None:
        if not isinstance(self.axis, str):
            object.__setattr__(self, "axis", check_count("axis", self.axis, 0))

    @property
    def _derivative(self) -> tuple[int, float]:
        """The order of the derivative whose sign is known, and that sign."""
        raise NotImplementedError


@dataclass(frozen=True)
class Monotone(Along):
    """The function never falls, or never rises, along one input.

    Parameters
    ----------
    axis : int or str
    increasing : bool

    Examples
    --------
    >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
    >>> model.fit([0, 1, 2, 3], [0, 1, 1, 5]).predict([1.5]).round(6)
    array([1.])
    """

    increasing: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "increasing", check_flag("increasing", self.increasing))

    @property
    def _derivative(self) -> tuple[int, float]:
        return 1, 1.0 if self.increasing else -1.0


@dataclass(frozen=True)
class Convex(Along):
    """The slope along one input never falls along it.

    Parameters
    ----------
    axis : int or str

    Examples
    --------
    >>> model = fk.ConstrainedKriging(constraints=[fk.Convex()])
    >>> model.fit([0, 1, 2, 3], [0, 1, 2, 6]).predict([0.5]).round(6)
    array([0.5])
    """

    _derivative = 2, 1.0


@dataclass(frozen=True)
class Concave(Along):
    """The slope along one input never rises along it.

    Parameters
    ----------
    axis : int or str

    Examples
    --------
    >>> model = fk.ConstrainedKriging(constraints=[fk.Concave()])
    >>> model.fit([0, 1, 2, 3], [0, 1, 2, 2]).predict([0.5]).round(6)
    array([0.5])
    """

    _derivative = 2, -1.0


Constraint = Bounded | Along
SHAPES: dict[str, Any] = {shape.__name__: shape for shape in (Bounded, Monotone, Convex, Concave)}


def check_constraints(constraints: Any) -> tuple[Constraint, ...]:
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not all(isinstance(entry, Constraint) for entry in given):
        raise InputError(
            f"constraints is {constraints!r}. Use a list such as [fk.Bounded(0, 1), fk.Monotone()]."
        )
    return tuple(given)
