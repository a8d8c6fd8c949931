"""Figures of an output's distribution, of Shapley effects and of a calibration."""

import itertools
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import check_values
from fastkrig.plot.axes import literal, one, require, several
from fastkrig.sensitivity.indices import aggregate
from fastkrig.sensitivity.shapley import ShapleyEffects
from fastkrig.uncertainty.calibration import ParameterPosterior
from fastkrig.uncertainty.propagation import Propagation

BINS = 50
MOST_DOTS = 2000
MOST_PARAMETERS = 12


def propagation(result: Propagation, *, x: Any = None, ax: Any = None) -> Any:
    """Draw an output's histogram, with its mean and quantiles and their intervals.

    Several outputs give a curve for each of those, with a band.

    Parameters
    ----------
    result : Propagation
    x : array of shape (m,), optional
        Where each of several outputs lies, such as its time. The default is its number.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = fk.plot.propagation(fk.propagate(lambda X: X.sum(axis=1), [(0, 1)] * 3, rng=0))
    """
    require("result", result, Propagation, "fk.propagate")
    ax = one(ax)
    labels = ["mean", *(f"{100 * level:g}% quantile" for level in result.levels)]
    figures = [result.mean, *result.quantiles]
    rows = zip(labels, figures, [result.mean_interval, *result.quantile_intervals], strict=True)
    if result.values.ndim == 2:
        m = result.values.shape[1]
        x = np.arange(m) if x is None else check_values(x, m, "x")
        for label, curve, bounds in rows:
            colour = ax.plot(x, curve, label=label)[0].get_color()
            ax.fill_between(x, *bounds.T, color=colour, alpha=0.25, linewidth=0)
        ax.set(xlabel="output", ylabel="value")
    else:
        ends = np.quantile(result.values, [2e-4, 1 - 2e-4])
        ax.hist(result.values, BINS, range=tuple(ends), density=True, color="lightgrey")
        for number, (label, value, bounds) in enumerate(rows):
            ax.axvline(value, color=f"C{number}", label=label)
            ax.axvspan(*bounds, color=f"C{number}", alpha=0.25, linewidth=0)
        for threshold, probability in zip(result.thresholds, result.probabilities, strict=True):
            label = f"P(y > {threshold:g}) = {probability:.2g}"
            ax.axvline(threshold, color="black", linestyle=":", label=label)
        ax.set(xlabel="output", ylabel="density")
    ax.legend()
    return ax


def shapley_effects(result: ShapleyEffects, *, ax: Any = None) -> Any:
    """Draw Shapley effects as bars with their intervals, or the aggregate of several outputs.

    Parameters
    ----------
    result : ShapleyEffects
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> ax = fk.plot.shapley_effects(fk.sensitivity.shapley_effects(f, f.inputs, rng=0))
    """
    require("result", result, ShapleyEffects, "fk.sensitivity.shapley_effects")
    ax = one(ax)
    places = np.arange(len(result.names))
    if result.effects.ndim == 2:
        ax.barh(places, aggregate(result.effects.T, result.variance))
    else:
        ax.barh(places, result.effects, xerr=np.abs(result.intervals.T - result.effects), capsize=3)
    ax.set_yticks(places, [literal(name) for name in result.names])
    ax.set(xlabel="share of the variance", ylim=(len(places) - 0.5, -0.5))
    return ax


def posterior(fit: ParameterPosterior, *, axes: Any = None) -> Any:
    """Draw a histogram of each calibrated parameter, and below those the samples of each pair.

    Parameters
    ----------
    fit : ParameterPosterior
    axes : array of Axes of shape (p, p), optional

    Returns
    -------
    array of Axes of shape (p, p)

    Examples
    --------
    >>> fit = fk.calibrate(lambda X: X, [0.3, 0.6], [(0, 1)] * 2, noise=0.01, rng=0)
    >>> axes = fk.plot.posterior(fit)
    """
    require("fit", fit, ParameterPosterior, "fk.calibrate")
    p = len(fit.names)
    if p > MOST_PARAMETERS:
        raise InputError(f"{p} parameters are too many to draw in pairs. Plot some of fit.samples.")
    grid = several(axes, p * p, columns=p, size=2.2 if p > 1 else 4.0).reshape(p, p)
    columns = [column.tolist() for column in fit.samples.T]
    for row, column in itertools.product(range(p), repeat=2):
        ax = grid[row, column]
        if column > row:
            ax.set_visible(False)
        elif column == row:
            ax.hist(columns[row], BINS, density=True)
            ax.set_yticks([])
        else:
            ax.plot(columns[column][-MOST_DOTS:], columns[row][-MOST_DOTS:], ".", alpha=0.2, ms=3)
            ax.plot(fit.modes[:, column].tolist(), fit.modes[:, row].tolist(), "k+")
    for place, name in enumerate(fit.names):
        grid[-1, place].set_xlabel(literal(name))
        grid[place, 0].set_ylabel(literal(name) if place else "density")
    return grid
