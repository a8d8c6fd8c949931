"""Running a whole study on a function."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import Any

import numpy as np

from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.calls import Caller
from fastkrig.inputs.checks import Array, Seed
from fastkrig.runtime import progress as bars
from fastkrig.sequential.inversion import Excursion, UncertaintyReduction
from fastkrig.sequential.search import Exhausted
from fastkrig.sequential.study import Optimizer, Study
from fastkrig.storage import archive

# So many failures in a row from the very start point at f itself.
HOPELESS = 8


def _outcomes(caller: Caller, X: Array) -> Iterator[tuple[Array, Callable[[], Any]]]:
    """Yield points with a way to get their results, each as soon as it has them."""
    parts = [X] if caller.vectorized and not caller.executor else [x[None] for x in X]
    arguments = [part.copy() if caller.vectorized else part[0].copy() for part in parts]
    if not caller.executor:
        yield from (
            (part, functools.partial(caller.f, a)) for part, a in zip(parts, arguments, strict=True)
        )
        return
    futures = {
        caller.executor.submit(caller.f, a): part for part, a in zip(parts, arguments, strict=True)
    }
    try:
        yield from ((futures[future], future.result) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def run(
    study: Study,
    f: Callable[..., Any],
    budget: int,
    *,
    batch_size: int = 1,
    vectorized: bool = False,
    executor: Executor | None = None,
    callback: Callable[[Study], Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run a study's pending points and then its proposals, and return its `result`.

    An exception from f is recorded as a failed run. Any error that ends the loop, Ctrl-C too, has
    the study as its attribute `study`.

    Parameters
    ----------
    study : Study
    f : callable
        From one point to its value, followed by those of any constraints.
    budget : int
        How many points the study asks for in all, those before a resumption included. It stops
        sooner if its candidates run out.
    batch_size : int
        How many points are proposed at a time. The first design goes in one batch.
    vectorized : bool
        Call f on an array of shape (k, d) instead.
    executor : concurrent.futures.Executor, optional
        Runs the points of a batch.
    callback : callable, optional
        Gets the study after each batch, and may return True to stop.
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    The study's result.
    """
    caller = Caller(f, vectorized, executor)
    budget = checks.check_count("budget", budget)
    size = checks.check_count("batch_size", batch_size)
    errors = list[Exception]()
    if not isinstance(study, Study) or not (callback is None or callable(callback)):
        raise InputError(
            f"study is {study!r} and callback is {callback!r}. Use a Study, and a function or None."
        )
    try:
        with bars.Progress(checks.check_progress(progress), "Running", "runs", budget):
            bars.advance(int(study._ledger.was_asked.sum()) - len(study.pending))
            while (left := budget - int(study._ledger.was_asked.sum())) > 0 or len(study.pending):
                count = max(size, study._n_initial - len(study._ledger))
                X = study.pending if len(study.pending) else _ask_at_most(study, min(count, left))
                if not len(X):
                    break
                _run_batch(study, caller, X, errors)
                if callback and callback(study):
                    break
        if errors:
            warn(
                f"f raised an exception in {len(errors)} calls, which count as failed runs. "
                f"The first: {errors[0]!r}"
            )
        return study.result()
    except BaseException as error:
        vars(error)["study"] = study
        raise


def _ask_at_most(study: Study, count: int) -> Array:
    with bars.Progress(False, ""):
        for size in range(count, 0, -1):
            with contextlib.suppress(Exhausted):
                return study.ask(size)
    return study.pending


def _run_batch(study: Study, caller: Caller, X: Array, errors: list[Exception]) -> None:
    for part, outcome in _outcomes(caller, X):
        try:
            values = outcome()
        except BrokenExecutor:
            raise
        except Exception as error:
            errors.append(error)
            values = np.full((len(part), study._ledger.values.shape[1]), np.nan)
        study.tell(part, values)
        bars.advance(len(part))
    ledger = study._ledger
    if errors and not ledger.has_value.any() and len(ledger) >= min(HOPELESS, study._n_initial):
        errors[0].add_note(f"f failed on all {len(ledger)} points so far, so the study stops.")
        # The fault is in f, so a resumed study tries these points again.
        study._commit(dataclasses.replace(ledger, is_pending=ledger.was_asked.copy()))
        raise errors[0]


def _drive(
    make: "functools.partial[Any]",
    f: Any,
    budget: int,
    n_initial: int | None,
    options: dict[str, Any],
) -> Any:
    names = "batch_size", "vectorized", "executor", "callback", "progress"
    running = {name: options.pop(name) for name in names if name in options}
    X0, y0, path = (options.pop(name, None) for name in ("X0", "y0", "checkpoint"))
    if (X0 is None) != (y0 is None):
        raise InputError(
            "X0 and y0 are the earlier runs' points and results. Give both or neither."
        )
    known = [*inspect.signature(Study).parameters][1 + (make.func is Study) :]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(
            f"There is no option {unknown[0]!r}. There are {[*known, *names, 'X0', 'y0']}."
        )
    study = make(n_initial=n_initial, **options)
    if n_initial is None:
        study._n_initial = min(study._n_initial, max(checks.check_count("budget", budget) // 2, 3))
    if path is not None and archive.check_path(path).exists():
        wanted = study._options()
        study = Study.load(path, make.args[0], checkpoint=True)
        if differences := [
            name
            for name, value in study._options().items()
            if value != wanted[name] and name != "n_initial"
        ]:
            raise InputError(
                f"The study in {path} differs in its {' and '.join(differences)}. "
                "Match it, or choose another file."
            )
    else:
        study._checkpoint = path
        if X0 is not None:
            study.tell(X0, y0)
    return run(study, f, budget, **running)


def minimize(
    f: Callable[..., Any],
    bounds: Any,
    *,
    budget: int = 50,
    n_initial: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Any:
    """Find the minimum of a costly function in a box, by default through expected improvement.

    Parameters
    ----------
    f : callable
        From one point, of shape (d,), to a number. NaN or an exception is a failed run.
    bounds : list or dict
        One (low, high) pair an input.
    budget : int
        How many times f is called.
    n_initial : int, optional
        How many runs fill the box first. The default is 2d + 6, and at most half the budget.
    rng : int or numpy.random.Generator, optional
    **options
        ``X0`` and ``y0``, earlier runs to start from. ``checkpoint``, a file that keeps every
        finished run, and from which the same call resumes. Those of `Optimizer`: ``criterion``,
        ``n_constraints``, ``kernel``, ``trend``, ``nugget``, ``candidates``. Those of
        `sequential.run`: ``batch_size``, ``vectorized``, ``executor``, ``callback``, ``progress``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Beside ``x``, ``fun``, ``success``, ``message``, ``nfev`` and ``nit``, it has all runs as
        ``X``, ``y`` and ``constraints``, the best feasible value after each as ``history``, and
        ``model``.
    """
    return _drive(functools.partial(Optimizer, bounds, rng=rng), f, budget, n_initial, options)


def invert(
    f: Callable[..., Any],
    inputs: Any,
    *,
    threshold: float,
    above: bool = False,
    budget: int = 50,
    n_initial: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Excursion:
    """Find where a costly function is at most a threshold, and how likely that is.

    Parameters
    ----------
    f, budget, n_initial, rng, **options
        As for `minimize`, without ``criterion``.
    inputs : list or dict
        One (low, high) pair or SciPy distribution for each independent input.
    threshold : float
    above : bool
        Describe f > threshold instead.

    Returns
    -------
    Excursion
    """
    criterion = UncertaintyReduction(threshold, above)
    return _drive(
        functools.partial(Study, inputs, criterion, rng=rng), f, budget, n_initial, options
    )
