"""Equality constraints, by the expected improvement of an augmented Lagrangian with slacks.

The merit is f + λ·(c + s) + |c + s|²/2ρ, where the slack s is zero for an equality and the best
non-negative value for an inequality (Picheny, Gramacy, Wild and Le Digabel, 2016). The paper moves
λ and ρ once a run. Here they come from solving the problem on the models' means, which costs no
runs, and makes the merit's minimum the predicted solution from the start.
"""

import math
from dataclasses import replace

import numpy as np

from fastkrig.core.sequential.acquisition import log_improvements
from fastkrig.design.sequences import owen_sobol
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Acquisition, Context, scattered, score_by_all_moments
from fastkrig.sequential.criteria.improvement import near_best_runs

# The expectation over the constraints takes so many quasi-random draws.
DRAWS = 32
CANDIDATES = 384
STARTS = 3
MOST_STEPS = 30
# The range of ρ, for outputs that are divided by their deviations.
PENALTIES = 2.0 ** -np.arange(16)


class Lagrangian:
    """The merit function, of outputs that are divided by `spreads`."""

    def __init__(self, context: Context) -> None:
        self.context = context
        spreads = context.values.std(axis=0)
        self.spreads = np.where(spreads > 0, spreads, 1.0)
        self.is_inequality = np.arange(1, len(spreads)) < context.outputs.first_equality
        self.multipliers = np.zeros(len(spreads) - 1)
        self.penalty = 1.0

    def shifted(self, constraints: Array) -> Array:
        """Return c + s + λρ, whose squares are the merit's terms up to a constant."""
        shifted = constraints + self.multipliers * self.penalty
        return np.where(self.is_inequality, np.maximum(shifted, 0.0), shifted)

    def __call__(self, values: Array) -> Array:
        """Return the merit of rows of values, less the constant ρ|λ|²/2."""
        scaled = values / self.spreads
        return scaled[:, 0] + np.sum(self.shifted(scaled[:, 1:]) ** 2, axis=1) / (2 * self.penalty)

    def means(self, U: Array) -> Array:
        Z = self.context.domain.snapped(self.context.domain.from_unit(U))
        return np.column_stack([predictor.mean(Z) for predictor in self.context.predictors])

    def _solve(self, start: Array) -> tuple[float, Array, Array] | None:
        """Return the value, the place and the multipliers of a local solution for the means."""
        from scipy.optimize import lsq_linear, minimize

        domain = self.context.domain
        known = {}
        is_held = domain.is_discrete | (domain.low == domain.high)
        held = domain.snapped(domain.from_unit(start[None]))

        def at(u: Array) -> tuple[Array, Array]:
            if (key := u.tobytes()) not in known:
                Z = np.where(is_held, held, domain.from_unit(u[None].clip(0, 1)))
                parts = [predictor.moments_and_slopes(Z) for predictor in self.context.predictors]
                slopes = np.array([part[1][0, 0] for part in parts]) * domain.scales.slopes(Z)
                values = np.array([part[0][0, 0] for part in parts])
                known[key] = values / self.spreads, slopes * ~is_held / self.spreads[:, None]
            return known[key]

        constraints = [
            {
                "type": kind,
                "fun": lambda u, rows=rows: -at(u)[0][1:][rows],
                "jac": lambda u, rows=rows: -at(u)[1][1:][rows],
            }
            for kind, rows in (("ineq", self.is_inequality), ("eq", ~self.is_inequality))
            if rows.any()
        ]
        u = minimize(
            lambda u: (at(u)[0][0], at(u)[1][0]),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * domain.d,
            constraints=constraints,
            options={"maxiter": MOST_STEPS, "ftol": 1e-9},
        ).x.clip(0, 1)
        if not np.isfinite(u).all():
            return None
        values, slopes = at(u)
        if np.where(self.is_inequality, values[1:], np.abs(values[1:])).max() > 1e-4:
            return None
        # At a solution, the objective's gradient is balanced by those of the active constraints.
        is_active = values[1:] > -1e-4
        is_free = (u > 1e-9) & (u < 1 - 1e-9) & ~is_held
        multipliers = np.zeros(len(is_active))
        if is_free.any():
            least = np.where(self.is_inequality, 0.0, -np.inf)[is_active]
            gradients = slopes[1:][is_active][:, is_free].T
            fit = lsq_linear(gradients, -slopes[0, is_free], (least, np.inf), method="bvls")
            multipliers[is_active] = fit.x
        return values[0], np.where(is_held, domain.to_unit(held)[0], u), multipliers

    def adapt(self) -> Array:
        """Choose λ and ρ, and return the predicted solutions, in the unit cube.

        ρ is halved until the merit is lowest at the solution, among the runs and random points.
        Without a predicted solution it is small, so that the search is for feasibility.
        """
        context = self.context
        runs = context.domain.to_unit(context.X).clip(0, 1)
        U = np.vstack([runs, context.rng.random((CANDIDATES, context.domain.d))])
        means = self.means(U)
        self.penalty = PENALTIES[6]
        merits = self(means)
        starts = [merits[: len(runs)].argmin(), *len(runs) + merits[len(runs) :].argsort()]
        solutions = [found for start in U[starts[:STARTS]] if (found := self._solve(start))]
        if not solutions:
            self.penalty = PENALTIES[10]
            return U[starts[:STARTS]]
        _, best, self.multipliers = min(solutions, key=lambda solution: solution[0])
        means = np.vstack([self.means(best[None]), means])
        for self.penalty in PENALTIES:
            merits = self(means)
            if merits[0] <= merits.min() + 1e-6:
                break
        # The margin makes the merit rise clearly away from the constraints.
        self.penalty /= 4
        return np.array([solution[1] for solution in solutions])


def lagrangian_improvement(context: Context) -> Acquisition:
    """Return the expected fall of the merit below its least value at a run."""
    from scipy.special import ndtri

    lagrangian = Lagrangian(context)
    solutions = lagrangian.adapt()
    values = context.values
    if context.predictor.noise:
        values = np.column_stack([predictor.mean(context.X) for predictor in context.predictors])
    merits = np.where(context.domain.contains(context.X), lagrangian(values), np.inf)
    best = merits.min()
    spreads = lagrangian.spreads
    penalty = lagrangian.penalty
    normals = ndtri(owen_sobol(DRAWS // 2, len(spreads) - 1, context.rng))
    normals = np.vstack([normals, -normals])[:, None]

    def formula(moments: Array) -> tuple[Array, Array]:
        means, stds = moments.transpose(1, 2, 0) / spreads
        shifted = lagrangian.shifted(means[:, 1:] + stds[:, 1:] * normals)
        gaps = best - means[:, 0] - np.sum(shifted**2, axis=2) / (2 * penalty)
        out = np.empty((3, gaps.size))
        log_improvements(gaps.ravel(), np.tile(stds[:, 0], DRAWS), out)
        logs, by_gap, by_std = out.reshape(3, *gaps.shape)
        weights = np.exp(logs - logs.max(axis=0))
        total = weights.sum(axis=0)
        by_gap *= weights / total
        by_constraints = by_gap[..., None] * shifted / -penalty
        slopes = np.empty(moments.shape)
        slopes[0] = -by_gap.sum(axis=0), np.sum(by_std * weights, axis=0) / total
        slopes[1:, 0] = by_constraints.sum(axis=0).T
        slopes[1:, 1] = np.sum(by_constraints * normals, axis=0).T
        value = logs.max(axis=0) + np.log(total) + math.log(spreads[0] / DRAWS)
        return value, slopes / spreads[:, None, None]

    ranked = replace(context, values=merits[:, None], is_feasible=np.ones(len(merits), bool))
    near = scattered(solutions.repeat(16, axis=0), context.rng)
    hints = np.vstack([solutions, near, near_best_runs(ranked)])
    return Acquisition(score_by_all_moments(context.predictors, formula), hints, CANDIDATES)
