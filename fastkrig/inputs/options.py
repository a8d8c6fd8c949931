"""Checking options: choices, counts, numbers and flags."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.runtime.memory import require_memory


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use an integer of at least {least}.")
    return int(value)


def check_size(name: str, value: Any, doubles_each: float, least: int = 1) -> int:
    """Return a count of things that each take so many doubles, or refuse too many by name."""
    count = check_count(name, value, least)
    require_memory(count * doubles_each, f"{name}={count:,}", f"Lower {name}.")
    return count


def check_design_size(n: Any, d: Any, doubles_an_entry: float, name: str = "n") -> tuple[int, int]:
    """Return a design's numbers of points and inputs, or refuse one that cannot be built."""
    n = check_count(name, n)
    d = check_count("d", d)
    job = f"A design of {n:,} points in {d:,} inputs"
    require_memory(doubles_an_entry * n * d, job, f"Lower {name}.")
    return n, d


def check_positive(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < np.inf):
        raise InputError(f"{name} is {value!r}. Use a positive number.")
    return float(value)


def check_share(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{name} is {value!r}. Use a number between 0 and 1.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def check_progress(value: object) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"progress is {value!r}. Use True, False, or None for a terminal only.")
    return None if value is None else bool(value)
