"""The ask-and-tell loop."""

import dataclasses
import functools
import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, ModelFileError, not_fitted
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.problem import check_kernel
from fastkrig.gp.trend import Frame, check_trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Queries, Seed
from fastkrig.inputs.laws import inputs_from_plain
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families import Matern32
from fastkrig.kernels.parameters import check_entry
from fastkrig.models.kriging import Kriging, model_of
from fastkrig.models.serialization import decode, encode
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sequential.criteria import CRITERIA, check_criterion
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.domain import Domain
from fastkrig.sequential.history import History
from fastkrig.sequential.inversion import Excursion
from fastkrig.sequential.maximisation import POINTS_A_BLOCK
from fastkrig.sequential.minimum import minimum_of
from fastkrig.sequential.proposals import Models, Proposer
from fastkrig.sequential.surrogate import DEFAULT_KERNELS, ModelOptions, Surrogate
from fastkrig.storage import archive


class Study:
    """A sequential design: `ask` for points, run them wherever you like, and `tell` the results.

    Parameters
    ----------
    inputs : list or dict
        One (low, high) pair or SciPy distribution an input.
    criterion : Criterion
        What makes a point worth running.
    n_initial : int, optional
        How many space-space_filling runs come first, those that you bring included.
        The default is 2d + 6.
    n_constraints : int
        How many values follow the objective in each result. A run is feasible if none is positive.
    kernel, trend, nugget
        As for `Kriging`. By default each refit takes the likelier of a Matérn 5/2 and
        a Gaussian kernel.
    candidates : array of shape (q, d), optional
        The only points that may be proposed.
    checkpoint : str or path, optional
        A new file, to which every `ask` and `tell` saves the study.
    rng : int or numpy.random.Generator, optional
    """

    _saved_name = "Study"

    def __init__(
        self,
        inputs: Any,
        criterion: Criterion,
        *,
        n_initial: int | None = None,
        n_constraints: int = 0,
        kernel: Kernel | None = None,
        trend: Any = "constant",
        nugget: Any = 0.0,
        candidates: ArrayLike | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        rng: Seed = None,
    ) -> None:
        self._domain = domain = Domain(inputs, candidates)
        self._n_initial = checks.check_count(
            "n_initial", 2 * domain.d + 6 if n_initial is None else n_initial
        )
        self._history = History.empty(
            domain.d, 1 + checks.check_count("n_constraints", n_constraints, 0)
        )
        self._proposer = Proposer(
            domain, check_criterion(criterion), int(checks.check_rng(rng).integers(2**62))
        )
        self._kernel, self._models = kernel, Models()
        kernels = DEFAULT_KERNELS if kernel is None else (check_kernel(kernel),)
        self._model_options = ModelOptions(
            kernels, check_trend(trend), check_entry("nugget", nugget, zero=True), domain.names
        )
        # Options that cannot work are refused now, before any run is paid for.
        frame = Frame(domain.laws.quantiles(np.tile([[0.25], [0.5], [0.75]], domain.d)), 0.0, 1.0)
        space = Hyperparameters(kernels[0], self._model_options.nugget, frame, domain.names, False)
        basis = make_basis(self._model_options.trend, frame, frame.points)
        self._fewest = max(basis.n_free + 2 * space.is_estimated, 1)
        self._checkpoint = checkpoint
        if checkpoint is not None:
            if archive.check_path(checkpoint).exists():
                raise InputError(
                    f"{checkpoint} exists. "
                    "Go on with it through Study.load, or choose another name."
                )
            self.save(checkpoint)

    @property
    def X(self) -> Array:
        """The points of the finished runs, in the order of asking."""
        return self._history.X[~self._history.is_pending]

    @property
    def y(self) -> Array:
        """Their results, with NaN for a failure. With constraints, there is a column for each."""
        values = self._history.values[~self._history.is_pending]
        return values if values.shape[1] > 1 else values[:, 0]

    @property
    def pending(self) -> Array:
        """The points that were asked for and are not yet told."""
        return self._history.X[self._history.is_pending]

    @property
    @serial_blas
    def model(self) -> Kriging:
        """A model of the objective on the runs so far.

        It is yours: changing it leaves the study alone.
        """
        return model_of(self._required_models()[0].state)

    def _options_for(self, column: int) -> ModelOptions:
        if column == self._history.values.shape[1]:
            return ModelOptions((Matern32(),), "constant", 1e-4, self._domain.names)
        is_noisy = column > 0 and self._model_options.nugget != 0
        return (
            dataclasses.replace(self._model_options, nugget="estimate")
            if is_noisy
            else self._model_options
        )

    def _current_models(self) -> Models:
        """Return the models of all finished runs, or none if those are too few.

        The study stays as it is.
        """
        history = self._history
        width = history.values.shape[1]
        models = Models()
        counted = history if self._models else np.unique(history.X[history.has_value], axis=0)
        if len(counted) < self._fewest:
            return models
        for column in range(width + int(history.has_failed.any())):
            rows = np.flatnonzero(history.has_value if column < width else ~history.is_pending)
            data = history.data(column)
            former = self._models.get(column)
            if former:
                models[column] = former.following(data, rows)
            else:
                models[column] = Surrogate.first(self._options_for(column), data, rows)
        return models

    def _required_models(self) -> Models:
        if not (models := self._current_models()):
            raise not_fitted(
                f"The study needs results at {self._fewest} distinct points first. "
                "Call ask and tell."
            )
        return models

    @functools.cached_property
    def _design(self) -> Array:
        reaches_tails = self._proposer.criterion._goal == "excursion"
        return self._domain.design(
            self._n_initial, np.random.default_rng(self._proposer.seed), reaches_tails
        )

    def _commit(self, history: History) -> None:
        self._history = history
        if self._checkpoint is not None:
            self.save(self._checkpoint)

    @serial_blas
    def ask(self, n: int = 1) -> Array:
        """Propose distinct points, which are pending until they are told.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d)
        """
        history = self._history
        start = len(history)
        n = checks.check_count("n", n)
        models = self._current_models() if start + n > self._n_initial else Models()
        for _ in range(n):
            is_early = len(history) < self._n_initial or not models
            if is_early:
                x = self._proposer.space_filling(history, self._design)
            else:
                x = self._proposer.by_criterion(history, models)
            history = history.with_pending(x[None])
        self._models = models
        self._commit(history)
        return history.X[start:].copy()

    def tell(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Self:
        """Record results, in any order, whether or not their points were asked for.

        A point within 1% of the ranges of a pending one takes its place, so it may be rounded.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or (k, 1 + n_constraints)
            NaN, None or infinity marks a failed run, which later proposals steer away from.
        noise : float or array of shape (k,), optional
            Known noise variances of the objective.

        Returns
        -------
        self
        """
        points = Queries(X, self._domain.d, self._domain.names).whole(check_size=True)
        values = self._history.checked_results(y, len(points))
        self._commit(
            self._history.with_results(
                points, values, checks.check_noise(noise, len(points)), self._domain
            )
        )
        return self

    @serial_blas
    def score(self, X: ArrayLike, *, return_gradient: bool = False) -> Any:
        """Return what the next `ask` maximises: the log of criterion times chance of success.

        For `ConfidenceBound` it is how far the bound is below the best y, over the deviation of y.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        return_gradient : bool

        Returns
        -------
        value : array of shape (q,)
        gradient : array of shape (q, d), if `return_gradient`
        """
        queries = Queries(X, self._domain.d, self._domain.names)
        models = self._required_models()
        context = self._proposer.context(self._history, models)
        score = self._proposer.acquisition(context, self._history, models).score
        wanted = checks.check_flag("return_gradient", return_gradient)
        results = queries.map(lambda Z: score(Z, wanted)[: 1 + wanted], POINTS_A_BLOCK)
        return results if wanted else results[0]

    def result(self) -> Any:
        """Return the answer to the criterion's question, from the runs so far.

        Returns
        -------
        scipy.optimize.OptimizeResult, Excursion or Kriging
            For a criterion that minimises, that inverts, or that improves the model.
        """
        criterion, history = self._proposer.criterion, self._history
        if isinstance(criterion, UncertaintyReduction):
            y = history.values[~history.is_pending, 0]
            return Excursion(
                criterion, self.model, self._domain, self.X, y, self._n_initial, self._proposer.seed
            )
        if criterion._goal == "model":
            return self.model
        with serial_blas:
            has_model = bool(self._current_models())
        return minimum_of(history, self.model if has_model else None, self._n_initial)

    def _options(self) -> dict[str, Any]:
        criterion = self._proposer.criterion
        options = {
            "kernel": self._kernel,
            "trend": self._model_options.trend,
            "nugget": self._model_options.nugget,
        }
        return {
            "inputs": self._domain.laws.to_plain(),
            "names": self._domain.names and list(self._domain.names),
            "criterion": {"name": type(criterion).__name__, **vars(criterion)},
            "n_initial": self._n_initial,
            "n_constraints": self._history.values.shape[1] - 1,
            **{name: encode(name, value) for name, value in options.items()},
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study, so that it goes on after `load` exactly as it would have.

        Parameters
        ----------
        path : str or path
        """
        models = [model.to_plain() for model in self._models.values()]
        header = {
            "model": self._saved_name,
            "options": self._options(),
            "seed": self._proposer.seed,
            "models": models,
        }
        candidates = (
            {} if self._domain.candidates is None else {"candidates": self._domain.candidates}
        )
        archive.write(path, header, self._history.to_arrays() | candidates)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], inputs: Any = None, *, checkpoint: bool = False
    ) -> "Study":
        """Open a saved study. `fastkrig.load` does so too, with the defaults.

        Parameters
        ----------
        path : str or path
        inputs : list or dict, optional
            The same inputs again, needed only if one is not a pair or a named `scipy.stats` family.
        checkpoint : bool
            Go on saving to this file.

        Returns
        -------
        Study
        """
        with archive.opened(path) as file:
            file.require(
                file.header["model"] in ("Study", "Optimizer"), "it holds a model, not a study"
            )
            kind = {k._saved_name: k for k in (Study, *Study.__subclasses__())}[
                file.header["model"]
            ]
            study = kind._from_file(file, inputs)
        study._checkpoint = path if checks.check_flag("checkpoint", checkpoint) else None
        return study

    @classmethod
    @serial_blas
    def _from_file(cls, file: archive.Contents, inputs: Any = None) -> Self:
        options = dict(file.header["options"])
        plain = options.pop("inputs")
        names = options.pop("names")
        criterion = dict(options.pop("criterion"))
        if inputs is None:
            inputs = inputs_from_plain(plain, names)
        candidates = (
            file.array("candidates", (None, len(plain))) if file.has("candidates") else None
        )
        options = {name: decode(value) for name, value in options.items() if name != "checkpoint"}
        study = cls(
            inputs, CRITERIA[criterion.pop("name")](**criterion), candidates=candidates, **options
        )
        if not study._domain.laws.matches(plain):
            raise ModelFileError(
                f"The saved study has the inputs {plain}, not {study._domain.laws.to_plain()}. "
                "Match them, or choose another file."
            )
        study._proposer.seed = checks.check_count("seed", file.header["seed"], 0)
        study._history = history = History.read(file, len(plain), study._history.values.shape[1])
        for column, model in enumerate(file.header["models"]):
            study._models[column] = Surrogate.from_plain(
                study._options_for(column), history.data(column), model
            )
        return study

    def __repr__(self) -> str:
        history = self._history
        counts = f"{history.has_value.sum()} results, {history.has_failed.sum()} failed"
        counts += f", {history.is_pending.sum()} pending"
        return f"<{type(self).__name__} by {self._proposer.criterion}: {counts}>"
