"""Responses on the unit cube that are cheap enough to run 400,000 times."""

import numpy as np
from accuracy_cases import stored
from suite import problems

TEST_POINTS = 2000


def piston(U):
    low = np.array([30, 0.005, 0.002, 1000, 9e4, 290, 340])
    high = np.array([60, 0.02, 0.01, 5000, 11e4, 296, 360])
    mass, area, start, spring, pressure, ambient, gas = (low + U * (high - low)).T
    force = pressure * area + 19.62 * mass - spring * start / area
    work = pressure * start * ambient / gas
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / volume**2))


def robot_arm(U):
    return np.abs(np.sum(U[:, 4:] * np.exp(2j * np.pi * np.cumsum(U[:, :4], axis=1)), axis=1))


def hydroxyl(U):
    """Return Cantera's equilibrium mole fraction of OH in a diluted hydrogen flame."""
    import cantera

    gas = cantera.Solution("h2o2.yaml")
    out = np.empty(len(U))
    low = np.array([300, 5e4, 0.4, 0, 0, 0])
    high = np.array([1200, 2e6, 2.5, 4, 3, 2])
    species = [gas.species_index(name) for name in ("H2", "O2", "N2", "AR", "H2O", "OH")]
    moles = np.zeros(gas.n_species)
    for i, (T, p, ratio, *diluents) in enumerate(low + U * (high - low)):
        moles[species[:-1]] = 2 * ratio, 1, *diluents
        gas.TPX = T, p, moles
        gas.equilibrate("HP")
        out[i] = gas.X[species[-1]]
    return out


CASES = {
    "borehole": (problems.borehole, 8),
    "piston": (piston, 7),
    "robot arm": (robot_arm, 8),
    "Cantera": (hydroxyl, 6),
}


def case(name, n):
    """Return n random runs and a test set. Fewer runs are the first of more."""
    f, d = CASES[name]
    U = np.random.default_rng(0).random((TEST_POINTS + (400_000 if f is hydroxyl else n), d))
    y = stored("hydroxyl", lambda: f(U)) if f is hydroxyl else f(U)
    runs = slice(TEST_POINTS, TEST_POINTS + n)
    return U[runs], y[runs], U[:TEST_POINTS], y[:TEST_POINTS]
