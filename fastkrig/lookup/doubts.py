"""The reasons to doubt a table that has just been built."""

from typing import Any

import numpy as np

from fastkrig.inputs.checks import Array, column_of, input_names
from fastkrig.lookup.building import ROUGH, SHARE_OF_ERROR, Built
from fastkrig.lookup.source import Source

# In units of the model's estimated error, which is a low one: how far the table may be from the
# runs, and how much roughness it may leave out.
AT_RUNS = 1.3
ROUGHNESS = 2.0
FEWEST_RUNS = 100
# Rounding may break a constraint by this share of the largest value.
SLACK = 1e-10
LINES = 64
POINTS_A_LINE = 500


def _error_at_runs(built: Built, source: Source) -> Array:
    """Return the table's RMS error at the runs in its box, less their noise."""
    assert source.left_out is not None
    mean, is_outside = built.splines.means(np.ascontiguousarray(source.rows.X))
    errors = (mean - source.rows.y.reshape(mean.shape))[~is_outside]
    if len(errors) < FEWEST_RUNS:
        return np.full(mean.shape[1], np.inf)
    squares = np.mean(errors**2, axis=0) - np.mean(source.left_out.noise, axis=0)
    return np.sqrt(np.maximum(squares, 0.0))


def with_default_widened(built: Built, source: Source) -> Built:
    """Let the default tolerance cover a change that does no harm.

    That is a small share of the model's error. Or it is the model's own roughness, if the table
    without it is as close to the runs as the model claims to be to new ones.
    """
    if source.error is None or built.excess <= 1:
        return built
    is_harmless = built.rms_change <= SHARE_OF_ERROR * source.error
    if built.obstacle == ROUGH and source.left_out is not None:
        is_close = _error_at_runs(built, source) <= AT_RUNS * source.error
        is_harmless |= is_close & (built.rms_change <= ROUGHNESS * source.error)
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
