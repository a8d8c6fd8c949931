"""Theta: which of a model's parameters the optimiser moves, and in what units."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.gp.trend import Frame
from fastkrig.inputs.checks import Names, as_real, input_names
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.lowering import Builder, Lowered, Value
from fastkrig.kernels.parameters import Entry, Estimate, Free

# In units of the variance of y. Smooth responses want a process variance far above that.
VARIANCE_LIMITS = 1e-12, 1e12
NUGGET_LIMITS = 1e-16, 1e4
LARGEST_THETA = 300


class Setting(NamedTuple):
    """The covariance at one theta: variance·(correlation + nugget_ratio·I) + known noise.

    The variance is None if it is concentrated out, and then there is no known noise.
    """

    correlation: Correlation
    variance: float | None
    nugget_ratio: float


class Hyperparameters:
    """The map from theta to a covariance.

    Theta holds the logarithms of the kernel's free parameters, then of the variance unless it is
    fixed or has a closed form, then of an estimated nugget. That is taken over the variance,
    unless the user bounded it.
    """

    def __init__(
        self, kernel: Kernel, nugget: Entry, frame: Frame, names: Names, has_known_noise: bool
    ) -> None:
        self.arguments = kernel, nugget, frame, names, has_known_noise
        self.frame = frame
        self.allows_noise = has_known_noise or nugget != 0
        self.unit = frame.spread or float(np.mean(np.square(frame.level))) or 1.0
        builder = Builder(input_names(names, len(frame.ranges)), frame.points, self.unit)
        terms, self._fix = kernel._lower(builder)
        self.lowered = Lowered(builder, terms)
        self.free = list(builder.free)
        # What the kernel is over its variance, where theta is zero.
        self.correlation, self.typical = self.lowered.at()
        self.nugget_is_relative = isinstance(nugget, Estimate) and nugget.bounds is None
        variance = kernel._variance
        self.estimates_variance = isinstance(variance, Estimate)
        self.variance: Value | None = None
        is_scale_free = not has_known_noise and (nugget == 0 or self.nugget_is_relative)
        if not (isinstance(variance, Estimate) and variance.bounds is None and is_scale_free):
            self.variance = self._add(
                variance, "variance", self.unit / self.typical, VARIANCE_LIMITS
            )
        self.nugget = self._add(nugget, "nugget", self.unit, NUGGET_LIMITS)
        self.lower = np.array([free.lower for free in self.free])
        self.upper = np.array([free.upper for free in self.free])
        self.roles = np.array([free.role for free in self.free], dtype=str)
        self.jacobian = self._make_jacobian()

    @property
    def is_estimated(self) -> bool:
        return bool(self.free) or self.estimates_variance

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self.arguments

    def check_theta(self, theta: ArrayLike) -> Array:
        array = np.array(as_real("theta", theta), dtype=np.float64, ndmin=1)
        if array.shape != (len(self.free),) or not np.all(np.abs(array) < LARGEST_THETA):
            raise InputError(
                f"theta is {theta!r}. Use {len(self.free)} logarithms between -{LARGEST_THETA} and "
                f"{LARGEST_THETA}, for {[free.name for free in self.free]}."
            )
        return array

    def _add(self, entry: Entry, name: str, unit: float, limits: tuple[float, float]) -> Value:
        if not isinstance(entry, Estimate):
            return Value(entry)
        self.free.append(Free.of(entry, name, name, unit, limits))
        return Value(unit, len(self.free) - 1, 1.0)

    def at(self, theta: Array) -> Setting:
        correlation, level = self.lowered.at(theta)
        variance = None if self.variance is None else self.variance.at(theta) * level
        is_relative = self.nugget_is_relative or variance is None
        divisor = self.unit * level / self.typical if is_relative else variance
        return Setting(correlation, variance, self.nugget.at(theta) / (divisor or 1.0))

    def _make_jacobian(self) -> Array:
        """Return how theta moves the logarithms of the covariance's parts, which is constant.

        The parts are the program's values, the nugget ratio, the known noise over the variance,
        and the variance.
        """
        lowered, count = self.lowered, len(self.lowered.signs)
        jacobian = np.zeros((len(self.free), count + 3))
        moved = np.flatnonzero(lowered.signs)
        jacobian[lowered.sources[moved], moved] = lowered.signs[moved]
        if self.variance is not None and self.variance.sign:
            jacobian[self.variance.source, count:] = self.nugget_is_relative - 1, -1, 1
        if self.nugget.sign:
            jacobian[self.nugget.source, count] = 1
        return jacobian

    def fitted(self, theta: Array, variance: float) -> tuple[Kernel, float]:
        """Return the kernel and the nugget in the user's units."""
        if self.variance is None:
            own = variance / self.lowered.at(theta)[1]
        else:
            own = self.variance.at(theta)
        factor = own * self.typical / self.unit if self.nugget_is_relative else 1
        return self._fix(theta, own), self.nugget.at(theta) * factor

    def clipped(self, theta: Array) -> Array:
        return theta.clip(self.lower, self.upper)

    def start(self, lengthscale: float, nugget: float, power: float = 1.8) -> Array:
        """Return a theta from values by role."""
        by_role = {
            "lengthscale": lengthscale,
            "custom": lengthscale,
            "nugget": nugget,
            "power": power,
        }
        values = [
            by_role.get(f.role, 1.0) * (f.stagger if f.role == "lengthscale" else 1)
            for f in self.free
        ]
        return self.clipped(np.log(values))

    def with_given_starts(self, theta: Array) -> Array:
        given = np.array([free.start for free in self.free])
        return np.where(np.isnan(given), theta, given)

    def off_plateaus(self, theta: Array) -> Array:
        """Draw back the length-scales that switch an input off, to where the slope is felt."""
        is_scale = self.roles == "lengthscale"
        if not is_scale.any():
            return theta
        limit = theta[is_scale].min() + math.log(1e3)
        return self.clipped(np.where(is_scale, np.minimum(theta, limit), theta))
