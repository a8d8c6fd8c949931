"""Problems with categorical inputs. Numbers lie in [0, 1], and levels are positions."""

import functools
from typing import Any, NamedTuple

import numpy as np

import fastkrig as fk


class Case(NamedTuple):
    f: Any
    n_numbers: int
    n_levels: tuple[int, ...]
    n: int

    @property
    def categorical(self):
        return list(range(self.n_numbers, self.n_numbers + len(self.n_levels)))

    def runs(self, seed):
        inputs = [(0, 1)] * self.n_numbers + [fk.Categorical(range(k)) for k in self.n_levels]
        X = fk.design.scale(fk.design.lhs(self.n, len(inputs), rng=seed), inputs)
        return X, self.f(X)

    def test_points(self):
        rng = np.random.default_rng(99)
        levels = [rng.integers(k, size=500) for k in self.n_levels]
        Z = np.column_stack([rng.random((500, self.n_numbers)), *levels])
        return Z, self.f(Z)


def _hiding(function, groups, n):
    """Make a case of a function. Each level of a categorical input fixes a group of its inputs."""
    d = len(function.inputs)
    rng = np.random.default_rng(0)
    free = [c for c in range(d) if not any(c in columns for columns, _ in groups)]
    tables = [
        np.column_stack([(rng.permutation(k) + 0.5) / k for _ in columns]) for columns, k in groups
    ]

    def f(X):
        unit = np.empty((len(X), d))
        unit[:, free] = X[:, : len(free)]
        for (columns, _), table, levels in zip(groups, tables, X.T[len(free) :], strict=True):
            unit[:, columns] = table[levels.astype(int)]
        return function(fk.design.scale(unit, function.inputs))

    return Case(f, len(free), tuple(k for _, k in groups), n)


def _beam(X):
    """The deflection of a cantilever with one of six cross-sections (Zhang et al., 2020)."""
    inertia = np.array([0.0491, 0.0833, 0.0449, 0.0633, 0.0373, 0.0167])[X[:, 2].astype(int)]
    return (10 + 10 * X[:, 0]) ** 3 / (3e3 * (1 + X[:, 1]) ** 4 * inertia)


def _waves(X):
    """Two groups of levels whose curves are nearly opposite."""
    level = X[:, 1]
    return np.cos(3.5 * np.pi * X[:, 0] + (level % 2) * (0.9 * np.pi) + level / 10)


def _unrelated(X):
    """Levels that share a part, and otherwise have nothing in common."""
    a, b, c = np.random.default_rng(1).normal(size=(3, 5))[:, X[:, 2].astype(int)]
    return 3 * np.sin(3 * X[:, 0]) * X[:, 1] + np.sin(a * X[:, 0] + 2 * b * X[:, 1] + 3 * c)


def _flame(X, quantity):
    """Cantera's equilibrium of a fuel burnt in air."""
    import cantera

    gas = cantera.Solution("gri30.yaml")
    out = []
    for ratio, temperature, pressure, fuel in X:
        gas.TP = 300 + 500 * temperature, 1e5 * 20**pressure
        name = ["H2", "CH4", "C2H2", "C3H8", "CH3OH", "CO", "NH3"][int(fuel)]
        gas.set_equivalence_ratio(0.5 + ratio, name, "O2:1, N2:3.76")
        gas.equilibrate("HP")
        out.append(gas.T if quantity == "T" else gas[quantity].X[0])
    return np.array(out)


# The method was tuned on the first set alone.
TUNED = {
    "beam": Case(_beam, 2, (6,), 48),
    "borehole": _hiding(fk.functions.borehole, [([0, 5], 6)], 60),
    "waves": Case(_waves, 1, (8,), 40),
    "unrelated": Case(_unrelated, 2, (5,), 50),
    "borehole, 30 levels": _hiding(fk.functions.borehole, [([3, 5, 6], 30)], 60),
}
HELD_OUT = {
    "flood": _hiding(fk.functions.flood, [([1], 4), ([4], 3)], 60),
    "flame temperature": Case(functools.partial(_flame, quantity="T"), 3, (7,), 56),
    "flame NO": Case(functools.partial(_flame, quantity="NO"), 3, (7,), 56),
}
