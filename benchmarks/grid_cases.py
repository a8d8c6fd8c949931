"""Responses on grids: smooth ones, fronts, kinks and tables from Cantera, and time histories.

The cases in `HELD_OUT` played no part in choosing the method or its constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastkrig as fk


class Case(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    axes: list[np.ndarray]

    def nodes(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    def values(self):
        return self.function(self.nodes()).reshape([len(axis) for axis in self.axes])

    def test_points(self, count):
        """Return points that are equally likely to lie in any cell."""
        rng = np.random.default_rng(0)
        columns = [
            np.interp(rng.uniform(0, len(axis) - 1, count), np.arange(len(axis)), axis)
            for axis in self.axes
        ]
        return np.column_stack(columns)


def unit(*shape):
    return [np.linspace(0, 1, n) for n in shape]


def over_inputs(function, *shape):
    ranges = fk.design.scale(np.array([[0.0], [1.0]]).repeat(len(shape), 1), function.inputs).T
    return Case(function, [np.linspace(*ends, n) for ends, n in zip(ranges, shape, strict=True)])


def smooth(X):
    return np.exp(X[:, 0] * X[:, 1]) * np.sin(3 * X[:, 2] + 2 * X[:, 0])


def front(X):
    return np.tanh(12 * (X[:, 0] + 0.4 * X[:, 1] - 0.3 * X[:, 2] - 0.5))


def ring(X):
    return np.tanh(15 * (np.hypot(X[:, 0] + 0.1, X[:, 1] + 0.2) - 0.75))


def kink(X):
    return np.abs(X[:, 0] - 0.3 - 0.3 * X[:, 1]) + np.sin(2 * X[:, 2]) * X[:, 1]


def ramp(X):
    return np.maximum(X[:, 0] ** 2 + X[:, 1] - 0.8, 0) * np.cos(X[:, 0])


def limiter(X):
    return np.minimum(np.exp(X[:, 0] - X[:, 1]), 1 + 0.3 * X[:, 2] * X[:, 3])


def flame(X):
    """A flame temperature in K, over equivalence ratio, inlet temperature and log pressure."""
    phi = 0.4 + 1.6 * X[:, 0]
    inlet = 300 + 600 * X[:, 1]
    width = 0.08 * np.exp(-0.6 * X[:, 2] + (inlet - 300) / 1200)
    burnt = phi - 1.45 * width * np.logaddexp(0, (phi - 1) / width)
    return inlet + 2000 * burnt * (1 - (inlet - 300) / 3000) / (0.85 + 0.15 * phi)


def peak(X):
    return 1 / (1 + 12 * np.sum((X - 0.4) ** 2, axis=1))


def waves(X):
    return np.cos(X @ [2.0, 1.5, 3.0, 1.0, 0.7]) / (1 + X[:, 0] * X[:, 4])


def friction(X):
    """Haaland's friction factor, from the Reynolds number and the relative roughness."""
    return (1.8 * np.log10((X[:, 1] / 3.7) ** 1.11 + 6.9 / X[:, 0])) ** -2


def boundary_layer(X):
    return -np.expm1(-X[:, 0] / (0.01 + 0.03 * X[:, 1])) * (1 + X[:, 0] * X[:, 1])


def shock(X):
    return 1 / (1 + np.exp((X[:, 0] - 0.3 - 0.4 * X[:, 1] ** 2) / (0.02 + 0.02 * X[:, 2])))


def equilibrium(fuel, held, read):
    """Return a property of burnt fuel and air, by equivalence ratio, temperature and pressure."""

    def function(X):
        import cantera

        gas = cantera.Solution("h2o2.yaml" if fuel == "H2" else "gri30.yaml")
        values = []
        for phi, temperature, pressure in X:
            gas.TP = temperature, pressure
            gas.set_equivalence_ratio(phi, fuel, "O2:1, N2:3.76")
            gas.equilibrate(held, rtol=1e-12)
            values.append(read(gas))
        return np.array(values)

    return function


def chemistry(shape, temperatures=(300, 900)):
    phi = np.linspace(0.4, 2, shape[0])
    return [phi, np.linspace(*temperatures, shape[1]), np.geomspace(1e4, 5e6, shape[2])]


TUNING = {
    "smooth": Case(smooth, unit(12, 12, 10)),
    "Branin": over_inputs(fk.functions.branin, 14, 12),
    "peak": Case(peak, unit(11, 10, 9, 8)),
    "waves": Case(waves, unit(7, 6, 7, 5, 5)),
    "front": Case(front, unit(20, 15, 12)),
    "coarse ring": Case(ring, unit(16, 14)),
    "flame formula": Case(flame, unit(50, 50, 40)),
    "kink": Case(kink, unit(20, 15, 12)),
    "ramp": Case(ramp, unit(40, 30)),
    "friction": Case(friction, [np.geomspace(4e3, 1e8, 20), np.geomspace(1e-6, 0.05, 15)]),
    "Cantera: H2 flame temperature": Case(
        equilibrium("H2", "HP", lambda gas: gas.T), chemistry((30, 12, 12))
    ),
    "Cantera: OH at equilibrium": Case(
        equilibrium("H2", "TP", lambda gas: gas["OH"].X[0]), chemistry((20, 14, 8), (1800, 3500))
    ),
}
HELD_OUT = {
    "Ishigami": over_inputs(fk.functions.ishigami, 14, 18, 9),
    "boundary layer": Case(boundary_layer, [np.linspace(0, 1, 25) ** 2, *unit(10)]),
    "shock": Case(shock, unit(60, 40, 6)),
    "limiter": Case(limiter, unit(14, 12, 8, 7)),
    "Cantera: CO in a methane flame": Case(
        equilibrium("CH4", "HP", lambda gas: gas["CO"].Y[0]), chemistry((33, 8, 8))
    ),
    "Cantera: density of burnt H2": Case(
        equilibrium("H2", "HP", lambda gas: gas.density), chemistry((24, 10, 12))
    ),
}


def ignition(P, t):
    """A logistic rise, whose delay and height depend on two parameters."""
    return (1 + 0.5 * P[:, 1]) / (1 + np.exp(-8 * (t - 0.3 - 0.3 * P[:, 0] - 0.1 * P[:, 1])))


def oscillator(P, t):
    return np.exp(-(0.5 + 2 * P[:, 0]) * t) * np.cos((6 + 5 * P[:, 1]) * t) * (1 + P[:, 2])


def kinetics(P, t):
    """The middle species of two reactions in a row."""
    first = 2 + 10 * P[:, 0]
    second = 0.3 + 1.2 * P[:, 1]
    return first / (first - second) * (np.exp(-second * t) - np.exp(-first * t))


# Each with its number of parameters. The last is held out.
HISTORIES = {"ignition": (ignition, 2), "oscillator": (oscillator, 3), "kinetics": (kinetics, 2)}
