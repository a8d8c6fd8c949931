"""Test functions from the literature on computer experiments, each with its inputs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.inputs.checks import Array, Queries, as_real, check_choice
from fastkrig.inputs.dataframes import as_dataframe, column_names

__all__ = ["Function", "borehole", "branin", "flood", "g_function", "hartmann6", "ishigami"]


class Function:
    """A test function. It takes points of shape (n, d), or one of shape (d,) to give a float.

    Attributes
    ----------
    names : tuple of str
        The inputs' names.
    inputs : list
        One (low, high) pair or `scipy.stats` distribution an input.

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> X = fk.design.scale(fk.design.sobol(8, len(f.names), rng=0), f.inputs)
    >>> f(X).shape
    (8,)
    """

    def __init__(
        self,
        formula: Callable[..., Array],
        names: Sequence[str],
        inputs: Callable[[], list[Any]],
        any_width: bool = False,
    ) -> None:
        self._formula = formula
        self._inputs = inputs
        self._any_width = any_width
        self.names = tuple(names)
        self.__doc__ = formula.__doc__
        self.__name__ = formula.__name__

    @property
    def inputs(self) -> list[Any]:
        """A new list of the inputs' ranges or distributions."""
        return self._inputs()

    def __call__(self, X: ArrayLike, **parameters: Any) -> Any:
        """Evaluate the function.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d), or (d,) for one point
        **parameters
            The keywords that the function's own description names.

        Returns
        -------
        array of shape (n,), or float

        Examples
        --------
        >>> fk.functions.ishigami([0, np.pi / 2, 0], a=5)
        5.0
        """
        table = as_dataframe(X)
        shape = as_real("X", X).shape if table is None else table.shape
        d = shape[-1] if self._any_width and shape else len(self.names)
        is_named = set(self.names) <= set(column_names(X) or ()) and d == len(self.names)
        values = self._formula(
            Queries(X, d, self.names if is_named else None).whole(), **parameters
        )
        return float(values[0]) if shape == (d,) else values

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return f"<test function {self.__name__}({', '.join(self.names)})>"


def _on_box(any_width: bool = False, **box: tuple[float, float]) -> Callable[..., Function]:
    return lambda formula: Function(formula, list(box), lambda: list(box.values()), any_width)


def _unit_cube(d: int) -> dict[str, Any]:
    return {f"x{i + 1}": (0.0, 1.0) for i in range(d)}


@_on_box(**_unit_cube(2))
def branin(X: Array) -> Array:
    """Branin's function on the unit square, with the coefficient 5 as in DiceKriging.

    Its minimum, 5/(4π) ≈ 0.397887, is reached at three points.

    References
    ----------
    Dixon and Szegő (1978).

    Examples
    --------
    >>> round(fk.functions.branin([0.5, 0.5]), 2)
    24.28
    """
    a = 15 * X[:, 0] - 5
    b = 15 * X[:, 1]
    valley = b - 5 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


@_on_box(**_unit_cube(6))
def hartmann6(X: Array) -> Array:
    """Hartmann's function on the unit cube in six dimensions. Its minimum is about -3.32237.

    References
    ----------
    Dixon and Szegő (1978).

    Examples
    --------
    >>> round(fk.functions.hartmann6([0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573]), 3)
    -3.322
    """
    depths = [1.0, 1.2, 3.0, 3.2]
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return -np.sum(depths * np.exp(-np.sum(widths * (X[:, None] - centres) ** 2, axis=2)), axis=1)


@_on_box(x1=(-np.pi, np.pi), x2=(-np.pi, np.pi), x3=(-np.pi, np.pi))
def ishigami(X: Array, a: float = 7.0, b: float = 0.1) -> Array:
    """Ishigami's function, sin x1 + a·sin² x2 + b·x3⁴·sin x1, with the keywords a=7 and b=0.1.

    References
    ----------
    Ishigami and Homma (1990).

    Examples
    --------
    >>> fk.functions.ishigami([np.pi / 2, np.pi / 2, 0])
    8.0
    """
    return np.sin(X[:, 0]) * (1 + b * X[:, 2] ** 4) + a * np.sin(X[:, 1]) ** 2


@_on_box(any_width=True, **_unit_cube(8))
def g_function(X: Array, a: ArrayLike | None = None) -> Array:
    """Sobol's g-function, the product of (|4x - 2| + a) / (1 + a) over any number of inputs.

    The keyword `a` has one value an input, by default 1, 2, ..., d. `inputs` is for d = 8.

    References
    ----------
    Saltelli and Sobol' (1995).

    Examples
    --------
    >>> fk.functions.g_function([0.0, 0.25], a=[0, 9])
    2.0
    """
    d = X.shape[1]
    weights = np.arange(1.0, d + 1) if a is None else Queries(a, d, None, "a").whole()[0]
    return np.prod((np.abs(4 * X - 2) + weights) / (1 + weights), axis=1)


@_on_box(
    rw=(0.05, 0.15),
    r=(100.0, 50000.0),
    Tu=(63070.0, 115600.0),
    Hu=(990.0, 1110.0),
    Tl=(63.1, 116.0),
    Hl=(700.0, 820.0),
    L=(1120.0, 1680.0),
    Kw=(9855.0, 12045.0),
)
def borehole(X: Array) -> Array:
    """The flow of water through a borehole between two aquifers, in m³ a year.

    References
    ----------
    Morris, Mitchell and Ylvisaker (1993).

    Examples
    --------
    >>> f = fk.functions.borehole
    >>> round(f(np.mean(f.inputs, axis=1)), 1)
    70.9
    """
    rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
    log_ratio = np.log(r / rw)
    resistance = log_ratio * (1 + 2 * L * Tu / (log_ratio * rw**2 * Kw) + Tu / Tl)
    return 2 * np.pi * Tu * (Hu - Hl) / resistance


@functools.cache
def _flood_inputs() -> tuple[Any, ...]:
    from scipy import stats

    def triangular(low: float, high: float) -> Any:
        return stats.triang(0.5, low, high - low)

    gumbel = stats.gumbel_r(1013, 558)
    below = gumbel.cdf(500)
    mass = gumbel.cdf(3000) - gumbel.cdf(500)

    class TruncatedGumbel(stats.rv_continuous):
        def _pdf(self, x: Array) -> Array:
            return gumbel.pdf(x) / mass

        def _cdf(self, x: Array) -> Array:
            return (gumbel.cdf(x) - below) / mass

        def _ppf(self, q: Array) -> Array:
            return gumbel.ppf(below + q * mass)

    return (
        TruncatedGumbel(a=500, b=3000, name="truncated_gumbel")(),
        stats.truncnorm((15 - 30) / 8, np.inf, 30, 8),
        triangular(49, 51),
        triangular(54, 56),
        stats.uniform(7, 2),
        triangular(55, 56),
        triangular(4990, 5010),
        triangular(295, 305),
    )


def _flood(X: Array, output: str = "cost") -> Array:
    """The flooding of a river behind a dyke.

    It gives the yearly cost in millions of euros, or with output="overflow" the height of the
    water over the dyke in metres.

    References
    ----------
    Iooss (2011).

    Examples
    --------
    >>> round(fk.functions.flood([1013, 30, 50, 55, 8, 55.5, 5000, 300], output="overflow"), 1)
    -11.4
    """
    check_choice("output", output, ("cost", "overflow"))
    Q, Ks, Zv, Zm, Hd, Cb, L, B = X.T
    overflow = (Q / (B * Ks * np.sqrt((Zm - Zv) / L))) ** 0.6 + Zv - Hd - Cb
    if output == "overflow":
        return overflow
    damage = 1 - 0.8 * np.exp(-1000 / np.minimum(overflow, -1e-3) ** 4)
    return damage + np.maximum(Hd, 8) / 20


_flood.__name__ = "flood"
flood = Function(_flood, ["Q", "Ks", "Zv", "Zm", "Hd", "Cb", "L", "B"], lambda: [*_flood_inputs()])
