"""The cases on which accuracy, coverage and warnings are judged.

Every third case of each kind is held out: defaults are tuned on the others alone. Simulated runs
are kept in the user's cache folder, since Cantera takes a minute to make them.
"""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc
from suite import problems

STORE = Path.home() / ".cache/fastkrig-benchmarks"
# For UQTestFuns' functions of any dimension.
FREE_DIMENSION = 5


class Case(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    Z: np.ndarray
    true: np.ndarray
    is_held_out: bool = False


def stored(name, make):
    path = STORE / f"{name}.npy"
    if not path.exists():
        STORE.mkdir(parents=True, exist_ok=True)
        # Jobs that run side by side must not read half a file.
        unfinished = STORE / f"{name}.{os.getpid()}.npy"
        np.save(unfinished, make())
        unfinished.replace(path)
    return np.load(path)


def with_thirds_held_out(cases):
    return [case._replace(is_held_out=i % 3 == 2) for i, case in enumerate(cases)]


def _formula(name, runs_per_input, seed):
    """Return the rows of a Latin hypercube and of 1,000 test points, with y last."""
    import uqtestfuns

    is_free = name in uqtestfuns.list_functions(input_dimension="M", tabulate=False)
    f = uqtestfuns.create(name, *[FREE_DIMENSION] * is_free)
    d = f.input_dimension
    design = qmc.LatinHypercube(d, rng=seed).random(runs_per_input * d)
    U = np.vstack([design, np.random.default_rng(1).random((1000, d))])
    X = np.column_stack([law.icdf(u) for law, u in zip(f.prob_input.marginals, U.T, strict=True)])
    return np.column_stack([X, f(X)])


def formulas(runs_per_input=10, seed=0):
    """Return UQTestFuns' metamodelling functions of one output, in their physical units."""
    import uqtestfuns

    cases = []
    for name in uqtestfuns.list_functions(tag="metamodeling", output_dimension=1, tabulate=False):
        make = functools.partial(_formula, name, runs_per_input, seed)
        table = stored(f"{name}-{runs_per_input}-{seed}", make)
        (X, y), (Z, true) = ((part[:, :-1], part[:, -1]) for part in np.split(table, [-1000]))
        cases.append(Case(name, X, y, Z, true))
    return with_thirds_held_out(cases)


def _ignition(gas, T, p, ratio, dilution, water):
    """Return the delay of hydrogen's ignition, its greatest heating rate and the OH at its end."""
    import cantera

    gas.set_equivalence_ratio(ratio, "H2:1", {"O2": 1, "AR": dilution, "H2O": water})
    gas.TP = T, p
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    history = []
    while network.time < 0.1:
        history.append((network.step(), reactor.T))
    times, temperatures = np.transpose(history)
    rates = np.diff(temperatures) / np.diff(times)
    return (
        np.interp(T + 200, np.maximum.accumulate(temperatures), times),
        rates.max(),
        gas["OH"].X[0],
    )


def _flame(gas, T, p, ratio, hydrogen, exhaust, nitrogen):
    """Return the equilibrium temperature, NO and CO of a methane flame."""
    fuel = {"CH4": 1 - hydrogen, "H2": hydrogen}
    air = {"O2": 1, "N2": nitrogen, "CO2": exhaust}
    gas.set_equivalence_ratio(ratio, fuel, air)
    gas.TP = T, p
    gas.equilibrate("HP")
    return gas.T, gas["NO"].X[0], gas["CO"].X[0]


def oxidation(gas, T, p, ratio, nitrogen, duration):
    """Return the temperature, water and HO2 that a step of a flow solver's chemistry leaves."""
    import cantera

    gas.set_equivalence_ratio(ratio, "H2:1", {"O2": 1, "N2": nitrogen})
    gas.TP = T, p
    cantera.ReactorNet([cantera.IdealGasConstPressureReactor(gas, clone=False)]).advance(duration)
    return gas.T, gas["H2O"].X[0], gas["HO2"].X[0]


# Each simulator's mechanism, the names of its outputs, its box and its number of runs.
CHEMISTRY = {
    _ignition: (
        "h2o2.yaml",
        ("delay", "heating rate", "OH"),
        [(1050, 1500), (5e4, 8e5), (0.4, 2.0), (3, 10), (0, 0.5)],
        50,
    ),
    _flame: (
        "gri30.yaml",
        ("temperature", "NO", "CO"),
        [(300, 800), (1e5, 3e6), (0.5, 1.5), (0, 0.6), (0, 0.8), (2.5, 4.5)],
        60,
    ),
    oxidation: (
        "h2o2.yaml",
        ("temperature", "water", "HO2"),
        [(1200, 1600), (1e5, 4e5), (0.4, 2.0), (3, 8), (2e-5, 1e-4)],
        100,
    ),
}


def simulate(simulator, mechanism, box, n):
    import cantera

    gas = cantera.Solution(mechanism)
    d = len(box)
    U = np.vstack(
        [qmc.LatinHypercube(d, rng=0).random(n), np.random.default_rng(1).random((400, d))]
    )
    X = qmc.scale(U, *np.transpose(box))
    return np.column_stack([X, [simulator(gas, *x) for x in X]])


def simulators():
    """Return MARTHE's ten outputs (200 runs, and 100 to test), IRSN's, and nine from Cantera."""
    marthe = problems.table("marthe.csv")
    names = (problems.DATA / "marthe.csv").read_text().splitlines()[0].split(",")
    is_test = np.arange(len(marthe)) % 3 == 0
    train = marthe[~is_test]
    test = marthe[is_test]
    cases = [
        Case(f"MARTHE {names[j]}", train[:, :20], train[:, j], test[:, :20], test[:, j])
        for j in range(20, 30)
    ]
    train, test = (problems.table(f"irsn5d_{part}.csv") for part in ("train", "test"))
    cases.append(Case("IRSN", train[:, :5], train[:, 5], test[:, :5], test[:, 5]))
    for simulator, (mechanism, outputs, box, n) in CHEMISTRY.items():
        title = simulator.__name__.lstrip("_")
        d = len(box)
        table = stored(title, functools.partial(simulate, simulator, mechanism, box, n))
        cases += [
            Case(f"{title} {output}", table[:n, :d], table[:n, j], table[n:, :d], table[n:, j])
            for j, output in enumerate(outputs, d)
        ]
    return with_thirds_held_out(cases)
