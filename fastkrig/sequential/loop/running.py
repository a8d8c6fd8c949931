"""Running a function on a study's proposals."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import Any

import numpy as np

from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.calls import Caller
from fastkrig.inputs.checks import Array
from fastkrig.runtime import progress as bars
from fastkrig.sensitivity.subject import order_of
from fastkrig.sequential.loop.study import Study, require_room

# So many failures in a row from the very start point at f itself.
MOST_FIRST_FAILURES = 8


def _columns_for(f: Callable[..., Any], study: Study) -> list[int] | slice:
    """Return the study's columns in the order of a model or test function that names them."""
    given = study._domain.names
    if given and (names := order_of(f, given)):
        return [given.index(name) for name in names]
    return slice(None)


def _outcomes(
    caller: Caller, X: Array, columns: list[int] | slice
) -> Iterator[tuple[Array, Callable[[], Any]]]:
    """Yield points with a way to get their results, each as soon as it has them."""
    parts = [X] if caller.vectorized and not caller.executor else [x[None] for x in X]
    rows = slice(None) if caller.vectorized else 0
    arguments = [part[rows, columns].copy() for part in parts]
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
        From one point to its objectives, followed by the values of any constraints. If the inputs
        have names, the method of a model with those names gets them in the model's order.
    budget : int
        How many points the study asks for in all, those before a resumption included. It stops
        sooner if its candidates run out. With several fidelities, a run counts by its cost over
        that of the finest.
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

    Examples
    --------
    >>> study = fk.sequential.Study([(0, 6)], fk.sequential.IntegratedVariance(), rng=0)
    >>> fk.sequential.run(study, np.sin, budget=12).predict([1.0]).round(2)
    array([0.84])
    """
    caller = Caller(f, vectorized, executor)
    budget = checks.check_count("budget", budget)
    size = min(checks.check_count("batch_size", batch_size), budget)
    require_room(size, "batch_size")
    errors = list[Exception]()
    if not isinstance(study, Study) or not (callback is None or callable(callback)):
        raise InputError(
            f"study is {study!r} and callback is {callback!r}. Use a Study, and a function or None."
        )
    try:
        total = budget if study._counts_runs else None
        with bars.Progress(progress, "Running", "runs", total):
            bars.advance(max(int(study._spent()) - len(study.pending), 0))
            while (left := budget - study._spent()) > 0 or len(study.pending):
                with bars.Progress(False, ""):
                    X = study.pending if len(study.pending) else study._next_batch(size, left)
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


def _run_batch(study: Study, caller: Caller, X: Array, errors: list[Exception]) -> None:
    for part, outcome in _outcomes(caller, X, _columns_for(caller.f, study)):
        try:
            values = outcome()
        except BrokenExecutor:
            raise
        except Exception as error:
            errors.append(error)
            values = np.full((len(part), study._history.values.shape[1]), np.nan)
        study.tell(part, values)
        bars.advance(len(part))
    history = study._history
    if (
        errors
        and not history.has_value.any()
        and len(history) >= min(MOST_FIRST_FAILURES, study._proposer.n_initial)
    ):
        errors[0].add_note(f"f failed on all {len(history)} points so far, so the study stops.")
        # The fault is in f, so a resumed study tries these points again.
        study._commit(dataclasses.replace(history, is_pending=history.was_asked.copy()))
        raise errors[0]
