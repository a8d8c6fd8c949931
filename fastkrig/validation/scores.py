"""Scores and residuals of predictions at known values."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.errors import InputError
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.inputs.checks import check_share
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.validation.calibration import StudentT

# A residual that keeps less than this share of its variance is a combination of the others.
DEPENDENT = 1e-11
OUTPUTS_SHOWN = 10


def _number(values: Any) -> Any:
    return float(values) if np.ndim(values) == 0 else values


def q2_score(y: Array, predicted: Array) -> Any:
    """Return 1 - MSE / variance by output.

    For constant y it is 1 if that is predicted, and else 0.
    """
    if y.ndim == 2 and (is_missing := np.isnan(y)).any():
        columns = zip(y.T, predicted.T, ~is_missing.T, strict=True)
        return np.array([q2_score(a[known], b[known]) for a, b, known in columns])
    error = np.mean((y - predicted) ** 2, axis=0)
    spread = np.var(y - y[0], axis=0)
    if np.all(spread > 0):
        return _number(1 - error / spread)
    is_hit = np.isclose(predicted, y, rtol=1e-12, atol=0).all(axis=0)
    return _number(np.where(spread > 0, 1 - error / np.where(spread > 0, spread, 1.0), is_hit))


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """Known values beside their predictions: of a test set, or of runs that were left out.

    `loo`, `cross_validate` and `validate` return it. The intervals, and the scores that depend on
    them, are calibrated as those of `predict_interval` are. `std` and the residuals are not.
    With several outputs the arrays have shape (n, m), and each score has one entry an output.
    A missing value is NaN, and counts in no score.

    Attributes
    ----------
    y : array of shape (n,)
        The observed values.
    mean, std : arrays of shape (n,)
        The prediction of the noise-free process. For a run that was left out, it comes from a
        refit of the trend at the same kernel.
    noise : array of shape (n,)
        Each value's noise variance, the nugget included.

    References
    ----------
    Bastos and O'Hagan (2009). Diagnostics for Gaussian process emulators. Technometrics 51(4),
    425-438.

    Gneiting and Raftery (2007). Strictly proper scoring rules, prediction, and estimation. Journal
    of the American Statistical Association 102(477), 359-378.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> scores = fk.Kriging().fit(x, np.sin(x)).loo()
    >>> round(scores.q2, 2), scores.mean.shape
    (1.0, (12,))
    """

    y: Array
    mean: Array
    std: Array
    noise: Array
    # Gives the errors' covariance, up to a factor for each output.
    _covariance: Callable[[], Array] | None = None
    # Jitter acts on left-out runs as noise does, so it is part of their errors' deviations.
    _jitter: Any = 0.0
    # Under an output transform, the same on the scale where the errors are Gaussian.
    _transformed: "Validation | None" = None
    _output: OutputTransform | None = None
    # Gives the calibrated law of the values. Without it, they are normal.
    _predictive: Callable[[], StudentT] | None = None

    def _in_user_units(self, output: OutputTransform | None, y: Array) -> "Validation":
        """Return this validation of transformed values as one of y itself."""
        if output is None:
            return self
        mean = output.inverse(self.mean)
        std = output.deviation(self.mean, self.std)
        noise = self.noise * output.inverse(self.mean, slopes=True) ** 2
        return Validation(y, mean, std, noise, self._covariance, 0.0, self, output)

    @property
    def _rounding(self) -> Array:
        """An error at the level of y's rounding is none."""
        return 4 * np.spacing(np.abs(self.y)) + 1e-150

    @property
    def _spread(self) -> Array:
        return np.maximum(np.sqrt(self.std**2 + self.noise + self._jitter), self._rounding)

    def _average(self, values: Array | Mask) -> Any:
        """Return each output's mean over the runs at which it has a value."""
        return _number(np.mean(values, axis=0, where=~np.isnan(self.y)))

    @functools.cached_property
    def _law(self) -> StudentT:
        if self._predictive:
            return self._predictive()
        gaussian = self._transformed or self
        return StudentT(gaussian.mean, gaussian._spread, output=self._output)

    @property
    def q2(self) -> Any:
        """The share of y's variance that the predictions explain: 1 is perfect, 0 is useless."""
        return q2_score(self.y, self.mean)

    @property
    def rmse(self) -> Any:
        """The root mean squared error."""
        return self._average((self.y - self.mean) ** 2) ** 0.5

    @property
    def mnlp(self) -> Any:
        """The mean negative log predictive density. Lower is better."""
        return -self._average(self._law.log_density(self.y))

    @property
    def crps(self) -> Any:
        """The mean continuous ranked probability score, in the units of y. Lower is better."""
        return self._average(self._law.crps(self.y))

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return the prediction interval of each value, noise included.

        Parameters
        ----------
        confidence : float
            The intervals' probability.

        Returns
        -------
        low, high : arrays like `y`

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> low, high = fk.Kriging().fit(x, np.sin(x)).loo().interval(0.9)
        >>> bool(np.all(low < high))
        True
        """
        return self._law.interval(check_share("confidence", confidence))

    def coverage(self, confidence: float = 0.95) -> Any:
        """Return the share of the values that lie inside their intervals.

        Parameters
        ----------
        confidence : float
            The intervals' probability, which the result should be near.

        Returns
        -------
        float

        Examples
        --------
        >>> x, z = np.linspace(0, 6, 12), np.linspace(0, 6, 100)
        >>> fk.Kriging().fit(x, np.sin(x)).validate(z, np.sin(z)).coverage(0.9) > 0.8
        True
        """
        low, high = self.interval(confidence)
        slack = self._rounding
        return self._average((low - slack <= self.y) & (self.y <= high + slack))

    def interval_score(self, confidence: float = 0.95) -> Any:
        """Return the intervals' mean width plus a penalty for each miss. Lower is better.

        The penalty is the distance from the interval, times 2 / (1 - confidence).

        Parameters
        ----------
        confidence : float

        Returns
        -------
        float
            In the units of y.

        Examples
        --------
        >>> x, z = np.linspace(0, 6, 12), np.linspace(0, 6, 100)
        >>> fk.Kriging().fit(x, np.sin(x)).validate(z, np.sin(z)).interval_score() < 0.05
        True
        """
        low, high = self.interval(confidence)
        misses = np.abs(self.y - self.y.clip(low, high))
        return self._average(high - low + 2 / (1 - confidence) * misses)

    @property
    def standardized_residuals(self) -> Array:
        """The errors over their deviations, noise included. They should look standard normal."""
        if self._transformed:
            return self._transformed.standardized_residuals
        return (self.y - self.mean) / self._spread

    @functools.cached_property
    @serial_blas
    def correlation(self) -> Array:
        """The (n, n) correlation of the errors under the model, computed on first use."""
        if self._covariance is None:
            raise InputError(
                "The errors' joint law is known for Kriging only, and with the pseudo-inverse "
                "only on a test set. Use standardized_residuals."
            )
        covariance = self._covariance()
        deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        return covariance / deviations / deviations[:, None]

    @property
    @serial_blas
    def decorrelated_residuals(self) -> Array:
        """The errors, whitened by a pivoted Cholesky factor: independent and standard normal.

        An error that others fix is dropped. So cross-validation gives n less the trend's terms.
        """
        factor, pivots, rank, _ = dpstrf(self.correlation, tol=DEPENDENT, lower=True)
        kept = self.standardized_residuals[pivots[:rank] - 1]
        return solve_triangular(factor[:rank, :rank], kept, lower=True, check_finite=False)

    def __getstate__(self) -> dict[str, Any]:
        law = {"_law": self._law} if self._predictive else {}
        return vars(self) | {"_covariance": None, "_predictive": None, **law}

    def __repr__(self) -> str:
        scores = {
            "Q²": self.q2,
            "RMSE": self.rmse,
            "MNLP": self.mnlp,
            "CRPS": self.crps,
            "95% coverage": self.coverage(),
        }
        columns = {name: np.atleast_1d(values)[:OUTPUTS_SHOWN] for name, values in scores.items()}
        outputs = {"output": range(len(columns["Q²"]))} if self.y.ndim > 1 else {}
        return f"Validation on {len(self.y):,} values\n{table({**outputs, **columns})}"
