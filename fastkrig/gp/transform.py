"""Maps of the inputs, which come before the kernel and the trend."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.transforms.log_warp import fill_warped
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, Queries, check_size, check_table
from fastkrig.inputs.dataframes import Names, column_names
from fastkrig.inputs.distributions import Laws

MOST_KNOTS = 257
KINDS = None, "uniform", "log", "learned"
# A learned warp is a logarithm down to this share of its argument at the edge of the runs.
LEAST_ARGUMENT = 1 / 8


def _quantiles(values: Array, levels: Array) -> Array:
    """Interpolate between the middle ranks of tied values, so that a grid gets no staircase."""
    distinct, counts = np.unique(values, return_counts=True)
    ranks = np.cumsum(counts) - counts / 2
    return np.interp(ranks[0] + levels * (ranks[-1] - ranks[0]), ranks, distinct)


class Transform:
    """An increasing, piecewise-linear map of each input, for `Kriging`'s option `input_transform`.

    Beyond its knots it goes on with its mean slope, so that distinct points stay distinct.

    Parameters
    ----------
    knots : sequence of arrays of shape (2, k)
        For each input, rising values, and below them the rising values that they map to.

    Examples
    --------
    >>> transform = fk.Transform([[[0, 1, 10], [0.0, 0.5, 1.0]]])
    >>> transform([0.5, 5.5]).ravel()
    array([0.25, 0.75])
    """

    # A smooth map of each input that follows the knots, as `core.transforms.log_warp` takes it.
    _logs: Array = np.empty((0, 5))
    # An orthogonal matrix by which the mapped points, as rows, are multiplied last.
    _rotation: Array = np.empty((0, 0))
    _names: Names = None

    def __init__(self, knots: Sequence[ArrayLike]) -> None:
        self._knots = [check_table(table, "knots")[0] for table in knots]
        if not self._knots or not all(
            len(t) == 2 and t.shape[1] > 1 and np.all(np.diff(t) > 0) for t in self._knots
        ):
            raise InputError("knots must have, for each input, two rows that rise strictly.")

    @classmethod
    def _through(cls, values: Array, levels: Array) -> "Transform":
        knots: list[Any] = []
        for column in values.T:
            distinct, inverse = np.unique(column, return_inverse=True)
            if len(distinct) == 1:
                knots.append([[distinct[0], distinct[0] + max(abs(distinct[0]), 1.0)], [0.0, 1.0]])
            else:
                knots.append([distinct, np.bincount(inverse, levels) / np.bincount(inverse)])
        return cls(knots)

    @classmethod
    def from_sample(cls, X: ArrayLike, n_knots: int | None = None) -> "Transform":
        """Return the empirical distribution functions, joined linearly between some quantiles.

        Parameters
        ----------
        X : array of shape (n, d)
        n_knots : int, optional
            The default is about √n. More follow the sample closer, and make
            a smooth response rougher.

        Returns
        -------
        Transform

        Examples
        --------
        >>> fk.Transform.from_sample([1, 2, 4, 8, 16], n_knots=5)([4]).ravel()
        array([0.5])
        """
        table = np.unique(check_table(X)[0], axis=0)
        count = min(round(len(table) ** 0.5) + 1, MOST_KNOTS) if n_knots is None else n_knots
        levels = np.linspace(0, 1, check_size("n_knots", count, 4 * table.shape[1], 2))
        quantiles = np.column_stack([_quantiles(column, levels) for column in table.T])
        return cls._through(quantiles, levels)._named(column_names(X))

    @classmethod
    def from_inputs(cls, inputs: Any) -> "Transform":
        """Return the inputs' distribution functions, joined linearly between 257 quantiles.

        Parameters
        ----------
        inputs : list or dict
            One (low, high) pair or SciPy distribution a column.

        Returns
        -------
        Transform

        Examples
        --------
        >>> from scipy import stats
        >>> fk.Transform.from_inputs([stats.norm(3, 2)])([3]).round(3).ravel()
        array([0.5])
        """
        laws = Laws(inputs)
        levels = (1 - np.cos(np.linspace(0, np.pi, MOST_KNOTS))) / 2
        values = laws.marginal_quantiles(np.tile(levels[:, None], len(laws)))
        return cls._through(values, levels)._named(laws.names)

    @classmethod
    def _smooth(cls, logs: Array, knots: Sequence[ArrayLike] = ()) -> "Transform":
        transform = cls(knots) if knots else cls.__new__(cls)
        transform._knots = transform._knots if knots else []
        transform._logs = logs
        return transform

    def _rotated(self, rotation: Array) -> "Transform":
        transform = copy.copy(self)
        transform._rotation = np.ascontiguousarray(rotation)
        return transform

    def _named(self, names: Names) -> "Transform":
        transform = copy.copy(self) if names else self
        transform._names = names or self._names
        return transform

    def __len__(self) -> int:
        return len(self._knots) or len(self._logs)

    def __call__(self, X: ArrayLike) -> Array:
        """Return the mapped points, of shape (n, d).

        Examples
        --------
        >>> fk.Transform([[[0, 10], [0, 1]]])([5, 20]).ravel()
        array([0.5, 2. ])
        """
        given = Queries(X, len(self), self._names).whole()
        table = _warped(self._logs, self._through_knots(given))
        if len(self._logs) and (is_outside := np.isnan(table)).any():
            raise _outside_logarithm(given, is_outside)
        return np.einsum("ij,jk->ik", table, self._rotation) if len(self._rotation) else table

    def _through_knots(self, X: Array) -> Array:
        if not self._knots:
            return X
        return np.column_stack(
            [_interpolated(*pair) for pair in zip(self._knots, X.T, strict=True)]
        )

    def _along(self, column: int, x: Array) -> Array:
        """Return the map of one input."""
        if len(self._rotation):
            raise InputError(
                "The model rotates its inputs, so it is no sum of products of one input each. "
                "Use sobol_indices."
            )
        x = _interpolated(self._knots[column], x) if self._knots else x
        warped = _warped(self._logs[column : column + 1], x.reshape(-1, 1))
        if np.isnan(warped).any():
            raise InputError(
                f"Input {column} reaches {x.min():g}, but the model takes its logarithm. "
                'Keep it above 0, or fit with input_transform="learned".'
            )
        return warped.reshape(x.shape)

    def _by_inputs(self, X: Array, gradients: Array) -> Array:
        """Turn gradients by the mapped points, of shape (n, ..., d), into those by the inputs."""
        slopes = self._slopes(X).reshape(len(X), *[1] * (gradients.ndim - 2), -1)
        return (gradients @ self._rotation.T if len(self._rotation) else gradients) * slopes

    def _by_mapped(self, X: Array, gradients: Array) -> Array:
        """Undo `_by_inputs`. A rotation mixes an unknown derivative into all the others."""
        gradients = gradients / self._slopes(X)
        return gradients @ self._rotation if len(self._rotation) else gradients

    def _slopes(self, X: Array) -> Array:
        """Return the derivatives before any rotation, which at a knot are those on its right."""
        out = np.ones(X.shape)
        for column, (values, levels) in enumerate(self._knots):
            outer = np.ptp(levels) / np.ptp(values)
            slopes = np.pad(np.diff(levels) / np.diff(values), 1, constant_values=outer)
            out[:, column] = slopes[np.searchsorted(values, X[:, column], side="right")]
        if len(self._logs):
            out *= _warped(self._logs, self._through_knots(X), slopes=True)
        return out

    def __repr__(self) -> str:
        return f"<Transform of {len(self)} inputs>"


def _interpolated(knots: Array, x: Array) -> Array:
    values, levels = knots
    beyond = x - x.clip(values[0], values[-1])
    return np.interp(x, values, levels) + beyond * (np.ptp(levels) / np.ptp(values))


def _warped(logs: Array, X: Array, slopes: bool = False) -> Array:
    if not len(logs):
        return X
    out = np.empty(X.shape)
    fill_warped(logs, np.require(X, np.float64, ["C", "W"]), slopes, out)
    return out


def _outside_logarithm(X: Array, is_outside: Any) -> InputError:
    row, column = np.argwhere(is_outside)[0]
    return InputError(
        f"Row {row} of X has {X[row, column]:g} in column {column}, but its logarithm needs a "
        'value above 0. Use input_transform="learned", or a list with None for that column.'
    )


def bending_warps(X: Array, bends: Array) -> Array:
    """Return warps of the runs' box onto the unit cube, whose slopes fall by factors exp(bends).

    A bend of zero is linear, log(high/low) gives the logarithm, and its negative the mirror image.
    """
    low = X.min(axis=0)
    high = X.max(axis=0)
    ranges = np.where(high > low, high - low, 1.0)
    # Each starts from its steep end, where the digits matter.
    is_mirrored = bends < 0
    sizes = np.where(high > low, np.abs(bends), 0.0)
    rates = np.expm1(sizes) / ranges
    factors = np.divide(rates, sizes, out=1 / ranges, where=sizes > 0)
    origins = np.where(is_mirrored, high, low)
    signed = np.where(is_mirrored, -rates, rates)
    return np.column_stack(
        [origins, signed, factors, is_mirrored, np.full(len(low), LEAST_ARGUMENT)]
    )


def end_spacings(X: Array) -> Array:
    """Return each input's mean step between its few lowest values, and below that its highest."""
    steps = [np.diff(np.unique(column)) for column in X.T]
    return np.array(
        [[gaps[:3].mean(), gaps[-3:].mean()] if gaps.size else [0, 0] for gaps in steps]
    ).T


def kinds_of(option: Any, d: int) -> list[Any]:
    """Return what an option that is not a `Transform` asks for each input."""
    kinds = list(option) if isinstance(option, list | tuple) else [option] * d
    if len(kinds) != d or not all(k is None or (isinstance(k, str) and k in KINDS) for k in kinds):
        raise InputError(
            f'input_transform is {option!r}. Use None, "uniform", "log" or "learned", a list with '
            f"one of these for each of the {d} inputs, or a fk.Transform of as many."
        )
    return kinds


def require_same_order(option: Any, names: Names) -> None:
    """Refuse a transform that was made for these inputs in another order."""
    mapped = option._names if isinstance(option, Transform) else None
    if mapped and names and set(mapped) == set(names) and mapped != names:
        raise InputError(
            f"input_transform maps the inputs {list(mapped)}, but X has them in the order "
            f"{list(names)}. Put the columns of X in the transform's order."
        )


def check_transform(option: Any, X: Array) -> Transform | None:
    """Return the transform that an option names. Learned warps start as straight lines."""
    if option is None or (isinstance(option, Transform) and len(option) == X.shape[1]):
        return option
    kinds = np.array(kinds_of(option, X.shape[1]), dtype=object)
    is_uniform, is_log, is_learned = (kinds == kind for kind in KINDS[1:])
    if not any(kinds):
        return None
    if is_uniform.all():
        return Transform.from_sample(X)
    if (is_outside := (X <= 0) & is_log).any():
        raise _outside_logarithm(X, is_outside)
    logs = np.tile([0.0, 0.0, 1.0, 0.0, 1.0], (len(kinds), 1))
    logs[is_log] = 1.0, 1.0, 1.0, 0.0, 0.0
    logs[is_learned] = bending_warps(X, np.zeros(len(kinds)))[is_learned]
    knots = Transform.from_sample(X)._knots if is_uniform.any() else []
    if knots:
        for column in np.flatnonzero(~is_uniform):
            knots[column] = np.array([[0.0, 1.0], [0.0, 1.0]])
    return Transform._smooth(logs, knots)
