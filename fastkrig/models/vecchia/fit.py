"""The fitted state of a Vecchia model, and how it changes when runs come or go."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.estimation.fit import Fit, Misfit
from fastkrig.estimation.problem import Problem
from fastkrig.gp.sites import Sites
from fastkrig.models.vecchia.posterior import LocalPosterior
from fastkrig.models.vecchia.validation import FEWEST_PROBES, leave_out
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.validation.scores import Validation


@dataclass(frozen=True, eq=False)
class VecchiaFit(Fit[LocalPosterior]):
    """A fit with a local posterior. `checked` has the errors that tuned it, until it changes."""

    checked: Validation | None = None
    # What the runs that came or went since then add to the misfit, beyond one each.
    excess: Any = 0.0

    @property
    def misfit(self) -> Misfit:
        freedom = len(self.runs.sites) - self.prior.basis.n_free
        return Misfit(freedom, np.maximum(freedom + self.excess, np.zeros(self.rows.n_outputs)))

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells two models apart, without sums that depend on a rank's BLAS."""
        return self.rows.y, self.theta, self.posterior.n_neighbors, self.posterior.variance

    def errors_in_user_units(self, loo: Validation) -> Validation:
        """Take errors on the process's scale back through the output transform."""
        if not (output := self.runs.output):
            return loo
        return loo._in_user_units(output, output.inverse(loo.y))

    @property
    def can_leave_out(self) -> bool:
        return len(self.runs.sites) > self.prior.basis.n_free + 1

    def _conditioned(self, problem: Problem) -> Self:
        posterior = self.posterior.for_sites(problem.runs.sites)
        return replace(self.changed(problem, posterior), checked=None)

    def with_runs(self, added: Sites, team: Team = ALONE) -> Self:
        fit = self._conditioned(self.problem_with(added))
        prior = self.prior
        new = fit.runs.sites[len(self.runs.sites) :]
        if not (len(new) and fit.problem.space.is_estimated):
            return fit
        some = new[:: len(new) // FEWEST_PROBES + 1]
        mean, variance = self.posterior.moments(some.X, team)
        variance += prior.by_output(prior.noise_ratios(some) * prior.variance)
        squares = np.mean((some.y - mean) ** 2 / np.maximum(variance, 1e-300), axis=0)
        return replace(fit, excess=fit.excess + len(new) * (squares - 1))

    def for_rows(self, kept: Indices) -> Self:
        fit = self._conditioned(self.problem.with_rows(self.rows[kept]))
        gone = np.setdiff1d(self.runs.site_of, self.runs.site_of[kept])
        if not (gone.size and self.can_leave_out and fit.problem.space.is_estimated):
            return fit
        loo = leave_out(self.posterior, gone[:: gone.size // FEWEST_PROBES + 1], ALONE)
        squares = np.mean(loo.standardized_residuals**2, axis=0)
        excess = fit.excess - gone.size * (squares - 1)
        # Runs at the edge have large standardised errors too, but small plain ones.
        is_outlier = gone.size * loo.rmse**2 > np.var(fit.runs.sites.y, axis=0)
        floor = np.where(is_outlier, -np.inf, np.minimum(fit.excess, 0.0))
        return replace(fit, excess=np.maximum(excess, floor))
