"""Inputs that take whole numbers or unordered levels.

Users read and write the levels themselves. Inside the package a level is its position among the
levels, so that every table is one of floats, and a `Coding` translates between the two.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Queries, input_names, is_number
from fastkrig.inputs.dataframes import as_dataframe, match_columns

# Beyond this, floats cannot hold the halves between whole numbers.
LARGEST_INTEGER = 2**51


@dataclass(frozen=True)
class Integer:
    """An input that takes the whole numbers from `low` to `high`, both included.

    Parameters
    ----------
    low, high : int
    log : bool
        Spread the values evenly on a logarithmic scale: a value k then has a probability in
        proportion to log((k + ½) / (k − ½)). Otherwise all are equally likely.

    Examples
    --------
    >>> fk.design.scale([0.0, 0.5, 1.0], [fk.Integer(1, 9)]).ravel()
    array([1., 5., 9.])
    """

    low: int
    high: int
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            value = getattr(self, name)
            if not (is_number(value) and abs(value) <= LARGEST_INTEGER and value == int(value)):
                raise InputError(f"{name} is {value!r}. Use a whole number between ±2⁵¹.")
            object.__setattr__(self, name, int(value))
        object.__setattr__(self, "log", checks.check_flag("log", self.log))
        if self.low > self.high:
            raise InputError(f"low is {self.low} and high is {self.high}. Give the lower first.")
        if self.log and self.low < 1:
            raise InputError(f"low is {self.low}. A logarithmic scale needs at least 1.")


@dataclass(frozen=True, init=False, repr=False)
class Categorical:
    """An input that takes one of several levels, which have no order and no distances.

    Designs and studies give the levels themselves. If any level is not a number, their points are
    arrays of dtype `object`, which models accept as they are.

    Parameters
    ----------
    levels : sequence of str, numbers or booleans
    probabilities : sequence of float, optional
        One for each level. The default makes them equally likely.

    Examples
    --------
    >>> inputs = [(0, 10), fk.Categorical(["steel", "brass"])]
    >>> fk.design.scale([[0.2, 0.1], [0.7, 0.9]], inputs).tolist()
    [[2.0, 'steel'], [7.0, 'brass']]
    """

    levels: tuple[Any, ...]
    probabilities: tuple[float, ...] | None

    def __init__(self, levels: Iterable[Any], *, probabilities: Any = None) -> None:
        object.__setattr__(self, "levels", _check_levels(levels))
        object.__setattr__(self, "probabilities", _check_probabilities(probabilities, self.levels))

    def __repr__(self) -> str:
        shares = f", probabilities={list(self.probabilities)}" if self.probabilities else ""
        return f"Categorical({list(self.levels)}{shares})"


def _check_levels(given: Any) -> tuple[Any, ...]:
    # A set has another order in each process, so a seed would not fix a design.
    is_ordered = isinstance(given, Iterable) and not isinstance(given, str | bytes | Set | Mapping)
    levels = [*given] if is_ordered and getattr(given, "ndim", 1) == 1 else []
    if not levels:
        raise InputError(f"levels is {given!r}. Use a list, such as ['steel', 'brass'].")
    levels = [level.item() if isinstance(level, np.generic) else level for level in levels]
    for level in levels:
        if not isinstance(level, str | int) and not (
            isinstance(level, float) and math.isfinite(level)
        ):
            raise InputError(
                f"levels holds {level!r}. Use text, finite numbers or booleans, which a file can "
                "hold, and look other objects up by them."
            )
    if len(set(levels)) < len(levels):
        repeated = next(level for level in levels if levels.count(level) > 1)
        raise InputError(f"levels holds {repeated!r} more than once. Give each level once.")
    return tuple(levels)


def _check_probabilities(given: Any, levels: tuple[Any, ...]) -> tuple[float, ...] | None:
    if given is None:
        return None
    shares = checks.as_real("probabilities", given).astype(np.float64)
    if shares.shape != (len(levels),) or not (np.all(shares > 0) and abs(shares.sum() - 1) < 1e-6):
        raise InputError(
            f"probabilities is {given!r}. Use {len(levels)} positive numbers that sum to 1, in the "
            "order of the levels."
        )
    return tuple(shares.tolist())


class WholeNumbers:
    """The distribution of an `Integer`, or of a `Categorical`'s positions, with SciPy's methods.

    A probability on the edge between two values gives the upper one, unlike in SciPy, so that the
    half-open cells of a low-discrepancy sequence fall evenly on the values.
    """

    def __init__(self, given: Integer | Categorical) -> None:
        if isinstance(given, Integer):
            self.low = given.low
            self.high = given.high
            self._is_log = given.log
            shares = None
        else:
            self.low = 0
            self.high = len(given.levels) - 1
            self._is_log = False
            shares = given.probabilities
        self._count = self.high - self.low + 1
        self._edges = None if shares is None else np.cumsum([0, *shares]) / sum(shares)

    def support(self) -> tuple[int, int]:
        return self.low, self.high

    def ppf(self, u: Array) -> Array:
        if self._edges is not None:
            steps: Any = np.searchsorted(self._edges, u, "right") - 1
        elif self._is_log:
            steps = (self.low - 0.5) * np.expm1(u * self._log_width(self._count))
        else:
            steps = u * self._count
        return self.low + np.clip(np.floor(steps), 0, self._count - 1)

    def cdf(self, x: Array) -> Array:
        steps = np.clip(np.floor(x) - self.low + 1, 0, self._count)
        if self._edges is not None:
            return self._edges[steps.astype(np.int64)]
        if self._is_log:
            return self._log_width(steps) / self._log_width(self._count)
        return steps / self._count

    def pmf(self, x: Array) -> Array:
        return self.cdf(x) - self.cdf(np.ceil(x) - 1)

    def _log_width(self, steps: Any) -> Array:
        return np.log1p(steps / (self.low - 0.5))


class Coding:
    """Translates between the user's points and tables of floats with positions for levels.

    `kinds` has one entry a column: a `Categorical`, an `Integer`, or None for a real number.
    """

    def __init__(self, kinds: Iterable[Categorical | Integer | None], names: Names = None) -> None:
        self.kinds = tuple(kinds)
        self.names = names
        self.levels = {
            column: kind.levels
            for column, kind in enumerate(self.kinds)
            if isinstance(kind, Categorical)
        }
        self.is_numeric = all(is_number(v) for levels in self.levels.values() for v in levels)

    def decode(self, X: Array) -> NDArray[Any]:
        """Return points of shape (..., d) with their levels, as objects unless all are numbers."""
        if not self.levels:
            return X
        points = X.astype(np.float64 if self.is_numeric else object)
        for column, kind in enumerate(self.kinds):
            if kind is None:
                continue
            whole = np.rint(X[..., column]).astype(np.int64)
            if isinstance(kind, Categorical):
                points[..., column] = np.array(kind.levels, points.dtype)[whole]
            elif not self.is_numeric and np.array_equal(whole, X[..., column]):
                points[..., column] = whole.astype(object)
        return points

    def encode(self, X: Any, name: str = "X") -> Array:
        """Return a private (n, d) table of floats from the user's table, array, or single point."""
        d = len(self.kinds)
        if not self.levels:
            return Queries(X, d, self.names, name).whole(check_size=True)
        X = match_columns(X, d, self.names, name)
        if (table := as_dataframe(X, name)) is not None:
            X = table.to_numpy()
        if np.ma.is_masked(X):
            X = np.where(np.ma.getmaskarray(X), None, X.astype(object))
        is_float = isinstance(X, np.ndarray) and X.dtype.kind in "iuf"
        entries = np.array(X, dtype=np.float64 if is_float else object)
        if entries.ndim < 2 and (d == 1 or entries.shape == (d,)):
            entries = entries.reshape(-1, d)
        if entries.ndim != 2 or entries.shape[1] != d or not len(entries):
            raise InputError(
                f"{name} has shape {entries.shape}: the number of inputs is {d}. "
                f"Reshape your data to (q, {d}) with at least one row, or ({d},) for one point."
            )
        for column in self.levels:
            entries[:, column] = self._positions(column, entries[:, column].tolist(), name)
        # Converting objects one at a time, to say what is wrong, is slow for ordinary numbers.
        if not is_float and all(issubclass(t, numbers.Real) for t in set(map(type, entries.flat))):
            entries = entries.astype(np.float64)
        return Queries(entries, d, None, name).whole(check_size=True)

    def _positions(self, column: int, values: list[Any], name: str) -> list[int]:
        levels = self.levels[column]
        known = {level: position for position, level in enumerate(levels)}
        positions: list[int] = []
        try:
            for value in values:
                positions.append(known[value])
        except (KeyError, TypeError):
            row = len(positions)
            label = input_names(self.names, len(self.kinds))[column]
            raise InputError(
                f"{name} has the level {values[row]!r} in row {row}, which input {label} does not "
                f"have. Use one of {list(levels)}."
            ) from None
        return positions

    def decoding(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of encoded points that calls f on the user's. It pickles if f does."""
        return _Decoding(self, f) if self.levels and callable(f) else f


@dataclass(frozen=True)
class _Decoding:
    coding: Coding
    f: Callable[..., Any]

    def __call__(self, X: Array, *arguments: Any, **options: Any) -> Any:
        return self.f(self.coding.decode(X), *arguments, **options)
