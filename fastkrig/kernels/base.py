"""What every kernel can do."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.checks import Queries, check_table, input_names
from fastkrig.core.jit import Array
from fastkrig.core.program import Program
from fastkrig.kernels.lowering import Builder, Lowered
from fastkrig.kernels.matrices import kernel_matrix
from fastkrig.kernels.parameters import Entry, Estimate, shown, to_plain
from fastkrig.memory import require_memory

# Makes the kernel whose parameters are all numbers, from theta and the variance.
Fixer = Callable[[Array, float], "Kernel"]


class Kernel(ABC):
    """The base of all kernels, which are immutable. It is not meant to be subclassed by users."""

    _arguments: dict[str, Any]

    def __call__(self, X: ArrayLike, Z: ArrayLike | None = None) -> Array:
        """Return the matrix of covariances.

        A parameter that is still to be estimated counts as its start, or else as one.

        Parameters
        ----------
        X : array of shape (n, d)
        Z : array of shape (q, d), optional
            The default is X.

        Returns
        -------
        array of shape (n, q)
        """
        left, names = check_table(X)
        right = left if Z is None else Queries(Z, left.shape[1], names, "Z").whole()
        require_memory(len(left) * len(right), "This kernel matrix", "Evaluate it in blocks.")
        matrix = kernel_matrix(self._correlation(left.shape[1]), left, right)
        matrix *= self._variance_or_start
        return matrix

    @abstractmethod
    def _lower(self, builder: Builder) -> Fixer:
        """Add the correlation, which is the kernel over its variance, to the builder."""

    def _title(self) -> str:
        return type(self).__name__

    def _by_input(self, d: int) -> dict[str, list[Any]]:
        """Return the fitted parameters that belong to inputs, as columns of a summary."""
        return {}

    @property
    def _variance(self) -> Entry:
        return self._arguments["variance"]

    @property
    def _variance_or_start(self) -> float:
        variance = self._variance
        return (variance.start or 1.0) if isinstance(variance, Estimate) else variance

    def _correlation(self, d: int) -> Program:
        builder = Builder(input_names(None, d))
        self._lower(builder)
        return Lowered(builder).program()

    def _replaced(self, **changes: Any) -> Self:
        return type(self)(**self._arguments | changes)

    def _to_plain(self) -> dict[str, Any]:
        arguments = {name: to_plain(value) for name, value in self._arguments.items()}
        return {"family": type(self).__name__, **arguments}

    def _freeze(self, **arguments: Any) -> None:
        object.__setattr__(self, "_arguments", arguments)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Kernels are immutable. Make a new one with the {name} you want.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *self._arguments.values()))

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        parts = []
        for name, checked in self._arguments.items():
            value = shown(checked)
            if isinstance(value, np.ndarray):
                parts.append(f"{name}=[{', '.join(f'{entry:.6g}' for entry in value)}]")
            elif value != defaults[name].default:
                parts.append(
                    f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
                )
        return f"{type(self).__name__}({', '.join(parts)})"
