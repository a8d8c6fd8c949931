"""A fitted model in words."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.estimation.fit import Fit
from fastkrig.inputs.checks import Names, input_names
from fastkrig.runtime.formatting import one_line, table
from fastkrig.solvers.grid import outline
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.validation.exact_assessment import LeftOut
from fastkrig.validation.scores import OUTPUTS_SHOWN, Validation

# The labelled lines under a summary's title.
Facts = list[tuple[str, str]]
METHOD_NAMES = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "loo": "leave-one-out",
    "map": "the posterior mode",
}


class Summary(str):
    """Text that shows as itself in an interactive session."""

    def __repr__(self) -> str:
        return str(self)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _describe_trend(fit: Fit[Any]) -> str:
    name = fit.problem.trend.basis if isinstance(fit.problem.trend.basis, str) else "your basis"
    return name if fit.problem.trend.coefficients is None else f"{name}, known"


def _describe_design(exact: LeftOut | None, names: Sequence[str]) -> list[tuple[str, str]]:
    if exact is None or exact.structure is None:
        return []
    clusters, levels = exact.structure
    facts = [] if clusters is None else [("clusters", "tight, so each is left out whole")]
    if levels:
        facts.append(("grid levels", f"checked for {', '.join(names[c] for c in levels)}"))
    return facts


def _describe_intervals(model: Any) -> str:
    scale, freedom = (float(np.median(part)) for part in model.calibration_)
    if math.isinf(freedom):
        return "normal, from the deviations as they are"
    return f"Student's t with {freedom:.3g} degrees of freedom, on about {scale:.2g} deviations"


def _score_outputs(left_out: Validation, names: Names) -> str:
    """Return a table of the outputs that are predicted worst."""
    q2 = left_out.q2
    worst = np.argsort(q2, kind="stable")[:OUTPUTS_SHOWN]
    labels = [names[j] if names else str(j) for j in worst]
    heading = "output" if len(worst) == len(q2) else "worst outputs"
    return table({heading: labels, "left-out Q²": q2[worst], "RMSE": left_out.rmse[worst]})


def summarise(title: str, model: Any, facts: Sequence[tuple[str, str]]) -> Summary:
    """Lay out what all models of one process report, with a model's own facts."""
    # The warnings come first, as they make the cross-validation that the other parts reuse.
    fit = model._fitted
    beta = model.beta_
    warnings = model.warnings_
    rows = fit.runs.rows
    sites = fit.runs.sites
    names = input_names(fit.names, rows.X.shape[1])
    n = model._count_runs(fit)
    title += f" on {n:,} runs of {counted(len(names), 'input')}"
    if len(sites) < len(rows) == n:
        title += f" ({len(sites):,} distinct)"
    if rows.n_outputs > 1:
        title += f", with {rows.n_outputs:,} outputs"
    variance = fit.prior.variance
    noise = rows.noise
    atoms = fit.kernel._atoms()
    is_estimated = fit.problem.space.is_estimated
    is_exact_grid = isinstance(fit.posterior, KroneckerPosterior) and fit.posterior.jitter > 0
    method = "left-out slices" if is_exact_grid else METHOD_NAMES[fit.method]
    common = [
        ("kernel", fit.kernel._title()),
        *((f"  part {i}", repr(atom)) for i, atom in enumerate(atoms) if len(atoms) > 1),
        ("trend", _describe_trend(fit)),
        ("parameters", f"by {method}" if is_estimated else "fixed"),
        ("variance", f"{variance:.6g} (deviation {np.sqrt(variance):.4g})"),
        ("nugget", f"{fit.prior.nugget:.4g}"),
    ]
    if fit.runs.noise_shape:
        levels = fit.prior.nugget * fit.runs.transformed.share
        varies = f"from {levels.min():.4g} to {levels.max():.4g}"
        common.append(("varying noise", varies if np.ptp(levels) else "no sign of it"))
    if noise.any():
        common.append(("known noise", f"{noise.min():.4g} to {noise.max():.4g}"))
    if rows.n_outputs > 1:
        common.append(("", "(means over the outputs; the scores are medians)"))
    if rows.gradients is not None:
        common.append(("derivatives", f"{np.count_nonzero(~np.isnan(rows.gradients)):,} known"))
    if fit.runs.transform:
        common.append(("transform", "the kernel and trend see the transformed inputs"))
    if fit.runs.output:
        common.append(("output", f"{fit.runs.output}; predictions are medians"))
    evidence = model._evidence(fit)
    exact = model._by_exact_process(fit)
    facts = [*facts, *_describe_design(exact, names), ("intervals", _describe_intervals(model))]
    by_input = {"low": outline(rows.X).min(axis=0), "high": outline(rows.X).max(axis=0)}
    by_input |= fit.kernel._by_input(len(names))
    for column, levels in model.categories_.items():
        shown = textwrap.shorten(", ".join(map(str, levels)), 70, placeholder=" ...")
        common.append((one_line(names[column])[:15], f"levels 0 to {len(levels) - 1}: {shown}"))
    terms = fit.prior.basis.labels(names)
    sections = [
        "\n".join([title, *(f"  {name:<16}{text}" for name, text in [*common, *facts])]),
        table({"input": names, **by_input}),
        *([table({"trend term": terms, "coefficient": beta})] if terms and beta.ndim == 1 else []),
        *([_score_outputs(evidence, rows.output_names)] if evidence and rows.n_outputs > 1 else []),
        *describe_warnings(warnings),
    ]
    return Summary("\n\n".join(sections))


def describe_warnings(warnings: Sequence[str]) -> list[str]:
    return [textwrap.fill(f"Warning: {message}", 96) for message in warnings]


def describe_scores(loo: Validation | None) -> str:
    if loo is None:
        return "needs more runs"
    q2, rmse, coverage = (np.median(score) for score in (loo.q2, loo.rmse, loo.coverage()))
    return f"Q² {q2:.6g}, RMSE {rmse:.4g}, {coverage:.0%} inside their 95% intervals"
