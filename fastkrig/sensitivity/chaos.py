"""Sobol' indices from a polynomial chaos fit."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks, dataframes
from fastkrig.inputs.checks import Array, Indices
from fastkrig.inputs.distributions import Law, Laws
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.sensitivity.estimators import effective_counts, rarity_warnings
from fastkrig.sensitivity.factors import Factors
from fastkrig.sensitivity.indices import SobolIndices, finish, from_closed_variances
from fastkrig.sensitivity.regression import centre, least_squares
from fastkrig.sensitivity.subject import coverage_warnings, probes, require_independent

LOWEST_Q2 = 0.8
# With an error below this share of the variance, no better polynomial is looked for.
NEGLIGIBLE = 1e-5
# The search for a degree stops here, or after this many degrees without a gain.
HIGHEST_DEGREE = 16
MOST_TERMS = 2000
PATIENCE = 2


class _Chaos(NamedTuple):
    """A fit to standardised outputs. `errors` are mean squares under the inputs' law."""

    errors: Array
    degree: int
    exponents: Indices
    coefficients: Array

    @property
    def error(self) -> float:
        return float(self.errors.mean())


def _orthonormal_polynomials(law: Law, x: Array, degree: int) -> Array:
    """Return a law's polynomials at x as rows, by Stieltjes's recurrence. Few atoms give fewer."""
    nodes, weights = law.quadrature(64)
    centre = nodes[0] + weights @ (nodes - nodes[0])
    spread = math.sqrt(weights @ (nodes - centre) ** 2) or 1.0
    t = (np.append(nodes, x) - centre) / spread
    weights = np.append(weights, np.zeros(len(x)))
    rows = [np.ones(len(t))]
    for _ in range(min(degree, len(np.unique(nodes)) - 1)):
        row = t * rows[-1]
        for earlier in rows[::-1]:
            row -= (weights @ (row * earlier)) * earlier
        rows.append(row / math.sqrt(weights @ row**2))
    return np.array(rows)[:, len(nodes) :]


def _exponents(highest: list[int], degree: int) -> Indices:
    """Return the multi-indices of a total degree at most."""
    d = len(highest)
    choices = itertools.combinations_with_replacement(range(d + 1), degree)
    counts = np.array([np.bincount(choice, minlength=d + 1)[1:] for choice in choices])
    return counts[np.all(counts <= highest, axis=1)]


def _fit(bases: list[Array], y: Array, degrees: Any) -> _Chaos | None:
    """Return the fit of the best degree, unless the runs cannot fix the first."""
    n = len(y)
    highest = [len(basis) - 1 for basis in bases]
    best = None
    for degree in degrees:
        count = math.comb(np.count_nonzero(highest) + degree, degree)
        is_enough = best and (count > min(MOST_TERMS, n / 2) or degree > best.degree + PATIENCE)
        if count > 100 * n or is_enough:
            break
        require_memory(3.0 * n * min(count, n), "This polynomial chaos", "Use a lower degree.")
        exponents = _exponents(highest, degree)
        terms = math.prod(
            basis[powers] for basis, powers in zip(bases, exponents[:n].T, strict=True)
        )
        if (fit := least_squares(np.transpose(terms), y)) is None:
            break
        left_out = fit.residuals / np.maximum(1 - fit.leverages, 1e-12)[:, None]
        # Leaving out runs says nothing of the tails beyond them, where a polynomial can be huge.
        # The coefficients' variances do (Chapelle, Vapnik and Bengio, 2002).
        errors = np.mean(left_out**2, axis=0) * (1 + fit.variances.sum())
        if best is None or errors.mean() < best.error:
            best = _Chaos(errors, degree, exponents, fit.coefficients)
    return best


def _best_fit(laws: Laws, X: Array, y: Array, degrees: Any) -> _Chaos | None:
    """Choose for each input between polynomials in itself and in its distribution function.

    The latter are bounded, and are complete under any law, which the former are not for a
    log-normal one.
    """
    natural = [
        _orthonormal_polynomials(law, x, degrees[-1]) for law, x in zip(laws.each, X.T, strict=True)
    ]
    bounded = {
        column: _orthonormal_polynomials(Law((0, 1), ""), law.probabilities(x), degrees[-1])
        for column, (law, x) in enumerate(zip(laws.each, X.T, strict=True))
        if not (law.box or law.is_discrete) and hasattr(law.distribution, "cdf")
    }
    best = _fit(natural, y, degrees)
    chosen = set[int]()
    changes = [{column} for column in bounded]
    if len(changes) > 1:
        changes.insert(0, set(bounded))
    for change in changes:
        if best is None or best.error < NEGLIGIBLE:
            break
        bases = [bounded[c] if c in chosen ^ change else basis for c, basis in enumerate(natural)]
        if (fit := _fit(bases, y, degrees)) and fit.error < best.error:
            best = fit
            chosen = chosen ^ change
    return best


def _warnings(chaos: _Chaos, y: Array) -> list[str]:
    if (q2 := 1 - chaos.errors.max()) < LOWEST_Q2:
        which = f" for output {chaos.errors.argmax()}" if y.shape[1] > 1 else ""
        return [
            f"The polynomial has a Q² of only {q2:.2f}{which} under the inputs' law. "
            "Add runs, or use the indices of a Kriging model."
        ]
    counts = effective_counts(np.sum(y**2, axis=0), np.sum(y**4, axis=0))
    return rarity_warnings(np.where(chaos.errors > NEGLIGIBLE, counts, np.inf), len(y), "Add runs")


@serial_blas
def chaos_indices(
    X: ArrayLike,
    y: ArrayLike,
    inputs: Any,
    *,
    degree: int | None = None,
    second_order: bool = False,
    groups: Any = None,
    subsets: Any = None,
) -> SobolIndices:
    """Return the Sobol' indices of a polynomial chaos, fitted to runs by least squares.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
    y : array of shape (n,) or (n, m)
    inputs, second_order, groups, subsets
        As for `sobol_indices`. The polynomials are orthonormal under the inputs' laws. Where that
        fits better, as with heavy tails, they are polynomials in an input's distribution function.
    degree : int, optional
        The total degree. By default it is the one with the best leave-one-out error.

    Returns
    -------
    SobolIndices
        Its `method` gives the degree and the leave-one-out Q², corrected for the inputs' tails.

    Warns
    -----
    KrigingWarning
        If the polynomial predicts poorly, or the inputs' law reaches where there are no runs.

    References
    ----------
    Sudret (2008); Blatman and Sudret (2011).

    Examples
    --------
    >>> X = fk.design.sobol(32, 2, rng=0)
    >>> fk.sensitivity.chaos_indices(X, X @ [1, 2], [(0, 1)] * 2).first.round(2)
    array([0.2, 0.8])
    """
    y = dataframes.match_rows(y, dataframes.row_labels(X), "y")
    require_independent(inputs)
    laws = Laws(inputs, categorical=True)
    if laws.coding.levels:
        laws = Laws(inputs, len(laws), dataframes.column_names(X), categorical=True)
        points = laws.encode(X)
    else:
        points, names = checks.check_table(X)
        laws = Laws(inputs, points.shape[1], names)
    n, d = points.shape
    values = checks.check_outputs(y, n).reshape(n, -1)
    factors = Factors.of(laws.names, d, groups, second_order, subsets)
    degrees = (
        range(1, HIGHEST_DEGREE + 1) if degree is None else [checks.check_count("degree", degree)]
    )
    spreads = (centred := centre(values)).std(axis=0)
    standardised = centred / np.where(spreads > 0, spreads, 1.0)
    if (chaos := _best_fit(laws, points, standardised, degrees)) is None:
        raise InputError(
            f"These {n} runs cannot fix the terms of degree {degrees[0]} in {d} inputs. "
            "Add runs in which every input varies on its own, or lower the degree."
        )
    uses = chaos.exponents > 0
    squares = (chaos.coefficients * spreads) ** 2 * uses.any(axis=1, keepdims=True)
    indices = from_closed_variances(
        factors,
        lambda masks: ~(~masks @ uses.T) @ squares,
        np.abs(values).max(axis=0),
        f"from a polynomial chaos of degree {chaos.degree} with Q² {1 - chaos.error:.4f}",
    )
    return finish(
        *indices, coverage_warnings(points, laws, probes(laws)) + _warnings(chaos, standardised)
    )
