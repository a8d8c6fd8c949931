"""Minimising a fine code with the help of coarser and cheaper ones."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.core.sequential.acquisition import log_improvements, log_probabilities
from fastkrig.design.latin import nested
from fastkrig.errors import InputError, not_fitted, silenced, warn_each
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Integer
from fastkrig.inputs.checks import Array
from fastkrig.models.base import fit_quietly
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sequential.answers.base import is_poor
from fastkrig.sequential.answers.minimum import common_fields
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Criterion,
    below,
    scattered,
    score_by_moments,
)
from fastkrig.sequential.criteria.improvement import HINTS, ExpectedImprovement
from fastkrig.sequential.loop import checkpoints
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import FAILURE_POWER, FILLING_CANDIDATES
from fastkrig.sequential.loop.study import Study
from fastkrig.sequential.modelling.prediction import Score
from fastkrig.sequential.modelling.surrogate import Surrogate
from fastkrig.sequential.search.domain import DESIGN_EFFORT, Domain
from fastkrig.sequential.search.maximisation import Exhausted, best_of, maximise

CANDIDATES = 192
DIFFERENCE = 1e-5
FEWEST_A_LEVEL = 3
# A point that is predicted to beat the best run by so many deviations goes to the finest code.
SURE = 1.0
OPTIONS = "n_initial", "kernel", "nugget", "checkpoint", "rng"


class ByFidelity(NamedTuple):
    """A function of points whose last column is the fidelity, from the user's functions."""

    f: Any

    def _call(self, x: Array, level: int) -> Any:
        return self.f(x, level) if callable(self.f) else self.f[level](x)

    def __call__(self, X: Array) -> Any:
        if X.ndim == 1:
            return self._call(X[:-1], int(X[-1]))
        y = np.empty(len(X))
        for level in np.unique(X[:, -1]):
            y[X[:, -1] == level] = np.ravel(self._call(X[X[:, -1] == level, :-1], int(level)))
        return y


def by_fidelity(f: Any, count: int) -> ByFidelity:
    if not (callable(f) or (isinstance(f, Sequence) and len(f) == count and all(map(callable, f)))):
        raise InputError(
            f"f is {f!r}. With costs, use f(x, fidelity), or a list of {count} functions from the "
            "coarsest to the finest."
        )
    return ByFidelity(f)


class MultiFidelityOptimizer(Study):
    """A `Study` that chooses each run's fidelity too. That is the last column of its points.

    A run goes where the expected improvement of the finest level is largest, under a
    `MultiFidelityKriging`. Its level is the one that removes the most variance there for its cost.

    Parameters
    ----------
    bounds : list or dict
        As for `Optimizer`, without categorical inputs.
    costs : sequence of float
        What a run of each level costs, from the coarsest, fidelity 0, to the finest.
    n_initial : int, optional
        How many runs of the finest level come first, d + 2 by default. Coarser levels get more.
    kernel, nugget, checkpoint, rng
        As for `Study`. Each of the first two serves all levels.

    References
    ----------
    Huang, Allen, Notz and Miller (2006); Le Gratiet and Cannamela (2015).

    Examples
    --------
    >>> optimizer = fk.sequential.MultiFidelityOptimizer([(0, 1)], costs=[1, 10], rng=0)
    >>> X = optimizer.ask(13)
    >>> np.bincount(X[:, -1].astype(int))
    array([10,  3])
    """

    _saved_name = "MultiFidelityOptimizer"
    _counts_runs = False

    def __init__(self, bounds: Any, costs: ArrayLike, **options: Any) -> None:
        if unknown := sorted(set(options) - set(OPTIONS)):
            raise InputError(f"{unknown[0]} cannot go with costs. The options are {list(OPTIONS)}.")
        given = checks.as_real("costs", costs).astype(np.float64)
        is_valid = given.ndim == 1 and len(given) > 1 and np.all(np.isfinite(given) & (given > 0))
        if not (is_valid and np.all(np.diff(given) >= 0)):
            raise InputError(
                f"costs is {costs!r}. Use a positive number for each of two or more levels, from "
                "the cheapest to the finest."
            )
        self._costs = given
        self._shares = given / given[-1]
        self._space = Domain(bounds)
        if self._space.is_categorical.any() or "fidelity" in (self._space.names or ()):
            raise InputError(
                'With costs, no input may be categorical or named "fidelity". Use fk.Integer for '
                "ordered levels, or one study for each level."
            )
        inputs: Any = [*(law.distribution for law in self._space.laws.each)]
        inputs.append(Integer(0, len(given) - 1))
        if isinstance(bounds, Mapping):
            inputs = dict(zip([*bounds, "fidelity"], inputs, strict=True))
        if options.get("n_initial") is None:
            options["n_initial"] = self._space.d + 2
        super().__init__(inputs, ExpectedImprovement(), output_transform=None, **options)

    def _settings(self) -> checkpoints.Settings:
        settings = super()._settings()
        options = {name: settings.options[name] for name in OPTIONS[:3]}
        return settings._replace(options=options | {"costs": tuple(self._costs.tolist())})

    @classmethod
    def _from_arguments(cls, inputs: Any, criterion: Criterion, options: dict[str, Any]) -> Self:
        is_named = isinstance(inputs, Mapping)
        return cls(dict([*inputs.items()][:-1]) if is_named else inputs[:-1], **options)

    def _tell(self, X: Array, values: Array, noise: Array) -> Self:
        if not (is_level := np.isin(X[:, -1], np.arange(len(self._costs)))).all():
            raise InputError(
                f"Row {is_level.argmin()} of X ends in {X[is_level.argmin(), -1]:g}. The last "
                f"column is the fidelity: use 0 to {len(self._costs) - 1}."
            )
        return super()._tell(X, values, noise)

    def _spent(self) -> float:
        history = self._history
        return round(float(self._shares[history.X[history.was_asked, -1].astype(int)].sum()), 9)

    def _sizes(self) -> list[int]:
        """Return the first design's runs a level. Each coarser one costs half the finest's."""
        least = max(self._proposer.n_initial, FEWEST_A_LEVEL)
        sizes = np.minimum(least / (2 * self._shares), max(10 * self._space.d, 2 * least))
        return np.maximum(sizes, least).astype(int).tolist()

    def _lacking(self, history: History) -> Array:
        return np.array(self._sizes()) - np.bincount(
            history.X[:, -1].astype(int), None, len(self._costs)
        )

    def _space_filling(self, history: History, level: int) -> Array:
        """Return a level's next point of a nested design, or else the most remote one."""
        space = self._space
        runs = history.X[history.X[:, -1] == level, :-1]
        sizes = self._sizes()
        seed = self._proposer.seed
        if history.was_asked.all() and len(runs) < sizes[level]:
            designs = nested(sizes, space.d, effort=DESIGN_EFFORT, rng=seed)
            Z = space.laws.quantiles(designs[level])
            if (is_new := space.distances(Z, runs) > 0).any():
                return Z[is_new.argmax()]
        rng = np.random.default_rng([seed, len(history)])
        Z = space.laws.quantiles(rng.random((FILLING_CANDIDATES, space.d)))
        return best_of(Z, space.distances(Z, runs), space, runs)

    def _fit(self, scaled: bool) -> MultiFidelityKriging | None:
        """Return the model, perhaps of the unit cube, or None if a level has too few results."""
        history = self._history[self._history.has_value]
        X = self._space.to_unit(history.X[:, :-1]) if scaled else history.X[:, :-1]
        levels = [history.X[:, -1] == level for level in range(len(self._costs))]
        if min(len(np.unique(X[rows], axis=0)) for rows in levels) < FEWEST_A_LEVEL:
            return None
        # A few fine runs cannot show that a coarse code helps, so it is trusted at first.
        model = MultiFidelityKriging(
            self._given["kernel"],
            nugget=self._given["nugget"],
            ignore_useless=bool(levels[-1].sum() >= 2 * X.shape[1] + 6),
            progress=False,
        )
        parts = (
            [part[rows] for rows in levels] for part in (X, history.values[:, 0], history.noise)
        )
        return fit_quietly(model, *parts, names=self._space.names)

    def _required(self, scaled: bool) -> MultiFidelityKriging:
        if (model := self._fit(scaled)) is None:
            raise not_fitted(
                f"The study needs results at {FEWEST_A_LEVEL} points of each level first. "
                "Call ask and tell."
            )
        return model

    @property
    @serial_blas
    def model(self) -> MultiFidelityKriging:
        """A `MultiFidelityKriging` of the runs so far, without the column of the fidelity."""
        return self._required(False)

    @property
    def _is_scaled(self) -> bool:
        return self._space.scales.transform is not None and self._given["kernel"] is None

    def _seen(self, Z: Array) -> Array:
        return self._space.to_unit(Z) if self._is_scaled else Z

    def _with_unknown(self, model: MultiFidelityKriging, history: History) -> MultiFidelityKriging:
        """Take the model's means for the results of the pending and the failed runs."""
        model = copy.copy(model)
        unknown = history.X[~history.has_value]
        for level in np.unique(unknown[:, -1]).astype(int).tolist():
            Z = self._seen(unknown[unknown[:, -1] == level, :-1])
            with silenced():
                model.update(Z, model.predict(Z, fidelity=level), fidelity=level)
        return model

    def _improvement(self, model: MultiFidelityKriging, history: History) -> tuple[Score, Array]:
        """Return the score of points without their fidelity, and the best finest run."""
        space = self._space
        finest = len(self._costs) - 1
        is_fine = (history.X[:, -1] == finest) & ~history.has_failed
        runs = history.X[is_fine & (history.is_inside | ~history.is_inside[is_fine].any()), :-1]
        means = model.predict(self._seen(runs))
        formula = below(log_improvements, means.min())
        chance = None
        if self._history.has_failed.any():
            rows = np.flatnonzero(~history.is_pending)
            options = self._options.for_column(1, history)
            failures = Surrogate.fit(options, history.data(1), rows).predictor()
            chance = score_by_moments(failures, below(log_probabilities, 0.0))

        def values(Z: Array) -> Array:
            gains = formula(*model.predict(self._seen(Z), return_std=True))[0]
            at_finest = np.column_stack([Z, np.full(len(Z), finest)])
            return gains + FAILURE_POWER * chance(at_finest, False)[0] if chance else gains

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            if not with_gradient:
                return values(Z), None
            # The chain of levels has no analytic gradient of its deviation.
            steps = DIFFERENCE * np.where(space.high > space.low, space.scales.slopes(Z), 1.0)
            steps = np.broadcast_to(steps, Z.shape)
            moves = np.vstack([np.zeros(space.d), np.eye(space.d), -np.eye(space.d)])
            table = values(np.vstack([Z + move * steps for move in moves])).reshape(-1, len(Z))
            return table[0], (table[1 : space.d + 1] - table[space.d + 1 :]).T / (2 * steps)

        return score, runs[means.argmin(), None]

    def _propose(self, model: MultiFidelityKriging, history: History, left: float) -> Array:
        space = self._space
        finest = len(self._costs) - 1
        rng = np.random.default_rng([self._proposer.seed, len(history)])
        model = self._with_unknown(model, history)
        score, best = self._improvement(model, history)
        hints = scattered(space.to_unit(best).repeat(HINTS // 2, axis=0), rng)
        runs = [history.X[history.X[:, -1] == level, :-1] for level in range(finest + 1)]
        acquisition = Acquisition(score, hints, CANDIDATES)
        x = maximise(acquisition, space, history.X[:, :-1], runs[-1], rng)[0][None]
        parts = model.variance_by_level(self._seen(x))[0]
        gain = np.diff(model.predict(self._seen(np.vstack([x, best]))))[0]
        # The answer is a run of the finest level, so the budget must end with one.
        is_open = (self._shares + 1 <= left) & (gain < SURE * np.sqrt(parts.sum()))
        is_open &= [space.distances(x, points)[0] > DIFFERENCE for points in runs]
        is_open[finest] = True
        merits = np.where(is_open, np.cumsum(parts) / self._shares, -1.0)
        return np.append(x, finest - merits[::-1].argmax())

    @serial_blas
    def _ask(self, n: int, left: float = np.inf) -> NDArray[Any]:
        """Propose up to n points that cost at most `left` runs of the finest level."""
        history = self._history
        model = None
        start = len(self._history)
        while len(history) < start + n:
            if (lacking := self._lacking(history)).max() <= 0:
                model = model or self._fit(self._is_scaled)
            if model:
                x = self._propose(model, history, left)
            else:
                results = np.bincount(
                    history.X[~history.has_failed, -1].astype(int), None, len(lacking)
                )
                level = int(np.argmax(lacking > 0) if lacking.max() > 0 else results.argmin())
                x = np.append(self._space_filling(history, level), level)
            if (left := left - self._shares[int(x[-1])]) < -1e-9:
                break
            history = history.with_pending(x[None])
        self._commit(history)
        return history.X[start:].copy()

    def _next_batch(self, size: int, left: float) -> NDArray[Any]:
        try:
            return self._ask(max(size, int(self._lacking(self._history).clip(0).sum())), left)
        except Exhausted:
            return self.pending

    def _score(self) -> Score:
        model = self._with_unknown(self._required(self._is_scaled), self._history)
        improvement = self._improvement(model, self._history)[0]

        def score(Z: Array, with_gradient: bool) -> tuple[Array, Any]:
            values, gradient = improvement(Z[:, :-1].copy(), with_gradient)
            return values, np.pad(gradient, ((0, 0), (0, 1))) if with_gradient else None

        return score

    @serial_blas
    def _result(self) -> Any:
        history = self._history[~self._history.is_pending]
        model = self._fit(False)
        fidelities = history.X[:, -1].astype(int)
        y = history.values[:, 0]
        is_answer = history.is_feasible & (fidelities == len(self._costs) - 1)
        is_noisy = model and (self._options.nugget != 0 or history.noise.any())
        merits = model.predict(history.X[:, :-1]) if model and is_noisy else y
        message = f"The best of {is_answer.sum()} runs of the finest level."
        result = common_fields(history, self._domain, sum(self._sizes()), message)
        result.update(x=np.full(self._space.d, np.nan), fun=np.nan, y=y, model=model)
        if is_answer.any():
            best = np.where(is_answer, merits, np.inf).argmin()
            result.update(x=history.X[best, :-1].copy(), fun=float(merits[best]))
        else:
            result.update(success=False, message="No run of the finest level gave a result.")
        result.history = np.fmin.accumulate(np.where(is_answer, y, np.nan))
        result.cost = float(self._costs[fidelities].sum())
        result.warnings = ()
        if (judged := self._fit(True) if self._is_scaled else model) and is_poor(judged):
            result.warnings = tuple(judged.warnings_)
        warn_each(result.warnings)
        return result
