"""Figures of sensitivity analyses and of input selection."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import check_values
from fastkrig.plot.axes import literal, one, require, several
from fastkrig.selection.inputs import InputSelection
from fastkrig.sensitivity.effects import Effect
from fastkrig.sensitivity.indices import SobolIndices


def _sobol_curves(indices: SobolIndices, x: Any, ax: Any) -> Any:
    # A constant output has no shares, so the curves break there.
    shown = np.where(indices.variance > 0, 1.0, np.nan)
    for i, name in enumerate(indices.names):
        colour = ax.plot(x, indices.first[:, i] * shown, label=literal(name))[0].get_color()
        ax.plot(x, indices.total[:, i] * shown, "--", color=colour, linewidth=1)
        if indices.first_interval is not None:
            low, high = indices.first_interval[:, i].T * shown
            ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    ax.plot([], [], "--", color="grey", linewidth=1, label="total")
    ax.set(xlabel="output", ylabel="share of the variance")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def sobol_indices(indices: SobolIndices, *, x: Any = None, ax: Any = None) -> Any:
    """Draw first-order and total indices as bars, with their intervals.

    Several outputs give curves: solid for first order, with a band, and dashed for the totals.
    For their bars, pass ``indices.aggregated`` or ``indices.output(j)``.

    Parameters
    ----------
    indices : SobolIndices
    x : array of shape (m,), optional
        Where each of several outputs lies, such as its time. The default is its number.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> ax = fk.plot.sobol_indices(fk.sensitivity.sobol_indices(f, f.inputs, rng=0))
    """
    require("indices", indices, SobolIndices, "fk.sensitivity.sobol_indices")
    if indices.first.ndim == 2:
        m = len(indices.first)
        return _sobol_curves(
            indices, np.arange(m) if x is None else check_values(x, m, "x"), one(ax)
        )
    ax = one(ax)
    places = np.arange(len(indices.names))
    for shift, label, values, bounds in (
        (-0.2, "first order", indices.first, indices.first_interval),
        (0.2, "total", indices.total, indices.total_interval),
    ):
        errors = None if bounds is None else np.abs(bounds.T - values)
        ax.bar(places + shift, values, 0.4, yerr=errors, capsize=3, label=label)
    is_crowded = len(places) * max(map(len, indices.names)) > 50
    ax.set_xticks(places, [*map(literal, indices.names)], rotation=90 if is_crowded else 0)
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

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> axes = fk.plot.main_effects(fk.sensitivity.main_effects(f, f.inputs, rng=0))
    """
    require("effects", effects, Mapping, "fk.sensitivity.main_effects")
    axes = several(axes, len(effects), sharey=True)
    for ax, effect in zip(axes, effects.values(), strict=True):
        (line,) = ax.plot(effect.grids[0], effect.mean, label=label)
        ax.fill_between(
            effect.grids[0], effect.low, effect.high, color=line.get_color(), alpha=0.25, lw=0
        )
        ax.set_xlabel(literal(effect.names[0]))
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

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> ax = fk.plot.interaction(fk.sensitivity.interaction(f, f.inputs, (0, 2), rng=0))
    """
    require("effect", effect, Effect, "fk.sensitivity.interaction")
    if len(effect.grids) != 2:
        raise InputError("effect belongs to one input. Use fk.plot.main_effects for it.")
    ax = one(ax)
    limit = np.abs(effect.mean).max() or 1.0
    x, y = np.meshgrid(*effect.grids, indexing="ij")
    image = ax.pcolormesh(x, y, effect.mean, cmap="RdBu_r", vmin=-limit, vmax=limit)
    is_unsure = (effect.low <= 0) & (effect.high >= 0)
    ax.plot(x[is_unsure], y[is_unsure], ".", color="0.4", markersize=2)
    ax.figure.colorbar(image, ax=ax, label="interaction (dots: may be zero)")
    ax.set(xlabel=literal(effect.names[0]), ylabel=literal(effect.names[1]))
    return ax


def selection(result: InputSelection, *, ax: Any = None) -> Any:
    """Draw Q² as inputs join the covariance, under both rankings, and mark the chosen model.

    Each ranking has an axis of its own, which names the input that joins at each step.

    Parameters
    ----------
    result : InputSelection
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> X = fk.design.sobol(32, 3, rng=0)
    >>> ax = fk.plot.selection(fk.select_inputs(X, X[:, 0] + np.sin(5 * X[:, 2]), folds=None))
    """
    require("result", result, InputSelection, "fk.select_inputs")
    ax = one(ax)
    names = [*map(literal, result.roles)]
    top = ax.twiny()
    handles = []
    rankings = (top, ".--", "0.45", "correlation"), (ax, "o-", "C0", "jumps in Q²")
    for (panel, style, colour, by), order, path in zip(
        rankings, result.orders, result.paths, strict=True
    ):
        counts = np.arange(1, len(path) + 1)
        handles += panel.plot(counts, path, style, color=colour, label=f"ranked by {by}")
        labels = [names[column] for column in order]
        panel.set_xticks(counts, labels, rotation=90 if len(counts) > 8 else 0, color=colour)
        panel.set_xlabel(f"input added, ranked by {by}", color=colour)
        panel.set_xlim(0.5, len(path) + 0.5)
    handles.append(ax.axvline(np.argmax(result.paths[1]) + 1, color="C3", lw=1, label="chosen"))
    ax.set_ylabel("Q²")
    ax.legend(handles=handles)
    return ax
