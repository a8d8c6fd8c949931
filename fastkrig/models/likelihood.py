"""The concentrated likelihood, plain or restricted, of one or more independent blocks of runs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastkrig import progress
from fastkrig.core.buffers import by_coordinate
from fastkrig.core.jit import Array
from fastkrig.kernels.matrices import derivatives_times, entry_flops
from fastkrig.models.factor import Factor, Storage, least_jitter
from fastkrig.models.hyperparameters import Hyperparameters, Setting
from fastkrig.models.least_squares import LeastSquares
from fastkrig.ranks import ALONE, Team

# Keeps the logarithm finite when the trend alone fits the data.
LEAST_VARIANCE = 1e-32


class Evaluation(NamedTuple):
    """The log-likelihood at theta. `best_variance` would maximise it at these noise ratios."""

    theta: Array
    value: float
    variance: float
    best_variance: float
    by_log_variance: float


class Block:
    """Runs that are taken as independent of all others. `design` is as `Basis.design` gives it."""

    def __init__(self, X: Array, design: Array, noise: Array) -> None:
        self.X, self.design, self.noise = X, design, noise
        self.points, self.storage = by_coordinate(X), Storage(len(X))
        self.span = slice(0, len(X))

    def factorise(self, setting: Setting) -> tuple[float, Array]:
        """Return the log-determinant and the whitened design."""
        self.known = self.noise / (setting.variance or 1.0)
        # A little jitter is always added, so that there is no step where it becomes necessary.
        noise, jitter = self.known + setting.nugget_ratio, least_jitter(len(self.X))
        self.factor = Factor.of(
            setting.correlation, self.X, self.points, noise, jitter, self.storage
        )
        return self.factor.log_determinant(), self.factor.solve(self.design.copy())

    def differentiate(self, setting: Setting, whitened_duals: Array) -> Array:
        """Return the derivatives by the logarithms of the correlation's parts."""
        duals = self.factor.solve(whitened_duals[:, self.span].copy(), transposed=True)
        self.weights = duals[-1]
        by_values, diagonal = self.factor.contract(setting.correlation, self.X, self.points, duals)
        by_noise = diagonal.sum() * setting.nugget_ratio / 2, diagonal @ self.known / 2
        return -np.concatenate([by_values.ravel(), by_noise])

    def images(self, setting: Setting, jacobian: Array) -> Array:
        """Return L⁻¹·∂C·weights for each entry of theta, at a fixed variance."""
        images = np.empty((jacobian.shape[1] - 1, len(self.X)))
        derivatives_times(setting.correlation, self.X, self.points, self.weights, images[:-2])
        images[-2], images[-1] = setting.nugget_ratio * self.weights, self.known * self.weights
        return self.factor.solve(jacobian[:, :-1] @ images)


def _side_by_side(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class Likelihood:
    """A function of theta. The blocks share the trend and the variance.

    `gradient` and then `information` reuse the factors of the latest call. `n_in_frame` is how many
    runs there are in all, if the blocks keep their spacing.
    """

    def __init__(
        self,
        space: Hyperparameters,
        blocks: Sequence[Block],
        restricted: bool,
        team: Team = ALONE,
        n_in_frame: int | None = None,
    ) -> None:
        self.space, self.blocks, self.restricted, self.team = space, blocks, restricted, team
        self.latest: Evaluation | None = None
        self.n_runs = 0
        for block in blocks:
            block.span = slice(self.n_runs, self.n_runs + len(block.X))
            self.n_runs += len(block.X)
        self.n_in_frame = n_in_frame or self.n_runs
        per_entry = entry_flops(space.lowered.program())
        self.flops = sum(len(b.X) ** 2 * (len(b.X) / 3 + per_entry / 2) for b in blocks)

    def _evaluate(
        self, theta: Array, log_determinant: float, fit: LeastSquares, variance: float | None
    ) -> Evaluation:
        squares, freedom = fit.squares, self.n_runs
        if self.restricted:
            log_determinant += fit.log_determinant()
            freedom -= len(fit.basis)
        best_variance = max(squares / max(freedom, 1), LEAST_VARIANCE * self.space.unit)
        variance = variance or best_variance
        misfit = squares / variance
        value = -(freedom * math.log(2 * math.pi * variance) + log_determinant + misfit) / 2
        return Evaluation(theta, value, variance, best_variance, (misfit - freedom) / 2)

    def __call__(self, theta: Array) -> Evaluation:
        if self.latest is None or self.latest.theta is not theta:
            self.latest, setting = None, self.space.at(theta)
            parts = self.team.map(lambda block: block.factorise(setting), self.blocks, self.flops)
            logs, whitened = zip(*parts, strict=True)
            self.setting, self.fit = setting, LeastSquares(_side_by_side(whitened))
            self.latest = self._evaluate(theta, sum(logs), self.fit, setting.variance)
            progress.advance()
        return self.latest

    def without_correlation(self) -> float:
        """Return the log-likelihood of the trend plus white noise."""
        fit = LeastSquares(_side_by_side([block.design for block in self.blocks]))
        return self._evaluate(np.empty(0), 0.0, fit, None).value

    def gradient(self, at: Evaluation) -> Array:
        assert at is self.latest
        duals = (self.fit.rows if self.restricted else self.fit.rows[-1:]).copy()
        duals[-1] /= math.sqrt(at.variance)
        parts = self.team.map(
            lambda block: block.differentiate(self.setting, duals), self.blocks, 2 * self.flops
        )
        by_parts = sum(parts[1:], parts[0])
        jacobian = self.space.jacobian
        return jacobian[:, :-1] @ by_parts + jacobian[:, -1] * at.by_log_variance

    def information(self, at: Evaluation) -> Array:
        """Return the average information, which stands in for minus the Hessian at O(n²) cost.

        With v the product of a derivative of the covariance and the weights, it is vᵀC⁻¹v / 2
        (Gilmour, Thompson and Cullis, 1995). It is never indefinite.
        """
        jacobian, basis = self.space.jacobian, self.fit.basis
        parts = self.team.map(lambda b: b.images(self.setting, jacobian), self.blocks, self.flops)
        images, residual = _side_by_side(parts), self.fit.residual
        images -= (images @ basis.T) @ basis
        if self.setting.variance is not None:
            images += jacobian[:, -1:] * (residual / math.sqrt(at.variance))
        elif self.fit.squares > 0:
            images -= (images @ residual)[:, None] * (residual / self.fit.squares)
        return images @ images.T / 2
