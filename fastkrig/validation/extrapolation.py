"""Whether points lie where a model has no runs: beyond their range, or off the band they fill."""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.inputs.checks import Names, input_names

# A point is out of range if it passes the runs by this share of their range.
MARGIN = 0.25
# It is off the band if its squared Mahalanobis distance is this many times that of any run.
FAR = 4.0
# Points extrapolate as a whole if more than this share of them do.
SHARE = 0.1
# An input with fewer values has no curvature to show. The ridge lets exact relations through.
VALUES_FOR_CURVES = 8
RIDGE = 1e-9
# Larger sets are judged by a sample.
MOST_POINTS = 4096
MOST_RUNS = 20_000


def _sample(count: int, most: int) -> slice | Indices:
    return slice(None) if count <= most else np.random.default_rng(0).choice(count, most, False)


def _out_of_range(X: Array, Z: Array) -> Mask:
    """Return a mask of the shape of Z."""
    low = X.min(axis=0)
    high = X.max(axis=0)
    margin = max(MARGIN, 2 / len(X)) * (high - low) + 1e-12 * np.abs(low)
    return (low - margin > Z) | (high + margin < Z)


def _off_band(X: Array, Z: Array) -> tuple[Mask, list[int]]:
    """Return which points break a linear or quadratic relation of the runs, and its inputs.

    Each run's own distance is taken from the others, so that few runs raise no false alarm.
    """
    columns = np.flatnonzero(np.ptp(X, axis=0) > 0)
    if len(columns) < 2:
        return np.zeros(len(Z), dtype=bool), []
    n = len(X)
    X = X[:, columns]
    Z = Z[:, columns]
    U, V = ((points - X.mean(axis=0)) / X.std(axis=0) for points in (X, Z))
    if n > 6 * len(columns):
        is_curved = np.count_nonzero(np.diff(np.sort(U, axis=0), axis=0), 0) >= VALUES_FOR_CURVES
        # The range has a test of its own, which the squares must not tighten.
        V = V.clip(U.min(axis=0), U.max(axis=0))
        U, V = (np.hstack([points, points[:, is_curved] ** 2 - 1]) for points in (U, V))
        columns = np.append(columns, columns[is_curved])
    variances, axes = np.linalg.eigh(U.T @ U)
    axes /= np.sqrt(np.maximum(variances, 0.0) + RIDGE * n)
    leverages = np.sum((U @ axes) ** 2, axis=1)
    farthest = np.max(leverages / np.maximum(1 - 1 / n - leverages, 1e-300))
    squares = (V @ axes) ** 2
    is_off = squares.sum(axis=1) > FAR * farthest
    loadings = np.abs(axes[:, squares[is_off].sum(axis=0).argmax()])
    return is_off, np.unique(columns[loadings > loadings.max() / 4]).tolist()


def extrapolation_warnings(
    X: Array, Z: Array, names: Names = None, errors: Array | None = None
) -> list[str]:
    """Return a warning if the points Z lie largely where the runs X do not.

    Given the squared `errors` at Z, a few such points count too if they hold most of the total.
    """
    some = _sample(len(Z), MOST_POINTS)
    Z = Z[some]
    labels = input_names(names, X.shape[1])

    def extent(is_outside: Mask) -> str:
        if is_outside.mean() > max(SHARE, 0.0 if len(Z) < 10 else min(3 / len(X), 0.3)):
            return f"{is_outside.mean():.0%} of the points"
        if errors is not None and errors[some][is_outside].sum() > errors[some].sum() / 2:
            return f"{is_outside.sum()} of the points, which hold most of the error,"
        return ""

    is_beyond = _out_of_range(X, Z)
    # With many inputs and few runs, most points pass the range of one or another by chance.
    c = int((is_beyond.sum(axis=0) if errors is None else errors[some] @ is_beyond).argmax())
    c = c if extent(is_beyond[:, c]) else int(is_beyond.sum(axis=0).argmax())
    if share := extent(is_beyond[:, c]):
        return [
            f"The runs have {labels[c]} from {X[:, c].min():.4g} to {X[:, c].max():.4g}, and the "
            f"points from {Z[:, c].min():.4g} to {Z[:, c].max():.4g}. As {share} lie far outside "
            "that range, the results are extrapolated. Check the inputs' order and units, "
            "or add runs there."
        ]
    is_off, columns = _off_band(X[_sample(len(X), MOST_RUNS)], Z)
    if share := extent(is_off & ~is_beyond.any(axis=1)):
        return [
            f"The runs fill only a thin band of {', '.join(labels[c] for c in columns)}, which are "
            f"correlated. As {share} lie off that band, the results are extrapolated. "
            "Add runs in which these inputs vary independently."
        ]
    return []
