"""What a mixture found, in plain words."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array, input_names
from fastkrig.models.auto.candidates import LEAST_BEND, warp_bends
from fastkrig.models.auto.experts import Experts
from fastkrig.models.auto.mixture import Mixture
from fastkrig.runtime.formatting import table

# A finding is told if members with more than this weight in all agree on it.
MAJORITY = 0.5
# A Gaussian kernel also wins where the runs are too few to show a jump. It proves a response
# smooth only if no left-out run is missed by this share of the output's standard deviation.
SMOOTH_MISS = 0.1
MOST_NAMED = 12
OUTPUTS = {None: "y", "log": "log y", "sqrt": "√y"}


def _is_rotated(member: Any) -> bool:
    transform = member._fitted.runs.transform
    return transform is not None and len(transform._rotation) > 0


def _bends(member: Any) -> Array:
    bends = warp_bends(member._fitted.runs.transform)
    return bends if bends.size else np.zeros(member.n_features_in_)


def _kernel_name(member: Any) -> str:
    return "" if isinstance(member, Experts) else type(member.kernel_).__name__


def _reads(member: Any) -> Mask:
    """Tell which inputs a member's prediction depends on."""
    state = member._fitted
    columns = np.arange(member.n_features_in_)
    if isinstance(member, Experts):
        return np.isin(columns, state.view.columns)
    is_read = np.isin(columns, getattr(member.kernel_, "dims", None) or columns)
    return (
        state.runs.transform._rotation[:, is_read].any(axis=1) if _is_rotated(member) else is_read
    )


def _noise_share(member: Any) -> float:
    if isinstance(member, Experts):
        return float(
            np.mean(member._fitted.loo().noise - member._fitted.rows.noise) / member.y_.var()
        )
    return member.nugget_ / (float(np.var(member._fitted.runs.transformed.y)) or 1.0)


def describe_inputs(member: Any) -> str:
    steps = []
    if np.abs(_bends(member)).max() >= LEAST_BEND:
        steps.append("warped")
    if _is_rotated(member):
        steps.append("rotated")
    return " and ".join(steps) or "as given"


def _findings(mixture: Mixture) -> str:
    def share(holds: Callable[[Any], Any]) -> Any:
        return mixture.weights @ [holds(member) for member in mixture.members]

    found = [member._description() for member in mixture.members if isinstance(member, Experts)]
    names = np.array(input_names(mixture.names, mixture.rows.X.shape[1]))
    is_read = share(_reads) > MAJORITY
    if np.ptp(mixture.rows.X[:, ~is_read], axis=0).any():
        listed = f": {', '.join(names[is_read])}" if is_read.sum() <= MOST_NAMED else ""
        found.append(f"It depends mainly on {is_read.sum()} of the {len(names)} inputs{listed}.")
    outputs = np.array([getattr(member, "output_transform", None) for member in mixture.members])
    for kind, words in ("log", "logarithm"), ("sqrt", "square root"):
        if mixture.weights @ (outputs == kind) > MAJORITY:
            found.append(f"It is easier to predict through its {words}.")
    bends = share(_bends)
    for end, is_bent in ("low", bends > 1), ("high", bends < -1):
        if is_bent.any():
            found.append(f"It changes fastest at {end} values of {', '.join(names[is_bent])}.")
    if share(_is_rotated) > MAJORITY:
        found.append("It varies mostly along a few combinations of the inputs.")
    if share(lambda member: _kernel_name(member) == "Anova") > MAJORITY:
        found.append("It is close to a sum of effects of one or a few inputs each.")
    loo = mixture.evidence()
    is_resolved = loo is not None and np.abs(loo.mean - loo.y).max() < SMOOTH_MISS * loo.y.std()
    if is_resolved and share(lambda member: _kernel_name(member) == "Gaussian") > MAJORITY:
        found.append("It is very smooth.")
    if (noise := share(_noise_share)) > 0.01:
        found.append(
            f"About {noise:.0%} of the output's variance is noise, or too fine for these runs."
        )
    if mixture.gradients is not None:
        found.append("The gradients gave directions alone, as they are too many to condition on.")
    return " ".join(found).replace("It ", "The output ", 1) or "No special structure stands out."


def _row(member: Any) -> tuple[str, str, str, str]:
    """Return a member's kernel, trend, output and inputs."""
    if isinstance(member, Experts):
        return (*_row(member._fitted.experts[0])[:3], member._features())
    trend = getattr(member.trend, "basis", member.trend)
    return member.kernel_._title(), trend, OUTPUTS[member.output_transform], describe_inputs(member)


def describe(mixture: Mixture) -> list[str]:
    """Return the findings and the table of members."""
    cells = zip(*map(_row, mixture.members), strict=True)
    columns = {"weight": [f"{weight:.2f}" for weight in mixture.weights]}
    columns |= zip(("kernel", "trend", "output", "inputs"), map(list, cells), strict=True)
    return [textwrap.fill(_findings(mixture), 96), table(columns)]
