"""Leaving runs out, to choose the number of neighbours and to correct the variances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.gp.families import Families
from fastkrig.models.vecchia.global_part import CANDIDATES
from fastkrig.models.vecchia.posterior import MOST_PROBES, LocalPosterior
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.validation.scores import Validation

# Each size costs about four times the one before, and must cut the errors by this share.
SIZES = (125, 250, 500)
LEAST_GAIN = 0.03
# The sizes are compared on so many runs. The variances are corrected on more where that is cheap.
FEWEST_PROBES = 256
PROBES_TIMES_SIZE = 2**18
# The logarithms of the corrections that are tried, and the deviation of their normal prior. Errors
# that are mostly noise say more about a slight error in the nugget, so then the prior is narrow.
LOG_SCALES = np.linspace(-12, 12, 961)
PRIOR = 1.0
NOISY_PRIOR = 0.15


def leave_out(posterior: LocalPosterior, sites: Indices, team: Team) -> Validation:
    """Predict some sites, each from its neighbours, on the scale of the process."""
    prior = posterior.prior
    runs = posterior.sites
    mean, variance = posterior.moments(runs.X[sites], team, skipped=sites)
    noise = prior.by_output(posterior.noise[sites] * prior.variance)
    return Validation(runs.y[sites], mean, np.sqrt(variance), noise)


def is_noisy(loo: Validation) -> bool:
    """Tell whether noise makes up most of the errors."""
    return bool(np.median(loo.noise > loo.std**2))


def _is_better(new: Validation, old: Validation) -> bool:
    """Compare mean absolute errors, which heavy tails sway less than squared ones.

    Noise hides a gain from them, so then the predicted deviations judge.
    """
    sizes = [each.std if is_noisy(old) else np.abs(each.y - each.mean) for each in (new, old)]
    after, before = (np.atleast_1d(size.mean(axis=0)) for size in sizes)
    return bool(np.mean((after + 1e-300) / (before + 1e-300)) < 1 - LEAST_GAIN)


def variance_scale(loo: Validation) -> float:
    """Return the most probable factor on the predicted variances, given errors on left-out runs."""
    varies = np.ptp(loo.y, axis=0).reshape(-1) > 0
    if not varies.any():
        return 1.0
    parts = (loo.y - loo.mean) ** 2, loo.std**2, loo.noise
    squares, variances, noises = (part.reshape(len(part), -1)[:, varies][:, :8] for part in parts)

    width = NOISY_PRIOR if is_noisy(loo) else PRIOR

    def deviance(log_scale: float) -> float:
        totals = np.maximum(np.exp(log_scale) * variances + noises, 1e-300)
        return (
            float(np.mean(np.log(totals) + squares / totals)) * len(totals)
            + (log_scale / width) ** 2
        )

    coarse = min(LOG_SCALES[::20], key=deviance)
    return float(np.exp(min(LOG_SCALES[np.abs(LOG_SCALES - coarse) < 0.5], key=deviance)))


def _joined(first: Validation, second: Validation) -> Validation:
    names = "y", "mean", "std", "noise"
    parts: dict[str, Any] = {
        name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in names
    }
    return Validation(**parts)


def _with_global_part(
    posterior: LocalPosterior, sites: Indices, loo: Validation, team: Team
) -> LocalPosterior:
    """Add a global part, if its centres can resolve the process and its errors are smaller."""
    centres = posterior.centres()
    variance = posterior.prior.by_output(posterior.variance)
    unresolved = np.median(centres.whitened(posterior.sites.X[sites[:FEWEST_PROBES]])[1])
    is_promising = unresolved < np.median(loo.std**2 / variance) / 2
    if not team.gather("centres", is_promising)[0]:
        return posterior
    other = posterior.changed(global_part=posterior.fit_global_part(centres))
    after, before = (leave_out(each, sites, team).rmse + 1e-300 for each in (other, posterior))
    return other if team.gather("global part", np.mean(after / before) < 1)[0] else posterior


def hardest(posterior: LocalPosterior, candidates: list[Families]) -> Families:
    """Return the families whose absence gives the largest errors."""

    def q2(families: Families) -> float:
        trial = posterior.changed(families=families.labels, n_neighbors=SIZES[0])
        return float(np.mean(leave_out(trial, families.judged(FEWEST_PROBES), ALONE).q2))

    return min(candidates, key=q2) if len(candidates) > 1 else candidates[0]


def tune(
    posterior: LocalPosterior,
    candidates: list[Families],
    n_neighbors: int | None,
    corrects: bool,
    team: Team,
) -> tuple[LocalPosterior, Validation]:
    """Return the posterior with its size and its correction, and the errors that decided them."""
    sites = posterior.probes()
    n = posterior.n_sites
    sizes: Sequence[int] = SIZES[-1:] if n <= SIZES[-1] else SIZES
    if n_neighbors:
        sizes = [n_neighbors]
    best = posterior.changed(n_neighbors=sizes[0])
    if candidates:
        families = team.gather("families", hardest(best, candidates))[0]
        best = best.changed(families=families.labels)
        sites = np.random.default_rng(0).permutation(families.judged(MOST_PROBES))
    loo = leave_out(best, sites[:FEWEST_PROBES], team)
    if len(sizes) > 1 and n > CANDIDATES and team.gather("noise", is_noisy(loo))[0]:
        best = _with_global_part(best, sites, loo, team)
        loo = leave_out(best, sites[:FEWEST_PROBES], team) if best.global_part else loo
    for size in sizes[1:]:
        larger = best.changed(n_neighbors=size)
        errors = leave_out(larger, sites[:FEWEST_PROBES], team)
        if not team.gather("size", _is_better(errors, loo))[0]:
            break
        best = larger
        loo = errors
    others = sites[FEWEST_PROBES : PROBES_TIMES_SIZE // best.size]
    loo = _joined(loo, leave_out(best, others, team))
    scale = team.gather("scale", variance_scale(loo) if corrects else 1.0)[0]
    return best.changed(variance_scale=scale, families=None), replace(
        loo, std=loo.std * np.sqrt(scale)
    )
