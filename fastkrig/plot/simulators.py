"""Figures of curves and fields, and of several fidelities."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import column_of
from fastkrig.models.base import Model
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.plot.axes import one, require
from fastkrig.plot.models import POINTS_A_LINE, Section


def outputs(
    model: Any,
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    positions: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw all the outputs at one point as a curve, with their 95% intervals.

    Parameters
    ----------
    model : fitted model with several outputs
    x : array of shape (d,)
    y : array of shape (m,), optional
        The simulator's outputs there, to compare with.
    positions : array of shape (m,), optional
        The time or the place of each output. The default is its number.
    ax : Axes, optional
        Pass those of an earlier call to add another point.

    Returns
    -------
    Axes

    Examples
    --------
    >>> rates, t = np.linspace(1, 2, 6), np.linspace(0, 3, 50)
    >>> model = fk.MultiOutputKriging(n_components=2).fit(rates, np.exp(-np.outer(rates, t)))
    >>> ax = fk.plot.outputs(model, [1.5], np.exp(-1.5 * t), positions=t)
    """
    require("model", model, Model, "a model's fit")
    mean = model.predict(x)
    if mean.ndim == 1 or len(mean) > 1:
        raise InputError(
            f"The prediction has shape {mean.shape}. Give one point and several outputs."
        )
    m = mean.size
    low, high = model.predict_interval(x)
    t = np.arange(m) if positions is None else checks.check_values(positions, m, "positions")
    true = None if y is None else checks.check_values(y, m)
    ax = one(ax)
    prefix = "_" if ax.lines else ""  # matplotlib leaves such labels out of the legend
    (line,) = ax.plot(t, mean[0], label=prefix + "prediction")
    style = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
    ax.fill_between(t, low[0], high[0], label=prefix + "95% band", **style)
    if true is not None:
        ax.plot(t, true, "k--", lw=1, label=prefix + "simulator")
    ax.set(xlabel="output" if positions is None else "position", ylabel="value")
    ax.legend()
    return ax


def fidelities(
    model: MultiFidelityKriging,
    dim: int | str = 0,
    *,
    at: ArrayLike | None = None,
    bounds: Any = None,
    ax: Any = None,
) -> Any:
    """Draw each level's prediction along one input, and the finest level's 95% band.

    Parameters
    ----------
    model : MultiFidelityKriging
    dim, at, bounds, ax
        As for `band`. With a single input, the runs are drawn too.

    Returns
    -------
    Axes

    Examples
    --------
    >>> xs = [np.linspace(0, 6, 15), np.linspace(0, 6, 6)]
    >>> model = fk.MultiFidelityKriging().fit(xs, [np.sin(xs[0]), 2 * np.sin(xs[1]) + xs[1]])
    >>> ax = fk.plot.fidelities(model)
    """
    require("model", model, MultiFidelityKriging, "MultiFidelityKriging.fit")
    section = Section(model, at, bounds)
    column = column_of(dim, section.names)
    ax = one(ax)
    (x,), Z = section.grid([column], POINTS_A_LINE)
    for level, (X, y) in enumerate(model.levels_):
        is_finest = level == len(model.levels_) - 1
        label = f"level {level}, the finest" if is_finest else f"level {level}"
        mean = model.predict(Z, fidelity=level)
        (line,) = ax.plot(x, mean, "-" if is_finest else "--", label=label)
        if len(section.names) == 1:
            ax.scatter(X[:, 0], y, s=30 if is_finest else 12, color=line.get_color(), zorder=3)
    style = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
    ax.fill_between(x, *model.predict_interval(Z), label="95% band", **style)
    ax.set(xlabel=section.labels[column], ylabel="output")
    ax.legend()
    return ax
