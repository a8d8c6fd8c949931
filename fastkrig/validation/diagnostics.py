"""The reasons not to trust a model, each as a sentence with its remedy."""

import contextlib
import statistics
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import Estimates, estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.gp.interpolation import MISSED, interpolation_warnings
from fastkrig.gp.leave_out import UnidentifiableTrend, leave_one_out
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.validation.scores import Validation

POOR_Q2, USELESS_Q2 = 0.5, 0.05
# Standardised errors should have a root mean square of one.
OVERCONFIDENT, SURPRISING = 3.0, 30.0
# A model is vague if its deviation between the runs, at some points, is this share of y's.
VAGUE, PROBES = 0.8, 16
# Gradients are wrong if they raise the errors by this factor, over enough runs.
HARMFUL, FEWEST_TO_COMPARE = 2.0, 8


def of_search(found: Estimates) -> list[str]:
    if found.status == "no freedom":
        return [
            "The trend alone passes through so few runs, so the kernel's parameters and the "
            "predicted deviations are guesses. Add runs, or fix the kernel's parameters."
        ]
    if found.status == "stopped":
        return [
            "The search for the parameters stopped before it converged. "
            "Try more n_starts, or a kernel with fewer free parameters."
        ]
    return []


def of_scores(loo: Validation) -> list[str]:
    """Judge a fit by its leave-one-out errors, those of the median output if there are several."""
    squares = np.mean(loo.standardized_residuals**2, axis=0)
    q2, spread = (statistics.median(np.ravel(scores)) for scores in (loo.q2, np.sqrt(squares)))
    # Noise that no model can predict is no fault of this one.
    has_noise = np.mean(loo.noise.mean(axis=0) > 0.1 * np.var(loo.y, axis=0)) > 0.5
    if q2 < (USELESS_Q2 if has_noise else POOR_Q2):
        return [
            f"The model predicts left-out runs poorly: Q² is {q2:.2f}, where 1 is perfect and "
            "0 is no better than the mean. Add runs, or try another kernel, trend or more n_starts"
            + ("." if loo.noise.any() else ', or nugget="estimate" if y is noisy.')
        ]
    if spread > OVERCONFIDENT:
        return [
            f"The errors on left-out runs are {spread:.3g} times their predicted deviations, so "
            "the intervals are too narrow. Try a rougher kernel, a nugget or a free variance."
        ]
    return []


def of_interpolation(posterior: Posterior) -> list[str]:
    sites, jitter = posterior.sites, posterior.factor.jitter
    if not jitter:
        return []
    is_exact = posterior.prior.noise_ratios(sites) < jitter
    return interpolation_warnings(sites, np.abs(jitter * posterior.weights) * is_exact)


def assess_fit(fit: ExactFit, found: Estimates) -> list[str]:
    """Return the warnings of a new fit."""
    problem, posterior = fit.problem, fit.posterior
    if problem.is_pseudo_inverse:
        posterior = Posterior.of(fit.prior._replace(is_pseudo_inverse=False), problem.sites)
    warnings = fit.runs.conflicts() + _of_posterior(found, posterior)
    if posterior.sites.has_derivatives and found.is_searched:
        # The values alone may be too few for the trend, or to be left out.
        with contextlib.suppress(InputError):
            warnings += of_gradients(posterior, problem)
    return warnings


def assess_update(before: ExactFit, after: ExactFit) -> list[str]:
    """Return the warnings that new runs bring."""
    runs, posterior = after.runs, after.posterior
    warnings = runs.conflicts(len(before.runs))
    if not of_interpolation(before.posterior):
        warnings += of_interpolation(posterior)
    if before.problem.space.is_estimated:
        growth = posterior.fit.squares - before.posterior.fit.squares
        share = len(runs.sites) / len(posterior.sites)
        warnings += of_surprise(growth * share, runs, len(before.runs.sites), after.prior)
    return warnings


def _of_posterior(found: Estimates, posterior: Posterior) -> list[str]:
    warnings = of_search(found) + of_interpolation(posterior)
    if found.is_searched:
        try:
            mean, variance = leave_one_out(posterior)
        except UnidentifiableTrend:
            return warnings
        prior = posterior.prior
        sites = posterior.sites[np.flatnonzero(posterior.sites.is_value)]
        noise = prior.by_output(prior.noise_ratios(sites) * prior.variance)
        jitter = prior.by_output(posterior.factor.jitter * prior.variance)
        loo = Validation(sites.y, mean, np.sqrt(prior.by_output(variance)), noise, None, jitter)
        warnings += of_scores(loo) or _of_deviation_between_runs(posterior, sites)
    return warnings


def _between_runs(X: Array) -> Array:
    """Return midpoints between a few well spread runs, each with the closest of those before it."""
    extents = np.ptp(X, axis=0)
    U = ((X - X[0]) / np.where(extents > 0, extents, 1.0)).T.copy()
    row, rows, partners = int(np.argmax(U.sum(axis=0))), [], []
    distances, closest = np.full(len(X), np.inf), np.zeros(len(X), dtype=np.int64)
    for _ in range(min(PROBES, len(X) - 1)):
        own = np.square(U - U[:, row, None]).sum(axis=0)
        closest[own < distances] = row
        row = int(np.minimum(distances, own, out=distances).argmax())
        rows.append(row)
        partners.append(closest[row])
    return (X[rows] + X[partners])[len(rows) // 4 :] / 2


def _of_deviation_between_runs(posterior: Posterior, sites: Sites) -> list[str]:
    """Judge by the deviation between the runs, which grids and clusters hide from leave-one-out."""
    spreads = np.var(sites.y, axis=0)
    if len(sites) < FEWEST_TO_COMPARE or not np.all(spreads > 0):
        return []
    variances = np.sort(posterior.project(_between_runs(sites.points)).variance)
    upper = posterior.prior.by_output(variances[3 * len(variances) // 4])
    ratio = statistics.median(np.ravel(np.sqrt(upper / spreads)))
    if not ratio > VAGUE:
        return []
    return [
        f"Between the runs, the model's deviation reaches {ratio:.2g} times that of y, so it knows "
        "little there. Leave-one-out scores flatter it, as they do on grids and clusters. "
        "Add space-filling runs with fk.design.augment, or thin the clusters."
    ]


def of_gradients(posterior: Posterior, problem: Problem) -> list[str]:
    """Judge by whether a fit of the values alone predicts left-out runs better."""
    kernel, nugget = problem.space.arguments[:2]
    alone = Problem.of(
        replace(problem.runs.rows, gradients=None),
        problem.names,
        kernel,
        problem.trend,
        nugget,
        transform=problem.runs.transform,
        output=problem.runs.output,
        merges_replicates=True,
    )
    found, y = estimate_exact(alone, True, 1), alone.runs.sites.y
    if not (found.is_searched and FEWEST_TO_COMPARE <= len(y) == posterior.sites.is_value.sum()):
        return []
    worse, better = (
        np.linalg.norm(leave_one_out(each)[0] - y)
        for each in (posterior, ExactFit.of(alone, "reml", found).posterior)
    )
    if not worse > max(HARMFUL * better, MISSED * np.linalg.norm(y - y.mean())):
        return []
    return [
        f"The gradients make the errors on left-out runs {worse / better:.3g} times as large. "
        "Check their units, signs and order of columns against finite differences. "
        "If they are right, the response is too rough for them."
    ]


def of_surprise(growth: Any, runs: Runs, n: int, prior: Prior) -> list[str]:
    """Judge the sites from n on by the growth of the weighted sum of squares.

    That is the sum of their squared standardised errors, times the variance.
    """
    added = runs.sites.y[n:]
    if not added.size:
        return []
    growth = np.median(growth / prior.by_output(1.0)) * runs.sites.n_outputs
    rounding = (1e-12 * np.abs(added).max()) ** 2
    if not growth / added.size > max(SURPRISING**2 * prior.variance, rounding):
        return []
    return [
        f"The runs from row {runs.leaders[n]} on are about "
        f"{np.sqrt(growth / added.size / prior.variance):.3g} deviations from what the model "
        "predicted, so its kernel no longer fits. Check them, then call fit(model.X_, model.y_)."
    ]
