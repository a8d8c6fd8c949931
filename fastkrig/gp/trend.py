"""Trends: what users give, and the basis that a model evaluates."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array
from fastkrig.core.exact.polynomial import Polynomial, add_gradients, fill_basis
from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import as_real, check_choice, check_finite, is_number
from fastkrig.inputs.differences import central_differences
from fastkrig.kernels.base import check_dims, chosen_columns
from fastkrig.solvers.grid import outline

POLYNOMIALS = "zero", "constant", "linear", "interactions", "quadratic"


class Trend:
    """A trend with a basis of your own, or with known coefficients.

    Parameters
    ----------
    basis : callable or str
        A function from points of shape (n, d) to the terms' values, of shape (n, p). Or the name
        of a polynomial: "constant", "linear", "interactions" or "quadratic".
    coefficients : array of shape (p,), optional
        Known coefficients, for simple kriging. By default they are estimated.
    dims : int or sequence of int, optional
        The columns that a polynomial reads. The default is all.

    Notes
    -----
    A saved model whose basis is a function needs it again in `load`, and `predict_gradient`
    differentiates it by central differences.

    Examples
    --------
    >>> trend = fk.Trend(lambda X: np.sin(X))
    >>> x = np.linspace(0, 6, 12)
    >>> fk.Kriging(trend=trend).fit(x, 3 * np.sin(x)).beta_.round(3)
    array([3.])
    """

    def __init__(
        self,
        basis: Callable[[Array], ArrayLike] | str,
        coefficients: ArrayLike | None = None,
        *,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        if not callable(basis):
            check_choice("basis, which is not a function,", basis, POLYNOMIALS)
        elif dims is not None:
            raise InputError("dims is for polynomials. Choose the columns inside your function.")
        self.basis = basis
        self.dims = check_dims(dims)
        self.coefficients: Array | None = None
        if coefficients is not None:
            self.coefficients = np.array(as_real("coefficients", coefficients), float).reshape(-1)
            check_finite("coefficients", self.coefficients)

    def __repr__(self) -> str:
        known = "" if self.coefficients is None else f", {self.coefficients.tolist()}"
        known += f", dims={self.dims}" if self.dims else ""
        return f"Trend({getattr(self.basis, '__name__', None) or repr(self.basis)}{known})"


def check_trend(trend: Any) -> Trend:
    if isinstance(trend, Trend):
        return trend
    if isinstance(trend, str) and trend in POLYNOMIALS:
        return Trend(trend)
    if is_number(trend) and np.isfinite(trend):
        return Trend("constant", [trend])
    raise InputError(
        f"trend is {trend!r}. Use one of {', '.join(map(repr, POLYNOMIALS))}, "
        "a known mean, or fk.Trend(basis)."
    )


def level_of(y: Array) -> Any:
    """Return each output's mean, which is exact if that output is constant."""
    return y[0] + np.add.reduce(y - y[0]) / len(y)


class Frame:
    """Where the runs of a fit lie. Updates keep it, so that theta keeps its meaning.

    `points` span the runs. `level` has one entry an output if there are several.
    """

    def __init__(self, points: Array, level: Any, spread: float) -> None:
        self.points = points
        self.low = points.min(axis=0)
        self.high = points.max(axis=0)
        self.ranges = self.high - self.low
        self.level = level
        self.spread = spread
        # The ranges, or ones for a single point, whose kernel has unit length-scales.
        self.extents = self.ranges if np.count_nonzero(self.ranges) else np.ones(len(self.ranges))

    @classmethod
    def of(cls, X: Array, y: Array) -> "Frame":
        level = level_of(y)
        return cls(outline(X), level, float(np.square(y - level).sum()) / y.size)


class Basis(ABC):
    """A trend's terms, well scaled for the data.

    The mean is basis(X) @ (prior + estimate). The prior holds the known coefficients, or takes
    the level out of y, and has a row an output if there are several. Either all `n_free`
    coefficients are estimated, or none.
    """

    prior: Array
    n_free: int
    # What the scaling takes from log det(FᵀC⁻¹F) / 2.
    log_scale = 0.0

    @abstractmethod
    def __call__(self, X: Array) -> Array:
        """Return the terms, of shape (n, p)."""

    @abstractmethod
    def gradient(self, X: Array, coefficients: Array) -> Array:
        """Return the gradients of a combination, with one set of coefficients or one a row."""

    @abstractmethod
    def labels(self, names: Sequence[str]) -> list[str]:
        """Name the user's coefficients."""

    def in_user_units(self, coefficients: Array) -> Array:
        return coefficients.T.copy()

    def with_estimate(self, estimate: Array) -> Array:
        """Return all the coefficients, given what least squares found on the design."""
        return self.prior + estimate if self.n_free else self.prior.copy()

    def at(self, sites: Sites) -> Array:
        """Return the terms, or their scaled derivatives in the rows that observe one."""
        terms = self(np.ascontiguousarray(sites.points))
        if sites.has_derivatives:
            rows = np.flatnonzero(~sites.is_value)
            X = sites.points[rows]
            index, factors = sites.X[rows, -2:].T
            for term, unit in enumerate(np.eye(terms.shape[1]) if rows.size else ()):
                terms[rows, term] = (
                    self.gradient(X, unit)[np.arange(len(X)), index.astype(int) - 1] * factors
                )
        return terms

    def design(self, sites: Sites) -> Array:
        """Return the estimated terms as rows, and below them each output less the prior trend."""
        terms = self.at(sites)
        rows = np.empty((self.n_free + sites.n_outputs, len(sites)))
        rows[: self.n_free] = terms.T[: self.n_free]
        rows[self.n_free :] = sites.y.T - np.einsum("ij,...j->...i", terms, self.prior)
        return rows

    def _set_prior(self, trend: Trend, frame: Frame, count: int) -> None:
        known = trend.coefficients
        if known is not None and len(known) != count:
            raise InputError(
                f"The trend has {count} terms but {len(known)} coefficients. Give one a term."
            )
        self.prior = np.zeros((*np.shape(frame.level), count))
        if known is not None:
            self.prior += known
        self.n_free = count if known is None else 0


def _terms(name: str, columns: Sequence[int]) -> list[tuple[int, int]]:
    degree = POLYNOMIALS.index(name)
    terms = [(-1, -1)] if degree >= 1 else []
    if degree >= 2:
        terms += [(i, -1) for i in columns]
    if degree >= 3:
        terms += itertools.combinations(columns, 2)
    if degree >= 4:
        terms += [(i, i) for i in columns]
    return terms


def count_free_terms(trend: Trend, frame: Frame) -> int:
    """Return how many coefficients of a polynomial are estimated, without listing its terms."""
    if callable(trend.basis) or trend.coefficients is not None:
        return 0
    d = int(np.count_nonzero(frame.ranges[[*chosen_columns(trend.dims, len(frame.ranges))]]))
    added_by_degree = [0, 1, d, d * (d - 1) // 2, d]
    return sum(added_by_degree[: POLYNOMIALS.index(trend.basis) + 1])


class PolynomialBasis(Basis):
    """Monomials in inputs mapped to [-1, 1], without those of an input that never varies."""

    def __init__(self, trend: Trend, frame: Frame) -> None:
        d = len(frame.low)
        self.all_terms = self.terms = _terms(str(trend.basis), chosen_columns(trend.dims, d))
        centres: Any = [0.0] * d
        factors: Any = [1.0] * d
        if trend.coefficients is None and len(self.terms) > 1:
            varies = [*(frame.ranges > 0), True]
            self.terms = [(i, j) for i, j in self.all_terms if varies[i] and varies[j]]
            centres = frame.low + frame.ranges / 2
            factors = 2 / np.where(frame.ranges > 0, frame.ranges, 2.0)
        table = np.array(self.terms, dtype=np.int64).reshape(-1, 2)
        self.polynomial = Polynomial(table, np.array([centres, factors]))
        self._set_prior(trend, frame, len(table))
        if self.n_free:
            self.prior[..., 0] = frame.level
        if self.n_free > 1:
            self.log_scale = -float(np.log(np.append(factors, 1.0))[table].sum())

    def __call__(self, X: Array) -> Array:
        out = np.empty((len(X), len(self.terms)))
        fill_basis(self.polynomial, X, out)
        return out

    def gradient(self, X: Array, coefficients: Array) -> Array:
        out = np.zeros(X.shape)
        add_gradients(
            self.polynomial,
            np.ascontiguousarray(X),
            np.array(coefficients, ndmin=2, order="C"),
            out,
        )
        return out

    def labels(self, names: Sequence[str]) -> list[str]:
        return ["*".join(names[i] for i in pair if i >= 0) or "1" for pair in self.all_terms]

    def in_user_units(self, coefficients: Array) -> Array:
        centres, factors = self.polynomial.frame

        def expanded(i: int) -> list[tuple[int, float]]:
            return [(i, factors[i]), (-1, -centres[i] * factors[i])] if i >= 0 else [(-1, 1.0)]

        place = {tuple(sorted(pair)): index for index, pair in enumerate(self.all_terms)}
        out = np.zeros((len(self.all_terms), *coefficients.shape[:-1]))
        for coefficient, (first, second) in zip(coefficients.T, self.terms, strict=True):
            for (i, a), (j, b) in itertools.product(expanded(first), expanded(second)):
                out[place[min(i, j), max(i, j)]] += coefficient * a * b
        return out


class FunctionBasis(Basis):
    """The user's own terms."""

    def __init__(self, trend: Trend, frame: Frame, X: Array) -> None:
        self.function: Any = trend.basis
        self.ranges = frame.ranges
        self.count: int | None = None
        self.count = self(X).shape[1]
        self._set_prior(trend, frame, self.count)

    def __call__(self, X: Array) -> Array:
        terms = as_real("The trend's basis", self.function(X.copy()))
        shape = terms.shape
        if shape == (len(X),):
            terms = terms[:, None]
        if terms.ndim != 2 or len(terms) != len(X) or self.count not in (None, terms.shape[1]):
            raise InputError(
                f"The trend's basis returned shape {shape} for {len(X)} points. "
                f"It must return ({len(X)}, {self.count or 'p'})."
            )
        terms = np.array(terms, dtype=np.float64, order="C")
        check_finite("The trend's basis", terms)
        return terms

    def gradient(self, X: Array, coefficients: Array) -> Array:
        return central_differences(lambda Z: np.sum(self(Z) * coefficients, axis=1), X, self.ranges)

    def labels(self, names: Sequence[str]) -> list[str]:
        return [f"term {term}" for term in range(self.prior.shape[-1])]


def make_basis(trend: Trend, frame: Frame, X: Array) -> Basis:
    if callable(trend.basis):
        return FunctionBasis(trend, frame, X)
    return PolynomialBasis(trend, frame)
