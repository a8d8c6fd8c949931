"""The reasons not to trust a model of any kind, each as a sentence with its remedy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import for_python
from fastkrig.core.validation import screening
from fastkrig.core.validation.screening import SPREAD, UNEXPLAINED
from fastkrig.estimation.fit import Fit
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.slices import slice_error
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Names
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.validation.scores import Validation

# Shares of y's variance that a model leaves unexplained: too much, and so even if y is noisy.
POOR = 0.5
USELESS = 0.95
# Errors below this share are rounding, whatever the deviations are.
ROUNDING = 1e-20
# A response is noisy if the noise has this share of its variance. With fewer runs an input than
# this, an estimated nugget may just as well be detail that the runs miss.
NOISY = 0.1
RUNS_TO_TELL_NOISE = 20
# Standardised errors should have a root mean square of one.
OVERCONFIDENT = 3.0
# The kernel no longer fits if new runs add this much to the sum of squared standardised errors,
# or if the remaining runs keep only this share of its mean.
SURPRISING = 30.0**2
DEFLATED = 0.25
# A mean of so many standard errors is no accident.
SIGNIFICANT = 2.0
OUTPUTS_NAMED = 5

left_out_scores = for_python(screening.left_out_scores)


def name_outputs(outputs: Sequence[int], names: Names) -> str:
    """Return such as "output 3", or "outputs 'lift', 'drag' and 9 more"."""
    shown = ", ".join(repr(names[j]) if names else str(j) for j in outputs[:OUTPUTS_NAMED])
    more = len(outputs) - OUTPUTS_NAMED
    if more > 0:
        shown += f" and {more} more"
    return f"outputs {shown}" if len(outputs) > 1 else f"output {shown}"


def search_warnings(found: Estimates) -> list[str]:
    if found.status == "no freedom":
        return [
            "The trend alone passed through the few runs of the fit, so the kernel's parameters "
            "and the predicted deviations are guesses. Add runs and call refit(), or fix the "
            "kernel's parameters."
        ]
    if found.status == "stopped":
        return [
            "The search for the parameters stopped before it converged. "
            "Try more n_starts, or a kernel with fewer free parameters."
        ]
    return []


def constant_warnings(rows: Sites) -> list[str]:
    """Judge a response that never varied, for a model that estimates its variance."""
    if rows.lacks_values:
        return []
    y = rows.y
    if len(y) < 2 or (y.ndim == 1 and y[0] != y[-1]):
        return []
    constant = np.flatnonzero((y == y[0]).all(axis=0))
    if not constant.size or (rows.gradients is not None and np.nan_to_num(rows.gradients).any()):
        return []
    what = f"y is {y[0]:.6g}" if y.ndim == 1 else "y is constant"
    what += "" if y.ndim == 1 else f" in {name_outputs(constant.tolist(), rows.output_names)}"
    return [
        f"{what} on all {len(y):,} runs, so the model predicts that constant everywhere, with "
        "deviations near zero that nothing supports. Add runs where y differs, or give the kernel "
        "a variance."
    ]


def median_warnings(fit: Fit[Any], left_out: Validation) -> list[str]:
    """Judge a transform of noisy counts. It predicts their median, and their mean is the rate."""
    y = left_out.y
    if not fit.runs.output or y.ndim > 1 or len(np.unique(y)) > len(y) / 2:
        return []
    errors = y - left_out.mean
    if not errors.mean() > SIGNIFICANT * errors.std() / np.sqrt(len(y)):
        return []
    return [
        f"The predictions lie {errors.mean() / y.mean():.0%} below the mean of the runs, as an "
        "output transform predicts the median of noisy counts. For their mean, leave out "
        "output_transform, or give their variances as noise=."
    ]


def is_poor(scores: Sequence[float], is_noise_credible: bool) -> bool:
    """Judge the errors by one row of `left_out_scores`."""
    unexplained, pessimistic, noise, _ = scores
    # Noise that no model can predict is no fault of this one.
    if noise > NOISY:
        return unexplained > (USELESS if is_noise_credible else POOR)
    signal = 1 - noise / unexplained if unexplained and is_noise_credible else 1.0
    return max(unexplained, pessimistic * signal) > POOR


def is_overconfident(scores: Sequence[float]) -> bool:
    return scores[SPREAD] > OVERCONFIDENT and scores[UNEXPLAINED] > ROUNDING


def score_warnings(
    left_out: Validation,
    n_inputs: int = 1,
    output_names: Names = None,
    *,
    is_noise_credible: bool = True,
    preface: str = "",
    sliced: str | None = None,
) -> list[str]:
    """Judge each output by its errors on left-out runs, or on slices of the input `sliced`."""
    n = len(left_out.y)
    parts = left_out.y, left_out.mean, left_out._spread, left_out.noise
    y, means, deviations, noises = (part.reshape(n, -1).copy() for part in parts)
    table = np.empty((y.shape[1], 4))
    left_out_scores(y, means, deviations, noises, n_inputs, table)
    poor = {}
    overconfident = {}
    for j, scores in enumerate(table.tolist()):
        # Leaving out a slice doubles the spacing, so only a failure there tells of one in between.
        if scores[UNEXPLAINED] > USELESS if sliced else is_poor(scores, is_noise_credible):
            poor[j] = scores[UNEXPLAINED]
        elif is_overconfident(scores):
            overconfident[j] = scores[SPREAD]

    def worst_first(by_output: dict[int, float]) -> tuple[list[int], str]:
        worst = sorted(by_output, key=lambda j: -by_output[j])
        return worst, "" if left_out.y.ndim == 1 else f" in {name_outputs(worst, output_names)}"

    warnings = []
    if poor:
        worst, where = worst_first(poor)
        q2 = ", ".join(f"{1 - poor[j]:.2f}" for j in worst[:OUTPUTS_NAMED])
        verdict = f"poorly: Q² is {q2}{where}, where 1 is perfect and 0 is no better than the mean"
        if poor[worst[0]] <= POOR:
            verdict = (
                f"with a Q² of {q2}{where}, but the runs are too few to rely on that: "
                f"on new points it may fall below {1 - POOR}"
            )
        more = f"Add runs at other values of {sliced}" if sliced else "Add runs"
        remedy = "try the other kernels and transforms that fk.AutoKriging compares"
        if len(poor) < len(table):
            remedy = "give each output a kernel of its own with fk.MultiOutputKriging"
        if not noises.any():
            remedy += ', or nugget="estimate" if y is noisy'
        warnings.append(
            f"{preface}The model predicts left-out runs {verdict}. {more}, or {remedy}."
        )
    if overconfident:
        worst, where = worst_first(overconfident)
        warnings.append(
            f"{preface}The errors on left-out runs are {overconfident[worst[0]]:.3g} times their "
            f"predicted deviations{where}, so those are too narrow. Use predict_interval, which "
            "allows for that, or try a rougher kernel, a nugget or a free variance."
        )
    return warnings


def is_noise_credible(fit: Fit[Any]) -> bool:
    """Tell whether the noise was given, or else seen in replicates or in plenty of runs."""
    n, d = fit.rows.X.shape
    runs = fit.runs
    return isinstance(runs.nugget, float) or bool(runs.scatter) or n >= RUNS_TO_TELL_NOISE * d


def staleness_warnings(fit: Fit[Any]) -> list[str]:
    """Judge whether the kernel still fits, after runs have come or gone since it was estimated."""
    if fit.original_misfit is None or not fit.problem.space.is_estimated:
        return []
    former_freedom, former = fit.original_misfit
    freedom, squares = fit.misfit
    added = max(freedom - former_freedom, 1)
    names = fit.rows.output_names
    growth = np.where(fit.has_least_variance, 0.0, squares - former)
    surprised = np.flatnonzero(growth > max(SURPRISING, OVERCONFIDENT**2 * added))
    if surprised.size:
        where = "" if len(growth) == 1 else f" in {name_outputs(surprised.tolist(), names)}"
        return [
            f"The runs added since the fit are about {np.sqrt(growth.max() / added):.3g} "
            f"deviations from what the model predicted{where}, so its kernel no longer fits. "
            "Check them, then call refit()."
        ]
    if min(freedom, former_freedom) < 3 or growth.min() >= 0:
        return []
    # Few runs leave their mean square to chance.
    limit = DEFLATED * min(freedom / 10, 1.0) ** 3 * min(freedom / former_freedom, 1.0) * former
    deflated = np.flatnonzero((growth < 0) & (squares < limit))
    if not deflated.size:
        return []
    where = "" if len(growth) == 1 else f" in {name_outputs(deflated.tolist(), names)}"
    return [
        f"The runs removed since the fit held most of the variance{where}, so its kernel no longer "
        "fits, and both the errors and the deviations are larger than need be. Call refit()."
    ]


def _broken_grid_warnings(before: Fit[KroneckerPosterior], after: Fit[Any]) -> list[str]:
    if not isinstance(after.posterior, KroneckerPosterior):
        return [
            "The runs are no longer close enough to a grid, so the dense solver has taken over. It "
            "keeps fewer digits under a kernel that was chosen for the grid. Call refit()."
        ]
    has_new_holes = len(after.posterior.grid.holes) > len(before.posterior.grid.holes)
    if has_new_holes and slice_error(after) > OVERCONFIDENT**2 * slice_error(before) + ROUNDING:
        return ["The kernel is too smooth to fill the new holes in the grid well. Call refit()."]
    return []


def change_warnings(before: Fit[Any], after: Fit[Any]) -> list[str]:
    """Return the warnings that new or removed runs bring, of those that cost little to find."""
    warnings = after.runs.conflicts(len(before.runs)) if len(after.runs) > len(before.runs) else []
    if (stale := staleness_warnings(after)) and staleness_warnings(before):
        # A learning loop hears of it again only when it gets much worse.
        stale = stale if np.any(after.misfit.squares > 2 * before.misfit.squares) else []
    if isinstance(before.posterior, KroneckerPosterior) and before.problem.space.is_estimated:
        warnings += _broken_grid_warnings(before, after)
    return warnings + stale
