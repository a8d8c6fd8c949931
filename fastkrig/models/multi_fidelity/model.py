"""Multi-fidelity kriging."""

import copy
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.gp.reading import read_more_runs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.base import MODULES, Unsupported, read_only
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.models.members import (
    QUERIES_A_BLOCK,
    CombinedModel,
    check_member,
    members_to_plain,
    read_members,
    summarise_members,
)
from fastkrig.models.multi_fidelity.estimation import LevelOptions, with_fitted_level
from fastkrig.models.multi_fidelity.levels import Levels
from fastkrig.models.multi_fidelity.reading import by_level, read_levels
from fastkrig.models.summary import Summary, describe_scores
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import advance
from fastkrig.storage import archive

# The models that cannot be a level.
COMPOSITE = "MultiFidelityKriging", "MultiOutputKriging"


class MultiFidelityKriging(CombinedModel[Levels]):
    """Recursive co-kriging: many runs of coarse codes help to predict a fine one.

    Each level is ρ times a coarser level plus a Gaussian process of its own. The designs may be
    nested or unrelated, and any level may be noisy.

    Parameters
    ----------
    kernel : Kernel, optional
        By default the fit chooses a Matérn 5/2 or a Gaussian kernel for each level.
    trend : {"constant", "linear"}, optional
        By default the coarsest level's is constant, and the fit chooses for the others.
    nugget : float, "estimate" or Estimate
        As for `Kriging`. Each of these three options may also be a list with an entry a level.
    coarse_model : model, optional
        A model for the coarsest level, in place of those three options: ``AutoKriging()`` for
        accuracy, or ``VecchiaKriging()`` for very many runs.
    ignore_useless : bool
        Use a coarser level only if the runs show that it helps. If none does, the level is a
        `Kriging` of its own runs. With five runs or fewer they can seldom show it, so pass False if
        you trust the coarse codes.
    n_starts, progress
        As for `Kriging`.

    Attributes
    ----------
    X_, y_, nugget_
        Those of the finest level.
    levels_, models_, sources_, rho_
        With an entry a level, from the coarsest on.

    References
    ----------
    Kennedy and O'Hagan (2000); Le Gratiet and Garnier (2014).

    Examples
    --------
    >>> coarse, fine = np.linspace(0, 6, 21), np.linspace(0, 6, 6)
    >>> model = fk.MultiFidelityKriging()
    >>> model = model.fit([coarse, fine], [np.sin(2 * coarse), 3 * np.sin(2 * fine) + fine])
    >>> model.predict([np.pi]).round(2), model.rho_.round(2)
    (array([3.14]), array([0., 3.]))
    """

    _saved_name = "MultiFidelityKriging"
    _takes_outputs = False
    _limitation = (
        "It is a chain of Kriging models of one output, each of which takes a coarser one's "
        "prediction as its last input. Use those in models_, or call fit again."
    )
    cross_validate: Any = Unsupported()
    remove: Any = Unsupported()
    sample: Any = Unsupported()

    def __init__(
        self,
        kernel: Any = None,
        *,
        trend: Any = None,
        nugget: Any = 0.0,
        coarse_model: Any = None,
        ignore_useless: bool = True,
        n_starts: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.nugget = nugget
        self.coarse_model = coarse_model
        self.ignore_useless = ignore_useless
        self.n_starts = n_starts
        self.progress = progress

    @serial_blas
    def fit(
        self,
        X: Sequence[ArrayLike],
        y: Sequence[ArrayLike],
        noise: Any = None,
        gradients: None = None,
        *,
        names: Sequence[str] | None = None,
        categorical: None = None,
    ) -> Self:
        """Fit the levels in turn, from the coarsest to the finest. The result is deterministic.

        Parameters
        ----------
        X : list of arrays or DataFrames of shape (n, d)
            The points of each level, the finest last.
        y : list of arrays of shape (n,)
        noise : float or list, optional
            Known noise variances: for each level None, a number, or one number a run.
        gradients, categorical : None
            Refused.
        names : sequence of str, optional
            The inputs' names, if the points are not DataFrames.

        Returns
        -------
        self

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 30), np.linspace(0.1, 5.9, 8)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(x) for x in xs], noise=[1e-4, None])
        >>> model.sources_
        (None, 0)
        """
        self._refuse(gradients=gradients)
        if categorical is not None:
            raise InputError(
                "MultiFidelityKriging does not support categorical inputs. Fit one for each level "
                "of that input, or give a column of zeros and ones for each."
            )
        runs, labels = read_levels(X, y, noise, names)
        given = [by_level(n, getattr(self, n), len(runs)) for n in ("kernel", "trend", "nugget")]
        for trend in given[1]:
            if trend is not None:
                checks.check_choice("trend", trend, ("constant", "linear"))
        if self.coarse_model is not None:
            check_member("coarse_model", self.coarse_model, COMPOSITE)
        checks.check_flag("ignore_useless", self.ignore_useless)
        shared = self.n_starts, self.ignore_useless, self.coarse_model
        levels = Levels(labels)
        with self._progress("Fitting", "levels", len(runs)):
            for level_runs, kernel, trend, nugget in zip(runs, *given, strict=True):
                levels = with_fitted_level(
                    levels, level_runs, LevelOptions(kernel, trend, nugget, *shared)
                )
                advance()
        return self._commit_assessed(levels)

    def _fit_arguments(self) -> dict[str, Any]:
        levels = self._fitted
        parts = {
            name: [getattr(level_runs, name) for level_runs in levels.runs]
            for name in ("X", "y", "noise")
        }
        return parts | {"names": levels.names}

    def _level(self, fidelity: Any) -> int:
        count = len(self._fitted.models)
        is_whole = isinstance(fidelity, numbers.Integral) and not isinstance(fidelity, bool)
        if not (is_whole and -count <= fidelity < count):
            raise InputError(
                f"fidelity is {fidelity!r}. Use 0 for the coarsest level, up to {count - 1} or -1 "
                "for the finest."
            )
        return int(fidelity) % count

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: None = None,
        *,
        fidelity: int = -1,
    ) -> Self:
        """Add runs of one level in place. The kernels and sources stay, and ρ is estimated again.

        Where the coarser level has not been run, the new runs show its error too, which the kernel
        may not allow for. The model then warns, and `refit` mends it.

        Parameters
        ----------
        X, y, noise
            As for `Kriging.update`.
        gradients : None
            Refused.
        fidelity : int
            The level, counted from the coarsest.

        Returns
        -------
        self

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 21), np.linspace(0, 6, 6)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(x) for x in xs])
        >>> [len(y) for X, y in model.update([1.0], np.sin(1.0), fidelity=0).levels_]
        [22, 6]
        """
        self._refuse(gradients=gradients)
        with self._changing():
            levels = self._fitted
            level = self._level(fidelity)
            added = read_more_runs(levels.runs[level], levels.names, X, y, noise)
            return self._commit(levels.with_runs(level, added), [])

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        fidelity: int = -1,
    ) -> Any:
        """Predict the noise-free response of one level, by default the finest.

        Parameters
        ----------
        X, return_std, include_noise
            As for `Kriging.predict`. The deviations include the errors of the coarser levels.
        return_cov : bool
            Refused.
        fidelity : int
            The level, counted from the coarsest. Finer runs play no part in its prediction.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 21), np.linspace(0, 6, 6)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(xs[0]), 2 * np.sin(xs[1])])
        >>> model.predict([1.0]).round(2), model.predict([1.0], fidelity=0).round(2)
        (array([1.68]), array([0.84]))
        """
        model = self._with_state(self._fitted.up_to(self._level(fidelity)))
        self._refuse(return_cov=checks.check_flag("return_cov", return_cov))
        return CombinedModel.predict(model, X, return_std=return_std, include_noise=include_noise)

    def predict_gradient(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        fidelity: int = -1,
    ) -> Array:
        """Return the gradient of one level's predicted mean by the inputs.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std, return_cov : bool
            Refused.
        fidelity : int
            The level, counted from the coarsest.

        Returns
        -------
        array of shape (q, d)

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 21), np.linspace(0, 6, 6)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(xs[0]), 2 * np.sin(xs[1])])
        >>> model.predict_gradient([np.pi]).round(2)
        array([[-2.]])
        """
        model = self._with_state(self._fitted.up_to(self._level(fidelity)))
        self._refuse(return_std=return_std, return_cov=return_cov)
        return CombinedModel.predict_gradient(model, X)

    @serial_blas
    def variance_by_level(self, X: ArrayLike) -> Array:
        """Split the finest level's predicted variance by the level that it comes from.

        A run of a level removes about that level's part at its point. Over the cost of a run, this
        tells which code to run next.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        array of shape (q, levels)

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 11), np.linspace(0, 6, 6)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(xs[0]), 2 * np.sin(xs[1])])
        >>> int(model.variance_by_level([1.0]).argmax())
        0
        """
        levels = self._fitted
        queries = self._queries(X)
        with self._progress("Predicting", "points", len(queries)):
            return queries.map(lambda Z: (levels.variances(levels.finest, Z),), QUERIES_A_BLOCK)[0]

    def _assess(self, state: Levels) -> list[str]:
        *coarser, finest = reversed([*state.chain(len(state.models) - 1)])
        warnings = list(state.models[finest].warnings_)
        if coarser:
            warnings += [] if warnings else super()._assess(state)
            warnings += [
                f"Level {i}: {text}" for i in coarser for text in state.models[i].warnings_
            ]
        if len(state.runs[0]) < len(state.rows):
            warnings.append(
                f"Level 0 has {len(state.runs[0]):,} runs and the last level {len(state.rows):,}. "
                "The model predicts the last, so check that the levels go from coarse to fine."
            )
        return warnings

    @serial_blas
    def summary(self) -> Summary:
        """Describe the levels, with the leave-one-out scores and the warnings.

        Returns
        -------
        str

        Examples
        --------
        >>> xs = [np.linspace(0, 6, 21), np.linspace(0, 6, 6)]
        >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(xs[0]), 2 * np.sin(xs[1])])
        >>> model.summary().splitlines()[0]
        'MultiFidelityKriging on 6 runs of 1 input, with 2 levels'
        """
        levels = self._fitted
        used = set(self._fitted.chain(self._level(-1)))
        scores = None if self._evidence(levels) is None else self.loo()
        facts = [("leave-one-out", describe_scores(scores))]
        if ignored := [str(i) for i in range(len(levels.models)) if i not in used]:
            facts.append(("ignored", f"level {', '.join(ignored)}: the finer runs show no benefit"))
        columns = {
            "level": [str(i) for i in range(len(levels.runs))],
            "runs": [f"{len(level_runs):,}" for level_runs in levels.runs],
            "source": ["none" if source is None else str(source) for source in levels.sources],
            "rho": self.rho_,
            "nugget": [getattr(model, "nugget_", "") for model in levels.models],
            "model": list(map(_describe, levels.models)),
        }
        return summarise_members(self, f"{len(levels.runs)} levels", facts, columns)

    @property
    def levels_(self) -> list[tuple[Array, Array]]:
        """Each level's points and values. Read-only."""
        return [
            (read_only(level_runs.X), read_only(level_runs.y)) for level_runs in self._fitted.runs
        ]

    @property
    def models_(self) -> list[Any]:
        """A copy of each level's model. With a source, its last input is that one's prediction."""
        return [copy.copy(model) for model in self._fitted.models]

    @property
    def sources_(self) -> tuple[int | None, ...]:
        """The coarser level on which each level builds, or None."""
        return self._fitted.sources

    @property
    def rho_(self) -> Array:
        """The factor on each level's source, or 0 if it has none."""
        return np.array([self._fitted.rho(level) for level in range(len(self.sources_))])

    @property
    def nugget_(self) -> float:
        """The noise variance that the finest level's runs share."""
        return self._fitted.models[-1].nugget_

    @property
    def bounds_(self) -> Array:
        """Each input's (low, high) pair, over the runs of the levels that are in use."""
        X = np.vstack([self._fitted.runs[i].X for i in self._fitted.chain(self._level(-1))])
        return np.column_stack([X.min(axis=0), X.max(axis=0)])

    def _options(self) -> dict[str, Any]:
        return self.get_params() | {"coarse_model": None}

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = members_to_plain(self._fitted.models)
        return header | {"sources": self.sources_, "has_model": bool(self.coarse_model)}, arrays

    @serial_blas
    def _read(self, file: archive.Contents) -> Levels:
        models = read_members(file, MODULES.keys() - COMPOSITE)
        levels = Levels(models[0]._fitted.names)
        d = models[0].n_features_in_
        for model, source in zip(models, file.header["sources"], strict=True):
            rows = model._fitted.rows
            is_coarser = type(source) is int and 0 <= source < len(levels.runs)
            file.require(source is None or is_coarser, f"a level's source is {source!r}")
            file.require(
                rows.X.shape[1] == (d + 1 if is_coarser else d) and rows.y.ndim == 1,
                "its levels differ",
            )
            has_rho = isinstance(model, Kriging) and len(model.beta_) > 1
            file.require(has_rho or not is_coarser, "a level has no factor ρ")
            levels = levels.with_level(replace(rows, X=rows.X[:, :d].copy()), model, source)
        if file.header["has_model"] is True:
            self.coarse_model = type(models[0])(**models[0].get_params())
        return levels


def _describe(model: Any) -> str:
    if not isinstance(model, Kriging):
        return type(model).__name__
    trend = fit_of(model, "A level").problem.trend
    is_linear = trend.basis == "linear" and not trend.dims
    title = model.kernel_._title()
    return f"{title}, linear trend" if is_linear else title
