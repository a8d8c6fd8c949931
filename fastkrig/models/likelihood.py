"""The concentrated likelihood, plain or restricted, of one or more independent blocks of runs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig import progress, threads
from fastkrig.core.buffers import by_coordinate
from fastkrig.core.jit import Array
from fastkrig.kernels.matrices import entry_flops
from fastkrig.models.factor import Factor, Storage, least_jitter
from fastkrig.models.hyperparameters import Hyperparameters, Setting
from fastkrig.models.least_squares import LeastSquares

# Keeps the logarithm finite when the trend alone fits the data.
LEAST_VARIANCE = 1e-32


class Evaluation(NamedTuple):
    """The log-likelihood at theta. `best_variance` would maximise it at these noise ratios."""

    theta: Array
    value: float
    gradient: Array | None
    variance: float
    best_variance: float


class Block:
    """Runs with a trend of their own. `design` is as `Basis.design` returns it."""

    def __init__(self, X: Array, design: Array, noise: Array, jitter: float | None = None) -> None:
        self.X, self.design, self.noise = X, design, noise
        self.points, self.storage = by_coordinate(X), Storage(len(X))
        # A search always adds a little jitter, so that its objective has no step where that
        # becomes necessary.
        self.jitter = least_jitter(len(X)) if jitter is None else jitter

    def factorise(self, setting: Setting, restricted: bool) -> Array:
        """Return the log-determinant, the weighted sum of squares and the degrees of freedom."""
        noise = self.noise / (setting.variance or 1.0) + setting.nugget_ratio
        arguments = setting.correlation, self.X, self.points, noise, self.jitter, self.storage
        self.factor = Factor.of(*arguments)
        self.fit = LeastSquares(self.factor.solve(self.design.copy()))
        log_determinant, freedom = self.factor.log_determinant(), len(self.X)
        if restricted:
            log_determinant += self.fit.log_determinant()
            freedom -= len(self.design) - 1
        return np.array([log_determinant, self.fit.squares, freedom])

    def differentiate(self, setting: Setting, restricted: bool, variance: float) -> Array:
        """Return tr(G·∂C)/2 for the correlation's log values, the identity and the known noise."""
        duals = self.fit.rows if restricted else self.fit.rows[-1:]
        duals[-1] /= math.sqrt(variance)
        self.factor.solve(duals, transposed=True)
        by_values, diagonal = self.factor.contract(setting.correlation, self.X, self.points, duals)
        return np.append(by_values, (diagonal.sum() / 2, diagonal @ self.noise / 2))


class Likelihood:
    """A function of theta. The blocks share the variance, and their log-likelihoods add up."""

    def __init__(self, space: Hyperparameters, blocks: Sequence[Block], restricted: bool) -> None:
        self.space, self.blocks, self.restricted = space, blocks, restricted
        per_entry = entry_flops(space.lowered.program())
        self.flops = sum(len(b.X) ** 2 * (len(b.X) / 3 + per_entry / 2) for b in blocks)

    def _add_up(self, function: Callable[[Block], Array], flops: float) -> Array:
        parts = threads.parallel_map(function, self.blocks, flops)
        return parts[0] if len(parts) == 1 else np.sum(parts, axis=0)

    def __call__(self, theta: Array, with_gradient: bool = False) -> Evaluation:
        setting, restricted = self.space.at(theta), self.restricted
        log_determinant, squares, freedom = self._add_up(
            lambda block: block.factorise(setting, restricted), self.flops
        ).tolist()
        best_variance = max(squares / max(freedom, 1), LEAST_VARIANCE * self.space.unit)
        variance = setting.variance or best_variance
        misfit = squares / variance
        value = -(freedom * math.log(2 * math.pi * variance) + log_determinant + misfit) / 2
        gradient = None
        if with_gradient:
            traces = self._add_up(
                lambda block: block.differentiate(setting, restricted, variance), 2 * self.flops
            )
            by_variance = (misfit - freedom) / 2 + traces[-1] / variance
            by_nugget = -traces[-2] * setting.nugget_ratio
            gradient = self.space.gradient(-traces[:-2], by_variance, by_nugget)
        progress.advance()
        return Evaluation(theta, value, gradient, variance, best_variance)
