"""The concentrated likelihood, plain or restricted, of one or more independent blocks of runs."""

import functools
import math
from collections.abc import Sequence
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation.blocks import Block, ScatterBlock
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.priors import LogPrior
from fastkrig.gp.least_squares import LeastSquares
from fastkrig.runtime import progress
from fastkrig.runtime.mpi import ALONE, Team

# Keeps the logarithm finite when the trend alone fits the data.
LEAST_VARIANCE = 1e-32
# The curvature for more outputs than this is estimated from as many random mixtures of them.
MOST_PROBES = 4


class Evaluation(NamedTuple):
    """The log-likelihood at theta. `best_variance` would maximise it at these noise ratios.

    The variances have an entry an output if there are several.
    """

    theta: Array
    value: float
    variance: Any
    best_variance: Any
    by_log_variance: float


def _side_by_side(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class Likelihood:
    """A function of theta, plus a log prior if one is set. The blocks share the trend and variance.

    `gradient` and then `information` reuse the factors of the latest call. `n_in_frame` is how many
    points there are in all, if the blocks keep their spacing.
    """

    def __init__(
        self,
        space: Hyperparameters,
        blocks: Sequence[Block],
        restricted: bool,
        n_outputs: int = 1,
        team: Team = ALONE,
        n_in_frame: int | None = None,
        prior: LogPrior | None = None,
    ) -> None:
        self.space, self.blocks, self.restricted, self.team = space, blocks, restricted, team
        self.n_outputs = n_outputs
        self.prior = prior
        self.jacobian = space.jacobian[:, :-1]
        self.latest: Evaluation | None = None
        stop = 0
        for block in blocks:
            block.span = slice(stop, stop + len(block.sites))
            stop += len(block.sites)
        self.n_runs = round(sum(block.freedom for block in blocks))
        self.n_in_frame = n_in_frame or int(blocks[0].sites.is_value.sum()) or 1
        # A user's function stays on the user's thread.
        is_shared = space.correlation.is_reentrant
        self.flops = is_shared * sum(block.flops(space.correlation.entry_flops) for block in blocks)
        self.mixer = np.eye(min(n_outputs, MOST_PROBES)) * math.sqrt(n_outputs)
        if n_outputs > MOST_PROBES:
            self.mixer = np.random.default_rng(0).choice([-1.0, 1.0], (MOST_PROBES, n_outputs))

    def soften(self, jitter: float) -> None:
        """Use at least this jitter from now on, which widens the optima."""
        self.latest = None
        for block in self.blocks:
            block.soften(jitter)

    def freedom(self, fit: LeastSquares) -> int:
        return self.n_runs - self.restricted * len(fit.basis)

    def _evaluate(
        self, theta: Array, log_determinant: float, fit: LeastSquares, variance: Any
    ) -> Evaluation:
        freedom, m = self.freedom(fit), self.n_outputs
        if self.restricted:
            log_determinant += fit.log_determinant()
        least = LEAST_VARIANCE * self.space.unit
        if m == 1:
            best = max(fit.squares / max(freedom, 1), least)
            variance = variance or best
            logs = math.log(2 * math.pi * variance)
            misfit = fit.squares / variance
        else:
            best = np.maximum(fit.squares / max(freedom, 1), least)
            variance = best if variance is None else np.full(m, variance)
            logs = np.log(2 * math.pi * variance).sum()
            misfit = np.sum(fit.squares / variance)
        value = -(freedom * logs + m * log_determinant + misfit) / 2
        return Evaluation(theta, float(value), variance, best, (misfit - m * freedom) / 2)

    def __call__(self, theta: Array) -> Evaluation:
        if self.latest is None or self.latest.theta is not theta:
            self.latest, setting = None, self.space.at(theta)
            parts = self.team.map(lambda block: block.factorise(setting), self.blocks, self.flops)
            logs, whitened = zip(*parts, strict=True)
            self.fit = LeastSquares(_side_by_side(whitened), self.n_outputs)
            result = self._evaluate(theta, sum(logs), self.fit, setting.variance)
            self.latest = (
                result._replace(value=result.value + self.prior(theta)) if self.prior else result
            )
            progress.advance()
        return self.latest

    @functools.cached_property
    def without_correlation(self) -> float:
        """The log-likelihood of the trend plus white noise."""
        fit = LeastSquares(_side_by_side([block.design for block in self.blocks]), self.n_outputs)
        return self._evaluate(np.empty(0), 0.0, fit, None).value

    def pattern(self, theta: Array) -> tuple[float, float]:
        """Return how far the residuals of neighbours agree, and the least spacing over the ranges.

        The first is in standard errors, for the kind of neighbour that agrees most.
        """
        self(theta)
        blocks = [block for block in self.blocks if not isinstance(block, ScatterBlock)]
        residuals = self.mixer[:1] @ self.fit.residuals
        parts = self.team.map(methodcaller("agreements", residuals), blocks, self.flops)
        sums, spacings = zip(*parts, strict=True)
        products, squares = np.sum(sums, axis=0)
        return float(np.max(products / np.sqrt(squares + 1e-300))), min(spacings)

    def gradient(self, at: Evaluation) -> Array:
        assert at is self.latest
        m = self.n_outputs
        self.duals = duals = (self.fit.rows if self.restricted else self.fit.residuals).copy()
        duals[-m:] /= math.sqrt(at.variance) if m == 1 else np.sqrt(m * at.variance)[:, None]
        parts = self.team.map(
            lambda block: block.differentiate(self.jacobian, duals, self.mixer),
            self.blocks,
            2 * self.flops,
        )
        gradient = m * sum(parts[1:], parts[0]) + self.space.jacobian[:, -1] * at.by_log_variance
        return gradient + self.prior.slopes(at.theta)[0] if self.prior else gradient

    def information(self, at: Evaluation) -> Array:
        """Return the average information, which stands in for minus the Hessian at O(n²) cost.

        With v the product of a derivative of the covariance and the weights, it is vᵀC⁻¹v / 2
        (Gilmour, Thompson and Cullis, 1995). It is never indefinite.
        """
        rows, basis = [], self.fit.basis
        for probe, residual in enumerate(self.mixer @ self.duals[-self.n_outputs :]):
            parts = self.team.map(
                methodcaller("images", self.jacobian, probe), self.blocks, self.flops
            )
            images = _side_by_side(parts)
            images -= (images @ basis.T) @ basis
            if self.space.variance is not None:
                images += self.space.jacobian[:, -1:] * residual
            elif (squares := residual @ residual) > 0:
                images -= (images @ residual)[:, None] * (residual / squares)
            rows.append(images)
        images = _side_by_side(rows)
        information = images @ images.T * (self.n_outputs / len(rows) / 2)
        return information + self.prior.slopes(at.theta)[1] if self.prior else information
