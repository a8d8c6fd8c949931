"""How a parameter is given: a number is fixed, and "estimate" or an `Estimate` is free."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import as_real, is_number


def _plain_numbers(name: str, value: Any) -> Any:
    """Return None, a float or a tuple of floats, all at least zero."""
    if value is None:
        return None
    array = as_real(name, value).astype(float)
    if array.ndim > 1 or array.size == 0 or not np.all(array >= 0):
        raise InputError(f"{name} is {value!r}. Use a positive number, or one for each input.")
    return tuple(array.tolist()) if array.ndim else float(array)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Marks a parameter as estimated, with a start or bounds of your own.

    Parameters
    ----------
    start : float or sequence of float, optional
        Where the search begins, in your units. A sequence has one value an input.
    bounds : (low, high), optional
        Limits in your units. Each is a number, one number an input, or None for the default.

    Examples
    --------
    >>> fk.Matern52(fk.Estimate(start=0.5, bounds=(0.1, 10))).lengthscale.bounds
    (0.1, 10.0)
    """

    start: Any = None
    bounds: Any = None

    def __post_init__(self) -> None:
        start = _plain_numbers("start", self.start)
        if start is not None and not np.all(np.isfinite(start) & np.greater(start, 0)):
            raise InputError(f"start is {self.start!r}. Use positive, finite numbers.")
        object.__setattr__(self, "start", start)
        if self.bounds is None:
            return
        if not isinstance(self.bounds, tuple | list | np.ndarray) or len(self.bounds) != 2:
            raise InputError(f"bounds is {self.bounds!r}. Use a pair (low, high).")
        low, high = (_plain_numbers("a bound", bound) for bound in self.bounds)
        object.__setattr__(self, "bounds", (low, high))
        if len({len(part) for part in (start, low, high) if isinstance(part, tuple)}) > 1:
            raise InputError(f"{self} mixes lengths. Give one value, or one for each input.")
        low = low or 0.0
        high = math.inf if high is None else high
        if not np.all(np.less_equal(low, high) & np.greater(high, 0) & np.isfinite(low)):
            raise InputError(f"bounds is {self.bounds!r}. Use low <= high, with high above zero.")
        if start is not None and np.any(np.less(start, low) | np.greater(start, high)):
            raise InputError(f"start is {start}, outside the bounds {self.bounds}. Move it inside.")

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        low, high = self.bounds or (None, None)
        return self.start, low, high


# In its checked form, a parameter is one of these or a tuple of them with one entry an input.
Entry = float | Estimate
Parameter = Entry | tuple[Entry, ...]


def check_entry(name: str, value: Any, largest: float = 1e300, zero: bool = False) -> Entry:
    """Check one number or marker. `zero` allows that value."""
    if isinstance(value, str) and value == "estimate":
        return Estimate()
    if isinstance(value, Estimate):
        if any(isinstance(part, tuple) for part in value._parts):
            raise InputError(f"{name} is {value}, but it is a single value. Use single numbers.")
        if any(part is not None and largest < part < math.inf for part in value._parts):
            raise InputError(f"{name} is {value}, but it cannot be above {largest:g}.")
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if is_number(value) and (1e-300 < value <= largest or (zero and value == 0)):
        return float(value)
    if name == "nugget" and isinstance(value, str) and value == "varying":
        raise InputError(
            'nugget="varying" needs a fk.Kriging, as it comes from exact leave-one-out errors. '
            'Use "estimate", or fit one on some runs and give its predict_noise as known noise.'
        )
    accepted = "a non-negative number" if zero else "a positive number"
    accepted += f" up to {largest:g}" if largest < 1e300 else ""
    raise InputError(f'{name} is {value!r}. Use {accepted}, "estimate" or fk.Estimate(...).')


def check_parameter(name: str, value: Any, largest: float = 1e300) -> Parameter:
    """Check a parameter that is shared by the inputs or given for each."""
    if isinstance(value, Estimate):
        lengths = [len(part) for part in value._parts if isinstance(part, tuple)]
        if lengths:
            columns = (p if isinstance(p, tuple) else (p,) * lengths[0] for p in value._parts)
            value = [
                Estimate(start=start, bounds=value.bounds and (low, high))
                for start, low, high in zip(*columns, strict=True)
            ]
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        if len(value) == 0:
            raise InputError(f"{name} is empty. Give one value, or one for each input.")
        return tuple(check_entry(name, entry, largest) for entry in value)
    return check_entry(name, value, largest)


def shown(parameter: Parameter) -> Any:
    """Return a checked parameter as users write it, with fixed values as a read-only array."""
    if not isinstance(parameter, tuple):
        return "estimate" if parameter == Estimate() else parameter
    if any(isinstance(entry, Estimate) for entry in parameter):
        return tuple(shown(entry) for entry in parameter)
    array = np.array(parameter)
    array.flags.writeable = False
    return array


def to_plain(value: Any) -> Any:
    """Return a parameter in terms that JSON has."""
    if hasattr(value, "_to_plain"):
        return value._to_plain()
    if isinstance(value, Estimate):
        return {"start": value.start, "bounds": value.bounds}
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        return [to_plain(entry) for entry in value]
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


class Free(NamedTuple):
    """One entry of theta, which is log(value / unit). `start` is NaN unless the user gave one."""

    name: str
    role: str
    unit: float
    lower: float
    upper: float
    start: float
    # What the default starts of a length-scale are multiplied by.
    stagger: float = 1.0

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        name: str,
        role: str,
        unit: float,
        limits: tuple[float, float],
        stagger: float = 1.0,
    ) -> "Free":
        """Combine the user's wishes with default limits, which are multiples of `unit`."""
        if estimate.start is None and estimate.bounds is None:
            return cls(
                name, role, unit, math.log(limits[0]), math.log(limits[1]), math.nan, stagger
            )
        start, low, high = (
            math.log(part / unit) if part and part < math.inf else math.nan
            for part in estimate._parts
        )
        # A default limit gives way to whatever the user gave. A NaN never wins a comparison here.
        lower = min(math.log(limits[0]), start, high - 1) if math.isnan(low) else low
        upper = max(math.log(limits[1]), start, low) if math.isnan(high) else high
        return cls(name, role, unit, lower, upper, start, stagger)
