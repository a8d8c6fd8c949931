"""The checks that need an exact posterior: whole clusters and levels left out, and gradients."""

import contextlib
from dataclasses import replace

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.core.validation.spacing import VAGUE
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import estimate_exact
from fastkrig.estimation.problem import Problem
from fastkrig.gp.categorical import without_levels
from fastkrig.gp.interpolation import MISSED, interpolation_warnings
from fastkrig.gp.leave_out import KEPT, UnidentifiableTrend, leave_folds_out, leave_one_out
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.inputs.checks import input_names
from fastkrig.validation.assessment import name_outputs
from fastkrig.validation.design_structure import (
    FEWEST_RUNS,
    Structure,
    between_runs,
    find_structure,
)
from fastkrig.validation.scores import Validation

# Leaving out a level doubles the spacing, so it takes a fall in Q² this large to tell.
UNCONFIRMED = 1.0
# Leave-one-out misleads if its Q² is this much above that of whole clusters.
TOO_OPTIMISTIC = 0.05
# Gradients are wrong if they raise the errors by this factor.
HARMFUL = 2.0
# A model without an exact posterior is checked on at most this many runs, and levels on this many.
MOST_RUNS = 1000
MOST_RUNS_FOR_LEVELS = 500
LEVELS_CHECKED = 8
CLUSTERED = "The runs lie in tight clusters, so each cluster is left out whole. "


class LeftOut:
    """The cross-validation of one process: by cluster if the runs have any, and else by run."""

    def __init__(self, problem: Problem, posterior: Posterior, structure: Structure | None) -> None:
        self.problem = problem
        self.posterior = posterior
        self.structure = structure
        self.is_clustered = structure is not None and structure.clusters is not None
        self.validation: Validation | None = None
        with contextlib.suppress(UnidentifiableTrend):
            self.validation = self._validate(structure.clusters if structure else None)

    @classmethod
    def from_fit(cls, fit: ExactFit) -> "LeftOut":
        posterior = with_jitter(fit)
        return cls(
            fit.problem,
            posterior,
            find_structure(without_levels(_points(posterior), fit.rows.coding)),
        )

    @classmethod
    def from_part(
        cls, problem: Problem, prior: Prior, if_irregular: bool = False
    ) -> "LeftOut | None":
        """Return that of the exact process on some runs, for a model that has no such posterior."""
        sites = problem.runs.sites
        frame = problem.frame
        if len(sites) > MOST_RUNS:
            # Neighbours keep their clusters, and the levels of a grid.
            U = (sites.X - frame.low) / np.where(frame.ranges > 0, frame.ranges, 1.0)
            distances = np.sum((U - np.median(U, axis=0)) ** 2, axis=1)
            sites = sites[np.sort(np.argpartition(distances, MOST_RUNS)[:MOST_RUNS])]
        structure = find_structure(without_levels(sites.X, problem.runs.rows.coding))
        if structure is not None or not if_irregular:
            with contextlib.suppress(InputError):  # these runs may not fix the trend
                return cls(problem, Posterior.of(prior, sites), structure)
        return None

    def _validate(self, labels: Indices | None) -> Validation:
        posterior = self.posterior
        prior = self.posterior.prior
        sites = self.posterior.sites
        mean, variance = (
            leave_one_out(posterior) if labels is None else leave_folds_out(posterior, labels)
        )
        sites = sites[np.flatnonzero(sites.is_value)] if sites.has_derivatives else sites
        noise = prior.by_output(sites.independent_noise + prior.nugget * sites.share)
        jitter = prior.by_output(posterior.jitter * prior.variance)
        result = Validation(sites.y, mean, np.sqrt(prior.by_output(variance)), noise, None, jitter)
        output = self.problem.runs.output
        return result._in_user_units(output, output.inverse(sites.y)) if output else result

    def optimism_warnings(self, alone: Validation) -> list[str]:
        """Judge the scores of a model that can only leave its runs out one at a time."""
        whole = self.validation
        if not self.is_clustered or whole is None or whole is alone:
            return []
        loss = np.atleast_1d(alone.q2 - whole.q2)
        if not loss.max() > TOO_OPTIMISTIC:
            return []
        return [
            "The runs lie in tight clusters, so leaving them out one at a time flatters the model. "
            f"With whole clusters left out, Q² is {np.atleast_1d(whole.q2)[loss.argmax()]:.2f}"
            f"{self._where(loss > TOO_OPTIMISTIC)}. Rely on that, or on a test set."
        ]

    def design_warnings(self) -> list[str]:
        """Judge what an irregular design hides from runs that are left out alone."""
        if self.structure is None or self.validation is None:
            return []
        variances = np.atleast_1d(np.nanvar(self.problem.runs.sites.y, axis=0))
        variances = np.where(variances > 0, variances, np.inf)
        return self._vagueness_warnings(variances) or self._level_warnings(variances)

    def _where(self, is_affected: Mask) -> str:
        names = self.problem.runs.rows.output_names
        outputs = name_outputs(np.flatnonzero(is_affected).tolist(), names)
        return "" if len(is_affected) == 1 else f" in {outputs}"

    def _vagueness_warnings(self, variances: Array) -> list[str]:
        posterior = self.posterior
        probes = between_runs(_points(posterior))
        coding = self.problem.runs.rows.coding
        probes[:, [*coding.levels] if coding else []] //= 1  # nothing lies between two levels
        ordered = np.sort(posterior.project(probes).variance)
        ratios = np.sqrt(posterior.prior.by_output(ordered[3 * len(ordered) // 4]) / variances)
        if not ratios.max() > VAGUE:
            return []
        return [
            f"Between the runs, the model's deviation reaches {ratios.max():.2g} times that of y"
            f"{self._where(ratios > VAGUE)}, so it knows little there. Leave-one-out scores "
            "flatter it, as they do on grids and clusters. "
            "Add space-filling runs with fk.design.augment."
        ]

    def _level_warnings(self, variances: Array) -> list[str]:
        assert self.structure
        posterior = self.posterior
        levels = self.structure.levels
        sites = posterior.sites
        some = np.arange(len(_points(posterior)))
        if levels and len(sites) > MOST_RUNS_FOR_LEVELS and not sites.has_derivatives:
            some = np.sort(np.random.default_rng(0).permutation(len(sites))[:MOST_RUNS_FOR_LEVELS])
            try:
                posterior = Posterior.of(posterior.prior, sites[some])
            except InputError:
                return []
        for column, labels in levels.items():
            try:
                excess = _excess_error_by_level(posterior, labels[some]) / variances
            except UnidentifiableTrend:
                continue
            if excess.max() > UNCONFIRMED:
                name = input_names(self.problem.names, len(self.problem.frame.ranges))[column]
                return [
                    f"The runs share a few levels of {name}, which flatters leave-one-out. With a "
                    f"whole level left out, Q² falls by {excess.max():.2f}"
                    f"{self._where(excess > UNCONFIRMED)}, so nothing confirms the model between "
                    f"them. If {name} takes other values, add runs there with fk.design.augment."
                ]
        return []


def with_jitter(fit: ExactFit) -> Posterior:
    """Return a posterior with a Cholesky factor, which the closed forms need."""
    if fit.prior.solver.is_exact:
        return fit.posterior
    return Posterior.of(fit.prior._replace(solver=fit.prior.solver.exact()), fit.problem.sites)


def _points(posterior: Posterior) -> Array:
    sites = posterior.sites
    return sites.points[sites.is_value] if sites.has_derivatives else sites.X


def _excess_error_by_level(posterior: Posterior, labels: Indices) -> Array:
    """Return each output's mean squared error on some inner levels, less that of leave-one-out."""
    chosen = np.linspace(1, labels.max() - 1, LEVELS_CHECKED).round()
    is_out = np.isin(labels, chosen)
    y = posterior.sites.y[posterior.sites.is_value]
    if not is_out.any():
        return np.zeros(1)
    together = leave_folds_out(posterior, np.where(is_out, labels, KEPT))[0]
    squares = (y - together) ** 2 - (y - leave_one_out(posterior)[0]) ** 2
    return np.atleast_1d(squares[is_out].mean(axis=0))


def jitter_warnings(posterior: Posterior) -> list[str]:
    sites = posterior.sites
    jitter = posterior.jitter
    if not jitter:
        return []
    is_exact = posterior.prior.noise_ratios(sites) < jitter
    return interpolation_warnings(
        sites, np.where(is_exact, np.abs(jitter * posterior.weights), 0.0)
    )


def gradient_warnings(fit: ExactFit) -> list[str]:
    """Judge gradients by whether a fit of the values alone predicts left-out runs better."""
    problem = fit.problem
    kernel, nugget = problem.space.arguments[:2]
    if fit.rows.lacks_values:
        return []
    try:
        posterior = with_jitter(fit)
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
        found = estimate_exact(alone, True, 1)
        y = alone.runs.sites.y
        if not (found.is_searched and FEWEST_RUNS <= len(y) == posterior.sites.is_value.sum()):
            return []
        worse, better = (
            np.linalg.norm(leave_one_out(each)[0] - y)
            for each in (posterior, ExactFit.of(alone, "reml", found).posterior)
        )
    except InputError:  # the values alone may be too few for the trend, or to be left out
        return []
    if not worse > max(HARMFUL * better, MISSED * np.linalg.norm(y - y.mean())):
        return []
    return [
        f"The gradients make the errors on left-out runs {worse / better:.3g} times as large. "
        "Check their units, signs and order of columns against finite differences. "
        "If they are right, the response is too rough for them."
    ]
