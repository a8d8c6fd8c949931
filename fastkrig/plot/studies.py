"""Figures of designs, of sensitivity analyses and of input selection."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.scanning import RadialScan
from fastkrig.errors import InputError
from fastkrig.inputs.checks import check_names, check_table, column_of, input_names
from fastkrig.plot.axes import one, require, several
from fastkrig.selection.inputs import InputSelection
from fastkrig.sensitivity.effects import Effect
from fastkrig.sensitivity.indices import SobolIndices


def design(
    X: ArrayLike,
    dims: Sequence[int | str] | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw a design: two inputs as a scatter plot, and more as a triangle of all their pairs.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
    dims : sequence of int or str, optional
        The inputs to show. The default is all, or the first two if `ax` is a single Axes.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.
    ax : Axes, or for k > 2 inputs an array of them of shape (k - 1, k - 1), optional

    Returns
    -------
    Axes or array of Axes
    """
    points, columns = check_table(X)
    labels = input_names(check_names(names, points.shape[1], columns), points.shape[1])
    default = labels[:2] if hasattr(ax, "plot") else labels
    shown = [column_of(entry, labels) for entry in (default if dims is None else dims)]
    if len(shown) == 1:
        ax = one(ax)
        ax.plot(points[:, shown[0]], np.zeros(len(points)), "|", markersize=20)
        ax.set(xlabel=labels[shown[0]], yticks=[])
        return ax
    side = len(shown) - 1
    shared = {"sharex": "col", "sharey": "row"}
    axes = several(ax, side**2, side, max(5 / side, 1.5), **shared).reshape(side, side)
    for (row, column), panel in np.ndenumerate(axes):
        x, y = shown[column], shown[row + 1]
        panel.set_visible(column <= row)
        panel.scatter(points[:, x], points[:, y], s=np.clip(1500 / len(points) / side, 1, 25))
        panel.set(xlabel=labels[x] * (row == side - 1), ylabel=labels[y] * (column == 0))
    return axes if side > 1 else axes[0, 0]


def radial_scan(scan: RadialScan, *, ax: Any = None) -> Any:
    """Draw the scanning statistic of the worst columns against the direction, with its threshold.

    Parameters
    ----------
    scan : RadialScan
    ax : Axes, optional
        Polar or not. For three columns, the directions above the threshold are marked on a map.

    Returns
    -------
    Axes
    """
    require("scan", scan, RadialScan, "fk.design.radial_scan")
    names = [scan.names[column] for column in scan.worst]
    angles = np.arctan2(scan.directions[:, 1], scan.directions[:, 0])
    if len(names) == 2:
        ax = one(ax, projection="polar")
        turn = np.concatenate([angles, angles + np.pi, angles[:1] + 2 * np.pi])
        ax.plot(turn, np.resize(scan.curve, len(turn)), label="statistic")
        ax.plot(turn, np.full(len(turn), scan.threshold), "--", color="C3", label="threshold")
        ax.set_xlabel(f"angle from {names[0]} toward {names[1]}")
    else:
        ax, order = one(ax), np.argsort(scan.curve)
        x, y = np.degrees([angles, np.arcsin(scan.directions[:, 2])])[:, order]
        is_high = scan.curve[order] > scan.threshold
        ax.figure.colorbar(ax.scatter(x, y, c=scan.curve[order], s=18), ax=ax, label="statistic")
        ax.scatter(x[is_high], y[is_high], s=70, fc="none", ec="C3", label="above the threshold")
        ax.set_xlabel(f"angle from {names[0]} toward {names[1]}, degrees")
        ax.set_ylabel(f"elevation toward {names[2]}, degrees")
    ax.set_title(f"Radial scan of {', '.join(names)}: worst {scan.statistic:.3g}")
    ax.legend(loc="upper left")
    return ax


def sobol_indices(indices: SobolIndices, *, ax: Any = None) -> Any:
    """Draw first-order and total indices as bars, with their intervals.

    Parameters
    ----------
    indices : SobolIndices
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require("indices", indices, SobolIndices, "fk.sensitivity.sobol_indices")
    ax, places = one(ax), np.arange(len(indices.names))
    for shift, label, values, bounds in (
        (-0.2, "first order", indices.first, indices.first_interval),
        (0.2, "total", indices.total, indices.total_interval),
    ):
        errors = None if bounds is None else np.abs(bounds.T - values)
        ax.bar(places + shift, values, 0.4, yerr=errors, capsize=3, label=label)
    is_crowded = len(places) * max(map(len, indices.names)) > 50
    ax.set_xticks(places, indices.names, rotation=90 * is_crowded)
    ax.set_ylabel("share of the variance")
    ax.legend()
    return ax


def main_effects(
    effects: Mapping[str, Effect], *, axes: Any = None, label: str | None = None
) -> Any:
    """Draw main effects with their bands, one panel an input.

    Parameters
    ----------
    effects : dict of Effect
    axes : array of Axes, optional
        Pass those of an earlier call to compare two sets of curves.
    label : str, optional
        A name for these curves in a legend.

    Returns
    -------
    array of Axes
    """
    require("effects", effects, Mapping, "fk.sensitivity.main_effects")
    axes = several(axes, len(effects), sharey=True)
    for ax, effect in zip(axes, effects.values(), strict=True):
        (line,) = ax.plot(effect.grids[0], effect.mean, label=label)
        ax.fill_between(
            effect.grids[0], effect.low, effect.high, color=line.get_color(), alpha=0.25, lw=0
        )
        ax.set_xlabel(effect.names[0])
    axes[0].set_ylabel("main effect")
    if label:
        axes[0].legend()
    return axes


def interaction(effect: Effect, *, ax: Any = None) -> Any:
    """Draw an interaction as a map, with dots where its band includes zero.

    Parameters
    ----------
    effect : Effect
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require("effect", effect, Effect, "fk.sensitivity.interaction")
    if len(effect.grids) != 2:
        raise InputError("effect belongs to one input. Use fk.plot.main_effects for it.")
    ax, limit = one(ax), np.abs(effect.mean).max() or 1.0
    x, y = np.meshgrid(*effect.grids, indexing="ij")
    image = ax.pcolormesh(x, y, effect.mean, cmap="RdBu_r", vmin=-limit, vmax=limit)
    is_unsure = (effect.low <= 0) & (effect.high >= 0)
    ax.plot(x[is_unsure], y[is_unsure], ".", color="0.4", markersize=2)
    ax.figure.colorbar(image, ax=ax, label="interaction (dots: may be zero)")
    ax.set(xlabel=effect.names[0], ylabel=effect.names[1])
    return ax


def selection(result: InputSelection, *, ax: Any = None) -> Any:
    """Draw Q² as inputs join the covariance, under both rankings, and mark the chosen model.

    Parameters
    ----------
    result : InputSelection
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require("result", result, InputSelection, "fk.select_inputs")
    ax = one(ax)
    names = list(result.roles)
    counts = np.arange(1, len(result.paths[-1]) + 1)
    ax.plot(counts, result.paths[0], ".--", color="0.6", label="ranked by correlation")
    ax.plot(counts, result.paths[1], "o-", label="ranked by jumps in Q²")
    ax.axvline(np.argmax(result.paths[1]) + 1, color="C3", lw=1, label="chosen")
    ax.set_xticks(
        counts, [names[column] for column in result.orders[1]], rotation=90 * (len(counts) > 8)
    )
    ax.set(xlabel="input added, in the second ranking", ylabel="Q²")
    ax.legend(loc="lower right")
    return ax
