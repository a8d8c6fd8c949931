"""The ask-and-tell loop."""

import contextlib
import importlib
import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.errors import InputError, not_fitted, warn_each
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Queries, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.threads import turn_at
from fastkrig.sequential.answers.base import result_of
from fastkrig.sequential.criteria import check_criterion, require_suitable
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.loop import checkpoints
from fastkrig.sequential.loop.history import History, Outputs
from fastkrig.sequential.loop.proposals import Models, Proposer
from fastkrig.sequential.modelling.model_options import ModelOptions
from fastkrig.sequential.modelling.prediction import Score
from fastkrig.sequential.modelling.surrogate import following_models
from fastkrig.sequential.search.domain import Domain
from fastkrig.sequential.search.maximisation import POINTS_A_BLOCK, Exhausted
from fastkrig.storage import archive


def require_room(n_runs: int, argument: str) -> None:
    require_memory(1.25 * n_runs**2, f"The model of {n_runs:,} runs", f"Lower {argument}.")


# The module of each kind of study that a file may name.
STUDIES = {
    "Study": __name__,
    "Optimizer": "fastkrig.sequential.loop.optimizer",
    "MultiFidelityOptimizer": "fastkrig.sequential.loop.multi_fidelity",
}


class Study:
    """A sequential design: `ask` for points, run them wherever you like, and `tell` the results.

    Several threads may ask and tell: they take turns.

    Parameters
    ----------
    inputs : list or dict
        For each input a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.
    criterion : Criterion
        What makes a point worth running.
    n_initial : int, optional
        How many space-filling runs come first, with those that you bring. The default is 2d + 6.
    n_objectives, n_constraints, n_equalities : int
        A result holds so many values to minimise, then so many that must not be positive, and then
        so many that must be zero.
    equality_tolerance : float or sequence of float
        How far from zero an equality may be in a feasible run, in its own units.
    model : AutoKriging, optional
        With ``fk.AutoKriging()``, the study's models are such mixtures, and the heaviest member of
        each offers its kernel, trend and input warps to the search.
    kernel, trend, nugget
        As for `Kriging`. By default each refit takes the likelier of Matérn 5/2 and Gaussian.
    input_transform, output_transform
        As for `Kriging`, or "auto": log-uniform and log-normal inputs get their logarithm, and the
        output is warped where that is likelier. "auto" does nothing if a trend, a noise variance
        or a kernel's parameters are given, as those are in your units.
    candidates : array of shape (q, d), optional
        The only points that may be proposed.
    checkpoint : str or path, optional
        A new file, to which every `ask` and `tell` saves the study.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> study = fk.sequential.Study([(0, 6)], fk.sequential.MaximumVariance(), rng=0)
    >>> X = study.ask(12)
    >>> study.tell(X, np.sin(X)).result().predict([1.0]).round(2)
    array([0.84])
    """

    _saved_name = "Study"
    # Whether a budget is a number of runs.
    _counts_runs = True

    def __init__(
        self,
        inputs: Any,
        criterion: Criterion,
        *,
        n_initial: int | None = None,
        n_objectives: int = 1,
        n_constraints: int = 0,
        n_equalities: int = 0,
        equality_tolerance: ArrayLike = 1e-3,
        model: Any = None,
        kernel: Kernel | None = None,
        trend: Any = "constant",
        nugget: Any = 0.0,
        input_transform: Any = "auto",
        output_transform: str | None = "auto",
        candidates: ArrayLike | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        rng: Seed = None,
    ) -> None:
        is_inversion = check_criterion(criterion)._goal == "excursion"
        self._domain = domain = Domain(
            inputs, candidates, input_transform=input_transform, reaches_tails=is_inversion
        )
        count = checks.check_count(
            "n_initial", 2 * domain.d + 6 if n_initial is None else n_initial
        )
        require_room(count, "n_initial")
        outputs = Outputs.checked(n_objectives, n_constraints, n_equalities, equality_tolerance)
        require_suitable(criterion, outputs)
        self._history = History.from_pending(outputs, np.empty((0, domain.d)))
        self._proposer = Proposer(
            domain, criterion, count, int(checks.check_rng(rng).integers(2**62))
        )
        self._given = {"input_transform": input_transform, "output_transform": output_transform}
        self._given |= {"kernel": kernel, "trend": trend, "nugget": nugget}
        # Options that cannot work are refused now, before any run is paid for.
        self._options = ModelOptions.checked(domain, self._given | {"model": model}, criterion)
        self._fewest = self._options.fewest_runs(domain)
        self._models: Models = ()
        self._checkpoint = checkpoint
        if checkpoint is not None:
            if archive.check_path(checkpoint).exists():
                raise InputError(
                    f"{checkpoint} exists. Resume it with Study.load, or choose another name."
                )
            self.save(checkpoint)

    @property
    def X(self) -> NDArray[Any]:
        """The points of the finished runs, in the order of asking."""
        history = self._history
        return self._domain.laws.decode(history.X[~history.is_pending])

    @property
    def y(self) -> Array:
        """Their results, with NaN for a failure. With several values, each has a column."""
        history = self._history
        values = history.values[~history.is_pending]
        return values if values.shape[1] > 1 else values[:, 0]

    @property
    def pending(self) -> NDArray[Any]:
        """The points that were asked for and are not yet told."""
        history = self._history
        return self._domain.laws.decode(history.X[history.is_pending])

    @property
    @serial_blas
    def model(self) -> Any:
        """A model of the first objective on the runs so far. Changing it leaves the study alone."""
        return self._required_models(self._modelled())[0].model()

    def _modelled(self) -> History:
        """Return the runs as the models see them, with penalties taken for failures."""
        is_minimising = self._proposer.criterion._goal in ("minimum", "front")
        if is_minimising and self._given["output_transform"] == "auto":
            return self._history.without_penalties(
                self._proposer.n_initial, self._options.nugget, self._domain
            )
        return self._history

    def _current_models(self, history: History) -> Models:
        """Return the models of all finished runs, or none if those are too few."""
        valued = history.X[history.has_value]
        if len(valued if self._models else np.unique(valued, axis=0)) < self._fewest:
            return ()
        return following_models(self._models, self._options, history)

    def _required_models(self, history: History) -> Models:
        if not (models := self._current_models(history)):
            raise not_fitted(
                f"The study needs results at {self._fewest} distinct points first. "
                "Call ask and tell."
            )
        return models

    def _commit(self, history: History) -> None:
        self._history = history
        if self._checkpoint is not None:
            self.save(self._checkpoint)

    def ask(self, n: int = 1) -> NDArray[Any]:
        """Propose distinct points, which are pending until they are told.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d)

        Examples
        --------
        >>> fk.Optimizer([(0, 1), fk.Integer(1, 9)], rng=0).ask(3).shape
        (3, 2)
        """
        n = checks.check_count("n", n)
        require_room(n, "n")
        with turn_at(self):
            return self._ask(n)

    @serial_blas
    def _ask(self, n: int) -> NDArray[Any]:
        history = self._modelled()
        proposer = self._proposer
        start = len(history)
        models = self._current_models(history) if start + n > proposer.n_initial else ()
        for _ in range(n):
            if models and len(history) >= proposer.n_initial and history.is_inside.any():
                x = proposer.by_criterion(history, models)
            else:
                x = proposer.space_filling(history)
            history = history.with_pending(x[None])
        self._models = models
        self._commit(history.with_values_of(self._history))
        return self._domain.laws.decode(history.X[start:].copy())

    def _spent(self) -> float:
        """Return how much of a budget the requests so far have taken."""
        return int(self._history.was_asked.sum())

    def _next_batch(self, size: int, left: float) -> NDArray[Any]:
        """Ask for a batch or the whole first design, as far as a budget and the candidates go."""
        size = max(size, self._proposer.n_initial - len(self._history))
        for count in range(min(size, int(left)), 0, -1):
            with contextlib.suppress(Exhausted):
                return self.ask(count)
        return self.pending

    def tell(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Self:
        """Record results, in any order, whether or not their points were asked for.

        A rounded version of a pending point takes its place. Runs outside the bounds inform the
        models, but are never the answer.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or with a column for each objective and constraint
            NaN, None or infinity marks a failed run, which later proposals steer away from.
        noise : float or array of shape (k,), optional
            Known noise variances of the first objective.

        Returns
        -------
        self

        Examples
        --------
        >>> optimizer = fk.Optimizer([(0, 5)], rng=0)
        >>> X = optimizer.ask(2).round()
        >>> optimizer.tell(X, [1.5, np.nan])
        <Optimizer by ExpectedImprovement(trust_regions=True): 1 results, 1 failed, 0 pending>
        """
        with turn_at(self):
            return self._tell(*self._history.read_runs(X, y, noise, self._domain))

    def _tell(self, X: Array, values: Array, noise: Array) -> Self:
        before = self._history
        self._commit(after := before.with_results(X, values, noise, self._domain))
        warn_each(after.unmatched_warnings(before) + self._options.warnings(before, after))
        return self

    def cancel(self, X: ArrayLike) -> Self:
        """Withdraw pending points that will not be run. They no longer count as asked for.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point

        Returns
        -------
        self

        Examples
        --------
        >>> optimizer = fk.Optimizer([(0, 1)], rng=0)
        >>> len(optimizer.cancel(optimizer.ask(3)[1:]).pending)
        1
        """
        with turn_at(self):
            rows = self._history.pending_rows(self._domain.read(X), self._domain)
            if rows.min() < 0:
                raise InputError(f"Row {rows.argmin()} of X is not pending. Use rows of `pending`.")
            self._models = ()  # they know their runs by row
            self._commit(self._history[np.delete(np.arange(len(self._history)), rows)])
        return self

    @serial_blas
    def score(self, X: ArrayLike, *, return_gradient: bool = False) -> Any:
        """Return the logarithm of the criterion times the chance of success, for the next run.

        For `ConfidenceBound` it is how far the bound is below the best y, over the deviation of y.
        If the study has warped the output, the criterion is of the warped one.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        return_gradient : bool

        Returns
        -------
        value : array of shape (q,)
        gradient : array of shape (q, d), if `return_gradient`

        Examples
        --------
        >>> x = np.linspace(0, 6, 8)
        >>> int(fk.Optimizer([(0, 6)]).tell(x, np.sin(x)).score([1.5, 3.0, 4.7]).argmax())
        2
        """
        queries = Queries(self._domain.read(X), self._domain.d, None)
        wanted = checks.check_flag("return_gradient", return_gradient)
        score = self._score()
        if wanted:
            return queries.map(lambda Z: score(Z, True), POINTS_A_BLOCK)
        return queries.map(lambda Z: (score(Z, False)[0],), POINTS_A_BLOCK)[0]

    def _score(self) -> Score:
        models = self._required_models(history := self._modelled())
        context = self._proposer.context(history, models)
        return self._proposer.acquisition(context, history, models).score

    def result(self) -> Any:
        """Return the answer to the criterion's question, from the runs so far.

        Returns
        -------
        scipy.optimize.OptimizeResult, Excursion or a model
            As from `minimize` or `pareto`, as from `invert`, or the model that was improved.

        Warns
        -----
        KrigingWarning
            If the model predicts its own runs poorly, or must extrapolate to cover the inputs.

        Examples
        --------
        >>> x = np.linspace(0, 6, 13)
        >>> fk.Optimizer([(0, 6)]).tell(x, np.sin(x)).result().x
        array([4.5])
        """
        with turn_at(self):
            return self._result()

    @serial_blas
    def _result(self) -> Any:
        is_needed = self._proposer.criterion._goal in ("excursion", "model")
        models = (self._required_models if is_needed else self._current_models)(self._modelled())
        return result_of(self._proposer, self._history, models)

    def _settings(self) -> checkpoints.Settings:
        options = {"n_initial": self._proposer.n_initial, **self._history.outputs.options()}
        options |= self._given | {"trend": self._options.trend, "nugget": self._options.nugget}
        options |= {"model": "AutoKriging"} if self._options.is_automatic else {}
        return checkpoints.Settings(self._domain, self._proposer.criterion, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study, so that it goes on after `load` exactly as it would have.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> fk.Optimizer([(0, 1)], rng=0).save("study.npz")
        """
        with turn_at(self):
            checkpoints.write(
                path,
                self._saved_name,
                self._settings(),
                self._proposer.seed,
                self._history,
                self._models,
            )

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], inputs: Any = None, *, checkpoint: bool = False
    ) -> "Study":
        """Open a saved study. `fastkrig.load` does so too, with the defaults.

        Parameters
        ----------
        path : str or path
        inputs : list or dict, optional
            The same inputs again, needed only for a distribution that is no named SciPy family.
        checkpoint : bool
            Go on saving to this file.

        Returns
        -------
        Study

        Examples
        --------
        >>> X = fk.Optimizer([(0, 1)], checkpoint="study.npz").ask(2)
        >>> np.array_equal(fk.Optimizer.load("study.npz").pending, X)
        True
        """
        with archive.opened(path) as file:
            name = file.header["model"]
            file.require(name in STUDIES, "it holds a model, not a study")
            study = getattr(importlib.import_module(STUDIES[name]), name)._from_file(file, inputs)
        study._checkpoint = path if checks.check_flag("checkpoint", checkpoint) else None
        return study

    @classmethod
    @serial_blas
    def _from_file(cls, file: archive.Contents, inputs: Any = None) -> Self:
        study = cls._from_arguments(*checkpoints.read_arguments(file, inputs))
        study._proposer.seed = checkpoints.read_seed(file)
        study._history = History.read(file, study._history.outputs, study._domain)
        study._models = checkpoints.read_models(file, study._options, study._history)
        return study

    @classmethod
    def _from_arguments(cls, inputs: Any, criterion: Criterion, options: dict[str, Any]) -> Self:
        return cls(inputs, criterion, **options)

    def __repr__(self) -> str:
        history = self._history
        counts = f"{history.has_value.sum()} results, {history.has_failed.sum()} failed"
        counts += f", {history.is_pending.sum()} pending"
        return f"<{type(self).__name__} by {self._proposer.criterion}: {counts}>"
