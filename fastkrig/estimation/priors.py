"""Priors on the hyperparameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.inputs.checks import is_number

# The exponent of the jointly robust prior that Gu (2019) recommends.
ROBUST_EXPONENT = 0.2
# In theta: length-scales differ by a few times, and powers by a tenth, unless the data insist.
POOLED_DEVIATIONS = {"lengthscale": 1.0, "power": 0.1, "weight": 2.0}
STEP = 1e-4


class LogPrior(ABC):
    """A log density of the parameters themselves, up to a constant, as a function of theta.

    Adding `jacobian` @ theta makes it the density of theta. A parameter that it leaves out is
    uniform in theta, within its bounds.
    """

    jacobian: Array

    @abstractmethod
    def __call__(self, theta: Array) -> float: ...

    @abstractmethod
    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient, and a non-negative matrix that stands in for minus the Hessian."""


class JointlyRobust(LogPrior):
    """tᵃ·exp(-b·t), with t the sum of the scaled inverse length-scales and the nugget ratio."""

    def __init__(self, space: Hyperparameters, n: int) -> None:
        is_scale = space.roles == "lengthscale"
        is_nugget = space.roles == "nugget"
        d = int(np.count_nonzero(space.frame.ranges)) or 1
        self.jacobian = np.select([is_nugget, is_scale], [1.0, -1.0])
        self.factors = np.select([is_nugget, is_scale], [1.0, n ** (-1 / d)])
        self.rate = n ** (-1 / d) * (ROBUST_EXPONENT + d)

    def __call__(self, theta: Array) -> float:
        total = float(self.factors @ np.exp(self.jacobian * theta)) or 1.0
        return ROBUST_EXPONENT * math.log(total) - self.rate * total

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        parts = self.factors * np.exp(self.jacobian * theta)
        by_total = ROBUST_EXPONENT / (parts.sum() or 1.0) - self.rate
        return by_total * self.jacobian * parts, np.diag(self.rate * parts)


class Pooled(LogPrior):
    """Draws the entries of theta that share a role toward their mean."""

    def __init__(self, space: Hyperparameters) -> None:
        self.jacobian = np.zeros(len(space.free))
        self.precision = np.zeros((len(space.free),) * 2)
        for role, deviation in POOLED_DEVIATIONS.items():
            members = np.where(space.roles == role, 1.0, 0.0)
            centring = np.diag(members) - np.outer(members, members) / (members.sum() or 1)
            self.precision += centring / deviation**2

    def __call__(self, theta: Array) -> float:
        return -float(theta @ self.precision @ theta) / 2

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        return -self.precision @ theta, self.precision


class UsersPrior(LogPrior):
    """Distributions by name, or a function of all the values by name."""

    def __init__(self, space: Hyperparameters, given: Any) -> None:
        self.given = given
        self.names = [free.name for free in space.free]
        self.units = np.array([free.unit for free in space.free])
        self.jacobian = np.ones(len(self.names))
        if not isinstance(given, Mapping):
            return
        stems = [name.partition("[")[0] for name in self.names]
        for key, law in given.items():
            if key not in self.names + stems or not hasattr(law, "logpdf"):
                raise InputError(
                    f"prior has {key!r}, of type {type(law).__name__}. "
                    f"Give SciPy distributions to any of {self.names}, "
                    "or to a name without its brackets."
                )
        laws = [
            given.get(name, given.get(stem)) for name, stem in zip(self.names, stems, strict=True)
        ]
        self.laws = {index: law for index, law in enumerate(laws) if law is not None}
        self.jacobian = np.array([float(law is not None) for law in laws])
        for index, law in self.laws.items():
            # The search stays just inside a bounded law's support.
            with np.errstate(divide="ignore"):
                low, high = np.log(np.maximum(law.support(), 0.0) / self.units[index])
            if not low + 4 * STEP < high:
                raise InputError(
                    f"The prior of {self.names[index]} allows no positive range of values."
                )
            for limits in space.lower, space.upper:
                limits[index] = np.clip(limits[index], low + 2 * STEP, high - 2 * STEP)

    def _densities(self, theta: Array) -> Array:
        """Return the log densities at rows of theta."""
        values = self.units * np.exp(theta)
        if isinstance(self.given, Mapping):
            return sum(
                (law.logpdf(values[:, i]) for i, law in self.laws.items()), np.zeros(len(theta))
            )
        results = [self.given(dict(zip(self.names, row.tolist(), strict=True))) for row in values]
        if not all(is_number(result) and math.isfinite(result) for result in results):
            raise InputError(
                f"prior returned {results[0]!r} near "
                f"{dict(zip(self.names, values[0].tolist(), strict=True))}. "
                "It must return a finite log density. Limit parameters with fk.Estimate(bounds=)."
            )
        return np.array(results)

    def __call__(self, theta: Array) -> float:
        return float(self._densities(theta[None])[0])

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        steps = STEP * np.eye(len(theta))
        here, above, below = np.split(
            self._densities(np.vstack([theta, theta + steps, theta - steps])), [1, 1 + len(theta)]
        )
        curvatures = np.maximum(2 * here - above - below, 0.0) / STEP**2
        return (above - below) / (2 * STEP), np.diag(curvatures)


def check_prior(prior: Any) -> Any:
    if not (
        callable(prior)
        or isinstance(prior, Mapping)
        or (isinstance(prior, str) and prior in ("jointly robust", "pooled"))
    ):
        raise InputError(
            f"prior is {prior!r}. "
            'Use "jointly robust", "pooled", a dict of SciPy distributions by parameter '
            "name, or a function from a dict of values to their log density."
        )
    return prior


def concerns_variances(prior: Any) -> bool:
    """Tell whether the variance and nugget must be in theta as themselves, for the prior to see."""
    return callable(prior) or (
        isinstance(prior, Mapping) and bool({"variance", "nugget"} & set(prior))
    )


def make_prior(prior: Any, space: Hyperparameters, n: int) -> LogPrior:
    if not isinstance(prior, str):
        return UsersPrior(space, prior)
    return Pooled(space) if prior == "pooled" else JointlyRobust(space, n)
