"""Leave-one-out and k-fold predictions in closed form.

With Q the inverse covariance once the trend is projected out, and w = Qy the weights, leaving out
the set I gives the errors Q[I, I]⁻¹·w[I], whose covariance is Q[I, I]⁻¹.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from fastkrig.core.compiler.jit import Array, Indices, for_python
from fastkrig.core.exact import leave_one_out as closed_form
from fastkrig.core.exact.leave_one_out import LEAST_SPARE_SHARE
from fastkrig.errors import InputError
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import check_count, check_labels

# The label of the points that no fold leaves out.
KEPT = -1

_leave_one_out = for_python(closed_form.leave_one_out)


class UnidentifiableTrend(InputError):
    """The trend cannot be estimated without the runs that are left out."""

    @classmethod
    def without(cls, what: str) -> "UnidentifiableTrend":
        return cls(
            f"Without {what}, the other points cannot fix the trend. "
            "Add points, leave out fewer at a time, or use a smaller trend."
        )


def require_spare(X: Array, shares: Array) -> None:
    """Refuse to leave out a point of whose precision the trend leaves no share."""
    if not np.all(shares > LEAST_SPARE_SHARE):
        raise UnidentifiableTrend.without(f"the point {X[np.argmin(shares)].tolist()}")


def _added_to_diagonal(posterior: Posterior) -> Array:
    prior = posterior.prior
    sites = posterior.sites
    return (
        sites.independent_noise + prior.nugget * sites.share
    ) / prior.variance + posterior.jitter


def leave_one_out(posterior: Posterior) -> tuple[Array, Array]:
    """Return each point's mean and variance."""
    if posterior.sites.has_derivatives:
        return leave_folds_out(posterior, np.arange(posterior.sites.is_value.sum()))
    if posterior.left_out:
        return posterior.left_out
    sites = posterior.sites
    n = len(posterior.sites)
    inverse = posterior.factor.inverse_diagonal()
    noise = _added_to_diagonal(posterior)
    means = sites.y.copy()
    shares = np.empty(n)
    duals = posterior.factor.whiten(posterior.fit.basis.copy(), transposed=True)
    arrays = posterior.mean_arrays._replace(basis=duals, triangle=posterior.fit.upper)
    _leave_one_out(arrays, inverse, noise, means.reshape(n, -1), shares, np.empty(n))
    if math.isnan(shares.sum()):
        require_spare(sites.X, np.where(np.isnan(shares), 0.0, 1.0))
    variances = posterior.prior.variance * shares
    if posterior.solver.is_collective:
        posterior.left_out = means, variances
    return means, variances


def check_folds(folds: int | ArrayLike, leaders: Indices, n_rows: int) -> Indices:
    """Return the fold of each distinct run, which is that of its first row."""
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


def rows_to_leave_out(rows: ArrayLike | None, runs: Sites) -> Indices:
    chosen = np.arange(len(runs)) if rows is None else runs.rows_at(rows)
    if chosen.size == 0:
        raise InputError("rows is empty. Give at least one, or None for all.")
    return chosen


def members_by_label(labels: Indices) -> list[Indices]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def leave_folds_out(
    posterior: Posterior, labels: Indices, root: Array | None = None
) -> tuple[Array, Array]:
    """Return each point's mean and variance. Its derivatives are left out with it.

    Points with the label `KEPT` get NaN.
    The Gram matrix of what is written in `root` is the correlation of the observations' errors.
    """
    sites = posterior.sites
    fit = posterior.fit
    n = len(sites)
    if len(labels) < 2 and sites.has_derivatives:
        raise UnidentifiableTrend.without("the only value")
    labels = labels[np.cumsum(sites.is_value) - 1]
    errors = np.full((sites.n_outputs, n), np.nan)
    ratios = np.full(n, np.nan)

    def leave_out(fold: Indices, rows: Array) -> None:
        norms = np.einsum("ij,ij->i", rows, rows)
        rows -= (rows @ fit.basis.T) @ fit.basis
        # Q[I, I] is the Gram matrix of these rows. Factorising the rows keeps twice the digits.
        stacked = np.vstack([rows, fit.residuals]).T
        whole = qr(stacked, mode="r", overwrite_a=True, check_finite=False)[0][: len(fold)]
        triangle, overlaps = np.split(whole, [len(fold)], axis=1)
        if not np.all(triangle.diagonal() ** 2 > LEAST_SPARE_SHARE**2 * norms):
            raise UnidentifiableTrend.without(
                f"the fold of the point {sites.points[fold[0]].tolist()}"
            )
        inverse = solve_triangular(triangle, np.eye(len(fold)), check_finite=False)
        errors[:, fold] = (inverse @ overlaps).T
        ratios[fold] = np.einsum("ij,ij->i", inverse, inverse)
        if root is not None:
            root[fold] = inverse @ (inverse.T @ rows)

    folds = [fold for fold in members_by_label(labels) if labels[fold[0]] != KEPT]
    posterior.factor.over_folds(leave_out, folds)
    mean = sites.y - errors.reshape(sites.y.T.shape).T
    variance = posterior.prior.variance * np.maximum(ratios - _added_to_diagonal(posterior), 0.0)
    return mean[sites.is_value], variance[sites.is_value]
