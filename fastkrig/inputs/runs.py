"""Reading a set of runs, for every model and study."""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.inputs import arrays, dataframes
from fastkrig.inputs.arrays import Array
from fastkrig.inputs.dataframes import Names, RowLabels
from fastkrig.inputs.names import check_names
from fastkrig.inputs.queries import Queries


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
    noise_correlations: Array | None = None


def check_runs(
    X: Any,
    y: Any,
    noise: Any = None,
    gradients: Any = None,
    *,
    names: Any = None,
    one_output: bool = False,
    like: Columns | None = None,
    is_exact: bool = False,
) -> CheckedRuns:
    """Check runs given as arrays or tables, and pair their rows by label.

    First runs bring their own columns, which `names` may name. Later runs, for an update or a test,
    are matched to the columns in `like`, and a single one may be given as a row. `is_exact` admits
    what only exact kriging can take: a matrix of noise, and NaN in y where a derivative is known.
    """
    if like is None:
        points, columns = arrays.check_table(X)
        names = check_names(names, points.shape[1], columns)
    else:
        points = Queries(X, like.n_inputs, like.names).whole(check_size=True)
        names = like.names
    n, d = points.shape
    labels = dataframes.labels_of_points(X, n)
    if n > 1:  # the labels of a single row are those of its columns
        y, noise, gradients = dataframes.align_rows(labels, y=y, noise=noise, gradients=gradients)
    slopes = arrays.check_gradients(gradients, n, d, names)
    is_missing = None
    if is_exact and slopes is not None and y is not None and np.size(y) == n:
        given = arrays.as_real("y", y)
        is_missing = np.isnan(given).ravel() & ~np.isnan(slopes).all(axis=1)
        y = np.where(is_missing.reshape(given.shape), 0.0, given)
    if like is None:
        values = arrays.check_outputs(y, n, 1 if one_output else None)
        outputs = dataframes.column_names(y) if values.ndim == 2 else None
        if outputs and len(set(outputs)) < len(outputs):
            outputs = None
    else:
        outputs = like.output_names
        values = arrays.check_outputs(y, n, like.n_outputs, outputs)
    if is_missing is not None:
        values[is_missing] = np.nan
    if is_exact and n > 1 and noise is not None and arrays.as_real("noise", noise).shape == (n, n):
        noise = dataframes.match_columns_to_rows(noise, labels, "noise")
        variances, correlations = arrays.check_noise_matrix(noise, n)
    else:
        variances = arrays.check_noise(noise, n)
        correlations = None
    return CheckedRuns(points, values, variances, slopes, names, outputs, labels, correlations)
