"""The data that the benchmarks share."""

import os
from pathlib import Path

import numpy as np
from scipy.stats import qmc

DATA = Path(os.environ.get("FASTKRIG_DATA", Path(__file__).resolve().parents[3] / "shared/data"))


def borehole(U):
    from fastkrig import functions

    low, high = np.transpose(functions.borehole.inputs)
    return functions.borehole(low + U * (high - low))


def runs(n, seed=0):
    """Return the borehole function on a random Latin hypercube in the unit cube."""
    X = qmc.LatinHypercube(8, rng=seed).random(n)
    return X, borehole(X)


def small(count, n=30):
    """Return random designs in three inputs, and a smooth function's values on them."""
    X = np.random.default_rng(n).random((count, n, 3))
    return X, np.sin(3 * X[..., 0]) + X[..., 1] ** 2 + X[..., 0] * X[..., 2]


def test_points(q=10_000):
    Z = np.random.default_rng(1).random((q, 8))
    return Z, borehole(Z)


def rmse(predicted, true):
    return float(np.sqrt(np.mean((np.ravel(predicted) - true) ** 2)))


def table(name):
    """Return a data file's numbers, from FASTKRIG_DATA."""
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)


def plume():
    """Return 200 runs of a cloud that drifts, spreads and decays, seen at 5,000 places."""
    X = np.random.default_rng(0).random((200, 5))
    mass, drift, width, decay, floor = X.T[..., None]
    x = np.linspace(-2, 3, 5000)
    cloud = np.exp(-(((x - drift) / (1 + width)) ** 2) - decay * (x + 2) / 5)
    return X, (1 + mass) * cloud + 0.1 * floor
