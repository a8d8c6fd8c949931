"""Figures of designs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.scanning import RadialScan
from fastkrig.inputs.categories import Categorical, Coding
from fastkrig.inputs.checks import Array, Names, check_names, check_table, column_of, input_names
from fastkrig.inputs.dataframes import as_dataframe, column_names
from fastkrig.plot.axes import literal, one, polar_and_plain, require, several


def _read_design(X: Any) -> tuple[Array, Names, dict[int, tuple[Any, ...]]]:
    """Return the points with positions in place of text, their names, and each column's texts."""
    table = as_dataframe(X)
    entries = np.array(X, dtype=object) if table is None else table.to_numpy()
    columns = entries.reshape(len(entries), -1).T if entries.ndim in (1, 2) and entries.size else ()
    kinds = [
        Categorical(list(dict.fromkeys(column))) if isinstance(column[0], str) else None
        for column in columns
    ]
    if not any(kinds):
        return *check_table(X), {}
    coding = Coding(kinds, column_names(X))
    return coding.encode(X), coding.names, coding.levels


def _name_levels(axis: Any, levels: tuple[Any, ...] | None) -> None:
    if levels:
        axis.set_ticks(range(len(levels)), map(literal, levels))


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
        A column may hold text.
    dims : sequence of int or str, optional
        The inputs to show. The default is all, or the first two if `ax` is a single Axes.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.
    ax : Axes, or for k > 2 inputs an array of them of shape (k - 1, k - 1), optional

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> axes = fk.plot.design(fk.design.sobol(32, 3, rng=0), names=["a", "b", "c"])
    """
    points, columns, levels = _read_design(X)
    labels = input_names(check_names(names, points.shape[1], columns), points.shape[1])
    default = labels[:2] if hasattr(ax, "plot") else labels
    shown = [column_of(entry, labels) for entry in (default if dims is None else dims)]
    labels = tuple(map(literal, labels))
    if len(shown) == 1:
        ax = one(ax)
        ax.plot(points[:, shown[0]], np.zeros(len(points)), "|", markersize=20)
        ax.set(xlabel=labels[shown[0]], yticks=[])
        _name_levels(ax.xaxis, levels.get(shown[0]))
        return ax
    side = len(shown) - 1
    shared = {"sharex": "col", "sharey": "row"}
    axes = several(ax, side**2, side, max(5 / side, 1.5), **shared).reshape(side, side)
    for (row, column), panel in np.ndenumerate(axes):
        x = shown[column]
        y = shown[row + 1]
        panel.set_visible(column <= row)
        panel.scatter(points[:, x], points[:, y], s=np.clip(1500 / len(points) / side, 1, 25))
        panel.set(
            xlabel=labels[x] if row == side - 1 else "", ylabel=labels[y] if column == 0 else ""
        )
        _name_levels(panel.xaxis, levels.get(x))
        _name_levels(panel.yaxis, levels.get(y))
    return axes if side > 1 else axes[0, 0]


def radial_scan(scan: RadialScan, *, ax: Any = None, points_ax: Any = None) -> Any:
    """Draw the scanning statistic against the direction, and the points along the worst one.

    Parameters
    ----------
    scan : RadialScan
    ax : Axes, optional
        For the statistic of the worst columns, with its threshold and its worst direction. For two
        columns it is best polar; for three, the directions are drawn as a map.
    points_ax : Axes, optional
        For the design and its projection. If neither is given, a new figure has both.

    Returns
    -------
    Axes
        Those of the statistic.

    References
    ----------
    Roustant, Franco, Carraro and Jourdan (2010).

    Examples
    --------
    >>> ax = fk.plot.radial_scan(fk.design.radial_scan(fk.design.faure(49, 7, scramble=False)))
    """
    require("scan", scan, RadialScan, "fk.design.radial_scan")
    names = [literal(scan.names[column]) for column in scan.worst]
    if ax is None and points_ax is None:
        ax, points_ax = polar_and_plain() if len(names) == 2 else several(None, 2, size=4.8)
    if len(names) == 2:
        ax = one(ax, projection="polar")
        _draw_angles(ax, scan, names)
    else:
        ax = one(ax)
        _draw_sphere(ax, scan, names)
    ax.set_title(f"Radial scan of {', '.join(names)}: worst {scan.statistic:.3g}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    if points_ax is not None:
        _draw_projection(one(points_ax), scan, names)
    return ax


def _draw_angles(ax: Any, scan: RadialScan, names: list[str]) -> None:
    angles = np.arctan2(scan.directions[:, 1], scan.directions[:, 0])
    turn = np.concatenate([angles, angles + np.pi, angles[:1] + 2 * np.pi])
    ax.plot(turn, np.resize(scan.curve, len(turn)), label="statistic")
    ax.plot(turn, np.full(len(turn), scan.threshold), "--", color="C3", label="threshold")
    worst = angles[scan.curve.argmax()]
    label = f"worst: {np.degrees(worst):.0f}°"
    ax.vlines([worst, worst + np.pi], 0, scan.statistic, "C1", lw=3, zorder=1, label=label)
    ax.set(xlabel=f"angle from {names[0]} toward {names[1]}", ylim=(0, None))


def _draw_sphere(ax: Any, scan: RadialScan, names: list[str]) -> None:
    order = np.argsort(scan.curve, kind="stable")
    first, second, third = scan.directions.T
    x, y = np.degrees([np.arctan2(second, first), np.arcsin(third)])
    dots = ax.scatter(x[order], y[order], c=scan.curve[order], s=18)
    ax.figure.colorbar(dots, ax=ax, label="statistic")
    is_high = scan.curve > scan.threshold
    worst = scan.curve.argmax()
    ax.scatter(x[is_high], y[is_high], s=70, fc="none", ec="C3", label="above the threshold")
    label = f"worst: {x[worst]:.0f}°, {y[worst]:.0f}°"
    ax.scatter(x[worst], y[worst], s=200, marker="*", c="C1", ec="k", label=label)
    ax.set_xlabel(f"angle from {names[0]} toward {names[1]}, degrees")
    ax.set_ylabel(f"elevation toward {names[2]}, degrees")


def _draw_projection(ax: Any, scan: RadialScan, names: list[str]) -> None:
    """Draw the points with their projections on the worst line through the centre."""
    direction = scan.direction
    size = np.clip(1500 / len(scan.points), 1, 20)
    heights = (scan.points - 0.5) @ direction
    if len(names) == 2:
        points = scan.points
        projected = 0.5 + np.outer(heights, direction)
        ax.axline((0.5, 0.5), 0.5 + direction / 4, color="C1", lw=0.8)
        ax.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    else:
        across = int(np.abs(direction).argmin())
        points = np.column_stack([scan.points @ direction, scan.points[:, across]])
        projected = points * [1, 0] - [0, 0.05]
        terms = " ".join(f"{w:+.2f} {name}" for w, name in zip(direction, names, strict=True))
        ax.set(xlabel=terms, ylabel=names[across])
    ax.scatter(*points.T, s=size, label="points")
    ax.scatter(*projected.T, s=size, color="C1", alpha=0.5, lw=0, label="projected")
    ax.set_title("Projection on the worst line")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
