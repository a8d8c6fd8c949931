"""What defines a family of kernels. Its loops, its C code and its paths are derived from this."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance import (
    levels,
    lonlat,
    matern_quadrature,
    nonstationary,
    radial,
    tensor,
)
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.formulas import ONE, ZERO, Formula, exp, p, u, value_at, x, z

# (shape, k, tails, rng): see `Profile`.
Spectrum = Callable[[float, int, Array, np.random.Generator], Array]
_FORMS = {
    "tensor": tensor,
    "radial": radial,
    "lonlat": lonlat,
    "levels": levels,
    "nonstationary": nonstationary,
}


@dataclass(frozen=True, kw_only=True)
class Definition:
    """A covariance of two coordinates `x` and `z`, which a leaf adds up over its inputs.

    Parameters
    ----------
    value, derivative : Formula
        The covariance, and its derivative by `x`.
    second_derivative : Formula, optional
        Its derivative by `x` and by `z`. Leave it out if the paths are not differentiable.
    features : callable, optional
        ``features(x, reach, tails, phases)`` returns random functions with this covariance, one a
        column, at coordinates x that lie within about `reach` of zero. Each is made of one uniform
        number from `tails`, a small one giving fine detail, and one from `phases`.
    """

    value: Formula
    derivative: Formula
    second_derivative: Formula | None = None
    features: Callable[[Array, float, Array, Array], Array] | None = field(default=None, repr=False)

    @functools.cached_property
    def cost(self) -> int:
        """About how many exponentials one value is worth."""
        return 4 if any(name in self.value.text for name in ("log", "power", "_pi")) else 1

    def _derivatives(self) -> list[tuple[str, Formula, Formula]]:
        """Return each derivative's name, what it differentiates, and by which symbol."""
        return [("derivative", self.value, x), ("second_derivative", self.derivative, z)]

    def check(self, name: str) -> None:
        """Compare the derivatives with differences. A wrong one would only make fits worse."""
        for point in {u: 0.37, p: 1.3, x: 0.37, z: 0.6}, {u: 0.83, p: 0.7, x: 0.83, z: 0.6}:
            for label, formula, by in self._derivatives():
                if (given := getattr(self, label)) is None:
                    continue
                low, high = (value_at(formula, point | {by: point[by] + h}) for h in (-1e-5, 1e-5))
                found = value_at(given, point)
                expected = (high - low) / 2e-5
                if not abs(found - expected) <= 1e-5 * abs(expected) + 1e-7:
                    raise ValueError(
                        f"The {label} of the kernel family {name} is {found:.6g} where "
                        f"{by.arguments[0]} is {point[by]}, but differences give {expected:.6g}. "
                        "Correct its formula."
                    )

    def is_differentiable(self, shape: float) -> bool:
        return self.second_derivative is not None

    def functions(self, form: str) -> dict[str, Any]:
        return _FORMS[form].FUNCTIONS

    def family(self, name: str, form: str) -> Family:
        return Family(name, form, self, self.functions(form))


@dataclass(frozen=True, kw_only=True)
class Profile(Definition):
    """A stationary correlation, as a function of the scaled distance `u` and of a shape `p`.

    Parameters
    ----------
    value, derivative : Formula
        The correlation, which is one at zero, and its derivative by `u`.
    second_derivative : Formula, optional
        Leave it out if the paths are not differentiable.
    shape_derivative : Formula, optional
        The derivative by `p`, if the family has a shape.
    spectrum : callable
        ``spectrum(p, k, tails, rng)`` draws from the spectral law in k inputs, and returns the
        frequencies' lengths. `tails` holds a uniform number for each draw, and a small one should
        give a high frequency. None stands for a kernel that is not continuous.
    constant : float
        `u` is this times |h|/ℓ.
    has_tensor_loops : bool
        Allow the faster loops that multiply over the inputs before taking one exponential. The
        value must then be exp(-e) times a positive polynomial of a low degree.
    """

    shape_derivative: Formula = ZERO
    spectrum: Spectrum | None = field(repr=False)
    constant: float = 1.0
    has_tensor_loops: bool = False

    def _derivatives(self) -> list[tuple[str, Formula, Formula]]:
        by_u = [("derivative", self.value, u), ("second_derivative", self.derivative, u)]
        return [*by_u, ("shape_derivative", self.value, p)]

    @property
    def has_shape(self) -> bool:
        return self.shape_derivative != ZERO

    @property
    def is_gaussian(self) -> bool:
        """Whether the tensor and the radial form are equal."""
        return self.value == _GAUSSIAN

    def functions(self, form: str) -> dict[str, Any]:
        is_power = form == "tensor" and self.value == exp(-(u**p))
        faster = {"leaf_parts": tensor.leaf_parts_of_powers} if is_power else {}
        return super().functions(form) | faster


@dataclass(frozen=True, kw_only=True)
class MaternQuadrature(Profile):
    """The one profile that is computed by quadrature, in place of formulas."""

    value: Formula = ZERO
    derivative: Formula = ZERO
    shape_derivative: Formula = ONE
    cost = 4

    def check(self, name: str) -> None:
        """It has no formulas."""

    def is_differentiable(self, shape: float) -> bool:
        return shape > 1

    def functions(self, form: str) -> dict[str, Any]:
        return super().functions(form) | matern_quadrature.FUNCTIONS


_GAUSSIAN = exp(-(u**2))
# A leaf of this family reads no input.
CONSTANT = Profile(
    value=ONE,
    derivative=ZERO,
    second_derivative=ZERO,
    spectrum=lambda shape, k, tails, rng: 0 * tails,
).family("Constant", "radial")
# A user's function, which only Python can evaluate. Its column rows hold its parameters as scales.
CUSTOM = Family("Custom", "function", Definition(value=ZERO, derivative=ZERO), {})
