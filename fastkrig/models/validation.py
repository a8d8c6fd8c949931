"""Leave-one-out and k-fold predictions in closed form.

With Q the inverse covariance once the trend is projected out, and w = Qy the weights, leaving out
the set I gives the errors Q[I, I]⁻¹·w[I], whose covariance is Q[I, I]⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from fastkrig import threads
from fastkrig.checks import check_count, check_labels
from fastkrig.core.jit import Array, Indices
from fastkrig.errors import InputError
from fastkrig.models.fitted import Fitted
from fastkrig.models.posterior import Posterior

# If the trend leaves less than this share of a run's precision, it depends on that run.
ESSENTIAL = 1e-11


def q2_score(y: Array, predicted: Array) -> float:
    """Return 1 - MSE / variance. For constant y it is 1 if that is predicted, and else 0."""
    error, spread = np.mean((y - predicted) ** 2), np.var(y - y[0])
    if spread == 0:
        return float(np.allclose(predicted, y, rtol=1e-12, atol=0))
    return float(1 - error / spread)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """Each run as predicted without it, or without its fold.

    Attributes
    ----------
    y : array of shape (n,)
        The observed values.
    mean, std : arrays of shape (n,)
        What `predict` would give for the noise-free process, from a refit of the trend at the
        same kernel.
    noise : array of shape (n,)
        Each run's noise variance, the nugget included.
    """

    y: Array
    mean: Array
    std: Array
    noise: Array

    @property
    def q2(self) -> float:
        """The share of y's variance that the predictions explain: 1 is perfect, 0 is useless."""
        return q2_score(self.y, self.mean)

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return float(np.sqrt(np.mean((self.y - self.mean) ** 2)))

    @property
    def standardized_residuals(self) -> Array:
        """The errors over their deviations, noise included. They should look standard normal."""
        # An error at the level of y's rounding is none.
        floor = 4 * np.spacing(np.abs(self.y))
        return (self.y - self.mean) / np.maximum(np.sqrt(self.std**2 + self.noise), floor)

    def __repr__(self) -> str:
        return f"CrossValidation(n={len(self.y)}, q2={self.q2:.6g}, rmse={self.rmse:.4g})"


def by_row(state: Fitted, mean: Array, variance: Array) -> CrossValidation:
    """Give each of the user's rows the result of its site."""
    rows, site_of = state.runs.rows, state.runs.site_of
    noise = rows.noise + state.prior.nugget
    return CrossValidation(rows.y.copy(), mean[site_of], np.sqrt(variance)[site_of], noise)


class TrendIsLost(InputError):
    """The trend cannot be estimated without the runs that are left out."""

    @classmethod
    def without(cls, what: str) -> "TrendIsLost":
        return cls(
            f"Without {what}, the other points cannot fix the trend. "
            "Add points, leave out fewer at a time, or use a smaller trend."
        )


def require_spare(X: Array, shares: Array) -> None:
    """Refuse to leave out a point of whose precision the trend leaves no share."""
    if not np.all(shares > ESSENTIAL):
        raise TrendIsLost.without(f"the point {X[np.argmin(shares)].tolist()}")


def _from_errors(posterior: Posterior, errors: Array, ratios: Array) -> tuple[Array, Array]:
    """Turn errors and their variance ratios into the noise-free process's means and variances."""
    prior, sites = posterior.prior, posterior.sites
    ratios = ratios - prior.noise_ratios(sites) - posterior.factor.jitter
    return sites.y - errors, prior.variance * np.maximum(ratios, 0.0)


def leave_one_out(posterior: Posterior) -> tuple[Array, Array]:
    """Return each site's mean and variance."""
    inverse = posterior.factor.inverse_diagonal()
    duals = posterior.factor.solve(posterior.fit.basis.copy(), transposed=True)
    precision = inverse - np.einsum("ij,ij->j", duals, duals)
    require_spare(posterior.sites.X, precision / inverse)
    return _from_errors(posterior, posterior.weights / precision, 1 / precision)


def check_folds(folds: int | ArrayLike, leaders: Indices, n_rows: int) -> Indices:
    """Return each site's fold, which is that of its first row."""
    if np.ndim(folds) == 0:
        count = check_count("folds", folds, 2)
        if count > len(leaders):
            raise InputError(
                f"folds is {count}, but there are only {len(leaders)} distinct points."
            )
        return np.arange(len(leaders)) % count
    labels = check_labels(folds, n_rows, "folds")[leaders]
    if np.all(labels == labels[0]):
        raise InputError("folds puts every point in one fold. Use at least two labels.")
    return labels


def members_by_label(labels: Indices) -> list[Indices]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def leave_folds_out(posterior: Posterior, labels: Indices) -> tuple[Array, Array]:
    """Return each site's mean and variance."""
    n, fit = len(labels), posterior.fit
    identity = posterior.factor.whitened_identity()
    errors, ratios = np.empty(n), np.empty(n)

    def leave_out(fold: Indices) -> None:
        rows = identity[fold]
        norms = np.einsum("ij,ij->i", rows, rows)
        rows -= (rows @ fit.basis.T) @ fit.basis
        # Q[I, I] is the Gram matrix of these rows. Factorising the rows keeps twice the digits.
        stacked = np.vstack([rows, fit.residual]).T
        triangle = qr(stacked, mode="r", overwrite_a=True, check_finite=False)[0][: len(fold)]
        if not np.all(triangle.diagonal() ** 2 > ESSENTIAL**2 * norms):
            raise TrendIsLost.without(
                f"the fold of the point {posterior.sites.X[fold[0]].tolist()}"
            )
        inverse = solve_triangular(triangle[:, :-1], np.eye(len(fold)), check_finite=False)
        errors[fold] = inverse @ triangle[:, -1]
        ratios[fold] = np.einsum("ij,ij->i", inverse, inverse)

    folds = members_by_label(labels)
    threads.parallel_map(leave_out, folds, 2 * n * sum(len(fold) ** 2 for fold in folds))
    return _from_errors(posterior, errors, ratios)
