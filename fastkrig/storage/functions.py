"""The user's functions in a model file, which holds their names and no code."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from fastkrig.errors import FunctionError, InputError

Functions = dict[str, Callable[..., Any]]
# Those of the file that is being written or read. They sit at any depth of a model's options.
_current: ContextVar[Functions | None] = ContextVar("functions", default=None)


@contextlib.contextmanager
def using(functions: Functions) -> Iterator[Functions]:
    token = _current.set(functions)
    try:
        yield functions
    finally:
        _current.reset(token)


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def name_of(function: Callable[..., Any]) -> str:
    """Return the name that stands for a function in the file that is being written."""
    if (known := _current.get()) is None:
        raise InputError(
            f"{_name(function)} is a function of your own, and a study or a state holds no code. "
            "Use a built-in kernel and a polynomial trend there, or pickle the object."
        )
    name = _name(function)
    count = 1
    while known.setdefault(name, function) != function:
        count += 1
        name = f"{_name(function)} {count}"
    return name


def named(name: str) -> Callable[..., Any]:
    return (_current.get() or {})[name]


def match_functions(names: tuple[str, ...], given: Any) -> Functions:
    """Pair the names in a file with the functions that were passed to `load`."""
    if isinstance(given, Mapping):
        found = dict(given)
    else:
        each = [] if given is None else given
        if not isinstance(each, list | tuple):
            each = [each]
        found = {_name(function): function for function in each}
        if set(found) != set(names) or len(each) != len(names):
            found = dict(zip(names, each, strict=True)) if len(each) == len(names) else {}
    if names and not (set(names) <= set(found) and all(map(callable, found.values()))):
        raise FunctionError(
            f"The model uses the functions {list(names)} of your own, and a file holds no code. "
            "Pass them again, as in load(path, functions=[...]), in that order or in a dict."
        )
    return found
