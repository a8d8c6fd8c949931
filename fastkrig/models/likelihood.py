"""The concentrated likelihood, plain or restricted, of one or more independent blocks of runs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkrig import progress, threads
from fastkrig.core.buffers import by_coordinate
from fastkrig.core.jit import Array
from fastkrig.kernels.matrices import derivatives_times, entry_flops
from fastkrig.models.factor import Factor, Storage, least_jitter
from fastkrig.models.hyperparameters import Hyperparameters, Setting
from fastkrig.models.least_squares import LeastSquares

# Keeps the logarithm finite when the trend alone fits the data.
LEAST_VARIANCE = 1e-32


class Evaluation(NamedTuple):
    """The log-likelihood at theta. `best_variance` would maximise it at these noise ratios."""

    theta: Array
    value: float
    variance: float
    best_variance: float
    by_log_variance: float


def _totals(log_determinant: float, fit: LeastSquares, restricted: bool) -> Array:
    freedom = len(fit.residual)
    if restricted:
        log_determinant += fit.log_determinant()
        freedom -= len(fit.basis)
    return np.array([log_determinant, fit.squares, freedom])


class Block:
    """Runs with a trend of their own. `design` is as `Basis.design` returns it."""

    def __init__(self, X: Array, design: Array, noise: Array) -> None:
        self.X, self.design, self.noise = X, design, noise
        self.points, self.storage = by_coordinate(X), Storage(len(X))

    def factorise(self, setting: Setting, restricted: bool) -> Array:
        """Return the log-determinant, the weighted sum of squares and the degrees of freedom."""
        n = len(self.X)
        self.known = self.noise / (setting.variance or 1.0)
        # A little jitter is always added, so that there is no step where it becomes necessary.
        noise, jitter = self.known + setting.nugget_ratio, least_jitter(n)
        self.factor = Factor.of(
            setting.correlation, self.X, self.points, noise, jitter, self.storage
        )
        self.fit = LeastSquares(self.factor.solve(self.design.copy()))
        return _totals(self.factor.log_determinant(), self.fit, restricted)

    def differentiate(self, setting: Setting, restricted: bool, variance: float) -> Array:
        """Return the derivatives by the logarithms of the correlation's parts."""
        duals = (self.fit.rows if restricted else self.fit.rows[-1:]).copy()
        duals[-1] /= math.sqrt(variance)
        self.weights = self.factor.solve(duals, transposed=True)[-1]
        by_values, diagonal = self.factor.contract(setting.correlation, self.X, self.points, duals)
        by_noise = diagonal.sum() * setting.nugget_ratio / 2, diagonal @ self.known / 2
        return -np.concatenate([by_values.ravel(), by_noise])

    def inform(self, setting: Setting, variance: float, jacobian: Array) -> Array:
        """Return the average information on theta, and last on the log variance."""
        images = np.empty((jacobian.shape[1] - 1, len(self.X)))
        derivatives_times(setting.correlation, self.X, self.points, self.weights, images[:-2])
        images[-2], images[-1] = setting.nugget_ratio * self.weights, self.known * self.weights
        whitened = np.empty((len(jacobian) + 1, len(self.X)))
        whitened[-1] = self.fit.residual / math.sqrt(variance)
        self.factor.solve(np.matmul(jacobian[:, :-1], images, out=whitened[:-1]))
        whitened[:-1] += jacobian[:, -1:] * whitened[-1]
        whitened -= (whitened @ self.fit.basis.T) @ self.fit.basis
        return whitened @ whitened.T / 2


class Likelihood:
    """A function of theta. The blocks share the variance, and their log-likelihoods add up.

    `gradient` and then `information` reuse the factors of the latest call.
    """

    def __init__(self, space: Hyperparameters, blocks: Sequence[Block], restricted: bool) -> None:
        self.space, self.blocks, self.restricted = space, blocks, restricted
        self.latest: Evaluation | None = None
        self.n_runs = self.n_in_frame = sum(len(block.X) for block in blocks)
        per_entry = entry_flops(space.lowered.program())
        self.flops = sum(len(b.X) ** 2 * (len(b.X) / 3 + per_entry / 2) for b in blocks)

    def _add_up(self, function: Callable[[Block], Array], flops: float) -> Array:
        parts = threads.parallel_map(function, self.blocks, flops)
        return parts[0] if len(parts) == 1 else np.sum(parts, axis=0)

    def _evaluate(self, theta: Array, totals: Array, variance: float | None) -> Evaluation:
        log_determinant, squares, freedom = totals.tolist()
        best_variance = max(squares / max(freedom, 1), LEAST_VARIANCE * self.space.unit)
        variance = variance or best_variance
        misfit = squares / variance
        value = -(freedom * math.log(2 * math.pi * variance) + log_determinant + misfit) / 2
        return Evaluation(theta, value, variance, best_variance, (misfit - freedom) / 2)

    def __call__(self, theta: Array) -> Evaluation:
        if self.latest is None or self.latest.theta is not theta:
            self.latest, setting = None, self.space.at(theta)
            totals = self._add_up(lambda b: b.factorise(setting, self.restricted), self.flops)
            self.setting, self.latest = setting, self._evaluate(theta, totals, setting.variance)
            progress.advance()
        return self.latest

    def without_correlation(self) -> float:
        """Return the log-likelihood of the trend plus white noise."""
        totals = self._add_up(lambda b: _totals(0.0, LeastSquares(b.design), self.restricted), 0)
        return self._evaluate(np.empty(0), totals, None).value

    def gradient(self, at: Evaluation) -> Array:
        assert at is self.latest
        by_parts = self._add_up(
            lambda block: block.differentiate(self.setting, self.restricted, at.variance),
            2 * self.flops,
        )
        jacobian = self.space.jacobian
        return jacobian[:, :-1] @ by_parts + jacobian[:, -1] * at.by_log_variance

    def information(self, at: Evaluation) -> Array:
        """Return the average information, which stands in for minus the Hessian at O(n²) cost.

        With v the product of a derivative of the covariance and the weights, it is vᵀC⁻¹v / 2
        (Gilmour, Thompson and Cullis, 1995). It is never indefinite.
        """
        joint = self._add_up(
            lambda block: block.inform(self.setting, at.variance, self.space.jacobian), self.flops
        )
        if self.setting.variance is None and joint[-1, -1] > 0:
            joint -= joint[:, -1:] * (joint[-1] / joint[-1, -1])
        return joint[:-1, :-1].copy()
