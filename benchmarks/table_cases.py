"""The models that are turned into lookup tables: 2 to 12 inputs, formulas and real simulators."""

import functools

import numpy as np
from accuracy_cases import CHEMISTRY, Case, _flame, _ignition, oxidation, simulate, stored
from large_cases import hydroxyl, piston, robot_arm
from scipy.stats import qmc
from suite import problems

import fastkrig as fk


def _on_cube(name, f, d, n):
    X = qmc.LatinHypercube(d, rng=0).random(n)
    Z = np.random.default_rng(1).random((2000, d))
    return Case(name, X, f(X), Z, f(Z))


def _formula(name, n):
    f = getattr(fk.functions, name)
    return _on_cube(name, lambda U: f(fk.design.scale(U, f.inputs)), len(f.inputs), n)


def _wing_weight(U):
    low = np.array([150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025])
    high = np.array([200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08])
    area, fuel, aspect, sweep, q, taper, thickness, load, gross, paint = (low + U * (high - low)).T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    weight = 0.036 * area**0.758 * fuel**0.0035 * q**0.006 * (load * gross) ** 0.49
    return weight * shape + area * paint


def _corner_peak(U):
    return (1 + U @ np.geomspace(0.5, 0.02, U.shape[1])) ** -3.0


def _chemistry(name, simulator, output, n):
    mechanism, _, box, _ = CHEMISTRY[simulator]
    make = functools.partial(simulate, simulator, mechanism, box, n)
    rows = stored(f"{simulator.__name__.strip('_')}-{n}", make)
    d = len(box)
    return Case(name, rows[:n, :d], rows[:n, d + output], rows[n:, :d], rows[n:, d + output])


def _criticality():
    train, test = (problems.table(f"irsn5d_{part}.csv") for part in ("train", "test"))
    return Case("IRSN", train[:, :5], train[:, 5], test[:, :5], test[:, 5])


def _flame_slice(U):
    """Return Cantera's hydroxyl by the temperature, the pressure and the equivalence ratio."""
    return hydroxyl(np.pad(U, ((0, 0), (0, 3)), constant_values=0.3))


_vecchia = functools.partial(fk.VecchiaKriging, n_neighbors=40)
# Each case's name, how to make it, and the model that is fitted to it.
CASES = {
    "Branin": (lambda: _formula("branin", 100), fk.Kriging),
    "Ishigami": (lambda: _formula("ishigami", 300), fk.Kriging),
    "Cantera OH": (lambda: _on_cube("OH", _flame_slice, 3, 1000), fk.Kriging),
    "IRSN criticality": (_criticality, fk.Kriging),
    "Cantera ignition delay": (lambda: _chemistry("delay", _ignition, 0, 1000), fk.Kriging),
    "Cantera oxidation": (lambda: _chemistry("oxidation", oxidation, 0, 1000), fk.Kriging),
    "borehole, AutoKriging": (lambda: _formula("borehole", 1000), fk.AutoKriging),
    "Cantera flame NO": (lambda: _chemistry("NO", _flame, 1, 1000), fk.Kriging),
    "Hartmann": (lambda: _formula("hartmann6", 1000), fk.Kriging),
    "piston, Vecchia": (lambda: _on_cube("piston", piston, 7, 5000), _vecchia),
    "borehole": (lambda: _formula("borehole", 1000), fk.Kriging),
    "robot arm": (lambda: _on_cube("robot arm", robot_arm, 8, 1000), fk.Kriging),
    "wing weight": (lambda: _on_cube("wing weight", _wing_weight, 10, 1000), fk.Kriging),
    "corner peak": (lambda: _on_cube("corner peak", _corner_peak, 12, 500), fk.Kriging),
}
