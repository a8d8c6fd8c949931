"""The concentrated likelihood, plain or restricted, of one or more independent blocks of runs."""

import functools
import math
from collections.abc import Sequence
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, for_python
from fastkrig.core.estimation import likelihood as algebra
from fastkrig.core.estimation.exact import ExactLikelihood
from fastkrig.core.estimation.likelihood import LEAST_VARIANCE
from fastkrig.core.estimation.neighbours import strongest_agreement
from fastkrig.core.linalg.triangular import SMALL
from fastkrig.estimation.blocks import Block, ScatterBlock
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.priors import LogPrior
from fastkrig.gp.least_squares import LeastSquares
from fastkrig.gp.sites import Sites
from fastkrig.runtime import progress
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.solvers.dense import DenseSolver

NO_NEIGHBOURS = np.empty((0, 0), dtype=np.int64)

log_likelihood = for_python(algebra.log_likelihood)
fill_duals = for_python(algebra.fill_duals)
average_information = for_python(algebra.average_information)
_strongest_agreement = for_python(strongest_agreement)


class Evaluation(NamedTuple):
    """The log-likelihood at theta. `variances` is as the core's `log_likelihood` writes it."""

    theta: Array
    value: float
    by_log_variance: float
    variances: Array

    @property
    def variance(self) -> Any:
        """The process's variance, or one an output if there are several."""
        return self.variances[0] if self.variances.shape[1] > 1 else float(self.variances[0, 0])

    @property
    def variance_step(self) -> float:
        """The logarithm of the variance that suits these noise ratios, over the present one."""
        return math.log(self.variances[1, 0] / self.variances[0, 0])


def _side_by_side(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class Likelihood:
    """A function of theta, plus a log prior if one is set. The blocks share the trend and variance.

    The blocks whiten the runs, on the pool's threads or on several ranks, and the core does the
    rest. `gradient` and `information` reuse the factors of the latest call. `n_in_frame` is how
    many points there are in all, if the blocks keep their spacing. `has_fixed_order` tells
    that the sites' order is not the user's, so that a random sketch does not depend on that.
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
        has_fixed_order: bool = False,
    ) -> None:
        self.space = space
        self.blocks = blocks
        self.restricted = restricted
        self.team = team
        self.n_outputs = n_outputs
        self.prior = prior
        self.has_fixed_order = has_fixed_order
        self.jacobian = space.jacobian[:, :-1]
        self.latest: Evaluation | None = None
        self.n_runs = round(sum(block.freedom for block in blocks))
        self.n_in_frame = n_in_frame or blocks[0].n_values or 1
        self._differentiated: Evaluation | None = None

    @functools.cached_property
    def flops(self) -> float:
        correlation = self.space.correlation
        total = sum(block.flops(correlation.entry_flops) for block in self.blocks)
        # A user's function stays on the user's thread.
        return total if correlation.is_reentrant else 0.0

    def for_core(self) -> tuple[ExactLikelihood, float] | None:
        """Return the likelihood and the runs' spacing, if the core can search on it by itself.

        That takes one block of plain values, too small to be worth several threads.
        """
        space = self.space
        block = self.blocks[0]
        sites = block.sites
        is_alone = len(self.blocks) == 1
        is_plain = type(block) is Block and type(sites) is Sites and not sites.has_derivatives
        is_plain &= isinstance(block.solver.exact(), DenseSolver)
        if not (is_alone and is_plain and len(sites) <= SMALL and space.correlation.is_built_in):
            return None
        neighbours, spacing = block.neighbours if space.nugget.sign else (NO_NEIGHBOURS, 1.0)
        problem = ExactLikelihood(
            space.lowered.code,
            space.links,
            space.factors,
            space.lowered.probes[0],
            sites.X,
            np.array([sites.share, sites.noise]),
            block.design,
            neighbours,
            self.restricted,
            LEAST_VARIANCE * space.unit,
            np.empty((2, self.n_outputs)),
        )
        return problem, spacing

    def use_jitter(self, jitter: float) -> None:
        """Use at least this jitter from now on, which widens the optima."""
        self.latest = None
        for block in self.blocks:
            block.use_jitter(jitter)

    def allow_loss(self, loss: float) -> None:
        """Let the gradient be so rough that its zero is about this far below the maximum."""
        count = math.inf
        if loss and self.has_fixed_order:
            # Each entry of theta loses about one half, over the rows of the sketch.
            count = len(self.jacobian) * self.n_outputs / (2 * loss)
        for block in self.blocks:
            block.sketch_rows = count

    def freedom(self, fit: LeastSquares) -> int:
        return self.n_runs - len(fit.basis) if self.restricted else self.n_runs

    def _evaluate(
        self, theta: Array, log_determinant: float, fit: LeastSquares, variance: float
    ) -> Evaluation:
        variances = np.empty((2, self.n_outputs))
        least = LEAST_VARIANCE * self.space.unit
        value, by_log_variance = log_likelihood(
            float(log_determinant),
            fit.upper,
            np.atleast_1d(fit.squares),
            self.n_runs,
            self.restricted,
            variance,
            least,
            variances,
        )
        return Evaluation(theta, value, by_log_variance, variances)

    def __call__(self, theta: Array) -> Evaluation:
        if self.latest is None or self.latest.theta is not theta:
            self.latest = None
            setting = self.space.at(theta)
            parts = self.team.map(lambda block: block.factorise(setting), self.blocks, self.flops)
            logs, whitened = zip(*parts, strict=True)
            stop = 0
            for block, rows in zip(self.blocks, whitened, strict=True):
                block.span = slice(stop, stop + rows.shape[1])
                stop = block.span.stop
            self.fit = LeastSquares(_side_by_side(whitened), self.n_outputs)
            result = self._evaluate(theta, sum(logs), self.fit, setting.variance or 0.0)
            self.latest = (
                result._replace(value=result.value + self.prior(theta)) if self.prior else result
            )
            progress.advance()
        return self.latest

    @functools.cached_property
    def without_correlation(self) -> float:
        """The log-likelihood of the trend plus white noise."""
        fit = LeastSquares(_side_by_side([block.design for block in self.blocks]), self.n_outputs)
        return self._evaluate(np.empty(0), 0.0, fit, 0.0).value

    def _duals(self, at: Evaluation) -> tuple[Array, Array]:
        """Return the results of `fill_duals`."""
        assert at is self.latest
        duals = np.empty_like(self.fit.rows if self.restricted else self.fit.residuals)
        mixer = np.empty((min(self.n_outputs, algebra.MOST_PROBES), self.n_outputs))
        fill_duals(self.fit.rows, at.variances, duals, mixer)
        self.probes = mixer @ duals[-self.n_outputs :]
        self.duals = duals
        return duals, mixer

    def pattern(self, theta: Array) -> tuple[float, float]:
        """Return how far the residuals of neighbours agree, and the least spacing over the ranges.

        The first is in standard errors, for the kind of neighbour that agrees most.
        """
        self._duals(self(theta))
        blocks = [block for block in self.blocks if not isinstance(block, ScatterBlock)]
        parts = self.team.map(methodcaller("agreements", self.probes[:1]), blocks, self.flops)
        sums, spacings = zip(*parts, strict=True)
        return _strongest_agreement(np.sum(sums, axis=0)), min(spacings)

    def gradient(self, at: Evaluation) -> Array:
        differentiate = methodcaller("differentiate", self.jacobian, *self._duals(at))
        parts = self.team.map(differentiate, self.blocks, 2 * self.flops)
        gradient = self.n_outputs * sum(parts[1:], parts[0])
        gradient += self.space.jacobian[:, -1] * at.by_log_variance
        self._differentiated = at
        return gradient + self.prior.slopes(at.theta)[0] if self.prior else gradient

    def information(self, at: Evaluation, more_images: Array | None = None) -> Array:
        """Return the average information, which stands in for minus the Hessian.

        Parameters beyond theta bring their images: for each probe, a row for each parameter.
        """
        if at is not self._differentiated:
            self.gradient(at)
        calls = (methodcaller("images", self.jacobian, probe) for probe in range(len(self.probes)))
        images = np.array([_side_by_side(self.team.map(c, self.blocks, self.flops)) for c in calls])
        entries = self.space.entries
        if more_images is not None:
            images = np.hstack([images, more_images])
            entries = np.concatenate([entries, np.zeros(more_images.shape[1], entries.dtype)])
        information = np.empty((len(entries), len(entries)))
        average_information(
            entries,
            self.fit.rows,
            self.n_outputs,
            self.space.variance is None,
            self.probes,
            images.reshape(-1, images.shape[-1]),
            information,
        )
        if self.prior:
            information[: len(at.theta), : len(at.theta)] += self.prior.slopes(at.theta)[1]
        return information
