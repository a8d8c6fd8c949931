"""The package's exceptions and its warning."""

import contextlib
import functools
import sys
import warnings
from pathlib import Path


class InputError(ValueError, TypeError):
    """Data or an option cannot be used. The message gives the cause and the remedy."""


class NotFittedError(ValueError, AttributeError):
    """A model was used before `fit`."""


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
    """A file is not a whole model that this version can read."""


class KrigingWarning(UserWarning):
    """A result was produced, but deserves a second look."""


def warn(message: str) -> None:
    """Issue a `KrigingWarning` that points at the user's line, however deep the call is."""
    ours = str(Path(__file__).parent / "_")[:-1], contextlib.__file__
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KrigingWarning, stacklevel=level)
