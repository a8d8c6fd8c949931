"""Small tables of each layout, and the value of a table's splines by SciPy."""

import functools

import numpy as np
from scipy.interpolate import BSpline

import fastkrig as fk


def _fitted(d, response, **options):
    X = np.random.default_rng(d).random((30 * d, d))
    return fk.Kriging(fk.Gaussian(0.7), **options).fit(X, response(X))


def _wave(X):
    return np.sin(X @ np.linspace(2, 3, X.shape[1])) + X[:, 0] ** 2


def _three(X):
    return np.column_stack([_wave(X), 100 * X.prod(axis=1), np.cos(2 * X[:, -1])])


def _with_levels():
    X = np.random.default_rng(0).random((60, 4))
    X[:, 1] = np.arange(60) % 3
    return fk.Kriging().fit(X, _wave(X * [1, 0.2, 1, 1]), categorical=1)


MODELS = {
    "line": lambda: _fitted(1, _wave),
    "plane": lambda: _fitted(2, _three),
    "cube": lambda: _fitted(3, _wave),
    "train": lambda: _fitted(5, _wave),
    "outputs": lambda: _fitted(4, _three),
    "logarithm": lambda: _fitted(4, lambda X: np.exp(_wave(X)), output_transform="log"),
    "levels": _with_levels,
}


@functools.cache
def table_named(name):
    return MODELS[name]().tabulate(
        tolerance=[1e-3, 1e-2, 1e-3] if name in ("plane", "outputs") else 1e-3
    )


def points(table, count=50, beyond=0.0):
    low, high = table.bounds_.T
    U = np.random.default_rng(1).uniform(-beyond, 1 + beyond, (count, len(low)))
    Z = low + U * (high - low)
    for column, levels in table.categories_.items():
        Z[:, column] = np.arange(count) % len(levels)
    return Z


def by_scipy(path, Z):
    """Return the means of a saved table, as docs/file-format.md describes them."""
    file = np.load(path)
    rows = np.ones((len(Z), 1))
    for k, column in enumerate(file["order"]):
        low, high = file["bounds"][column]
        core = file[f"core_{k}"].swapaxes(0, 1)
        knots = file[f"knots_{k}"]
        if len(knots):
            matrices = BSpline(np.pad(knots, 3, "edge"), core, 3)(
                (Z[:, column] - low) / (high - low)
            )
        else:
            matrices = core[(Z[:, column] - low).astype(int)]
        rows = np.einsum("qa,qab->qb", rows, matrices)
    outputs = file["outputs"]
    sums = outputs[0] + rows @ outputs[4:]
    return np.exp(sums, out=sums, where=outputs[1] > 0).squeeze()
