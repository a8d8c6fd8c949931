"""Regression on inducing points, which averages noise over all the runs.

A few hundred neighbours cannot do that, so for a smooth and noisy response their error stops
falling with n. This is the fully independent training conditional of Snelson and Ghahramani (2006).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, eigh, solve_triangular
from scipy.linalg.lapack import dpstrf

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.vecchia import LEAST_GLOBAL_VARIANCE
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import ALONE, Team

MOST_CENTRES = 500
CANDIDATES = 1500
ROWS_A_PRODUCT = 1024
PARTS = 16
# A centre that the others fix to this share of the variance would only magnify rounding errors.
LEAST_PIVOT = 1e-11


class Centres(NamedTuple):
    """Inducing points, and the matrix that whitens their correlations with other points."""

    correlation: Correlation
    points: Points
    whitener: Array

    @classmethod
    def among(cls, correlation: Correlation, X: Array) -> "Centres":
        """Choose by a pivoted Cholesky factor: each is the least explained by those before."""
        upper, pivots, rank, _ = dpstrf(correlation.matrix(X, X), tol=LEAST_PIVOT)
        k = max(min(rank, MOST_CENTRES), 1)
        whitener = solve_triangular(upper[:k, :k], np.eye(k), check_finite=False)
        return cls(correlation, correlation.points(X[pivots[:k] - 1]), whitener)

    def whitened(self, X: Array) -> tuple[Array, Array]:
        """Return the whitened correlations, and the variances that they leave unexplained."""
        rows = self.correlation.against(X, self.points) @ self.whitener
        left = self.correlation.diagonal(X) - np.einsum("ij,ij->i", rows, rows)
        return rows, np.maximum(left, 0.0)


class GlobalPart(NamedTuple):
    """For correlations k with the centres, the mean is weights·k and the variance 1 - |Wk|²."""

    correlation: Correlation
    points: Points
    weights: Array
    root: Array  # W

    @classmethod
    def of(
        cls, centres: Centres, X: Array, residuals: Array, noise: Array, team: Team = ALONE
    ) -> "GlobalPart":
        """Condition on residuals from the trend, a column an output, and their noise ratios.

        Each of a team's ranks passes its own runs.
        """
        k = len(centres.whitener)
        totals = np.array([noise.sum(), len(noise)])
        team.add_up(totals)
        floor = 1e-3 * totals[0] / totals[1] + LEAST_PIVOT

        def normal_equations(part: int) -> Array:
            sums = np.zeros((k + residuals.shape[1],) * 2)
            for top in range(part * ROWS_A_PRODUCT, len(X), PARTS * ROWS_A_PRODUCT):
                some = slice(top, top + ROWS_A_PRODUCT)
                rows, left = centres.whitened(X[some])
                rows = np.hstack([rows, residuals[some]])
                rows /= np.sqrt(np.maximum(noise[some] + left, floor))[:, None]
                sums += rows.T @ rows
            return sums

        flops = 3.0 * len(X) * k * k if centres.correlation.is_reentrant else 0.0
        sums = np.sum(threads.parallel_map(normal_equations, range(PARTS), flops), axis=0)
        team.add_up(sums)
        factor = cholesky(sums[:k, :k] + np.eye(k)), False
        weights = centres.whitener @ cho_solve(factor, sums[:k, k:])
        explained, directions = eigh(np.eye(k) - cho_solve(factor, np.eye(k)))
        root = centres.whitener @ (directions * np.sqrt(np.maximum(explained, 0.0)))
        return cls(centres.correlation, centres.points, weights.T.copy(), root.T.copy())

    def predict(self, Z: Array) -> tuple[Array, Array]:
        """Return the means, a column an output, and the variances over the process's."""
        means = np.empty((len(Z), len(self.weights)))
        variances = self.correlation.diagonal(Z)

        def tile(top: int) -> None:
            some = slice(top, top + ROWS_A_PRODUCT // 4)
            rows = self.correlation.against(Z[some], self.points)
            means[some] = rows @ self.weights.T
            variances[some] -= np.sum(np.square(rows @ self.root.T), axis=1)

        flops = 2.0 * len(Z) * self.root.size if self.correlation.is_reentrant else 0.0
        threads.parallel_map(tile, range(0, len(Z), ROWS_A_PRODUCT // 4), flops)
        return means, np.maximum(variances, LEAST_GLOBAL_VARIANCE)
