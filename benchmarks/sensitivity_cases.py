"""Functions with known Sobol' indices: smooth, kinked, stepped, heavy-tailed and in many inputs."""

import numpy as np
from scipy import stats

import fastkrig as fk

UNIT = stats.uniform()
GRID = (np.arange(200_000) + 0.5) / 200_000


def _product(factor, d, distribution=UNIT):
    """Return the product of factor(x, i) over the inputs, with its indices by quadrature."""
    values = [factor(distribution.ppf(GRID), i) for i in range(d)]
    means, variances = np.mean(values, axis=1) ** 2, np.var(values, axis=1)
    squares = means + variances
    first = [variances[i] * np.delete(means, i).prod() for i in range(d)]
    total = [variances[i] * np.delete(squares, i).prod() for i in range(d)]
    truth = np.array([first, total]) / (squares.prod() - means.prod())
    return (
        lambda X: np.prod([factor(x, i) for i, x in enumerate(X.T)], axis=0),
        [distribution] * d,
        truth,
    )


def _by_brute_force(f, inputs, n=2**19):
    """Take the truth from SciPy's estimator on a far larger sample."""
    laws = [
        law if hasattr(law, "ppf") else stats.uniform(law[0], law[1] - law[0]) for law in inputs
    ]
    return f, laws, by_scipy(f, laws, n, 12345)


def by_scipy(f, inputs, n, seed):
    result = stats.sobol_indices(func=lambda X: f(X.T), n=n, dists=inputs, rng=seed)
    return np.array([result.first_order, result.total_order])


def _ishigami():
    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, np.pi**8 * 8 / 22500])
    a, b, c = parts / parts.sum()
    inputs = [stats.uniform(-np.pi, 2 * np.pi)] * 3
    return fk.functions.ishigami, inputs, np.array([[a, b, 0], [a + c, b, c]])


def _linear(d, distribution):
    slopes = np.arange(1.0, d + 1)
    return lambda X: X @ slopes, [distribution] * d, np.tile(slopes**2 / (slopes @ slopes), (2, 1))


def _named(f):
    return _by_brute_force(f, f.inputs)


CASES = {
    "Ishigami": _ishigami,
    "g-function": lambda: _product(lambda x, i: (np.abs(4 * x - 2) + i + 1) / (i + 2), 8),
    "g-function, a = 0": lambda: _product(lambda x, i: np.abs(4 * x - 2), 4),
    "linear, normal inputs": lambda: _linear(6, stats.norm()),
    "linear, two normal": lambda: _linear(2, stats.norm()),
    "linear, two uniform": lambda: _linear(2, UNIT),
    "linear, log-normal": lambda: _linear(3, stats.lognorm(0.5)),
    "two steps": lambda: _product(lambda x, i: 1 + 2.0 * (x < 0.3 + i / 3), 2),
    "log-normal product": lambda: _product(lambda x, i: np.exp(x / (i + 2)), 4, stats.norm()),
    "bounded, heavy inputs": lambda: _product(
        lambda x, i: np.cos(4 * x / (1 + x) + i), 2, stats.lognorm(1)
    ),
    "box-shaped jump": lambda: _product(lambda x, i: np.exp(x) * (x < 0.6 + 0.13 * i), 3),
    "oblique jump": lambda: _by_brute_force(lambda X: 1.0 * (X @ [1, 0.7, 0.3] > 1), [UNIT] * 3),
    "pure interaction": lambda: _product(lambda x, i: x - 0.5, 3),
    "30 inputs": lambda: _product(lambda x, i: 1 + np.sin(6 * x) / (i + 1), 30),
    "borehole": lambda: _named(fk.functions.borehole),
    "flood": lambda: _named(fk.functions.flood),
    "Hartmann": lambda: _named(fk.functions.hartmann6),
}
