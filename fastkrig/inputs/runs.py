"""Reading a set of runs, for every model and study."""

from typing import Any, NamedTuple

from fastkrig.inputs import arrays, tables
from fastkrig.inputs.arrays import Array
from fastkrig.inputs.names import check_names
from fastkrig.inputs.queries import Queries
from fastkrig.inputs.tables import Names, RowLabels


class Columns(NamedTuple):
    """The inputs and outputs of earlier runs, which later ones must match."""

    n_inputs: int
    names: Names = None
    n_outputs: int = 1
    output_names: Names = None


class CheckedRuns(NamedTuple):
    """Private copies of the user's data, all in the row order of X."""

    X: Array
    y: Array
    noise: Array
    gradients: Array | None
    names: Names
    output_names: Names
    row_labels: RowLabels


def check_runs(
    X: Any,
    y: Any,
    noise: Any = None,
    gradients: Any = None,
    *,
    names: Any = None,
    one_output: bool = False,
    like: Columns | None = None,
) -> CheckedRuns:
    """Check runs given as arrays or tables, and pair their rows by label.

    First runs bring their own columns, which `names` may name. Later runs, for an update or a test,
    are matched to the columns in `like`, and a single one may be given as a row.
    """
    if like is None:
        points, columns = arrays.check_table(X)
        names = check_names(names, points.shape[1], columns)
    else:
        points, names = Queries(X, like.n_inputs, like.names).whole(check_size=True), like.names
    n, d = points.shape
    labels = None
    if n > 1:  # the labels of a single row are those of its columns
        labels = tables.row_labels(X)
        y, noise, gradients = tables.align_rows(labels, y=y, noise=noise, gradients=gradients)
    if like is None:
        values = arrays.check_outputs(y, n, 1 if one_output else None)
        outputs = tables.column_names(y) if values.ndim == 2 else None
        if outputs and len(set(outputs)) < len(outputs):
            outputs = None
    else:
        outputs = like.output_names
        values = arrays.check_outputs(y, n, like.n_outputs, outputs)
    return CheckedRuns(
        points,
        values,
        arrays.check_noise(noise, n),
        arrays.check_gradients(gradients, n, d, names),
        names,
        outputs,
        labels,
    )
