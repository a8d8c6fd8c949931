"""Figures of categorical inputs."""

import itertools
from typing import Any

from fastkrig.errors import InputError
from fastkrig.inputs.checks import input_names
from fastkrig.plot.axes import literal, one

# More levels than this leave no room for a number in each cell.
MOST_ANNOTATED = 10


def levels(model: Any, dim: int | str | None = None, *, ax: Any = None) -> Any:
    """Draw the correlations between the levels of a categorical input.

    Parameters
    ----------
    model : Kriging
    dim : int or str, optional
        The input's column or name. The default is the first categorical one.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> X = [[x, level] for x in (0.0, 0.3, 0.7, 1.0) for level in "abc"]
    >>> y = [x * x + {"a": 0, "b": 0.1, "c": 2}[level] * x for x, level in X]
    >>> ax = fk.plot.levels(fk.Kriging().fit(X, y))
    """
    if not (getattr(model, "categories_", None) and hasattr(model, "level_correlations_")):
        raise InputError(f"model is {model!r}. Use a fk.Kriging of categorical inputs.")
    names = input_names(
        tuple(getattr(model, "feature_names_in_", ())) or None, model.n_features_in_
    )
    chosen = [column for column in model.categories_ if dim in (None, column, names[column])]
    if not chosen:
        raise InputError(f"dim is {dim!r}. Use one of {[names[c] for c in model.categories_]}.")
    matrix = model.level_correlations_[chosen[0]]
    labels = [*map(literal, model.categories_[chosen[0]])]
    ax = one(ax)
    places = range(len(labels))
    image = ax.imshow(matrix, cmap="Blues", vmax=1.0)
    if len(labels) <= MOST_ANNOTATED:
        for a, b in itertools.product(places, places):
            colour = "white" if image.norm(matrix[a, b]) > 0.6 else "black"
            ax.text(b, a, f"{matrix[a, b]:.3f}", ha="center", va="center", color=colour, size=8)
    ax.set_xticks(places, labels, rotation=45, ha="right")
    ax.set_yticks(places, labels)
    ax.set_title(literal(names[chosen[0]]))
    ax.figure.colorbar(image, ax=ax, label="correlation")
    return ax
