"""Choosing the next point, given the runs so far and their models."""

import numpy as np

from fastkrig.core.sequential.acquisition import log_probabilities
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Acquisition, Context, Criterion, below, of_moments
from fastkrig.sequential.domain import Domain
from fastkrig.sequential.history import History
from fastkrig.sequential.maximisation import best_of, maximise, values_at
from fastkrig.sequential.prediction import GridPosterior, Predictor
from fastkrig.sequential.surrogate import Surrogate

# By the history's column: the objective, each constraint, and then failure.
Models = dict[int, Surrogate]
FILLING_CANDIDATES = 1024
# The chance of not failing is raised to this power, and again for each failure in a row.
FAILURE_POWER, MOST_FAILURES = 4.0, 6


def _noise(model: Surrogate) -> float:
    return model.state.new_noise()


class Proposer:
    """It keeps the posterior on a finite set between calls, which changes no result."""

    def __init__(self, domain: Domain, criterion: Criterion, seed: int) -> None:
        self.domain, self.criterion, self.seed = domain, criterion, seed
        self._on_grid: GridPosterior | None = None

    def _rng(self, history: History) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(history)])

    def _grid_posterior(
        self, model: Surrogate, history: History, grid: Array
    ) -> GridPosterior | None:
        on_grid = self._on_grid
        base = model.refitted.posterior
        later = model.rows[len(model.batches[0]) :]
        if (
            not on_grid
            or on_grid.base.posterior is not base
            or on_grid.points is not grid
            or len(on_grid.roots) > len(later)
        ):
            on_grid = GridPosterior.of(base, grid)
        for row in later[len(on_grid.roots) :]:
            on_grid = on_grid and on_grid.given(
                history.X[row], history.values[row, 0], history.noise[row] + base.prior.nugget
            )
        self._on_grid = on_grid
        for x in history.X[~history.has_value]:
            on_grid = on_grid and on_grid.given(x, None, _noise(model))
        return on_grid

    def context(self, history: History, models: Models) -> Context:
        """Failed runs count as pending ones, so that their variance draws no more runs."""
        observed = models[0].state.posterior
        waiting = history.X[history.is_pending]
        predictor = Predictor(observed, _noise(models[0]), history.X[~history.has_value])
        X, y, is_feasible = (
            part[history.has_value]
            for part in (history.X, history.values[:, 0], history.is_feasible)
        )
        if len(waiting):
            is_met = np.ones(len(waiting), dtype=bool)
            for column in list(models)[1:]:
                is_met &= models[column].state.posterior.mean(waiting) <= 0
            X = np.vstack([X, waiting])
            y = np.append(y, observed.mean(waiting))
            is_feasible = np.append(is_feasible, is_met)
        return Context(predictor, self.domain, X, y, is_feasible, self.seed, self._rng(history))

    def acquisition(self, context: Context, history: History, models: Models) -> Acquisition:
        """Return the criterion plus the log chances of being feasible and of not failing."""
        own = self.criterion._acquisition(context)
        waiting = history.X[history.is_pending]
        predictors = [
            Predictor(m.state.posterior, _noise(m), waiting)
            for column, m in models.items()
            if column
        ]
        scores = [
            own.score,
            *(of_moments(predictor, below(log_probabilities, 0.0)) for predictor in predictors),
        ]
        # A gain that only a failing region promises would dwarf the plain chance of failing.
        weights = np.ones(len(scores))
        if len(models) > history.values.shape[1]:
            weights[-1] = FAILURE_POWER ** min(1 + history.n_recent_failures, MOST_FAILURES)

        def total(Z: Array, with_gradient: bool) -> tuple[Array, Array | None]:
            values, gradients = zip(*(score(Z, with_gradient) for score in scores), strict=True)
            return weights @ values, np.tensordot(weights, gradients, 1) if with_gradient else None

        return Acquisition(total, own.hints) if predictors else own

    def by_criterion(self, history: History, models: Models) -> Array:
        context = self.context(history, models)
        acquisition = self.acquisition(context, history, models)
        grid = self.criterion._grid(self.domain, len(context.X), self.seed)
        # With noise, a finished run may be worth repeating.
        avoided = history.X[~history.has_value] if context.predictor.noise else history.X
        if grid is None:
            return maximise(acquisition, self.domain, history.X, avoided, context.rng)
        if not self.criterion._needs_moments_only:
            return best_of(grid, values_at(acquisition.score, grid), self.domain, avoided)
        context.predictor.on_grid = self._grid_posterior(models[0], history, grid)
        return best_of(grid, acquisition.score(grid, False)[0], self.domain, avoided)

    def space_filling(self, history: History, design: Array) -> Array:
        """Return the next point of the first design, or else the most remote one."""
        domain = self.domain
        is_own = history.was_asked.all() and len(history) < len(design)
        if is_own and domain.candidates is None:
            return design[len(history)]
        Z = domain.candidates
        if Z is None:
            Z = domain.laws.quantiles(self._rng(history).random((FILLING_CANDIDATES, domain.d)))
        merits = (
            -domain.distances(Z, design[len(history), None])
            if is_own
            else domain.distances(Z, history.X)
        )
        return best_of(Z, merits, domain, history.X)
