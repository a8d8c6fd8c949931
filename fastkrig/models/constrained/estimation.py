"""Estimating a constrained model's kernel: by likelihood, or by the errors of the mode."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.covariance.program import Program
from fastkrig.errors import InputError
from fastkrig.estimation.blocks import Block
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.loo import calibrated
from fastkrig.estimation.maximum_likelihood import Estimates, estimate, estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.gp.least_squares import check_design
from fastkrig.gp.prior import Prior, check_kernel
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Basis, Frame, check_trend, make_basis
from fastkrig.inputs.checks import Array, Names
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.dense_correlation import DenseCorrelation
from fastkrig.kernels.parameters import check_entry
from fastkrig.models.constrained.conditioning import Conditioned, Observations, System
from fastkrig.runtime import progress

# The likelihood is taken of at most this many runs.
MOST_RUNS = 1500
MOST_FOLDS = 20
TRIALS_A_PARAMETER = 40
# Data that the trend alone fits still get this share of their size as a deviation.
LEAST_DEVIATION = 1e-8


class _Combined(DenseCorrelation):
    """The correlation of combinations of values at X. A point is a row of their weights."""

    def __init__(self, plain: Correlation, X: Array) -> None:
        super().__init__(plain.program)
        self.plain = plain
        self.X = X

    def _between(self, left: Array, right: Array, values: Array | None = None) -> Array:
        plain = copy.copy(self.plain)
        plain.program = self.program if values is None else Program(self.program.code, values)
        return left @ plain.matrix(self.X, self.X) @ right.T


@dataclass(frozen=True)
class _Combinations(Sites):
    at: Any = None

    def seen_by(self, correlation: Correlation) -> Correlation:
        return _Combined(correlation, self.at)


def by_likelihood(
    data: Observations, kernel: Any, trend: Any, nugget: Any, names: Names, restricted: bool
) -> tuple[Hyperparameters, Estimates]:
    """Return the estimates of a process without constraints."""
    if data.operator is None:
        rows = np.sort(np.random.default_rng(0).permutation(len(data.b))[:MOST_RUNS])
        runs = Sites.of(data.X, data.b, data.noise)[rows]
        problem = Problem.of(runs, names, kernel, trend, nugget, merges_replicates=True)
        return problem.space, estimate_exact(problem, restricted, 1)
    frame = Frame.of(data.X, data.values)
    A = data.operator / data.norms[:, None]
    space = Hyperparameters(
        check_kernel(kernel),
        check_entry("nugget", nugget, zero=True),
        frame,
        names,
        bool(data.noise.any()),
    )
    basis = make_basis(check_trend(trend), frame, data.X)
    terms = A @ basis(data.X)
    design = np.vstack([terms.T[: basis.n_free], data.b / data.norms - terms @ basis.prior])
    check_design(np.ascontiguousarray(design))
    sites = _Combinations(A, design[-1], data.noise / data.norms**2, data.norms**-2.0, at=data.X)
    likelihood = Likelihood(space, [Block(sites, np.ascontiguousarray(design))], restricted)
    return space, estimate(space, [lambda _: likelihood], 1)


def prior_of(kernel: Any, nugget: float, basis: Basis, system: System) -> Prior:
    correlation, variance = kernel._correlation(system.splines.sites)
    least = (LEAST_DEVIATION * system.scale) ** 2
    return Prior(basis, correlation, max(variance, least), max(nugget, least) if nugget else 0.0)


def by_cross_validation(
    system: System, basis: Basis, space: Hyperparameters, start: Estimates
) -> Estimates:
    """Minimise the error of the mode on left-out rows, and then suit the variance to it."""
    from scipy.optimize import minimize

    n = len(system.b)
    if n < basis.n_free + 2:
        raise InputError(f'{n} rows are too few for method="cv". Use "reml".')
    labels = np.arange(n) % min(n, MOST_FOLDS)
    folds = [
        (np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(labels.max() + 1)
    ]
    polytopes = [system.polytope(kept) for kept, _ in folds]

    def errors(theta: Array, variance: float) -> Array:
        """Return the errors, and below them their variances if there were no constraints."""
        prior = prior_of(*space.fitted(theta, variance), basis, system)
        energy = system.energy(prior)
        noises = system.noises(prior)
        out = np.empty((2, n))
        for (kept, left), polytope in zip(folds, polytopes, strict=True):
            law = Conditioned(system, polytope, kept, energy, noises)
            A = system.A[left]
            out[0, left] = A @ law.mode - system.b[left]
            out[1, left] = np.sum((A @ law.root) ** 2, axis=1) + noises[left]
        progress.advance()
        return out

    theta = start.theta.copy()
    is_moved = space.roles != "variance"

    def loss(moved: Array) -> float:
        theta[is_moved] = moved
        return math.log(np.mean(errors(theta, start.variance)[0] ** 2) + 1e-300)

    def suited(theta: Array, variance: float) -> float:
        misses, variances = errors(theta, variance)
        is_free = variances > 1e-20
        factor = float(np.mean(misses[is_free] ** 2 / variances[is_free])) if is_free.any() else 0.0
        return variance * factor or variance

    if is_moved.any():
        first = theta[is_moved]
        bounds = np.column_stack([space.lower, space.upper])[is_moved]
        simplex = np.vstack([first, first - np.eye(len(first))])
        options = {
            "initial_simplex": simplex.clip(*bounds.T),
            "xatol": 0.02,
            "fatol": 1e-3,
            "maxfev": TRIALS_A_PARAMETER * len(first),
        }
        result = minimize(loss, first, method="Nelder-Mead", bounds=bounds, options=options)
        theta[is_moved] = result.x
    return calibrated(space, theta, start.variance, suited)
