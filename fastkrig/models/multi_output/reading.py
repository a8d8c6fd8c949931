"""Reading several outputs, which may have missing values and noise of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError, warn
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names
from fastkrig.inputs.dataframes import column_names, match_columns
from fastkrig.models.multi_output.combination import Components


def has_several_outputs(y: Any) -> bool:
    shape = () if y is None else checks.as_real("y", y).shape
    return len(shape) == 2 and shape[1] > 1


def read_table(X: Any, y: Any, n: int, m: int | None, names: Names, allows_gaps: bool) -> Array:
    """Return the (n, m) outputs in the order of the points, perhaps with NaN for missing values."""
    if n > 1:  # the labels of a single row are those of its columns
        (y,) = checks.align_rows(checks.row_labels(X), y=y)
    if not allows_gaps or y is None:
        return checks.check_outputs(y, n, m, names).reshape(n, -1)
    given = checks.as_real("y", match_columns(y, m, names, "y", "outputs") if m and m > 1 else y)
    is_missing = np.isnan(given)
    Y = checks.check_outputs(np.where(is_missing, 0.0, given), n, m).reshape(n, -1)
    Y[is_missing.reshape(Y.shape)] = np.nan
    if (is_empty := np.isnan(Y).all(axis=1)).any():
        raise InputError(
            f"y has NaN or a masked entry in row {is_empty.argmax()}, for every output. "
            "Drop that row or give it a finite value."
        )
    return Y


def read_outputs(
    Xs: Sequence[Any], ys: Sequence[Any], allows_gaps: bool
) -> tuple[tuple[Array, ...], Names]:
    """Return each level's (n, m) outputs in the order of its points, and the outputs' names."""
    tables: list[Array] = []
    names = next(filter(None, map(column_names, ys)), None)
    names = names if names and len(set(names)) == len(names) > 1 else None
    for X, y in zip(Xs, ys, strict=True):
        m = tables[0].shape[1] if tables else len(names or ()) or None
        tables.append(read_table(X, y, _count_rows(X), m, names, allows_gaps))
    if (is_empty := np.isnan(tables[-1]).all(axis=0)).any():
        j = int(is_empty.argmax())
        raise InputError(f"y has no value of output {names[j] if names else j}. Drop that column.")
    return tuple(tables), names


def _count_rows(X: Any) -> int:
    if getattr(X, "shape", ()) and X.shape[0]:
        return X.shape[0]
    if isinstance(X, Sequence) and X:
        return len(X)
    return len(checks.check_table(X)[0])


def noise_by_output(X: Any, noise: Any, shape: tuple[int, ...], names: Names) -> Array | None:
    """Return a variance for each run and output, or None if the outputs share the noise."""
    n, m = shape
    given = checks.as_real("noise", 0.0 if noise is None else noise)
    is_matrix = given.shape == (n, n) and np.allclose(given, given.T, atol=0)
    if m == 1 or is_matrix or given.shape not in ((m,), (1, m), (n, m)):
        return None
    if given.shape == (n,):
        if np.ptp(given) > 0:
            warn(
                f"There are {n} runs and {m} outputs, and noise was read as a variance for each "
                f"run. Give it the shape (1, {m}) for each output, or ({n}, 1) for each run."
            )
        return None
    if given.shape == (n, m) and n > 1:
        (noise,) = checks.align_rows(checks.row_labels(X), noise=noise)
    table = checks.as_real("noise", match_columns(noise, m, names, "noise", "outputs"))
    return np.column_stack([checks.check_noise(v, n) for v in np.broadcast_to(table, shape).T])


def shared_noise(X: Any, noise: Any, shape: tuple[int, ...]) -> Array:
    """Return the noise that the outputs share, with a column for each."""
    (noise,) = checks.align_rows(checks.row_labels(X), noise=noise)
    return np.broadcast_to(checks.check_noise(noise, shape[0])[:, None], shape)


def member_values(
    Y: Array, noise: Array | None, components: Components | None, k: int
) -> tuple[Array, Any]:
    """Return the values of member k, and their variances if those of the outputs are given."""
    if components is None:
        return Y[:, k], None if noise is None else noise[:, k]
    shares = components.vectors[k] ** 2
    shares /= shares.sum() or 1.0
    return components.scores(Y, k), None if noise is None else noise @ shares


def member_runs(runs: Sites, components: Components | None, k: int) -> Sites:
    """Return the runs at which member k has a value."""
    y, noise = member_values(runs.y, runs.noise, components, k)
    return replace(runs, y=y, noise=noise, output_names=None)[np.flatnonzero(~np.isnan(y))]
