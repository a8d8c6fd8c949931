"""Estimating the parameters by the least leave-one-out error."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.problem import Problem
from fastkrig.gp.leave_out import require_spare
from fastkrig.gp.products import add_gram
from fastkrig.runtime.memory import require_memory

MOST_STEPS = 200
VARIANCE_ROUNDS = 6


class LooCriterion:
    """n/2 times the logarithm of the squared errors' sum, added over the outputs.

    With Q the inverse covariance once the trend is projected out and w = Qy, the errors are
    w / diag(Q). As ∂Q = -Q·∂C·Q, the gradient contracts one n×n matrix with the kernel's
    derivatives.
    """

    def __init__(self, problem: Problem) -> None:
        if problem.sites.has_derivatives:
            raise InputError('method="loo" takes no gradients. Use "reml", "ml" or "map".')
        if problem.sites.noise_correlations is not None:
            raise InputError('method="loo" needs independent noise. Use "reml", "ml" or "map".')
        require_memory(5.0 * len(problem.sites) ** 2, 'method="loo"', 'Use "reml".')
        self.likelihood = problem.likelihood(True)
        self.block = self.likelihood.blocks[0]
        self.likelihood.blocks = [self.block]

    def _errors(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return rows whose Gram matrix is Q, its diagonal, the weights and the errors."""
        self.likelihood(theta.copy())
        fit = self.likelihood.fit
        rows = self.block.factor.whitened_identity()
        norms = np.einsum("ij,ij->i", rows, rows)
        rows -= (rows @ fit.basis.T) @ fit.basis
        precision = np.einsum("ij,ij->i", rows, rows)
        weights = fit.residuals @ rows.T
        require_spare(self.block.sites.X, precision / norms)
        return rows, precision, weights, weights / precision

    def __call__(self, theta: Array) -> tuple[float, Array]:
        rows, precision, weights, errors = self._errors(theta)
        n = len(rows)
        squares = np.sum(errors**2, axis=1, keepdims=True)
        pulls = n * errors / precision / squares
        Q = np.zeros((n, n))
        add_gram(Q, [(1.0, rows)])
        G = -(pulls @ Q).T @ weights
        symmetric = np.zeros((n, n))
        add_gram(symmetric, [(1.0, Q * np.sqrt(np.sum(pulls * errors, axis=0)))])
        value = n / 2 * float(np.log(squares).sum())
        return value, self.block.contract(self.likelihood.jacobian, G + symmetric)

    def variance(self, theta: Array) -> Array:
        """Return the variances at which the standardised errors have a mean square of one."""
        _, precision, _, errors = self._errors(theta)
        return np.mean(errors**2 * precision, axis=1).squeeze()[()]


def calibrated(
    space: Hyperparameters, theta: Array, variance: Array, suited: Callable[[Array, Any], Any]
) -> Estimates:
    """Return estimates with the variance that `suited` gives for a theta and a variance.

    With known noise the variance also moves the means, so the estimate is repeated.
    """
    is_variance = space.roles == "variance"
    for _ in range(VARIANCE_ROUNDS if is_variance.any() else space.estimates_variance):
        present = space.at(theta).variance or variance
        variance = suited(theta, present)
        if is_variance.any():
            theta = space.clipped(
                np.where(is_variance, theta + math.log(variance / present), theta)
            )
    return Estimates(theta, space.at(theta).variance or variance, "converged")


def estimate_by_loo(problem: Problem, start: Estimates, n_starts: int) -> Estimates:
    """Descend from the likelihood's estimates, and from seeded points around them."""
    from scipy.optimize import minimize

    space = problem.space
    criterion = LooCriterion(problem)
    theta = start.theta
    # A variance in theta is left to the calibration, as the errors say little about it.
    is_held = space.roles == "variance"
    status = "converged"
    if not is_held.all():
        bounds = np.where(is_held, theta, [space.lower, space.upper]).T
        shifts = np.random.default_rng(0).standard_normal((n_starts, len(theta)))
        shifts[0] = 0.0
        options = {"maxiter": MOST_STEPS, "ftol": 1e-10}
        results = [
            minimize(
                criterion,
                (theta + shift).clip(*bounds.T),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
            )
            for shift in shifts
        ]
        best = min(results, key=lambda result: result.fun)
        theta = best.x
        status = "stopped" if best.nit >= MOST_STEPS else "converged"
    found = calibrated(space, theta, start.variance, lambda theta, _: criterion.variance(theta))
    return found._replace(status=status)
