"""Functions to minimise, each with its box, its minimum and its (initial, later) runs."""

import numpy as np
from scipy import stats


def branin(X):
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    return (
        (b - 5 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )


def hartmann6(X):
    from fastkrig import functions

    return functions.hartmann6(X)


def camel(X):
    x, y = X.T
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def goldstein_price(X):
    x, y = X.T
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return np.log(
        first
        * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2))
    )


def rosenbrock(X):
    return np.sum(100 * (X[:, 1:] - X[:, :-1] ** 2) ** 2 + (1 - X[:, :-1]) ** 2, axis=1)


def ackley(X):
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(X**2, axis=1)))
        - np.exp(np.cos(2 * np.pi * X).mean(axis=1))
    )


def styblinski_tang(X):
    return np.sum(X**4 - 16 * X**2 + 5 * X, axis=1) / 2


TUNED_ON = {
    "Branin": (branin, [(0, 1)] * 2, 5 / (4 * np.pi), (10, 30)),
    "Hartmann 6": (hartmann6, [(0, 1)] * 6, -3.322368011415515, (20, 60)),
}
HELD_OUT = {
    "six-hump camel": (camel, [(-3, 3), (-2, 2)], -1.0316284534898774, (10, 40)),
    "log Goldstein-Price": (goldstein_price, [(-2, 2)] * 2, np.log(3), (10, 40)),
    "Rosenbrock 3": (rosenbrock, [(-2, 2)] * 3, 0.0, (15, 45)),
    "Ackley 3": (ackley, [(-10, 15)] * 3, 0.0, (15, 45)),
    "Styblinski-Tang 4": (styblinski_tang, [(-5, 5)] * 4, -4 * 39.16616570377142, (20, 60)),
}


def four_branch(X):
    """A series system that fails where this is at most zero."""
    gap = X[..., 0] - X[..., 1]
    along = (X[..., 0] + X[..., 1]) / np.sqrt(2)
    return np.minimum(3 + 0.1 * gap**2 - np.abs(along), 6 / np.sqrt(2) - np.abs(gap))


TWO_NORMALS = [stats.norm(), stats.norm()]
