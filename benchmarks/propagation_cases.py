"""Responses whose upper tails are propagated, each with its inputs and a number of runs."""

import functools

import numpy as np
from scipy import stats

from fastkrig import functions

NORMAL = stats.norm()


def piston(X):
    mass, area, volume, spring, pressure, ambient, gas = X.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / swept**2))


def cantilever(X):
    modulus, across, down = X.T
    return 4e6 / (8 * modulus) * np.hypot(down / 16, across / 4)


def oscillator(X):
    mass, first, second, force, duration = X.T
    frequency = np.sqrt((first + second) / mass)
    return np.abs(2 * force / (first + second) * np.sin(frequency * duration / 2))


def four_branches(X):
    a, b = X.T
    return np.maximum(np.abs(a + b) / 2**0.5 - 0.1 * (a - b) ** 2 - 3, np.abs(a - b) - 7 / 2**0.5)


def friedman(X):
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:] @ [10, 5]


def resonance(X):
    return 1 / np.hypot(1 - X[:, 0] ** 2, 2 * X[:, 0] * X[:, 1])


def robot_arm(X):
    angles = X[:, :4].cumsum(axis=1)
    return np.abs(np.sum(X[:, 4:] * np.exp(1j * angles), axis=1))


def _named(f, runs):
    return f, f.inputs, runs


PISTON = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)]
OSCILLATOR = [stats.norm(*p) for p in [(1, 0.05), (1, 0.1), (0.1, 0.01), (1, 0.2), (1, 0.2)]]
# The intervals of `propagate` were designed on the first set, and only measured on the second.
FIRST = {
    "flood cost": _named(functions.flood, 80),
    "flood overflow": (
        functools.partial(functions.flood, output="overflow"),
        functions.flood.inputs,
        80,
    ),
    "borehole": _named(functions.borehole, 60),
    "Ishigami": _named(functions.ishigami, 100),
    "Branin": _named(functions.branin, 25),
    "g-function": _named(functions.g_function, 120),
    "Hartmann": (lambda X: -functions.hartmann6(X), functions.hartmann6.inputs, 120),
    "log-normal sum": (lambda X: np.exp(X / 2).sum(axis=1), [NORMAL] * 4, 40),
    "four branches": (four_branches, [NORMAL] * 2, 40),
    "piston": (piston, PISTON, 70),
}
SECOND = {
    "cantilever": (
        cantilever,
        [stats.norm(2.9e7, 1.45e6), stats.norm(500, 100), stats.norm(1e3, 100)],
        30,
    ),
    "oscillator": (oscillator, OSCILLATOR, 50),
    "Friedman": (friedman, [(0, 1)] * 5, 50),
    "resonance": (resonance, [stats.norm(0.7, 0.1), (0.05, 0.2)], 30),
    "robot arm": (robot_arm, [(0, 2 * np.pi)] * 4 + [(0, 1)] * 4, 160),
    "corner peak": (lambda X: (1 + X @ [0.9, 0.7, 0.5, 0.3]) ** -5, [(0, 1)] * 4, 40),
    "ratio": (lambda X: X[:, 0] * X[:, 1] / X[:, 2], [stats.lognorm(0.3)] * 3, 30),
    "hinge": (lambda X: np.maximum(X.sum(axis=1) - 2, 0) + 0.2 * X[:, 0], [NORMAL] * 3, 60),
    "saturation": (lambda X: np.tanh(X @ [1, 0.5, 0.3]), [NORMAL] * 3, 40),
    "Gumbel loads": (lambda X: np.hypot(X[:, 0], X[:, 1]) * X[:, 2], [stats.gumbel_r(3)] * 3, 40),
}
