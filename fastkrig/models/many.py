"""Many small, independent kriging models, fitted and asked together."""

import contextlib
import copy
import operator
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np

from fastkrig.core.estimation.batch import DECLINED, INEXACT, IRREGULAR, STOPPED
from fastkrig.core.estimation.survey import LARGEST, SMALLEST
from fastkrig.core.linalg.triangular import SMALL
from fastkrig.errors import InputError, silenced, warn
from fastkrig.estimation.batch import FittedBatch, Template, calls_python
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.problem import Problem
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Trend, check_trend
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import Entry, check_entry
from fastkrig.models.base import fit_quietly
from fastkrig.models.distributed import WITHOUT_FACTORS
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import progress as bars
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import ALONE, Team, together
from fastkrig.validation import assessment

PROBLEMS_NAMED = 8


def _count(name: str, entries: Any) -> int:
    is_table = hasattr(entries, "columns") or isinstance(entries, str | dict)
    if is_table or not hasattr(entries, "__getitem__") or getattr(entries, "ndim", 1) == 0:
        raise InputError(
            f"{name} is a {type(entries).__name__}. Use a list or an array with one entry for "
            "each problem."
        )
    return len(entries)


def _plain(entry: Any) -> Array | None:
    """Return an entry as an array, unless it has labels, a mask or anything but numbers."""
    if type(entry) in (list, tuple):
        with contextlib.suppress(ValueError):
            entry = np.array(entry)
    return entry if type(entry) is np.ndarray and entry.dtype.kind in "fiu" else None


def _entries(given: Any) -> Any:
    """Return something to index by position, as a labelled series is not."""
    return given if type(given) is np.ndarray else list(given)


def _gather(Xs: Any, ys: Any) -> tuple[Indices, Indices, Array, Array]:
    """Return the small problems of plain arrays that are as wide as the first such.

    The results are their numbers and sizes, and all their points and values.
    """
    is_stack = type(Xs) is type(ys) is np.ndarray and Xs.dtype == ys.dtype == np.float64
    if is_stack and Xs.ndim == 3 and Xs.shape[:2] == ys.shape and 2 < ys.shape[1] <= SMALL:
        k, n, d = Xs.shape
        return np.arange(k), np.full(k, n), Xs.reshape(k * n, d), ys.ravel()
    d = 0
    indices = []
    tables = []
    values = []
    for index, (X, y) in enumerate(zip(map(_plain, Xs), map(_plain, ys), strict=True)):
        if X is None or y is None or X.ndim not in (1, 2) or not 2 < len(X) <= SMALL:
            continue
        d = d or X.size // len(X)
        if d and X.size == len(X) * d and y.shape in ((len(X),), (len(X), 1)):
            indices.append(index)
            tables.append(X.reshape(len(X), d))
            values.append(y.reshape(-1))
    sizes = np.array([len(y) for y in values])
    X = np.concatenate([np.empty((0, d)), *tables], dtype=np.float64)
    return np.array(indices), sizes, X, np.concatenate([[], *values], dtype=np.float64)


@contextlib.contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Problem {index}: {error}") from error


class KrigingBatch(Sequence[Kriging]):
    """The models that `fit_many` returns. ``many[i]`` is a new, independent `Kriging` each time.

    Attributes
    ----------
    doubtful : array of int
        The problems whose models have warnings. ``many[i].warnings_`` gives the reasons.

    Examples
    --------
    >>> x = np.linspace(0, 3, 10)
    >>> many = fk.fit_many([x, x], [np.sin(x), np.cos(x)])
    >>> len(many), many[1].predict([0.0]).round(3)
    (2, array([1.]))
    """

    def __init__(self, Xs: Any, ys: Any, options: Kriging, team: Team = ALONE) -> None:
        self._options = options
        self._models = dict[int, Kriging]()
        self._batch: FittedBatch | None = None
        # Each problem's place in the batch, or -1 if it has a model of its own.
        self._places = np.full(len(Xs), -1)
        is_doubtful = np.zeros(len(Xs), bool)
        kernel = check_kernel(options.kernel)
        trend = check_trend(options.trend)
        nugget = check_entry("nugget", options.nugget, zero=True)
        self._fit_together(Xs, ys, kernel, trend, nugget, team)

        def fit_alone(index: int) -> tuple[Kriging, bool]:
            with _naming(index):
                model = fit_quietly(copy.copy(options), Xs[index], ys[index])
            return model, bool(model.warnings_)

        others = np.flatnonzero(self._places < 0).tolist()
        # A user's function stays on the user's thread. Otherwise each fit counts as a long job.
        flops = 0.0 if calls_python(kernel, trend) else threads.LONG_JOB * len(others)
        fitted = team.map(fit_alone, others, flops, WITHOUT_FACTORS)
        for index, result in zip(others, fitted, strict=True):
            self._models[index], is_doubtful[index] = result
        if self._batch:
            indices = np.flatnonzero(self._places >= 0)
            is_doubtful[indices] = self._judge(self._batch, indices, isinstance(nugget, float))
        self.doubtful = np.flatnonzero(is_doubtful)

    def _fit_together(
        self, Xs: Any, ys: Any, kernel: Kernel, trend: Trend, nugget: Entry, team: Team
    ) -> None:
        """Fit the problems that are small and plain."""
        options = self._options
        indices, sizes, X, y = _gather(Xs, ys)
        d = X.shape[1]
        try:
            template = Template.of(kernel, trend, nugget, d) if X.size else None
        except InputError:  # the fit of the first problem will tell, and name it
            return
        if template is None:
            return
        starts = np.cumsum(sizes) - sizes
        both = np.column_stack([X, y])
        low = np.minimum.reduceat(both, starts)
        high = np.maximum.reduceat(both, starts)
        is_plain = np.all((low > -LARGEST) & (high < LARGEST) & (high > low + SMALLEST), axis=1)
        is_plain &= sizes > template.basis.n_free + 1
        if is_plain.any():
            rows = np.repeat(is_plain, sizes)
            restricted = options.method == "reml"
            self._y = y[rows]
            self._batch = FittedBatch.of(
                template, restricted, sizes[is_plain], X[rows], self._y, team
            )
            is_fitted = self._batch.arrays.results["outcome"] != DECLINED
            self._places[indices[is_plain][is_fitted]] = np.flatnonzero(is_fitted)

    def _judge(self, batch: FittedBatch, indices: Indices, is_noise_known: bool) -> list[bool]:
        """Tell which problems of the batch are doubtful. Only unclear cases need a model."""
        arrays = batch.arrays
        places = self._places[indices]
        verdicts = []
        is_plenty = np.diff(arrays.offsets) >= assessment.RUNS_TO_TELL_NOISE * arrays.X.shape[1]
        columns = arrays.results["outcome"], batch.scores, is_plenty | is_noise_known
        rows = zip(*(column[places].tolist() for column in columns), strict=True)
        for index, (outcome, scores, is_credible) in zip(indices, rows, strict=True):
            if outcome in (INEXACT, IRREGULAR) or assessment.is_overconfident(scores):
                verdicts.append(bool(self[index].warnings_))
            else:
                verdicts.append(outcome == STOPPED or assessment.is_poor(scores, is_credible))
        return verdicts

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Kriging: ...

    @overload
    def __getitem__(self, index: slice) -> list[Kriging]: ...

    def __getitem__(self, index: int | slice) -> Kriging | list[Kriging]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index = range(len(self))[operator.index(index)]
        if index in self._models:
            return copy.copy(self._models[index])
        assert self._batch
        arrays = self._batch.arrays
        place = self._places[index]
        model = copy.copy(self._options)
        runs = slice(*arrays.offsets[place : place + 2])
        result = arrays.results[place]
        rows = Sites.of(
            arrays.X[runs].copy(), self._y[runs].copy(), np.zeros(runs.stop - runs.start)
        )
        status = "stopped" if result["outcome"] == STOPPED else "converged"
        found = Estimates(self._batch.thetas[place].copy(), float(result["variance"]), status)
        with serial_blas, silenced():
            options = model.kernel, model.trend, model.nugget
            problem = Problem.of(rows, None, *options, merges_replicates=True)
            fit = ExactFit.of(problem, model.method, found)
        return model._commit(fit.with_warnings(assessment.search_warnings(found)), [])

    def __repr__(self) -> str:
        return f"<KrigingBatch of {len(self):,} models, each {self._options!r}>"

    @serial_blas
    def predict(self, Zs: Any, *, return_std: bool = False) -> Any:
        """Return each model's means at its own points, and perhaps its deviations.

        Parameters
        ----------
        Zs : array of shape (k, q, d), or a list of k arrays
            For each problem, what its `Kriging.predict` takes. For the same points, pass
            ``[Z] * len(many)``.
        return_std : bool

        Returns
        -------
        mean : array of shape (k, q), or a list of arrays if `Zs` is not an array
        std : the same, if asked for

        Examples
        --------
        >>> x = np.linspace(0, 3, 10)
        >>> many = fk.fit_many([x, x], [np.sin(x), np.cos(x)])
        >>> many.predict(np.array([[1.0, 2.0], [0.0, 1.0]])).round(2)
        array([[0.84, 0.91],
               [1.  , 0.54]])
        """
        with_std = checks.check_flag("return_std", return_std)
        if _count("Zs", Zs) != len(self):
            raise InputError(
                f"Zs has {len(Zs):,} entries, but there are {len(self):,} problems. Give each its "
                "points, or pass [Z] * len(many) for the same ones."
            )
        entries = list(Zs)
        results = list[Any]([None] * len(self))
        self._predict_together(entries, with_std, results)
        for index in [index for index, result in enumerate(results) if result is None]:
            with _naming(index):
                prediction = self[index].predict(entries[index], return_std=with_std)
            results[index] = prediction if with_std else (prediction,)
        parts: list[Any] = [list(part) for part in zip(*results, strict=True)]
        if isinstance(Zs, np.ndarray) and len({prediction.shape for prediction in parts[0]}) == 1:
            parts = [np.array(part) for part in parts]
        return tuple(parts) if with_std else parts[0]

    def _predict_together(self, entries: list[Any], with_std: bool, results: list[Any]) -> None:
        """Fill in the results of the batch's problems, as far as their queries are plain."""
        if self._batch is None:
            return
        d = self._batch.arrays.X.shape[1]
        counts = np.zeros(len(self._batch.levels), np.int64)
        indices = []
        tables = []
        for index, (place, Z) in enumerate(
            zip(self._places.tolist(), map(_plain, entries), strict=True)
        ):
            if place < 0 or Z is None or Z.size == 0:
                continue
            if (Z.ndim in (1, 2) and Z.shape[-1] == d) or (d == 1 and Z.ndim == 1):
                indices.append(index)
                tables.append(Z.reshape(-1, d))
                counts[place] = len(tables[-1])
        Z = np.concatenate([np.empty((0, d)), *tables], dtype=np.float64)
        if indices and Z.min() > -LARGEST and Z.max() < LARGEST:
            mean, std = self._batch.predict(Z, counts, with_std)
            parts = [mean, std] if with_std else [mean]
            stops = np.cumsum(counts)[self._places[indices]].tolist()
            for index, table, stop in zip(indices, tables, stops, strict=True):
                results[index] = [part[stop - len(table) : stop] for part in parts]


@serial_blas
def fit_many(
    Xs: Any,
    ys: Any,
    kernel: Kernel | None = None,
    *,
    trend: Any = "constant",
    nugget: Any = 0.0,
    method: str = "reml",
    comm: Any = None,
    progress: bool | None = None,
) -> KrigingBatch:
    """Fit a `Kriging` to each of many small, independent problems, across the threads.

    Each model is the one that ``Kriging(kernel, ...).fit(X, y)`` gives, to the search's tolerance.
    Arrays of up to 256 distinct runs and one output are fitted wholly in the core, if the kernel
    is stationary and not isotropic, and no parameter has a start or bounds of your own. Other
    problems take the usual way, which adds a few tenths of a millisecond to each.

    Parameters
    ----------
    Xs : array of shape (k, n, d), or a list of k arrays or tables
        Each problem's points. Their numbers may differ.
    ys : array of shape (k, n), or a list of k arrays
    kernel, trend, nugget, progress
        As for `Kriging`.
    method : {"reml", "ml"}
    comm : mpi4py communicator, optional
        Share the problems among its ranks. All must pass them all, and each gets every model.

    Returns
    -------
    KrigingBatch

    Warns
    -----
    KrigingWarning
        Once, naming the problems whose models are not to be trusted.

    Examples
    --------
    >>> Xs = np.random.default_rng(0).random((100, 20, 2))
    >>> many = fk.fit_many(Xs, Xs[..., 0] * np.exp(Xs[..., 1]))
    >>> many.predict(np.full((100, 1, 2), 0.5))[:3, 0].round(1)
    array([0.8, 0.8, 0.8])
    """
    with together(comm) as team:
        count = _count("Xs", Xs)
        if count != _count("ys", ys) or count == 0:
            raise InputError(
                f"Xs has {count:,} entries and ys has {len(ys):,}. Give one of each for every "
                "problem, and at least one problem."
            )
        method = checks.check_choice("method", method, ("reml", "ml"))
        options = Kriging(kernel, trend=trend, nugget=nugget, method=method)
        if team.size > 1:
            team.require_same("fit_many", *map(np.asarray, [*Xs, *ys]), options)
        setting = checks.check_progress(progress)
        with bars.Progress(setting if team.rank == 0 else False, "Fitting"):
            many = KrigingBatch(_entries(Xs), _entries(ys), options, team)
    if (doubtful := many.doubtful).size:
        unnamed = doubtful.size - PROBLEMS_NAMED
        more = f" and {unnamed:,} more" if unnamed > 0 else ""
        warn(
            f"The models of problems {doubtful[:PROBLEMS_NAMED].tolist()}{more} are doubtful. The "
            f"result's `doubtful` lists them, and each model's `warnings_` says why. For problem "
            f"{doubtful[0]}: {' '.join(many[doubtful[0]].warnings_[:1])}"
        )
    return many
