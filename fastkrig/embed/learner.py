"""`Learner`, which drives the core's learner from Python and on the thread pool."""

import json
import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.embedding.interface import STAMP
from fastkrig.core.estimation.default_kernel import CONSTANT, write_code
from fastkrig.core.estimation.multistart import MODULUS
from fastkrig.core.learner import file as layout
from fastkrig.core.learner import query as steps
from fastkrig.core.learner import risk, runs
from fastkrig.core.learner import state as arrays
from fastkrig.errors import InputError, ModelFileError, not_fitted, warn
from fastkrig.inputs import checks
from fastkrig.inputs.dataframes import column_names, labels_of_points
from fastkrig.kernels.families.matern52 import Matern52
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.storage import archive

FAMILY = Matern52()._family()
# It warns once so many checked answers, and such a share of them, have been wrong.
WRONG_CHECKS = 4
WRONG_SHARE = 0.05
# Or once it has made calls for twice its capacity, and saved less than this share.
LEAST_SAVED = 0.5
Closure = Callable[[Array], ArrayLike]


def _zeros(_: None, rows: int, columns: int) -> Array:
    """Return a matrix that starts on a cache line, and takes memory only where it is written."""
    memory = np.zeros(rows * columns + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


def _empty_state(d: int, m: int, capacity: int) -> arrays.LearnerState:
    if not arrays.are_sizes_valid(float(d), float(m), float(capacity)):
        raise InputError(
            f"capacity is {capacity}, for {d} inputs and {m} outputs. Use from {32 + 4 * d} to "
            f"{arrays.MOST_CAPACITY:,} runs, and at most {arrays.MOST_OUTPUTS:,} outputs."
        )
    size = runs.memory_size(capacity, d, m)
    require_memory(capacity * (capacity + 3 * m) + size, "This learner", "Lower its capacity.")
    FAMILY.prepare("leaf_parts", "leaf_values", "leaf_derivatives")
    state = arrays.lay_out(_zeros, None, d, m, capacity, size)
    write_code(state.code, FAMILY.number)
    return state._replace(stamp=np.zeros(1, STAMP))


def _check_bounds(bounds: Any) -> tuple[Array, checks.Names]:
    names = tuple(map(str, bounds)) if isinstance(bounds, Mapping) else None
    try:
        pairs = checks.as_real("bounds", list(bounds.values()) if names else bounds)
    except InputError:  # as for a distribution or a Categorical, which the message below suits
        pairs = np.empty(0)
    box = np.array(pairs, np.float64, order="C", ndmin=2)
    is_box = box.ndim == 2 and box.shape[1] == 2 and np.all(np.abs(box) < checks.LARGEST)
    if not (is_box and np.all(box[:, 0] < box[:, 1])):
        raise InputError(
            f"bounds is {bounds!r}. Use a finite pair (low, high) for each input, with low < high."
        )
    return box, names


def _check_tolerance(tolerance: ArrayLike) -> Array:
    array = np.array(checks.as_real("tolerance", tolerance), np.float64, ndmin=1)
    if array.ndim > 1 or not array.size or not np.all((array > 0) & (array < math.inf)):
        raise InputError(f"tolerance is {tolerance!r}. Use a positive number, or one an output.")
    return array


class Learner:
    """A stand-in for a costly closure, which calls it only where its own answer is doubtful.

    It starts from no runs. It answers where the standard deviation, as scaled by the errors that
    true calls have revealed, is within the tolerance. See docs/learning.md.

    Parameters
    ----------
    closure : callable or None
        From shape (k, d) to (k,) or (k, m), without noise. None serves for `ask` and for `state`.
    bounds : sequence of pairs, or dict of them by name
        Each input's least and greatest value. They only set scales: points outside are learned too.
    tolerance : float or sequence of float
        The absolute error to aim at, for all outputs or for each.
    rng : seed, optional
        It chooses the answers that are checked.
    capacity : int
        The most runs that it holds. An answer costs about the square of their number.

    Attributes
    ----------
    n_calls, n_answers : int
        The rows given to the closure, and those given to the learner.
    n_checked, n_wrong : int
        The random answers that were checked against the closure, and how many of them were wrong
        by over three tolerances. The true value took the place of each.
    n_failed : int
        The true calls whose result was not finite.

    Examples
    --------
    >>> learner = fk.Learner(lambda X: np.sin(X[:, 0]) * X[:, 1], [(0, 6), (0, 1)], rng=0)
    >>> Z = np.random.default_rng(0).random((5000, 2)) * [6, 1]
    >>> errors = learner(Z) - np.sin(Z[:, 0]) * Z[:, 1]
    >>> learner.n_calls < 250, bool(np.abs(errors).max() < 5e-3)
    (True, True)
    """

    def __init__(
        self,
        closure: Closure | None,
        bounds: Any,
        tolerance: ArrayLike = 1e-3,
        rng: checks.Seed = None,
        *,
        capacity: int = arrays.DEFAULT_CAPACITY,
    ) -> None:
        box, names = _check_bounds(bounds)
        tolerances = _check_tolerance(tolerance)
        state = _empty_state(len(box), len(tolerances), checks.check_count("capacity", capacity))
        arrays.start(state, box, tolerances, int(checks.check_rng(rng).integers(MODULUS)))
        self._hold(closure, state, names)

    def _hold(
        self, closure: Closure | None, state: arrays.LearnerState, names: checks.Names
    ) -> None:
        if not (closure is None or callable(closure)):
            raise InputError(f"closure is {closure!r}. Use a function of an array of shape (k, d).")
        self.closure = closure
        self._state = state
        self._names = names
        self._lock = threading.RLock()
        self._has_warned = False

    def _count(self, name: str) -> int:
        return int(self._state.progress[name][0])

    n_calls = property(lambda self: self._count("n_calls"))
    n_answers = property(lambda self: self._count("n_answers"))
    n_checked = property(lambda self: self._count("n_checked"))
    n_wrong = property(lambda self: self._count("n_wrong"))
    n_failed = property(lambda self: self._count("n_failed"))

    @property
    def calls_saved(self) -> float:
        """The share of all answers that took no true call."""
        return 1 - self.n_calls / self.n_answers if self.n_answers else 0.0

    @property
    def wrong_rate(self) -> float:
        """The share of checked answers that were wrong by over three tolerances, or NaN."""
        return self.n_wrong / self.n_checked if self.n_checked else math.nan

    @property
    def feature_names_in_(self) -> Any:
        """The inputs' names, if they came with the bounds or the first data frame."""
        if self._names is None:
            raise AttributeError("The learner's inputs have no names.")
        return np.array(self._names, dtype=object)

    @property
    def state(self) -> arrays.LearnerState:
        """The learner itself, not a copy, for `fk.core.learn` and `fk.core.ask` in jitted code."""
        return self._state

    @property
    def model(self) -> Kriging:
        """A new `Kriging` of the present runs and kernel. Its variances are not the scaled ones."""
        with self._lock:
            n = self._count("size")
            X, y = (rows[:, :n].T.copy() for rows in (self._state.points, self._state.outputs))
            kernel = Matern52(CONSTANT / self._state.values[1:, 0])
        if n == 0:
            raise not_fitted("This learner has no runs yet. Ask it for some values first.")
        return Kriging(kernel).fit(X, y, names=self._names)

    def __repr__(self) -> str:
        return (
            f"<Learner of {self._count('size'):,} runs: {self.n_calls:,} calls for "
            f"{self.n_answers:,} answers, {self.n_wrong:,} of {self.n_checked:,} checks wrong>"
        )

    def __call__(self, Z: ArrayLike) -> Array:
        """Return the closure's values at the rows of Z, to about the tolerance.

        If the closure raises an error, that passes through, and all that was learned is kept.

        Examples
        --------
        >>> fk.Learner(lambda X: np.sin(X[:, 0]), [(0, 6)])([1.0, 2.0]).round(2)
        array([0.84, 0.91])
        """
        if self.closure is None:
            raise InputError("This learner has no closure. Set learner.closure, or use ask.")
        query = self.ask(Z)
        while len(query.rows):
            query.tell(self.closure(query.points))
        return query.values

    def ask(self, Z: ArrayLike) -> "Query":
        """Begin to answer the rows of Z, for a solver that makes the true calls itself.

        Returns
        -------
        Query
            While it has `rows`, pass the true values at its `points` to its `tell`. Then its
            `values` are the answers.

        Examples
        --------
        >>> query = fk.Learner(None, [(0, 6)]).ask(np.linspace(0, 6, 601))
        >>> while len(query.rows):
        ...     query.tell(np.sin(query.points))
        >>> query.values[100].round(2)
        array([0.84])
        """
        return Query(self, self._points(Z, "Z"))

    def _points(self, Z: ArrayLike, name: str) -> Array:
        d = len(self._state.points)
        if getattr(Z, "shape", None) == (0, d):  # as for a rank without cells
            return np.empty((0, d))
        points = checks.Queries(Z, d, self._names, name, "the learner").whole(check_size=True)
        self._names = self._names or column_names(Z)
        return points

    def _results(self, y: ArrayLike, count: int) -> Array:
        """Return true values with a row a point. The first ones fix the number of outputs."""
        array = checks.as_real("The closure's result", y)
        state = self._state
        m = len(state.outputs)
        if m == 1 and self._count("size") == 0:
            state.progress["is_column"] = array.ndim == 2
            if array.ndim == 2 and len(array) == count and array.shape[1] > 1:
                m = array.shape[1]
                self._state = _empty_state(len(state.points), m, len(state.upper))
                for name in "numbers", "tolerances", "box", "values":
                    getattr(self._state, name)[:] = getattr(state, name)
        if array.shape != (count, m) and (m > 1 or array.shape != (count,)):
            raise InputError(
                f"The closure gave shape {array.shape} for {count} points. It must give shape "
                f"{(count, m) if m > 1 else (count,)}: a row a point, and a column a tolerance."
            )
        return np.array(array.reshape(count, m), np.float64, order="C")

    def add(self, X: ArrayLike, y: ArrayLike) -> None:
        """Learn from true runs that were made elsewhere. Those that teach nothing are left out.

        Examples
        --------
        >>> x = np.linspace(0, 6, 60)
        >>> learner = fk.Learner(np.sin, [(0, 6)])
        >>> learner.add(x, np.sin(x))
        >>> learner([1.0]).round(2), learner.n_calls
        (array([0.84]), 0)
        """
        points = self._points(X, "X")
        y = checks.match_rows(y, labels_of_points(X, len(points)), "y")
        y = checks.check_outputs(y, len(points))
        with self._lock, serial_blas:
            is_column = self._state.progress["is_column"].copy()
            values = self._results(y, len(points))
            self._state.progress["is_column"] = is_column
            runs.add_runs(self._state, points, values, np.arange(len(points)), runs.SHARED)

    def share(self, allgather: Callable[[Array], Iterable[Array]]) -> None:
        """Exchange with other ranks the runs that each has learned since the last exchange.

        Parameters
        ----------
        allgather : callable
            It takes this rank's array and returns those of all ranks, as mpi4py's
            ``comm.allgather`` does. Every rank must call `share` at the same time.

        Examples
        --------
        >>> learner = fk.Learner(np.sin, [(0, 6)])
        >>> learner.share(lambda mine: [mine])  # on one rank
        """
        d = len(self._state.points)
        with self._lock:
            news = np.empty((self._count("size"), d + len(self._state.outputs)))
            count = runs.copy_news(self._state, news)
            tables = list(allgather(news[:count]))
            self._state.marks[arrays.IS_NEWS] = 0.0
            if tables := [table for table in tables if len(table)]:
                self.add(*np.hsplit(np.vstack(tables), [d]))

    def _to_numbers(self) -> Array:
        text = json.dumps(self._names).encode() if self._names else b""
        names = np.frombuffer(text + b" " * (-len(text) % 8))
        with self._lock:
            numbers = np.append(np.empty(layout.write_file(self._state, np.empty(0))), names)
            layout.write_file(self._state, numbers)
        return numbers

    def _from_numbers(self, numbers: Array, closure: Closure | None) -> bool:
        if not layout.is_whole(numbers):
            return False
        state = _empty_state(*map(int, numbers[layout.N_INPUTS : layout.HEADER_SIZE]))
        with serial_blas:
            if not layout.read_file(state, numbers):
                return False
        text = numbers[layout.write_file(state, np.empty(0)) :].tobytes()
        try:
            names = checks.check_names(json.loads(text or b"null"), len(state.points))
        except ValueError:
            return False
        self._hold(closure, state, names)
        return True

    def __getstate__(self) -> tuple[Any, ...]:
        return self._to_numbers(), self.closure

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        if not self._from_numbers(*saved):
            raise ModelFileError("This pickle is damaged, or from a newer version of fastkrig.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `Learner.load`, or `fk_learner_load` in C, goes on exactly.

        Examples
        --------
        >>> fk.Learner(np.sin, [(0, 6)]).save("sine.fkl")
        """
        with archive.replacing(path) as stream:
            stream.write(self._to_numbers().tobytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str], closure: Closure | None = None) -> Self:
        """Return a saved learner. No file holds the closure, so give it again.

        Examples
        --------
        >>> fk.Learner(np.sin, [(0, 6)]).save("sine.fkl")
        >>> fk.Learner.load("sine.fkl", np.sin)([1.0]).round(2)
        array([[0.84]])
        """
        learner = cls.__new__(cls)
        if not learner._from_numbers(np.fromfile(archive.check_path(path)), closure):
            raise ModelFileError(
                f"{path} is cut or damaged, or no learner of this version wrote it. "
                "Open a saved model with fk.load."
            )
        return learner

    def _warn_if_failing(self) -> None:
        if self._has_warned:
            return
        if self.n_wrong >= WRONG_CHECKS and self.wrong_rate > WRONG_SHARE:
            fault = f"{self.n_wrong} of {self.n_checked} checked answers were wrong"
        elif self.n_calls > 2 * len(self._state.upper) and self.calls_saved < LEAST_SAVED:
            fault = (
                f"The learner has called its closure for {1 - self.calls_saved:.0%} of all points"
            )
        else:
            return
        self._has_warned = True
        warn(
            f"{fault}. The closure may jump, be noisy, or depend on more than its inputs. "
            "Remove the cause, or raise the tolerance or the capacity."
        )


class Query:
    """Points that a `Learner` is answering, as `Learner.ask` describes."""

    def __init__(self, learner: Learner, Z: Array) -> None:
        self._learner = learner
        notes = np.empty((len(Z), risk.N_NOTES))
        values = np.empty((len(Z), len(learner.state.outputs)))
        rows = np.empty(len(Z), np.int64)
        self._arrays = steps.Query(Z, values, notes, rows, np.zeros(1, steps.TALLY))
        with learner._lock, serial_blas:
            steps.begin(learner.state, self._arrays)
            self._advance()

    def _advance(self) -> None:
        state = self._learner.state
        Z, values, notes, rows, tally = self._arrays
        pending = rows[: tally["n_pending"][0]]
        n = self._learner._count("size")
        size = risk.scratch_size(len(state.upper), Z.shape[1], values.shape[1])
        threads.run(
            risk.assess,
            (state, Z, pending, values, notes),
            threads.task_count(len(pending), risk.POINTS_A_TASK),
            len(pending) * n * (n + 50.0),
            lambda: (np.empty(size),),
        )
        steps.choose(state, self._arrays)

    @property
    def rows(self) -> Indices:
        """The rows whose true values are needed next."""
        return self._arrays.rows[: self._arrays.tally["n_wanted"][0]].copy()

    @property
    def points(self) -> Array:
        """Those rows of the points."""
        return self._arrays.Z[self.rows]

    @property
    def values(self) -> Array:
        """The answers, of the shape that the closure would give."""
        if len(self.rows):
            raise InputError("The answers are not ready. Call tell until the query has no rows.")
        values = self._arrays.values
        is_flat = values.shape[1] == 1 and not self._learner._count("is_column")
        return values[:, 0] if is_flat else values

    def tell(self, y: ArrayLike) -> None:
        """Give the true values at `points`, with NaN for a call that failed."""
        learner = self._learner
        rows = self.rows
        with learner._lock, serial_blas:
            results = learner._results(y, len(rows))
            if results.shape[1] != self._arrays.values.shape[1]:  # they were the very first
                values = np.empty((len(self._arrays.Z), results.shape[1]))
                self._arrays = self._arrays._replace(values=values)
            self._arrays.values[rows] = results
            steps.tell(learner.state, self._arrays)
            self._advance()
        if len(self.rows):
            return
        if self._arrays.tally["n_not_finite"][0]:
            failed = np.flatnonzero(~(np.abs(self._arrays.values) < runs.LARGEST).all(axis=1))
            warn(
                f"The closure's result is not finite in {len(failed)} rows, the first of them at "
                f"{self._arrays.Z[failed[0]].tolist()}. It was passed on, and not learned."
            )
        learner._warn_if_failing()
