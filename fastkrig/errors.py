"""The package's exceptions and its warning."""

import contextlib
import contextvars
import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path


class InputError(ValueError, TypeError):
    """Data or an option cannot be used. The message gives the cause and the remedy.

    It is both a `ValueError` and a `TypeError`. A model that raises it stays as it was.

    Examples
    --------
    >>> try:
    ...     fk.Kriging().fit([0.0, 0.5, 1.0], [1.0, np.nan, 2.0])
    ... except fk.InputError as error:
    ...     print(error)
    y has NaN or a masked entry in row 1. Drop that row or give it a finite value.
    """


class UnsupportedError(InputError, AttributeError):
    """This kind of model lacks a method or an attribute. `hasattr` is false for it."""


class NotFittedError(ValueError, AttributeError):
    """A model was used before `fit`.

    Where scikit-learn is in use, its own `NotFittedError` catches this one too.

    Examples
    --------
    >>> try:
    ...     fk.Kriging().predict([0.5])
    ... except fk.NotFittedError as error:
    ...     print(error)
    This Kriging has no data yet. Call fit(X, y).
    """


@functools.cache
def _also(theirs: type) -> type[NotFittedError]:
    def reduce(self: NotFittedError) -> tuple[object, ...]:
        return NotFittedError, self.args

    return type("NotFittedError", (NotFittedError, theirs), {"__reduce__": reduce})


def not_fitted(message: str) -> NotFittedError:
    """Return an error that scikit-learn's callers catch too, if it is in use."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return (_also(theirs) if theirs else NotFittedError)(message)


class ModelFileError(ValueError):
    """A file is not a whole model that this version can read.

    Examples
    --------
    >>> np.savez("other.npz", values=[1, 2, 3])
    >>> try:
    ...     fk.load("other.npz")
    ... except fk.ModelFileError:
    ...     print("not a model")
    not a model
    """


class FunctionError(ModelFileError, InputError):
    """The functions that were passed to `load` are not those that the model was saved with."""


class KrigingWarning(UserWarning):
    """A result was produced, but deserves a second look. The message gives the cause and a remedy.

    Examples
    --------
    To stop a batch job at the first doubtful result, turn the warning into an error.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=fk.KrigingWarning):
    ...     try:
    ...         fk.Kriging().fit([0.0, 0.0, 1.0], [1.0, 2.0, 3.0])
    ...     except fk.KrigingWarning as warning:
    ...         print(warning)
    Rows [0, 1] repeat a point with different y, ...
    """


_dropped = contextvars.ContextVar[list[str] | None]("dropped_warnings", default=None)


@contextlib.contextmanager
def silenced() -> Iterator[list[str]]:
    """Put this thread's warnings in a list. Python's own filters would act on every thread."""
    messages: list[str] = []
    token = _dropped.set(messages)
    try:
        yield messages
    finally:
        _dropped.reset(token)


def warn(message: str) -> None:
    """Issue a `KrigingWarning` that points at the user's line, however deep the call is."""
    if (dropped := _dropped.get()) is not None:
        dropped.append(message)
        return
    ours = str(Path(__file__).parent / "_")[:-1], contextlib.__file__
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, KrigingWarning, stacklevel=level)


def warn_each(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)
