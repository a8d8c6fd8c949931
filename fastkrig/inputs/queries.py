"""Reading the points at which a model is asked for values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.arrays import LARGEST, Array, as_real, check_finite
from fastkrig.inputs.dataframes import DataFrameView, Names, match_columns
from fastkrig.runtime import progress


class Queries:
    """Points with a known number of inputs, converted and checked a block at a time.

    So no copy of a large table is made, whatever its type and layout.
    """

    def __init__(
        self, Z: Any, d: int, names: Names, name: str = "X", owner: str = "the model"
    ) -> None:
        self.d = d
        self.name = name
        Z = match_columns(Z, d, names, name)
        table: Any = Z if isinstance(Z, DataFrameView) and Z.ndim == 2 else as_real(name, Z)
        shape = table.shape
        is_flat = len(shape) < 2 and (d == 1 or shape == (d,))
        self.table = table.reshape(-1, d) if is_flat else table
        if self.table.ndim != 2 or self.table.shape[1] != d or len(self.table) == 0:
            misfit = f"the number of inputs is {d}"
            if len(shape) == 2 and shape[1] != d:  # scikit-learn's checks want these words
                misfit = f"{name} has {shape[1]} features, but {owner} is expecting {d} features"
                misfit += " as input"
            raise InputError(
                f"{name} has shape {shape}: {misfit}. "
                f"Reshape your data to (q, {d}) with at least one row, or ({d},) for one point."
            )

    def __len__(self) -> int:
        return len(self.table)

    def _block(self, start: int, stop: int, limit: float = np.inf) -> Array:
        part = self.table if stop - start == len(self) else self.table[start:stop]
        block = np.array(as_real(self.name, part), dtype=np.float64, order="C")
        check_finite(self.name, block, start, limit)
        return block

    def whole(self, check_size: bool = False) -> Array:
        """Return all the points. With `check_size` they must be fit to become runs."""
        return self._block(0, len(self), LARGEST if check_size else np.inf)

    def blocks(self, size: int) -> Iterator[tuple[slice, Array]]:
        """Yield the rows and the points of each block, and count them for a progress bar."""
        for start in range(0, len(self), size):
            block = self._block(start, min(start + size, len(self)))
            yield slice(start, start + size), block
            if size < len(self):
                progress.advance(len(block))

    def map(self, function: Callable[[Array], tuple[Array, ...]], size: int) -> tuple[Array, ...]:
        """Apply a function to blocks of points, and join each of its results."""
        if len(self) <= size:
            return function(self.whole())
        outputs: tuple[Array, ...] = ()
        for rows, block in self.blocks(max(size, 1)):
            parts = function(block)
            outputs = outputs or tuple(np.empty((len(self), *part.shape[1:])) for part in parts)
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part
        return outputs
