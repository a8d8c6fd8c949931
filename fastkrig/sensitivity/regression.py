"""Standardised regression coefficients, and plain least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, input_names
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.sensitivity.indices import CONSTANT, is_constant
from fastkrig.sensitivity.intervals import student_quantile

LOWEST_R2 = 0.7


class _Fit(NamedTuple):
    coefficients: Array
    residuals: Array
    leverages: Array
    variances: Array  # of the coefficients, for errors of unit variance


def least_squares(terms: Array, y: Array) -> _Fit | None:
    """Return None unless the runs fix every term and leave a residual."""
    if len(terms) <= terms.shape[1]:
        return None
    Q, R = qr(terms, mode="economic", check_finite=False)
    if not np.all(np.abs(R.diagonal()) > 1e-10 * np.linalg.norm(R, axis=0)):
        return None
    inverse = solve_triangular(R, np.eye(len(R)), check_finite=False)
    projected = Q.T @ y
    leverages = np.einsum("ij,ij->i", Q, Q)
    variances = np.einsum("ij,ij->i", inverse, inverse)
    return _Fit(solve_triangular(R, projected), y - Q @ projected, leverages, variances)


def centre(values: Array) -> Array:
    shifted = values - values[0]
    return shifted - shifted.mean(axis=0)


@dataclass(frozen=True, repr=False, eq=False)
class RegressionCoefficients:
    """The slopes of a linear fit, in deviations of y for one deviation of an input.

    Attributes
    ----------
    names : tuple of str
    coefficients : array of shape (d,)
        For a linear function of independent inputs, their squares are the Sobol' indices.
    interval : array of shape (d, 2)
    r2 : float
        The share of the variance that the fit explains.

    Examples
    --------
    >>> X = fk.design.sobol(64, 2, rng=0)
    >>> round(fk.sensitivity.regression_coefficients(X, X @ [3, -4]).r2, 3)
    1.0
    """

    names: tuple[str, ...]
    coefficients: Array
    interval: Array
    r2: float

    def __repr__(self) -> str:
        columns = {"input": self.names, "coefficient": self.coefficients}
        bounds = {"from": self.interval[:, 0], "to": self.interval[:, 1]}
        rows = table({**columns, **bounds, "square": self.coefficients**2}, "z.4f")
        return f"Standardised regression coefficients, with R² {self.r2:.4f}\n{rows}"


@serial_blas
def regression_coefficients(
    X: ArrayLike, y: ArrayLike, *, confidence: float = 0.95, names: Sequence[str] | None = None
) -> RegressionCoefficients:
    """Return the standardised regression coefficients (SRC) of some runs.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
    y : array of shape (n,)
    confidence : float
        The level of the intervals.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.

    Returns
    -------
    RegressionCoefficients

    Warns
    -----
    KrigingWarning
        If the fit explains too little for the coefficients to rank the inputs.

    Examples
    --------
    >>> X = fk.design.sobol(64, 2, rng=0)
    >>> fk.sensitivity.regression_coefficients(X, X @ [3, -4]).coefficients.round(1)
    array([ 0.6, -0.8])
    """
    runs = checks.check_runs(X, y, names=names, one_output=True)
    points = runs.X
    values = runs.y
    n, d = runs.X.shape
    labels = input_names(runs.names, d)
    confidence = checks.check_share("confidence", confidence)
    points = centre(points)
    centred = centre(values)
    coefficients = np.zeros(d)
    margins = np.zeros(d)
    r2 = 1.0
    if is_constant(centred.var(), np.abs(values).max()):
        warn(CONSTANT)
    else:
        varies = points.std(axis=0) > 0
        terms = np.column_stack([np.ones(n), points[:, varies] / points.std(axis=0)[varies]])
        if (fit := least_squares(terms, centred / centred.std())) is None:
            raise InputError(
                f"{n} runs cannot fix {terms.shape[1]} linear terms and their errors. "
                "Add runs, or drop inputs that are combinations of others."
            )
        freedom = n - terms.shape[1]
        squares = float(fit.residuals @ fit.residuals)
        spreads = np.sqrt(fit.variances * squares / freedom)
        coefficients[varies] = fit.coefficients[1:]
        margins[varies] = spreads[1:] * student_quantile(freedom, confidence)
        if (r2 := 1 - squares / n) < LOWEST_R2:
            warn(
                f"A linear fit explains only {r2:.0%} of the variance. Use Sobol' indices instead."
            )
    return RegressionCoefficients(
        labels, coefficients, coefficients[:, None] + np.outer(margins, [-1, 1]), r2
    )
