"""Leaving out the user's rows, which may be copies or replicates of each other."""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.gp import leave_out
from fastkrig.gp.categorical import without_levels
from fastkrig.gp.families import Families
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.runs import Runs
from fastkrig.runtime import progress
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.remembering import remembered
from fastkrig.validation.design_structure import find_structure
from fastkrig.validation.scores import Validation


class FamilyCheck(NamedTuple):
    """A model's errors on some runs, each predicted without its whole family."""

    families: Families
    validation: Validation

    @property
    def unexplained(self) -> float:
        """The share of the variance that the errors make up, averaged over the outputs."""
        return 1 - float(np.mean(self.validation.q2))


def by_distinct_run(runs: Runs, labels: Indices) -> Indices:
    """Take labels from the sites to the distinct runs, of which replicates share a site."""
    result = np.empty(len(runs.distinct), dtype=np.int64)
    result[runs.distinct_of] = labels[runs.site_of]
    return result


def clusters_of(fit: ExactFit) -> Indices | None:
    """Return the cluster of each distinct run, if the design consists of tight clusters."""

    def find() -> Indices | None:
        # Replicates are no cluster: they are left out one by one.
        points, point_of = np.unique(fit.runs.distinct.X, axis=0, return_inverse=True)
        structure = find_structure(without_levels(points, fit.rows.coding))
        labels = structure.clusters if structure else None
        return None if labels is None else labels[point_of.ravel()]

    return remembered(fit, "_clusters", find)  # it takes about as long as leaving each run out


def cross_validate(fit: ExactFit, labels: Indices | None) -> Validation:
    """`labels` has the fold of each distinct run, or is None to leave each out alone."""
    runs = fit.runs
    prior = fit.prior
    posterior = fit.posterior
    site_of = by_distinct_run(runs, np.arange(len(runs.sites)))
    folds = np.arange(len(site_of)) if labels is None else labels
    by_site = folds[runs.distinct_of[runs.leaders]]
    is_split = not np.array_equal(by_site[site_of], folds)
    has_closed_form = not (
        not prior.solver.is_exact
        or runs.rows.lacks_values
        or runs.rows.noise_correlations is not None
    )
    if not has_closed_form or (
        is_split
        and (
            labels is not None
            or posterior.sites.has_derivatives
            or len(runs.sites) <= prior.basis.n_free
        )
    ):
        mean, variance = _by_refitting(fit, folds)
    else:
        if labels is None:
            results = leave_out.leave_one_out(posterior)
        else:
            results = leave_out.leave_folds_out(posterior, by_site)
        mean, variance = (result[site_of] for result in results)
        if is_split:
            mean, variance = _with_other_replicates(fit, site_of, mean, variance)

    def covariance() -> Array:
        sites = runs.distinct.observed(fit.problem.frame.extents)
        require_memory(
            5.0 * len(sites) ** 2, "The errors' covariance", "Use standardized_residuals."
        )
        root = np.empty((len(sites), len(sites)))
        leave_out.leave_folds_out(
            Posterior.of(prior, sites) if runs.scatter else posterior, folds, root
        )
        root = root[sites.is_value][runs.distinct_of]
        return root @ root.T

    rows = (
        np.flatnonzero(~np.isnan(runs.rows.y)) if runs.rows.lacks_values else np.arange(len(runs))
    )
    if not rows.size:
        raise leave_out.UnidentifiableTrend("No run has a value to leave out. Add some.")
    std = np.sqrt(prior.by_output(variance[runs.distinct_of[rows]]))
    noise = prior.by_output((runs.transformed.noise + prior.nugget * runs.transformed.share)[rows])
    return Validation(
        runs.transformed.y[rows],
        mean[runs.distinct_of[rows]],
        std,
        noise,
        covariance if has_closed_form else None,
        prior.by_output(posterior.jitter * prior.variance),
    )._in_user_units(runs.output, runs.rows.y[rows])


def _with_other_replicates(
    fit: ExactFit, site_of: Indices, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Condition what the other sites predict on the rest of each run's own site."""
    rows = fit.runs.distinct
    sites = fit.runs.sites[site_of]
    is_shared = sites.share < rows.share
    alone = 1 / np.where(is_shared, rows.noise + rows.share * fit.prior.nugget, np.inf)
    whole = 1 / np.where(is_shared, sites.noise + sites.share * fit.prior.nugget, np.inf)
    variance = variance / (1 + variance * (whole - alone))
    return mean + (variance * (whole * (sites.y - mean).T - alone * (rows.y - mean).T)).T, variance


def _by_refitting(fit: ExactFit, folds: Indices) -> tuple[Array, Array]:
    rows = fit.runs.distinct
    if len(rows) == 1:
        raise leave_out.UnidentifiableTrend.without("the only point")
    mean = np.empty(rows.y.shape)
    variance = np.empty(len(rows))
    for fold in leave_out.members_by_label(folds):
        kept = Runs(rows[np.delete(np.arange(len(rows)), fold)], fit.runs.nugget, True)
        try:
            refit = Posterior.of(fit.prior, kept.sites.observed(fit.problem.frame.extents))
        except InputError:
            raise leave_out.UnidentifiableTrend.without(
                f"the fold of the point {rows.X[fold[0]].tolist()}"
            ) from None
        mean[fold], variance[fold] = refit.project(rows.X[fold])[:2]
        progress.report_tasks(int(folds[fold[0]]) + 1, int(folds.max()) + 1)
    return mean, variance
