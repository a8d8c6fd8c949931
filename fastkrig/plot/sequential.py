"""Figures of a sequential design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs.checks import is_number
from fastkrig.inputs.names import two_columns
from fastkrig.plot.axes import one, require
from fastkrig.plot.models import POINTS_A_LINE, POINTS_A_SIDE, Section, draw_map
from fastkrig.sequential.answers.excursion import Excursion
from fastkrig.sequential.loop.multi_fidelity import MultiFidelityOptimizer
from fastkrig.sequential.loop.study import Study

# A criterion's map spans this many powers of e below its maximum.
LOG_RANGE = 14.0
PIXELS_A_SIDE = 300


def convergence(result: Any, minimum: float | None = None, *, ax: Any = None) -> Any:
    """Draw each run's value and the best so far.

    Parameters
    ----------
    result : OptimizeResult or Optimizer
    minimum : float, optional
        The true minimum. With it, the plot shows the regret on a logarithmic scale.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = fk.minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], budget=8, rng=0)
    >>> ax = fk.plot.convergence(result, minimum=0.0)
    """
    result = result.result() if isinstance(result, Study) else result
    if not hasattr(result, "history") or not (minimum is None or is_number(minimum)):
        raise InputError(
            "Pass the result of fk.minimize or an Optimizer, and a number or None as minimum."
        )
    ax = one(ax)
    runs = np.arange(1, result.nfev + 1)
    shift = minimum or 0.0
    ax.plot(runs, result.y - shift, ".", color="0.6", label="runs")
    ax.step(runs, result.history - shift, where="post", label="best so far")
    ax.axvspan(0.5, result.nfev - result.nit + 0.5, color="0.93", zorder=0, label="first design")
    ax.set(
        xlabel="run",
        ylabel="value" if minimum is None else "regret",
        yscale="linear" if minimum is None else "log",
    )
    ax.legend()
    return ax


def _draw(section: Section, dims: Any, function: Any, label: str, ax: Any) -> list[int]:
    columns = [0] if len(section.names) == 1 else two_columns("dims", dims, section.names)
    grids, Z = section.grid(columns, POINTS_A_SIDE if len(columns) > 1 else POINTS_A_LINE)
    values = function(Z)
    if len(columns) > 1:
        draw_map(ax, section, columns, grids, values, label)
    else:
        ax.plot(grids[0], values)
        ax.set(xlabel=section.labels[0], ylabel=label)
    return columns


def _mark(ax: Any, X: Any, columns: list[int], label: str, marker: str, colour: str) -> None:
    if len(X):
        heights = X[:, columns[1]] if len(columns) > 1 else np.full(len(X), ax.get_ylim()[0])
        ax.scatter(
            X[:, columns[0]],
            heights,
            s=30,
            c=colour,
            marker=marker,
            ec="k",
            lw=0.6,
            label=label,
            clip_on=False,
        )
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)


def criterion(
    study: Study, dims: Sequence[int | str] = (0, 1), *, at: ArrayLike | None = None, ax: Any = None
) -> Any:
    """Draw the score that the next `ask` maximises, over one or two inputs, with the runs.

    Parameters
    ----------
    study : Study
    dims : pair of int or str
    at : array of shape (d,), optional
        Where the other inputs are held. The default is the middle of their ranges.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.linspace(0, 6, 8)
    >>> ax = fk.plot.criterion(fk.Optimizer([(0, 6)], rng=0).tell(x, np.sin(x)))
    """
    require("study", study, Study, "fk.Optimizer or fk.sequential.Study")
    if isinstance(study, MultiFidelityOptimizer):
        raise InputError("This plot cannot show several fidelities. Use fk.plot.fidelities.")
    section = Section(study.model, at, np.column_stack([study._domain.low, study._domain.high]))
    ax = one(ax)

    def clipped(Z: Any) -> Any:
        values = study.score(Z)
        return np.maximum(values, values.max() - LOG_RANGE)

    columns = _draw(section, dims, clipped, "log criterion", ax)
    has_failed = np.isnan(study.y).reshape(len(study.X), -1)[:, 0]
    _mark(ax, study.X[~has_failed], columns, "runs", "o", "w")
    _mark(ax, study.X[has_failed], columns, "failed", "X", "C3")
    _mark(ax, study.pending, columns, "pending", "D", "C1")
    return ax


def excursion(
    result: Excursion,
    dims: Sequence[int | str] = (0, 1),
    *,
    at: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw the chance of lying in the excursion set, its edge, and the first and the added runs.

    Parameters
    ----------
    result : Excursion
    dims, at, ax
        As for `criterion`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = fk.invert(np.sum, [(0, 1), (0, 1)], threshold=0.6, budget=10, rng=0)
    >>> ax = fk.plot.excursion(result)
    """
    require("result", result, Excursion, "fk.invert")
    section = Section(result.model, at, np.column_stack([result._domain.low, result._domain.high]))
    ax = one(ax)
    label = f"P(f {'>' if result.above else '≤'} {result.threshold:g})"
    if len(section.names) == 1:
        columns = _draw(section, dims, result.excursion_probability, label, ax)
    else:
        # The probability is almost a step, whose contours would follow the grid. So it is drawn as
        # a fine image, and the edge is the contour of the smooth mean.
        columns = two_columns("dims", dims, section.names)
        grids, Z = section.grid(columns, PIXELS_A_SIDE)
        chances = result.excursion_probability(Z).reshape(grids[0].shape)
        style = {"cmap": "Blues", "vmin": 0, "vmax": 1, "interpolation": "bilinear", "alpha": 0.8}
        box = section.box[columns].ravel()
        image = ax.imshow(chances, origin="lower", extent=box, aspect="auto", **style)
        ax.figure.colorbar(image, ax=ax, label=label)
        ax.set(xlabel=section.labels[columns[0]], ylabel=section.labels[columns[1]])
        margins = result._margins(Z).reshape(chances.shape)
        if margins.min() < 0 < margins.max():
            ax.contour(*grids, margins, [0.0], colors="k", linestyles="-")
    _mark(ax, result.X[: result.n_initial], columns, "first runs", "o", "w")
    _mark(ax, result.X[result.n_initial :], columns, "added runs", "^", "C1")
    return ax


def front(result: Any, objectives: Sequence[int] = (0, 1), *, ax: Any = None) -> Any:
    """Draw two objectives of every run, and the Pareto front.

    With two objectives, the region that the front dominates is shaded. With more, the front's
    points are coloured by the first objective that has no axis.

    Parameters
    ----------
    result : OptimizeResult or Optimizer
        From `fk.pareto`, or with several objectives.
    objectives : pair of int
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = fk.pareto(lambda x: (x[0] ** 2, (x[0] - 1) ** 2), [(-1, 2)], budget=12, rng=0)
    >>> ax = fk.plot.front(result)
    """
    result = result.result() if isinstance(result, Study) else result
    if not hasattr(result, "hypervolume"):
        raise InputError("Pass the result of fk.pareto, or an Optimizer with several objectives.")
    count = result.y.shape[1]
    pair = list(objectives) if isinstance(objectives, Sequence) else []
    if len(pair) != 2 or pair[0] == pair[1] or not all(j in range(count) for j in pair):
        raise InputError(f"objectives is {objectives!r}. Use two of 0 to {count - 1}.")
    ax = one(ax)
    best = result.fun[np.argsort(result.fun[:, pair[0]])]
    ax.plot(*result.y[result.is_feasible][:, pair].T, ".", color="0.6", label="runs")
    if len(refused := result.y[~result.is_feasible & ~np.isnan(result.y[:, 0])]):
        ax.plot(*refused[:, pair].T, "x", color="C3", ms=4, label="infeasible")
    style = {"s": 30, "ec": "k", "lw": 0.6, "zorder": 3, "label": "front"}
    if count > 2:
        other = min(set(range(count)) - set(pair))
        points = ax.scatter(*best[:, pair].T, c=best[:, other], **style)
        ax.figure.colorbar(points, ax=ax, label=f"objective {other}")
    elif len(best):
        ax.scatter(*best[:, pair].T, c="C0", **style)
        right, top = result.reference[pair]
        x, y = np.minimum(best[:, pair], [right, top]).T
        ax.fill_between([*x, right], [*y, y[-1]], top, step="post", alpha=0.15, lw=0)
    ax.set(xlabel=f"objective {pair[0]}", ylabel=f"objective {pair[1]}")
    ax.legend()
    return ax
