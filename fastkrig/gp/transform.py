"""Making each input uniform before the model sees it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, Queries, check_count, check_table
from fastkrig.inputs.laws import Laws

MOST_KNOTS = 257


class Transform:
    """An increasing, piecewise-linear map of each input, for `Kriging`'s option `input_transform`.

    Beyond its knots it goes on with its mean slope, so that distinct points stay distinct.

    Parameters
    ----------
    knots : sequence of arrays of shape (2, k)
        For each input, rising values, and below them the rising values that they map to.
    """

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
        """
        table = np.unique(check_table(X)[0], axis=0)
        count = min(round(len(table) ** 0.5) + 1, MOST_KNOTS) if n_knots is None else n_knots
        levels = np.linspace(0, 1, check_count("n_knots", count, 2))
        return cls._through(np.quantile(table, levels, axis=0), levels)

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
        """
        laws = Laws(inputs)
        levels = (1 - np.cos(np.linspace(0, np.pi, MOST_KNOTS))) / 2
        return cls._through(laws.quantiles(np.tile(levels[:, None], len(laws))), levels)

    def __call__(self, X: ArrayLike) -> Array:
        """Return the mapped points, of shape (n, d)."""
        table = Queries(X, len(self._knots), None).whole()
        for column in range(table.shape[1]):
            table[:, column] = self._along(column, table[:, column])
        return table

    def _along(self, column: int, x: Array) -> Array:
        values, levels = self._knots[column]
        beyond = x - x.clip(values[0], values[-1])
        return np.interp(x, values, levels) + beyond * (np.ptp(levels) / np.ptp(values))

    def _slopes(self, X: Array) -> Array:
        """Return the derivatives, which at a knot are those on its right."""
        columns = []
        for (values, levels), x in zip(self._knots, X.T, strict=True):
            slopes = np.pad(
                np.diff(levels) / np.diff(values),
                1,
                constant_values=np.ptp(levels) / np.ptp(values),
            )
            columns.append(slopes[np.searchsorted(values, x, side="right")])
        return np.column_stack(columns)

    def __repr__(self) -> str:
        return f"<Transform of {len(self._knots)} inputs>"


def check_transform(transform: Any, X: Array) -> Transform | None:
    if isinstance(transform, str) and transform == "uniform":
        return Transform.from_sample(X)
    if transform is None or (
        isinstance(transform, Transform) and len(transform._knots) == X.shape[1]
    ):
        return transform
    raise InputError(
        f"input_transform is {transform!r}. "
        f'Use None, "uniform" or a fk.Transform of {X.shape[1]} inputs.'
    )
