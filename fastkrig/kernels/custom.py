"""Kernels that call a function of the user's."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import CUSTOM
from fastkrig.errors import InputError
from fastkrig.inputs.checks import as_real, check_finite
from fastkrig.kernels.base import Dims, Fixer, Kernel, OnColumns, check_dims
from fastkrig.kernels.lowering import ONE, Builder, Draft, Terms
from fastkrig.kernels.parameters import Entry, check_entry, shown, to_plain
from fastkrig.storage.functions import name_of

# In units of a parameter's start, or else of one.
PARAMETER_LIMITS = 1e-8, 1e8


class _Calling(OnColumns, is_abstract=True):
    @property
    def function(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._arguments["function"]

    def _to_plain(self) -> dict[str, Any]:
        plain = super()._to_plain() | {"function": name_of(self.function)}
        if "parameters" in plain:
            plain["parameters"] = to_plain(list(self._arguments["parameters"].items()))
        return plain


def _check_function(function: Any, arguments: str) -> Any:
    if not callable(function):
        raise InputError(f"function is {function!r}. Use a function of {arguments}.")
    return function


class Warped(_Calling):
    """A kernel on transformed inputs, k(f(x), f(z)), at the speed of the kernel itself.

    A saved model needs the function again in `load`, and `predict_gradient` differentiates it by
    central differences.

    Parameters
    ----------
    kernel : Kernel
        Its `dims` and length-scales refer to the function's results.
    function : callable
        From an array of shape (n, d) to one of shape (n, k), row by row.
    dims : int or sequence of int, optional
        The columns that the function gets. The default is all.

    References
    ----------
    Rasmussen and Williams (2006), *Gaussian Processes for Machine Learning*, section 4.2.3.

    Examples
    --------
    >>> fk.Warped(fk.Exponential(1.0, 1.0), np.log)([1.0], [2.0])
    array([[0.5]])
    """

    def __init__(
        self,
        kernel: Kernel,
        function: Callable[[Array], Any],
        *,
        dims: Dims = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel is {kernel!r}. Use a kernel object, such as fk.Matern52().")
        self._freeze(
            kernel=kernel, function=_check_function(function, "points"), dims=check_dims(dims)
        )

    @property
    def kernel(self) -> Kernel:
        """The kernel on the transformed inputs."""
        return self._arguments["kernel"]

    @property
    def variance(self) -> Any:
        """The inner kernel's variance."""
        return self.kernel.variance

    @property
    def _variance(self) -> Entry:
        return self.kernel._variance

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        inner = builder.through(self.function, self._columns(len(builder.names)))
        terms, fix = self.kernel._lower(inner)
        return terms, lambda theta, variance: self._replaced(kernel=fix(theta, variance))


class CustomKernel(_Calling):
    """A kernel from a function with named parameters. It must be positive semi-definite.

    Its derivatives are central differences. A saved model needs the function again in `load`.

    Parameters
    ----------
    function : callable
        ``function(X, Z, **parameters)`` returns the (n, q) matrix for arrays of shapes (n, d) and
        (q, d).
    parameters : dict, optional
        By name: a positive number, "estimate" or an `Estimate`. Give starts to those far from one.
    variance : float, "estimate" or Estimate
        A factor in front of the function.
    dims : int or sequence of int, optional
        The columns that the function gets. The default is all.

    Examples
    --------
    >>> def cauchy(X, Z, width):
    ...     return 1 / (1 + ((X - Z.T) / width) ** 2)
    >>> fk.CustomKernel(cauchy, {"width": 2.0}, 1.0)([0.0], [1.0])
    array([[0.8]])
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Mapping[str, Any] | None = None,
        variance: Any = "estimate",
        *,
        dims: Dims = None,
    ) -> None:
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping) or not all(isinstance(n, str) for n in parameters):
            raise InputError(
                f'parameters is {parameters!r}. Use a dict, as in {{"theta": "estimate"}}.'
            )
        self._freeze(
            function=_check_function(function, "X, Z and the parameters"),
            parameters=_Named(
                {name: check_entry(name, value) for name, value in parameters.items()}
            ),
            variance=check_entry("variance", variance),
            dims=check_dims(dims),
        )

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: shown(entry) for name, entry in self._arguments["parameters"].items()}

    def _evaluate(self, columns: list[int], X: Array, Z: Array, values: Array) -> Array:
        named = dict(zip(self._arguments["parameters"], values.tolist(), strict=True))
        matrix = as_real(
            "The kernel's matrix", self.function(X[:, columns], Z[:, columns], **named)
        )
        if matrix.shape != (len(X), len(Z)):
            raise InputError(
                f"The kernel's function returned shape {matrix.shape} for {len(X)} and {len(Z)} "
                f"points. It must return ({len(X)}, {len(Z)})."
            )
        check_finite(f"The kernel's matrix at {named}", matrix)
        if X is Z and np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
            raise InputError("The kernel's function is not symmetric. Make k(x, z) equal k(z, x).")
        return matrix

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        values = {
            name: builder.parameter(
                entry, name, "custom", getattr(entry, "start", None) or 1.0, PARAMETER_LIMITS
            )
            for name, entry in self._arguments["parameters"].items()
        }
        columns = [builder.columns[column] for column in self._columns(len(builder.names))]
        rows = [(0, value, ONE) for value in values.values()]

        def fix(theta: Array, variance: float) -> Kernel:
            fixed = {name: value.at(theta) for name, value in values.items()}
            return self._replaced(parameters=fixed, variance=variance)

        return [[Draft(CUSTOM, rows, function=functools.partial(self._evaluate, columns))]], fix


class _Named(dict[str, Entry]):
    """Parameters by name, which nothing changes, so that a kernel can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))
