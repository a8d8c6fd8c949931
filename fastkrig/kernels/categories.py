"""The correlation between the levels of a categorical input."""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.inputs.checks import as_real, check_count
from fastkrig.kernels.base import Dims, Fixer, Kernel, OnColumns, check_dims
from fastkrig.kernels.families import Matern52
from fastkrig.kernels.lowering import ONE, Builder, Draft, Terms, Value
from fastkrig.kernels.parameters import Free, check_entry, shown
from fastkrig.kernels.stationary import LENGTHSCALE_LIMITS

FAMILY = Matern52._profile.family("LevelCorrelation", "levels")
# A program's free values are exponentials of theta, and coordinates are not. So a coordinate is
# ORIGIN·(exp(theta/ORIGIN) - 1), which is nearly theta. Only differences of coordinates count.
ORIGIN = 32.0
LARGEST = 12.0


class LevelCorrelation(OnColumns):
    """The correlation between the levels of one categorical input.

    A fit adds one for each such input, so you meet it in ``kernel_`` and seldom write it. It reads
    the levels' numbers, from zero on. Two levels a and b have the Matérn 5/2 correlation
    (1 + u + u²/3)·exp(-u), with u² = 1/ℓ² + ‖pₐ - p_b‖². The first term is common to all pairs. The
    positions p place the levels in a plane, where similar ones lie close together.

    Parameters
    ----------
    n_levels : int
    lengthscale : float, "estimate" or Estimate
        ℓ, a pure number.
    variance : float, "estimate" or Estimate
    positions : array of shape (n_levels, 2), "estimate" or None
        With None, `Kriging` learns them if the runs support that, and else all are equal. Give
        zeros to keep them equal.
    dims : int
        The column.

    References
    ----------
    Zhang, Tao, Chen and Apley (2020), A latent variable approach to Gaussian process modeling with
    qualitative and quantitative factors.

    Examples
    --------
    >>> kernel = fk.LevelCorrelation(3, 2.0, positions=[[0, 0], [0, 0], [2, 0]])
    >>> kernel([0, 1, 2]).round(2)
    array([[1.  , 0.96, 0.57],
           [0.96, 1.  , 0.57],
           [0.57, 0.57, 1.  ]])
    """

    def __init__(
        self,
        n_levels: int,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        positions: Any = None,
        dims: Dims = 0,
    ) -> None:
        count = check_count("n_levels", n_levels)
        columns = check_dims(dims)
        if columns is None or len(columns) != 1:
            raise InputError(f"dims is {dims!r}. Give the one column that holds the levels.")
        if positions is not None and not (isinstance(positions, str) and positions == "estimate"):
            table = as_real("positions", positions).astype(float)
            if table.shape != (count, 2) or not np.all(np.abs(table) < ORIGIN):
                raise InputError(
                    f"positions has shape {table.shape}. Give {count} pairs of numbers within "
                    f'±{ORIGIN:g}, "estimate" or None.'
                )
            positions = tuple(map(tuple, table.tolist()))
        self._freeze(
            n_levels=count,
            lengthscale=check_entry("lengthscale", lengthscale),
            variance=check_entry("variance", variance),
            positions=positions,
            dims=columns,
        )

    @property
    def n_levels(self) -> int:
        """The number of levels."""
        return self._arguments["n_levels"]

    @property
    def lengthscale(self) -> Any:
        """The inverse of the distance that any two levels have in common."""
        return shown(self._arguments["lengthscale"])

    @property
    def positions(self) -> Any:
        """The levels' places in a plane, or None if they are all equal."""
        positions = self._arguments["positions"]
        return shown(positions) if isinstance(positions, tuple) else positions

    @property
    def _column(self) -> int:
        return self._arguments["dims"][0]

    def _title(self) -> str:
        return f"{self.n_levels} levels"

    def _coordinates(self, builder: Builder, name: str) -> list[Value]:
        given = self._arguments["positions"]
        if isinstance(given, tuple):
            return [Value(ORIGIN + coordinate) for pair in given for coordinate in pair]
        if given is None or builder.unit is None:
            return [Value(ORIGIN)] * (2 * self.n_levels)
        first = len(builder.free)
        builder.free += [
            Free(
                f"{builder.prefix}positions[{name}, {i}, {side}]",
                "position",
                1.0,
                -LARGEST,
                LARGEST,
                math.nan,
            )
            for i in range(self.n_levels)
            for side in range(2)
        ]
        return [Value(ORIGIN, source, 1 / ORIGIN) for source in range(first, len(builder.free))]

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        (column,) = self._columns(len(builder.names))
        name = builder.names[column]
        numbers = builder.X[:, column]
        if (is_wrong := (numbers % 1 != 0) | (numbers < 0) | (numbers >= self.n_levels)).any():
            raise InputError(
                f"Input {name} has the value {numbers[is_wrong][0]:g}, and its LevelCorrelation "
                f"reads the whole numbers below {self.n_levels}. Pass categorical= to fit."
            )
        entry = self._arguments["lengthscale"]
        if not (isinstance(entry, float) or builder.ranges[column]):
            entry = entry.start or 1.0
        scale = builder.parameter(
            entry, f"lengthscale[{name}]", "lengthscale", 1.0, LENGTHSCALE_LIMITS
        )
        coordinates = self._coordinates(builder, name)
        source = builder.columns[column]
        pairs = [(scale.inverse(1.0), ONE), *zip(coordinates[::2], coordinates[1::2], strict=True)]

        def fix(theta: Array, variance: float) -> Kernel:
            positions = self._arguments["positions"]
            if positions == "estimate":
                positions = np.reshape([value.at(theta) - ORIGIN for value in coordinates], (-1, 2))
            return self._replaced(
                lengthscale=scale.at(theta), variance=variance, positions=positions
            )

        return [[Draft(FAMILY, [(source, *pair) for pair in pairs])]], fix

    def __repr__(self) -> str:
        positions = self.positions
        if isinstance(positions, np.ndarray):
            positions = positions.round(3).tolist()
        text = Kernel.__repr__(self._replaced(positions=None))
        return text if positions is None else f"{text[:-1]}, positions={positions!r})"
