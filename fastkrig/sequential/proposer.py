"""Choosing the next point, given the runs so far and their models."""

import numpy as np

from fastkrig.core.sequential.acquisition import log_chances
from fastkrig.inputs.checks import Array
from fastkrig.sequential.belief import Belief, Tracked
from fastkrig.sequential.criterion import Aim, Criterion, Situation, below, of_moments
from fastkrig.sequential.domain import Domain
from fastkrig.sequential.ledger import Ledger
from fastkrig.sequential.search import best_of, maximise, values_at
from fastkrig.sequential.surrogate import Surrogate

# By the ledger's column: the objective, each constraint, and then failure.
Models = dict[int, Surrogate]
FILLERS = 1024
# The chance of not failing is raised to this power, and again for each failure in a row.
CARE, MOST_CARE = 4.0, 6


def _noise(model: Surrogate) -> float:
    return model.state.new_noise()


class Proposer:
    """It keeps the posterior on a finite set between calls, which changes no result."""

    def __init__(self, domain: Domain, criterion: Criterion, seed: int) -> None:
        self.domain, self.criterion, self.seed = domain, criterion, seed
        self._tracked: Tracked | None = None

    def _rng(self, ledger: Ledger) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(ledger)])

    def _track(self, model: Surrogate, ledger: Ledger, grid: Array) -> Tracked | None:
        tracked = self._tracked
        base = model.refitted.posterior
        later = model.rows[len(model.batches[0]) :]
        if (
            not tracked
            or tracked.base.posterior is not base
            or tracked.points is not grid
            or len(tracked.roots) > len(later)
        ):
            tracked = Tracked.of(base, grid)
        for row in later[len(tracked.roots) :]:
            tracked = tracked and tracked.given(
                ledger.X[row], ledger.values[row, 0], ledger.noise[row] + base.prior.nugget
            )
        self._tracked = tracked
        for x in ledger.X[~ledger.has_value]:
            tracked = tracked and tracked.given(x, None, _noise(model))
        return tracked

    def situation(self, ledger: Ledger, models: Models) -> Situation:
        """Failed runs are believed too, so that their variance draws no more runs."""
        real = models[0].state.posterior
        waiting = ledger.X[ledger.is_pending]
        belief = Belief(real, _noise(models[0]), ledger.X[~ledger.has_value])
        X, y, is_feasible = (
            part[ledger.has_value] for part in (ledger.X, ledger.values[:, 0], ledger.is_feasible)
        )
        if len(waiting):
            is_met = np.ones(len(waiting), dtype=bool)
            for column in list(models)[1:]:
                is_met &= models[column].state.posterior.mean(waiting) <= 0
            X = np.vstack([X, waiting])
            y = np.append(y, real.mean(waiting))
            is_feasible = np.append(is_feasible, is_met)
        return Situation(belief, self.domain, X, y, is_feasible, self.seed, self._rng(ledger))

    def aim(self, situation: Situation, ledger: Ledger, models: Models) -> Aim:
        """Return the criterion plus the log chances of being feasible and of not failing."""
        own = self.criterion._aim(situation)
        waiting = ledger.X[ledger.is_pending]
        beliefs = [
            Belief(m.state.posterior, _noise(m), waiting) for column, m in models.items() if column
        ]
        scores = [own.score, *(of_moments(belief, below(log_chances, 0.0)) for belief in beliefs)]
        # A gain that only a failing region promises would dwarf the plain chance of failing.
        weights = np.ones(len(scores))
        if len(models) > ledger.values.shape[1]:
            weights[-1] = CARE ** min(1 + ledger.n_recent_failures, MOST_CARE)

        def total(Z: Array, with_gradient: bool) -> tuple[Array, Array | None]:
            values, gradients = zip(*(score(Z, with_gradient) for score in scores), strict=True)
            return weights @ values, np.tensordot(weights, gradients, 1) if with_gradient else None

        return Aim(total, own.hints) if beliefs else own

    def by_criterion(self, ledger: Ledger, models: Models) -> Array:
        situation = self.situation(ledger, models)
        aim = self.aim(situation, ledger, models)
        grid = self.criterion._grid(self.domain, len(situation.X), self.seed)
        # With noise, a finished run may be worth repeating.
        avoided = ledger.X[~ledger.has_value] if situation.belief.noise else ledger.X
        if grid is None:
            return maximise(aim, self.domain, ledger.X, avoided, situation.rng)
        if not self.criterion._needs_moments_only:
            return best_of(grid, values_at(aim.score, grid), self.domain, avoided)
        situation.belief.tracked = self._track(models[0], ledger, grid)
        return best_of(grid, aim.score(grid, False)[0], self.domain, avoided)

    def filling(self, ledger: Ledger, design: Array) -> Array:
        """Return the next point of the first design, or else the most remote one."""
        domain = self.domain
        is_own = ledger.was_asked.all() and len(ledger) < len(design)
        if is_own and domain.candidates is None:
            return design[len(ledger)]
        Z = domain.candidates
        if Z is None:
            Z = domain.laws.quantiles(self._rng(ledger).random((FILLERS, domain.d)))
        merits = -domain.gaps(Z, design[len(ledger), None]) if is_own else domain.gaps(Z, ledger.X)
        return best_of(Z, merits, domain, ledger.X)
