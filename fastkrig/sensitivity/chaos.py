"""Sobol' indices from a polynomial chaos fit."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices
from fastkrig.inputs.laws import Law, Laws
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.sensitivity.indices import Factors, SobolIndices, from_closed_variances
from fastkrig.sensitivity.regression import centre, least_squares
from fastkrig.sensitivity.subject import warn_if_beyond

LOWEST_Q2 = 0.8
# The search for a degree stops here, or after this many degrees without a gain.
HIGHEST_DEGREE, MOST_TERMS, PATIENCE = 16, 2000, 2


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


@serial_blas
def chaos_indices(
    X: ArrayLike,
    y: ArrayLike,
    inputs: Any,
    *,
    degree: int | None = None,
    second_order: bool = False,
    groups: Any = None,
) -> SobolIndices:
    """Return the Sobol' indices of a polynomial chaos, fitted to runs by least squares.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
    y : array of shape (n,)
    inputs, second_order, groups
        As for `sobol_indices`. The polynomials are orthonormal under the inputs' laws.
    degree : int, optional
        The total degree. By default it is the one with the best leave-one-out error.

    Returns
    -------
    SobolIndices
        Its `method` gives the degree and the leave-one-out Q².

    Warns
    -----
    KrigingWarning
        If the polynomial predicts left-out runs poorly.
    """
    points, names = checks.check_table(X)
    n, d = points.shape
    values = checks.check_values(y, len(points))
    laws, centred = Laws(inputs, d, names), centre(values)
    warn_if_beyond(points, laws)
    factors = Factors.of(groups, laws.names, d)
    degrees = (
        range(1, HIGHEST_DEGREE + 1) if degree is None else [checks.check_count("degree", degree)]
    )
    bases = [
        _orthonormal_polynomials(law, x, degrees[-1])
        for law, x in zip(laws.each, points.T, strict=True)
    ]
    highest, best = [len(basis) - 1 for basis in bases], None
    for tried in degrees:
        count = math.comb(np.count_nonzero(highest) + tried, tried)
        if count > 100 * n or (
            best and (count > min(MOST_TERMS, n / 2) or tried > best[1] + PATIENCE)
        ):
            break
        require_memory(3.0 * n * min(count, n), "This polynomial chaos", "Use a lower degree.")
        exponents = _exponents(highest, tried)
        terms = math.prod(basis[own] for basis, own in zip(bases, exponents[:n].T, strict=True))
        if (fit := least_squares(np.transpose(terms), centred)) is None:
            break
        error = float(np.mean((fit.residuals / np.maximum(1 - fit.leverages, 1e-12)) ** 2))
        if best is None or error < best[0]:
            best = error, tried, exponents, fit.coefficients
    if best is None:
        raise InputError(
            f"{n} runs cannot fix the {count:,} terms of degree {tried} in {d} inputs. "
            "Add runs, or lower the degree."
        )
    error, tried, exponents, coefficients = best
    if (q2 := 1 - error / (centred.var() or 1.0)) < LOWEST_Q2:
        warn(
            f"The polynomial has a Q² of only {q2:.2f}. "
            "Add runs, or use the indices of a Kriging model."
        )
    uses = exponents > 0
    squares = coefficients**2 * exponents.any(axis=1)
    return from_closed_variances(
        factors,
        checks.check_flag("second_order", second_order),
        lambda masks: np.array([squares[~uses[:, ~mask].any(axis=1)].sum() for mask in masks]),
        float(np.abs(values).max()),
        f"from a polynomial chaos of degree {tried} with Q² {q2:.4f}",
    )
