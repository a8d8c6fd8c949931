"""Theta: which of a model's parameters the optimiser moves, and in what units."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array, Mask, for_python
from fastkrig.core.estimation.multistart import FIRST_POWER, leave_plateaus, set_start
from fastkrig.core.estimation.parameters import LINK
from fastkrig.core.estimation.search import ENTRY, OTHER, ROLES
from fastkrig.errors import InputError
from fastkrig.gp.trend import Frame
from fastkrig.inputs.checks import Names, as_real, input_names
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.lowering import Builder, Lowered, Value
from fastkrig.kernels.parameters import Entry, Estimate, Free
from fastkrig.kernels.pieces import terms

# In units of the variance of y. Smooth responses want a process variance far above that.
VARIANCE_LIMITS = 1e-12, 1e12
NUGGET_LIMITS = 1e-16, 1e4
LARGEST_THETA = 300
_ROLE_NUMBERS = {role: number for number, role in enumerate(ROLES)}
_UNSET = (0.0,) * (len(ENTRY.names or ()) - 5)
_set_start = for_python(set_start)
_leave_plateaus = for_python(leave_plateaus)


class Setting(NamedTuple):
    """The covariance at one theta: variance·(correlation + nugget_ratio·I) + known noise.

    The variance is None if it is concentrated out, and then there is no known noise. `links` tells
    how theta moves it, as in the core's `parameters`.
    """

    correlation: Correlation
    variance: float | None
    nugget_ratio: float
    links: Any


class Arguments(NamedTuple):
    """What a `Hyperparameters` was made from."""

    kernel: Kernel
    nugget: Entry
    frame: Frame
    names: Names
    has_known_noise: bool


class Hyperparameters:
    """The map from theta to a covariance.

    Theta holds the logarithms of the kernel's free parameters, then of the variance unless it is
    fixed or has a closed form, then of an estimated nugget. That is taken over the variance,
    unless the user bounded it.
    """

    def __init__(
        self, kernel: Kernel, nugget: Entry, frame: Frame, names: Names, has_known_noise: bool
    ) -> None:
        self.arguments = Arguments(kernel, nugget, frame, names, has_known_noise)
        self.frame = frame
        self.allows_noise = has_known_noise or nugget != 0
        self.unit = frame.spread or float(np.mean(np.square(frame.level))) or 1.0
        builder = Builder(input_names(names, len(frame.ranges)), frame.points, self.unit)
        drafts, self._fix = kernel._lower(builder)
        self.lowered = Lowered(builder, drafts)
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
        self.entries = np.array([_entry(free) for free in self.free], ENTRY)
        self.lower = self.entries["lower"]
        self.upper = self.entries["upper"]
        self.n_inputs = int(np.count_nonzero(frame.ranges)) or 1
        self.factors, self.links = self._parts()

    @functools.cached_property
    def roles(self) -> Any:
        return np.array([free.role for free in self.free], dtype=str)

    @property
    def is_estimated(self) -> bool:
        return bool(self.free) or self.estimates_variance

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(self.arguments)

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

    def _parts(self) -> tuple[Array, Any]:
        """Return the factors and links of the covariance's parts, as the core defines them."""
        lowered = self.lowered
        nugget = self.nugget
        variance = self.variance
        moves = zip(lowered.sources.tolist(), lowered.signs.tolist(), strict=True)
        links = [(part, source, sign) for part, (source, sign) in enumerate(moves) if sign]
        count = len(lowered.signs)
        is_relative = self.nugget_is_relative or variance is None
        if nugget.sign:
            links.append((count, nugget.source, 1.0))
        if variance is not None and variance.sign:
            signs = enumerate((is_relative - 1.0, -1.0, 1.0), count)
            links += [(part, variance.source, sign) for part, sign in signs if sign]
        scale = 0.0 if variance is None else variance.factor
        ratio = nugget.factor / (self.unit / self.typical if is_relative else scale)
        return np.concatenate(
            [lowered.factors, (ratio, 1 / scale if scale else 0.0, scale)]
        ), np.array(links, LINK)

    @functools.cached_property
    def jacobian(self) -> Array:
        """How each entry of theta moves the logarithms of the covariance's parts."""
        jacobian = np.zeros((len(self.free), len(self.factors)))
        jacobian[self.links["entry"], self.links["part"]] = self.links["sign"]
        return jacobian

    def at(self, theta: Array) -> Setting:
        correlation, level = self.lowered.at(theta)
        ratio, _, variance = (self.factors[-3:] * np.exp(theta @ self.jacobian[:, -3:])).tolist()
        return Setting(correlation, variance * level or None, ratio / level, self.links)

    def fitted(self, theta: Array, variance: float) -> tuple[Kernel, float]:
        """Return the kernel and the nugget in the user's units."""
        if self.variance is None:
            kernel_variance = variance / self.lowered.at(theta)[1]
        else:
            kernel_variance = self.variance.at(theta)
        factor = kernel_variance * self.typical / self.unit if self.nugget_is_relative else 1
        return self._fix(theta, kernel_variance), self.nugget.at(theta) * factor

    def entries_of(self, columns: Sequence[int]) -> Mask:
        """Return which entries of theta move a leaf of the kernel along these inputs."""
        parts = []
        for leaf in itertools.chain.from_iterable(terms(self.correlation.program)):
            is_moved = np.isin(leaf.columns, columns)
            # A leaf's header has its weight and offset, and each input a row of two more values.
            parts += [is_moved.any() and leaf.offset > 0, *is_moved]
        moved_values = np.flatnonzero(np.array(parts).repeat(2))
        return np.count_nonzero(self.jacobian[:, moved_values], axis=1) > 0

    def clipped(self, theta: Array) -> Array:
        return theta.clip(self.lower, self.upper)

    def start(self, lengthscale: float, nugget: float, power: float = FIRST_POWER) -> Array:
        """Return a theta from values by role."""
        entries = self.entries.copy()
        _set_start(entries, lengthscale, nugget, power)
        return entries["trial"].copy()

    def with_given_starts(self, theta: Array) -> Array:
        given = self.entries["given"]
        return np.where(np.isnan(given), theta, given)

    def off_plateaus(self, theta: Array) -> Array:
        """Shorten the length-scales that switch an input off, to where they have a gradient."""
        entries = self.entries.copy()
        entries["best"] = theta
        _leave_plateaus(entries)
        return entries["origin"].copy()


def _entry(free: Free) -> tuple[float, ...]:
    stagger = math.log(free.stagger) if free.role == "lengthscale" else 0.0
    role = _ROLE_NUMBERS.get(free.role, OTHER)
    return role, free.lower, free.upper, free.start, stagger, *_UNSET
