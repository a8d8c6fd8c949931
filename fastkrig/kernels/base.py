"""What every kernel can do."""

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.gaussian_draws import draw
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Queries, Seed, check_count, check_table, input_names, is_number
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.lowering import Builder, Lowered, Terms
from fastkrig.kernels.parameters import Entry, Estimate, check_entry, shown, to_plain
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory

# Makes the kernel whose parameters are all numbers, from theta and the variance.
Fixer = Callable[[Array, float], "Kernel"]
Dims = int | Sequence[int] | None
# Every kernel class by its name, which is what a model file holds.
KERNELS: dict[str, Any] = {}


class Kernel(ABC):
    """The base of all kernels, which are immutable. For a formula of your own, see `CustomKernel`.

    ``a + b`` and ``a * b`` are kernels too, and so are ``2.0 * a`` and ``a + 2.0``.

    Examples
    --------
    >>> fk.Matern52(dims=0) * fk.Periodic(dims=1) + fk.Linear()
    Matern52(dims=[0]) * Periodic(dims=[1]) + Linear()
    """

    __array_ufunc__ = None  # lets a NumPy number on the left defer to __rmul__

    _arguments: dict[str, Any]

    def __init_subclass__(cls, is_abstract: bool = False) -> None:
        if not is_abstract:
            KERNELS.setdefault(cls.__name__, cls)

    @classmethod
    def _document(cls, parameters: str) -> None:
        """Put the section that families share where the class's docstring has "{parameters}"."""
        if cls.__doc__:
            cls.__doc__ = inspect.cleandoc(cls.__doc__).replace("{parameters}", parameters)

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

        Examples
        --------
        >>> fk.Exponential(1.0, 2.0)([0.0, 1.0]).round(2)
        array([[2.  , 0.74],
               [0.74, 2.  ]])
        """
        left, names = check_table(X)
        right = left if Z is None else Queries(Z, left.shape[1], names, "Z").whole()
        require_memory(len(left) * len(right), "This kernel matrix", "Evaluate it in blocks.")
        correlation, variance = self._correlation(left, names)
        matrix = correlation.matrix(left, right)
        matrix *= variance
        return matrix

    @serial_blas
    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the centred process at some points. See also `prior_paths`.

        Parameters
        ----------
        X : array of shape (q, d)
        n_samples : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n_samples, q)

        Examples
        --------
        >>> fk.Matern32(0.3, 1.0).sample(np.linspace(0, 1, 50), 3, rng=0).shape
        (3, 50)
        """
        generator = checks.check_rng(rng)
        matrix = self(X)
        count = checks.check_size("n_samples", n_samples, 2 * len(matrix))
        rounding = 1e-15 * np.sqrt(len(matrix)) * matrix.diagonal().max()
        return draw(matrix, rounding, generator.standard_normal((count, len(matrix))))

    @property
    def variance(self) -> Any:
        """The factor in front of the kernel's formula."""
        return shown(self._variance)

    def _combined(self, kind: str, *parts: Any) -> "Kernel":
        if not all(isinstance(part, Kernel) or is_number(part) for part in parts):
            return NotImplemented
        # Sums and products are kernels too, so their module imports this one.
        return getattr(importlib.import_module("fastkrig.kernels.algebra"), kind)(*parts)

    def __add__(self, other: "Kernel | float") -> "Kernel":
        return self._combined("Sum", self, other)

    def __radd__(self, other: float) -> "Kernel":
        return self._combined("Sum", other, self)

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        return self._combined("Product", self, other)

    def __rmul__(self, other: float) -> "Kernel":
        return self._combined("Product", other, self)

    @abstractmethod
    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        """Return the kernel over `_variance`, and add its free parameters to the builder."""

    def _atoms(self) -> list["Kernel"]:
        """Return the kernels that this one adds or multiplies."""
        return [self]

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

    def _correlation(self, X: Array, names: checks.Names = None) -> tuple[Correlation, float]:
        """Return a correlation and the variance that multiplies it. X spans the data."""
        builder = Builder(input_names(names, X.shape[1]), X)
        correlation, level = Lowered(builder, self._lower(builder)[0]).at()
        return correlation, level * self._variance_or_start

    def _replaced(self, **changes: Any) -> Self:
        return type(self)(**self._arguments | changes)

    def _with_numbers(self, variance: float, **numbers: float | tuple[float, ...]) -> Self:
        """Do as `_replaced` without checks, for estimates that lie within their limits."""
        kernel = object.__new__(type(self))
        kernel._freeze(
            **self._arguments | numbers | {"variance": check_entry("variance", variance)}
        )
        return kernel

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
                if isinstance(value, float):
                    text = f"{value:.6g}"
                else:
                    text = getattr(value, "__name__", repr(value))
                parts.append(f"{name}={text}")
        return f"{type(self).__name__}({', '.join(parts)})"


def check_dims(dims: Any) -> tuple[int, ...] | None:
    if dims is None:
        return None
    columns = tuple(
        check_count("a column in dims", c, 0) for c in (dims if np.ndim(dims) else [dims])
    )
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"dims is {dims!r}. List each column once, or use None for all.")
    return columns


def chosen_columns(dims: tuple[int, ...] | None, d: int) -> tuple[int, ...]:
    if dims and max(dims) >= d:
        raise InputError(f"dims is {dims}, but the columns are numbered 0 to {d - 1}.")
    return dims or tuple(range(d))


class OnColumns(Kernel, is_abstract=True):
    """A kernel that reads chosen columns."""

    @property
    def dims(self) -> tuple[int, ...] | None:
        """The columns that the kernel reads, or None for all."""
        return self._arguments["dims"]

    def _columns(self, d: int) -> tuple[int, ...]:
        return chosen_columns(self.dims, d)

    def _entries(self, name: str, count: int) -> tuple[Entry, ...]:
        given = self._arguments[name]
        entries = given if isinstance(given, tuple) else (given,)
        if len(entries) not in (1, count):
            raise InputError(
                f"{name} has {len(entries)} values, but the kernel reads {count} inputs. "
                "Give one value, or one for each input."
            )
        return entries * (count // len(entries))

    def _per_input(self, name: str, d: int) -> dict[str, list[Any]]:
        columns = self._columns(d)
        entries = dict(zip(columns, self._entries(name, len(columns)), strict=True))
        return {name: [entries.get(column, "unused") for column in range(d)]}
