"""Functions to minimise, each with its box, its minimum and its (initial, later) runs."""

import numpy as np


def branin(X):
    a = 15 * X[:, 0] - 5
    b = 15 * X[:, 1]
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


def log_goldstein_price(X):
    return np.log(goldstein_price(X))


def goldstein_price(X):
    x, y = X.T
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return first * (
        30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2)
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


def rastrigin(X):
    return np.sum(10 + X**2 - 10 * np.cos(2 * np.pi * X), axis=1)


def griewank(X):
    return 1 + np.sum(X**2, axis=1) / 4000 - np.cos(X / np.sqrt(1 + np.arange(X.shape[1]))).prod(1)


def styblinski_tang(X):
    return np.sum(X**4 - 16 * X**2 + 5 * X, axis=1) / 2


def levy(X):
    W = 1 + (X - 1) / 4
    inner = (W[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * W[:, :-1] + 1) ** 2)
    last = (W[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * W[:, -1]) ** 2)
    return np.sin(np.pi * W[:, 0]) ** 2 + inner.sum(axis=1) + last


def beale(X):
    x, y = X.T
    return sum((c - x + x * y**k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1))


TUNED_ON = {
    "Branin": (branin, [(0, 1)] * 2, 5 / (4 * np.pi), (10, 30)),
    "Hartmann 6": (hartmann6, [(0, 1)] * 6, -3.322368011415515, (20, 60)),
    "Goldstein-Price": (goldstein_price, [(-2, 2)] * 2, 3.0, (10, 40)),
    "Rosenbrock 3": (rosenbrock, [(-2, 2)] * 3, 0.0, (15, 45)),
    "Levy 10": (levy, [(-6, 14)] * 10, 0.0, (25, 75)),
    "Ackley 3": (ackley, [(-10, 15)] * 3, 0.0, (15, 45)),
    "Ackley 20": (ackley, [(-5, 10)] * 20, 0.0, (40, 80)),
}
HELD_OUT = {
    "six-hump camel": (camel, [(-3, 3), (-2, 2)], -1.0316284534898774, (10, 40)),
    "log Goldstein-Price": (log_goldstein_price, [(-2, 2)] * 2, np.log(3), (10, 40)),
    "Beale": (beale, [(-4.5, 4.5)] * 2, 0.0, (10, 40)),
    "Rastrigin 2": (rastrigin, [(-4, 6)] * 2, 0.0, (10, 40)),
    "Styblinski-Tang 4": (styblinski_tang, [(-5, 5)] * 4, -4 * 39.16616570377142, (20, 60)),
    "Griewank 3": (griewank, [(-40, 60)] * 3, 0.0, (15, 45)),
}


def branin_currin(X):
    x, y = X.T
    ratio = (2300 * x**3 + 1900 * x**2 + 2092 * x + 60) / (100 * x**3 + 500 * x**2 + 4 * x + 20)
    return np.column_stack([branin(X), -np.expm1(-0.5 / np.maximum(y, 1e-9)) * ratio])


def _zdt(X, shape):
    first = X[:, 0]
    g = 1 + 9 * X[:, 1:].mean(axis=1)
    return np.column_stack([first, g * shape(first / g, first)])


def zdt1(X):
    return _zdt(X, lambda ratio, first: 1 - np.sqrt(ratio))


def zdt3(X):
    return _zdt(X, lambda ratio, first: 1 - np.sqrt(ratio) - ratio * np.sin(10 * np.pi * first))


def dtlz2(X):
    """With three objectives, whose front is an eighth of the unit sphere."""
    a, b = X[:, :2].T * np.pi / 2
    radii = 1 + np.sum((X[:, 2:] - 0.5) ** 2, axis=1, keepdims=True)
    return radii * np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])


# The function, its inputs, a reference point, the true front's hypervolume there, and the runs.
FRONTS = {
    "Branin-Currin": (branin_currin, 2, (18.0, 6.0), 59.4, (10, 30)),
    "ZDT1": (zdt1, 4, (1.1, 1.1), 0.21 + 2 / 3, (10, 30)),
    "ZDT3": (zdt3, 4, (1.1, 1.1), 1.3318, (10, 30)),
    "DTLZ2": (dtlz2, 5, (1.1, 1.1, 1.1), 1.1**3 - np.pi / 6, (10, 30)),
}


def on_a_circle(X):
    return np.column_stack([X.sum(axis=1), np.sum(X**2, axis=1) - 1])


def hock_schittkowski_71(X):
    objective = X[:, 0] * X[:, 3] * X[:, :3].sum(axis=1) + X[:, 2]
    return np.column_stack([objective, 25 - X.prod(axis=1), np.sum(X**2, axis=1) - 40])


def g05(X):
    """Three equalities and two inequalities, from the constrained problems of CEC 2006."""
    a, b, c, d = X.T
    return np.column_stack(
        [
            3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
            c - d - 0.55,
            d - c - 0.55,
            1000 * (np.sin(-c - 0.25) + np.sin(-d - 0.25)) + 894.8 - a,
            1000 * (np.sin(c - 0.25) + np.sin(c - d - 0.25)) + 894.8 - b,
            1000 * (np.sin(d - 0.25) + np.sin(d - c - 0.25)) + 1294.8,
        ]
    )


def branin_on_a_wave(X):
    return np.column_stack([branin(X), X[:, 1] - 0.6 - 0.2 * np.sin(9 * X[:, 0])])


_x = np.linspace(0, 1, 100_001)
_LOWEST_ON_THE_WAVE = branin(np.column_stack([_x, 0.6 + 0.2 * np.sin(9 * _x)])).min()
# The function, its box, its minimum, its inequalities and equalities, and the runs.
EQUALITIES = {
    "line on a circle": (on_a_circle, [(-2, 2)] * 2, -np.sqrt(2), 0, 1, 25),
    "Branin on a wave": (branin_on_a_wave, [(0, 1)] * 2, _LOWEST_ON_THE_WAVE, 0, 1, 40),
    "Hock-Schittkowski 71": (hock_schittkowski_71, [(1, 5)] * 4, 17.0140173, 1, 1, 50),
    "G05": (g05, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4981, 2, 3, 60),
}
