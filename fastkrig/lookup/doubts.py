"""The reasons to doubt a table that has just been built."""

from typing import Any

import numpy as np

from fastkrig.inputs.checks import column_of, input_names
from fastkrig.lookup.building import ROUGH, SHARE_OF_ERROR, Built
from fastkrig.lookup.source import Source

FEWEST_RUNS = 100
# Rounding may break a constraint by this share of the largest value.
SLACK = 1e-10
LINES = 64
POINTS_A_LINE = 500


def with_default_widened(built: Built, source: Source) -> Built:
    """Let the default tolerance cover a change that does no harm.

    That is a small share of the model's error. Or it is the model's own noise, if the table without
    it fits the runs as well as the model fits those that it leaves out.
    """
    if source.error is None:
        return built
    is_harmless = built.rms_change <= SHARE_OF_ERROR * source.error
    if built.obstacle == ROUGH and (left_out := source.model._evidence(source.model._fitted)):
        X = source.rows.X
        is_inside = np.all((source.low <= X) & (source.high >= X), axis=1)
        if is_inside.sum() >= FEWEST_RUNS:
            errors = (
                built.splines.means(X[is_inside])[0] - source.rows.y.reshape(len(X), -1)[is_inside]
            )
            is_harmless |= np.sqrt(np.mean(errors**2, axis=0)) <= 1.1 * left_out.rmse
    widened = np.maximum(built.tolerance, built.rms_change)
    return built._replace(tolerance=np.where(is_harmless, widened, built.tolerance))


def accuracy_warnings(built: Built, source: Source, max_bytes: int) -> list[str]:
    if built.excess <= 1:
        return []
    worst = int(np.argmax(built.rms_change / built.tolerance))
    names = source.rows.output_names or range(len(built.tolerance))
    what = "the mean" if len(built.tolerance) == 1 else f"output {names[worst]}"
    error = "" if source.error is None else f", and the model's own error {source.error[worst]:.3g}"
    return [
        f"The table misses its tolerance: it changes {what} by {built.rms_change[worst]:.3g} "
        f"(RMS), where the tolerance is {built.tolerance[worst]:.3g}{error}. It has "
        f"{built.splines.n_bytes:,} bytes of the {max_bytes:,} allowed. {built.obstacle} Pass "
        "narrower bounds or a larger tolerance, or embed the model itself: model.to_state() and "
        "fk.export_model keep it exactly, and model.compress() makes it faster."
    ]


def _breaks(constraint: Any, built: Built, source: Source) -> bool:
    """Tell whether the table breaks a constraint on some lines through the box."""
    labels = input_names(source.model._fitted.names, len(source.axes))
    column = column_of(getattr(constraint, "axis", 0), labels)
    U = np.repeat(source.spread_points[:LINES], POINTS_A_LINE, axis=0)
    U[:, column] = np.tile(np.linspace(0, 1, POINTS_A_LINE), LINES)
    values = built.splines.means(source.from_axes(U))[0].reshape(LINES, -1)
    slack = SLACK * np.abs(values).max()
    if hasattr(constraint, "axis"):
        order, sign = constraint._derivative
        return bool(np.min(sign * np.diff(values, order)) < -slack)
    return bool(np.abs(values - values.clip(constraint.low, constraint.high)).max() > slack)


def shape_warnings(built: Built, source: Source) -> list[str]:
    return [
        f"The table does not keep the model's constraint {constraint!r} everywhere. Raise "
        "max_bytes or the tolerance, so that no part of the table need be left out."
        for constraint in source.constraints
        if _breaks(constraint, built, source)
    ]
