"""What a mixture found, in plain words."""

import textwrap
from typing import Any

import numpy as np

from fastkrig.inputs.checks import input_names
from fastkrig.models.auto.candidates import LEAST_BEND, bends_of
from fastkrig.models.auto.mixture import Mixture
from fastkrig.runtime.formatting import table

# A finding is told if members with more than this weight in all agree on it.
MAJORITY = 0.5
OUTPUTS = {None: "y", "log": "log y", "sqrt": "√y"}


def _is_rotated(member: Any) -> bool:
    return (transform := member._fitted.runs.transform) is not None and len(transform._rotation) > 0


def _bends(member: Any) -> Any:
    bends = bends_of(member._fitted.runs.transform)
    return bends if bends.size else np.zeros(member.n_features_in_)


def describe_inputs(member: Any) -> str:
    steps = ["warped"] * bool(np.abs(_bends(member)).max() >= LEAST_BEND)
    return " and ".join(steps + ["rotated"] * _is_rotated(member)) or "as given"


def _findings(mixture: Mixture) -> str:
    members = mixture.members
    y = mixture.rows.y

    def share(holds: Any) -> Any:
        return mixture.weights @ [holds(member) for member in members]

    found = []
    for kind, words in ("log", "logarithm"), ("sqrt", "square root"):
        if share(lambda member, kind=kind: member.output_transform == kind) > MAJORITY:
            found.append(f"It is easier to predict through its {words}.")
    names = np.array(input_names(mixture.names, mixture.rows.X.shape[1]))
    bends = share(_bends)
    for end, is_bent in ("low", bends > 1), ("high", bends < -1):
        if is_bent.any():
            found.append(f"It changes fastest at {end} values of {', '.join(names[is_bent])}.")
    if share(_is_rotated) > MAJORITY:
        found.append("It varies mostly along a few combinations of the inputs.")
    if share(lambda member: "Anova" in type(member.kernel_).__name__) > MAJORITY:
        found.append("It is close to a sum of effects of one or a few inputs each.")
    if share(lambda member: type(member.kernel_).__name__ == "Gaussian") > MAJORITY:
        found.append("It is very smooth.")

    def unexplained(member: Any) -> float:
        output = member._fitted.runs.output
        return member.nugget_ / (float(np.var(output(y) if output else y)) or 1.0)

    if (noise := share(unexplained)) > 0.01:
        found.append(
            f"About {noise:.0%} of the output's variance is noise, or too fine for these runs."
        )
    return " ".join(found).replace("It ", "The output ", 1) or "No special structure stands out."


def describe(mixture: Mixture) -> list[str]:
    """Return the findings and the table of members."""
    members = mixture.members
    columns = {
        "weight": [f"{weight:.2f}" for weight in mixture.weights],
        "kernel": [member.kernel_._title() for member in members],
        "trend": [member.trend for member in members],
        "output": [OUTPUTS[member.output_transform] for member in members],
        "inputs": [describe_inputs(member) for member in members],
    }
    return [textwrap.fill(_findings(mixture), 96), table(columns)]
