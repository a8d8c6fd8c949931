"""Choosing the next point, given the runs so far and their models."""

import functools

import numpy as np

from fastkrig.core.sequential.acquisition import log_probabilities
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.augmented_lagrangian import lagrangian_improvement
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    Criterion,
    below,
    score_by_moments,
    weighted_sum,
)
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.rounding import inferred_steps
from fastkrig.sequential.modelling.prediction import Believer, GridPosterior
from fastkrig.sequential.modelling.surrogate import Surrogate, is_noisy, without_noise
from fastkrig.sequential.modelling.ties import separating_level
from fastkrig.sequential.search import trust_regions
from fastkrig.sequential.search.domain import Domain
from fastkrig.sequential.search.maximisation import Exhausted, best_of, maximise, values_at

# One for each column of the results, and then one of failure if a run has failed.
Models = tuple[Surrogate, ...]
FILLING_CANDIDATES = 1024
# The chance of not failing is raised to this power, and again for each failure in a row.
FAILURE_POWER = 4.0
MOST_FAILURES = 6


class Proposer:
    """It keeps the posterior on a finite set between calls, which changes no result."""

    def __init__(self, domain: Domain, criterion: Criterion, n_initial: int, seed: int) -> None:
        self.domain = domain
        self.criterion = criterion
        self.n_initial = n_initial
        self.seed = seed
        self._on_grid: GridPosterior | None = None

    @functools.cached_property
    def design(self) -> Array:
        return self.domain.design(self.n_initial, np.random.default_rng(self.seed))

    def _rng(self, history: History) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(history)])

    def _domain_for(self, history: History) -> Domain:
        """Return the domain, with the steps to which the user has been rounding the proposals."""
        if np.array_equal(history.X, history.requests):
            return self.domain
        rows = history.was_asked & ~history.is_pending
        steps = inferred_steps(history.X[rows], history.requests[rows], self.domain)
        return self.domain.with_steps(steps) if steps.any() else self.domain

    def _grid_posterior(
        self, model: Surrogate, predictor: Believer, history: History, grid: Array
    ) -> GridPosterior | None:
        on_grid = self._on_grid
        base = model.refitted.posterior
        later = model.rows[len(model.batches[0]) :]
        is_current = on_grid and on_grid.base.posterior is base and on_grid.points is grid
        if not (on_grid and is_current and len(on_grid.roots) <= len(later)):
            on_grid = GridPosterior.of(base, grid, predictor.transformed(grid))
        runs = model.current.runs.transformed
        for i in range(len(model.batches[0]) + len(on_grid.roots), len(runs)):
            noise = runs.noise[i] + base.prior.nugget
            on_grid = on_grid and on_grid.given(model.data.X[i], runs.y[i], noise)
        self._on_grid = on_grid
        for x in history.X[~history.has_value]:
            on_grid = on_grid and on_grid.given(x, None, predictor.noise)
        return on_grid

    def context(self, history: History, models: Models) -> Context:
        """To the objectives, failed runs are pending, so that their variance draws no more runs."""
        outputs = history.outputs
        has_value = history.has_value
        waiting = history.X[history.is_pending]
        unknown = history.X[~has_value]
        predictors = tuple(
            model.predictor(unknown if column < outputs.n_objectives else waiting)
            for column, model in enumerate(models[: outputs.width])
        )
        X = history.X[has_value]
        values = history.values[has_value]
        is_constrained = outputs.width > outputs.n_objectives
        judged = without_noise(history, models) if is_constrained else history
        is_feasible = judged.is_feasible[has_value]
        for column, predictor in enumerate(predictors):
            values[:, column] = predictor.scale.to_process(values[:, column])
        if len(waiting):
            means = [predictor.mean(waiting) for predictor in predictors]
            expected = [each.scale.to_user(z) for each, z in zip(predictors, means, strict=True)]
            is_met = outputs.violations(np.transpose(expected)) <= 0
            for failures in models[outputs.width :]:
                is_met &= failures.predictor().mean(waiting) <= 0
            X = np.vstack([X, waiting])
            values = np.vstack([values, np.transpose(means)])
            is_feasible = np.append(is_feasible, is_met)
        return Context(
            predictors=predictors,
            outputs=outputs,
            domain=self._domain_for(history),
            X=X,
            values=values,
            is_feasible=is_feasible,
            n_pending=len(waiting),
            n_runs=len(history),
            seed=self.seed,
            rng=self._rng(history),
        )

    def _criterion_for(self, model: Surrogate) -> Criterion:
        """Return the criterion, with a threshold moved off the values that f can take."""
        criterion = self.criterion
        if not isinstance(criterion, UncertaintyReduction) or is_noisy(model.current):
            return criterion
        data = model.data
        level = separating_level(data.X, data.y, criterion.threshold, self.domain.is_discrete)
        return UncertaintyReduction(level, criterion.above)

    def acquisition(self, context: Context, history: History, models: Models) -> Acquisition:
        """Return the criterion plus the log probabilities of being feasible and of not failing."""
        outputs = history.outputs
        limited = []
        if outputs.tolerances:
            gain = lagrangian_improvement(context)
        else:
            gain = self._criterion_for(models[0])._acquisition(context)
            limited = [*context.predictors[outputs.n_objectives :]]
        weights = [1.0] * (1 + len(limited))
        for failures in models[outputs.width :]:
            # A gain that only a failing region promises would dwarf the plain chance of failing.
            limited.append(failures.predictor(history.X[history.is_pending]))
            weights.append(FAILURE_POWER ** min(1 + history.n_recent_failures, MOST_FAILURES))
        if not limited:
            return gain
        scores = [
            score_by_moments(predictor, below(log_probabilities, predictor.scale.to_process(0.0)))
            for predictor in limited
        ]
        total = weighted_sum([gain.score, *scores], np.array(weights))
        return gain._replace(score=total, improvement=None)

    def by_criterion(self, history: History, models: Models) -> Array:
        context = self.context(history, models)
        domain = context.domain
        predictor = context.predictor
        # With noise, a finished run may be worth repeating.
        avoided = history.X[~history.has_value] if predictor.noise else history.X
        if (grid := self.criterion._grid(domain, len(context.X), self.seed)) is not None:
            score = self.acquisition(context, history, models).score
            if not self.criterion._needs_moments_only:
                return best_of(grid, values_at(score, grid), domain, avoided)
            predictor.on_grid = self._grid_posterior(models[0], predictor, history, grid)
            return best_of(grid, score(grid, False)[0], domain, avoided)

        def search(context: Context, box: Array | None) -> tuple[Array, float]:
            acquisition = self.acquisition(context, history, models)
            try:
                return maximise(acquisition, domain, history.X, avoided, context.rng, box)
            except Exhausted:
                if box is None:
                    raise
                return history.X[0], -np.inf

        is_plain = history.outputs.width == 1 and not predictor.noise and context.is_feasible.any()
        if is_plain and getattr(self.criterion, "trust_regions", False):
            has_just_failed = bool(history.has_failed[-3:].any())
            return trust_regions.next_run(
                context, search, self.n_initial, history.X, has_just_failed
            )
        return search(context, None)[0]

    def space_filling(self, history: History) -> Array:
        """Return the next point of the first design, or else the most remote one."""
        domain = self.domain
        n = len(history)
        is_own = history.was_asked.all() and n < self.n_initial
        if is_own and domain.candidates is None:
            x = self.design[n]
            if not np.all(x == history.requests, axis=1).any():
                return x
        if (Z := domain.grid) is None:
            Z = domain.laws.quantiles(self._rng(history).random((FILLING_CANDIDATES, domain.d)))
        if is_own and domain.candidates is not None:
            return best_of(Z, -domain.distances(Z, self.design[n, None]), domain, history.X)
        return best_of(Z, domain.distances(Z, history.X), domain, history.X)
