"""Figures of a fitted model and of its validation."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Queries, Seed, column_of, input_names
from fastkrig.inputs.names import two_columns
from fastkrig.models.base import Model
from fastkrig.models.constrained.model import ConstrainedKriging
from fastkrig.plot.axes import literal, one, require, several
from fastkrig.validation.scores import Validation

POINTS_A_LINE = 400
POINTS_A_SIDE = 100
Z_95 = NormalDist().inv_cdf(0.975)


class Section:
    """Grids along some of a model's inputs, with the others held at one point."""

    def __init__(self, model: Any, at: ArrayLike | None, bounds: Any = None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is {model!r}. Use a fitted fastkrig model.")
        if model.categories_:
            raise InputError(
                "This plot needs numeric inputs, and the model has categorical ones. Use "
                "fk.plot.levels, or fk.plot.validation."
            )
        self.X = model.X_
        self.y = model.y_
        box = model.bounds_
        names = tuple(getattr(model, "feature_names_in_", ())) or None
        if getattr(model, "operator_", None) is not None:  # the data are no values at points
            self.X = self.X[:0]
            self.y = self.y[:0]
        if np.ndim(self.y) > 1:
            raise InputError("A plot needs a single output. Choose one with model.output(j).")
        d = len(box)
        self.names = input_names(names, d)
        self.labels = [*map(literal, self.names)]
        self.box = box if bounds is None else Queries(bounds, 2, None, "bounds").whole()
        if len(self.box) != d:
            raise InputError(
                f"bounds has {len(self.box)} pairs. "
                f"Give one (low, high) for each of the {d} inputs."
            )
        self.at = self.box.mean(axis=1) if at is None else Queries(at, d, names, "at").whole()[0]

    def grid(self, columns: Sequence[int], size: int) -> tuple[list[Array], Array]:
        axes = np.meshgrid(
            *(np.linspace(self.box[column, 0], self.box[column, 1], size) for column in columns)
        )
        Z = np.tile(self.at, (axes[0].size, 1))
        Z[:, columns] = np.column_stack([axis.ravel() for axis in axes])
        return list(axes), Z


def band(
    model: Any,
    dim: int | str = 0,
    *,
    at: ArrayLike | None = None,
    bounds: Any = None,
    include_noise: bool = False,
    n_paths: int = 0,
    rng: Seed = None,
    ax: Any = None,
) -> Any:
    """Draw the prediction along one input with its 95% band, and the runs if there is one input.

    For a `ConstrainedKriging`, the band and the solid line are the posterior's quantiles and mean.
    The mode, which its `predict` returns, is dashed: it may rest on a constraint outside the band.

    Parameters
    ----------
    model : fitted model
    dim : int or str
        The input that varies.
    at : array of shape (d,), optional
        Where the other inputs are held. The default is the middle of the bounds.
    bounds : list of (low, high), optional
        One pair an input. The default is the box of the runs.
    include_noise : bool
        Draw the band of a new noisy run, as in `predict_interval`.
    n_paths : int
        How many simulated paths to add.
    rng : int or numpy.random.Generator, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.linspace(0, 6, 7)
    >>> ax = fk.plot.band(fk.Kriging().fit(x, np.sin(x)), n_paths=3, rng=0)
    """
    section = Section(model, at, bounds)
    if checks.check_size("n_paths", n_paths, 2 * POINTS_A_LINE, 0) and not hasattr(model, "sample"):
        raise InputError(f"{type(model).__name__} draws no paths. Use n_paths=0.")
    column = column_of(dim, section.names)
    ax = one(ax)
    (x,), Z = section.grid([column], POINTS_A_LINE)
    if isinstance(model, ConstrainedKriging):
        low, high = model.predict_interval(Z, 0.95, True) if include_noise else model.quantiles(Z)
        (line,) = ax.plot(x, model.moments(Z)[0], label="posterior mean", zorder=3)
        ax.plot(x, model.predict(Z), "--", color="C3", lw=1, label="mode", zorder=3)
    else:
        mean = model.predict(Z)
        low, high = model.predict_interval(Z, 0.95, include_noise)
        (line,) = ax.plot(x, mean, label="prediction", zorder=3)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0, label="95% band")
    if n_paths:
        ax.plot(
            x,
            model.sample(Z, n_paths, rng=rng).T,
            color="0.3",
            lw=0.6,
            alpha=max(n_paths**-0.4, 0.1),
        )
    if len(section.names) == 1 and len(section.X):
        ax.plot(section.X[:, 0], section.y, "o", color="k", markersize=4, label="runs", zorder=4)
    ax.set(xlabel=section.labels[column], ylabel="output")
    ax.legend()
    return ax


def _mixed_slices(model: Model[Any], at: ArrayLike | None, axes: Any) -> Any:
    """Draw a bar for each level of a categorical input. By default it is held at its first."""
    if np.ndim(model.y_) > 1:
        raise InputError("A plot needs a single output. Choose one with model.output(j).")
    low, high = model.bounds_.T
    names = tuple(getattr(model, "feature_names_in_", ()))
    centre = (low + high) / 2
    centre[[*model.categories_]] = 0
    if at is not None:
        centre = model._queries(at).whole()[0]
    axes = several(axes, len(centre), sharey=True)
    for column, name in enumerate(input_names(names, len(centre))):
        ax = axes[column]
        levels = model.categories_.get(column)
        x = np.linspace(low[column], high[column], POINTS_A_LINE)
        if levels is not None:
            x = np.arange(float(len(levels)))
        Z = np.tile(centre, (len(x), 1))
        Z[:, column] = x
        points = Z.astype(object)
        for j, known in model.categories_.items():
            points[:, j] = [known[int(number)] for number in Z[:, j]]
        (line,) = ax.plot(x, model.predict(points), "-" if levels is None else "o")
        if levels is None:
            ax.fill_between(x, *model.predict_interval(points), color=line.get_color(), alpha=0.25)
        else:
            ax.vlines(x, *model.predict_interval(points), color=line.get_color())
            ax.set_xticks(x, [*map(literal, levels)])
        ax.set_xlabel(literal(name))
    axes[0].set_ylabel("output")
    return axes


def slices(model: Any, *, at: ArrayLike | None = None, bounds: Any = None, axes: Any = None) -> Any:
    """Draw the prediction and its band along each input in turn, through one point.

    Parameters
    ----------
    model, at, bounds
        As for `band`. A model with categorical inputs takes no bounds.
    axes : array of Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> X = fk.design.sobol(32, 2, rng=0)
    >>> model = fk.Kriging().fit(X, fk.functions.branin(X))
    >>> axes = fk.plot.slices(model, at=[0.2, 0.8])
    """
    if isinstance(model, Model) and model.categories_ and bounds is None:
        return _mixed_slices(model, at, axes)
    section = Section(model, at, bounds)
    axes = several(axes, len(section.names), sharey=True)
    for column, ax in enumerate(axes):
        band(model, column, at=at, bounds=bounds, ax=ax)
        ax.axvline(section.at[column], color="0.6", lw=0.8)
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=4)  # long labels would touch in these narrow panels
        if column:
            ax.set_ylabel("")
            ax.get_legend().remove()
    return axes


def draw_map(
    ax: Any,
    section: Section,
    columns: Sequence[int],
    grids: list[Array],
    values: Array,
    label: str,
    **style: Any,
) -> None:
    image = ax.contourf(*grids, values.reshape(grids[0].shape), **{"levels": 20, **style})
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel=section.labels[columns[0]], ylabel=section.labels[columns[1]])


def maps(
    model: Any,
    dims: Sequence[int | str] = (0, 1),
    *,
    at: ArrayLike | None = None,
    bounds: Any = None,
    axes: Any = None,
) -> Any:
    """Draw the prediction and its deviation over two inputs, and the runs if there are no others.

    Parameters
    ----------
    model, at, bounds
        As for `band`.
    dims : pair of int or str
    axes : two Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> X = fk.design.sobol(32, 2, rng=0)
    >>> model = fk.Kriging().fit(X, fk.functions.branin(X))
    >>> axes = fk.plot.maps(model)
    """
    section = Section(model, at, bounds)
    columns = two_columns("dims", dims, section.names)
    axes = several(axes, 2, size=4.6)
    grids, Z = section.grid(columns, POINTS_A_SIDE)
    for ax, values, label, colours in zip(
        axes,
        model.predict(Z, return_std=True),
        ("mode" if isinstance(model, ConstrainedKriging) else "prediction", "deviation"),
        ("viridis", "magma"),
        strict=True,
    ):
        draw_map(ax, section, columns, grids, values, label, cmap=colours)
        if len(section.names) == 2 and len(section.X):
            ax.scatter(
                *section.X[:, columns].T,
                s=np.clip(1500 / len(section.X), 0.1, 16),
                c="w",
                ec="k",
                lw=0.4,
            )
    return axes


def validation(result: Any, *, decorrelate: bool = False, axes: Any = None) -> Any:
    """Draw predictions against values, the standardised residuals, and their normal QQ plot.

    Parameters
    ----------
    result : Validation or fitted model
        A model is validated by leave-one-out.
    decorrelate : bool
        Give the QQ plot the decorrelated residuals.
    axes : three Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> X = fk.design.sobol(32, 2, rng=0)
    >>> model = fk.Kriging().fit(X, fk.functions.branin(X))
    >>> axes = fk.plot.validation(model)
    """
    result = result.loo() if hasattr(result, "loo") else result
    require("result", result, Validation, "loo, cross_validate or validate")
    if result.y.ndim > 1:
        raise InputError("A plot needs a single output. Choose one with model.output(j).")
    kind = "decorrelated" if checks.check_flag("decorrelate", decorrelate) else "standardised"
    ordered = np.sort(
        result.decorrelated_residuals if decorrelate else result.standardized_residuals
    )
    fit, spread, normal = axes = several(axes, 3, size=3.8)
    errors = np.abs(np.subtract(result.interval(), result.mean))
    fit.errorbar(result.y, result.mean, errors, fmt=".", elinewidth=0.6)
    fit.set(
        xlabel="observed",
        ylabel="predicted",
        title=f"Q² = {result.q2:.4f}, {result.coverage():.0%} in 95% intervals",
    )
    fit.axline((result.y.mean(),) * 2, slope=1, color="0.5", lw=0.8)
    spread.plot(result.mean, result.standardized_residuals, ".")
    spread.axhspan(-Z_95, Z_95, color="0.9", zorder=0)
    spread.set(
        xlabel="predicted",
        ylabel="standardised residual",
        title=f"{np.mean(np.abs(result.standardized_residuals) <= Z_95):.0%} within ±1.96",
    )
    normal.plot(
        [NormalDist().inv_cdf((i + 0.5) / len(ordered)) for i in range(len(ordered))], ordered, "."
    )
    normal.axline((0, 0), slope=1, color="0.5", lw=0.8)
    normal.set(xlabel="normal quantile", ylabel=f"{kind} residual", title="QQ plot")
    return axes
