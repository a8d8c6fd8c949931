"""Responses that a stationary kernel fits badly: fronts, ridges, jumps, and many inputs.

Every third case of each kind is held out: defaults are tuned on the others alone.
"""

import functools

import numpy as np
from accuracy_cases import Case, oxidation, simulate, stored, with_thirds_held_out
from scipy.stats import qmc
from suite import problems


def _sampled(name, f, d, n, n_test=2000):
    X = qmc.LatinHypercube(d, rng=n + d).random(n)
    Z = np.random.default_rng(1).random((n_test, d))
    return Case(f"{name}, {n} runs of {d}", X, f(X), Z, f(Z))


def _delay(gas, T, p, ratio, nitrogen):
    """Return the logarithm of hydrogen's ignition delay, which leaps at the explosion limit."""
    import cantera

    gas.set_equivalence_ratio(ratio, "H2:1", {"O2": 1, "N2": nitrogen})
    gas.TP = T, p
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol = 1e-7
    history = [(0.0, T)]
    while reactor.T < T + 200:
        history.append((network.step(), reactor.T))
    times, temperatures = np.transpose(history[-2:])
    return (np.log10(np.interp(T + 200, temperatures, times)),)


def _chemistry(name, simulator, box, n):
    """Return the inputs and outputs of n runs, and of 400 test runs."""
    table = stored(f"{name}-{n}", functools.partial(simulate, simulator, "h2o2.yaml", box, n))
    d = len(box)
    return table[:n, :d], table[:n, d:], table[n:, :d], table[n:, d:]


def _curved_front(U):
    return np.tanh(25 * (U[:, 0] - 0.3 - 0.4 * U[:, 1] ** 2 + 0.2 * np.sin(4 * U[:, 2]))) + U[:, 3]


def _blast(U):
    radius = np.linalg.norm(U[:, :3] - 0.2, axis=1)
    return (1 + radius) / (1 + np.exp(40 * (radius - 0.5 - 0.3 * U[:, 3])))


def _burgers(U):
    """Return a travelling viscous shock, by place, time, the two states and the viscosity."""
    left = 1 + U[:, 2]
    right = 0.5 * U[:, 3] - 0.5
    distance = 2 * U[:, 0] - 0.5 - (left + right) / 2 * U[:, 1]
    steepness = (left - right) / (0.08 + 0.16 * U[:, 4])
    return (left + right) / 2 - (left - right) / 2 * np.tanh(steepness * distance)


def fronts():
    """Return ignition delays, states after a step of chemistry, and fronts in closed form."""
    box = [(850, 1400), (5e4, 1e6), (0.4, 2.0), (2, 8)]
    X, Y, Z, true = _chemistry("delay", _delay, box, 600)
    cases = [
        Case("log of ignition delay, 600 runs of 4", X, Y[:, 0], Z, true[:, 0]),
        _sampled("curved front", _curved_front, 4, 500),
        Case("ignition delay, 600 runs of 4", X, 10 ** Y[:, 0], Z, 10 ** true[:, 0]),
    ]
    box = [(950, 1400), (1e5, 4e5), (0.4, 2.0), (3, 8), (2e-5, 2e-4)]
    X, Y, Z, true = _chemistry("oxidation", oxidation, box, 1000)
    cases += [
        Case("temperature after a step, 1000 runs of 5", X, Y[:, 0], Z, true[:, 0]),
        _sampled("blast wave", _blast, 4, 700),
        Case("water after a step, 600 runs of 5", X[:600], Y[:600, 1], Z, true[:, 1]),
        Case("HO2 after a step, 800 runs of 5", X[:800], Y[:800, 2], Z, true[:, 2]),
        _sampled("viscous shock", _burgers, 5, 500),
        _sampled("viscous shock", _burgers, 5, 2000),
    ]
    return with_thirds_held_out(cases)


def _three_ridges(seed, profiles, U):
    directions = np.random.default_rng(seed).standard_normal((3, U.shape[1]))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    along = (2 * U - 1) @ directions.T
    return sum(profile(t) for profile, t in zip(profiles, along.T, strict=True))


def ridges():
    """Return sums of three functions, each of one combination of 16 inputs."""
    profiles = [
        (lambda t: np.sin(3 * t), lambda t: np.tanh(4 * t), np.square),
        (lambda t: np.exp(-4 * t**2), np.sin, lambda t: np.log1p(np.exp(4 * t)) / 2),
        (lambda t: np.cos(4 * t), lambda t: 1 / (1 + 4 * t**2), lambda t: np.exp(t) / 2),
    ]
    cases = [
        _sampled(f"ridges {seed}", functools.partial(_three_ridges, seed, three), 16, 1000)
        for seed, three in enumerate(profiles)
    ]
    return with_thirds_held_out(cases)


def _background(U):
    return np.sin(3 * U[:, 0]) + U[:, 1] ** 2 + 0.5 * np.cos(2 * U[:, 2:].sum(axis=1))


def _oblique(U):
    return _background(U) + (U @ np.linspace(1, 0.4, U.shape[1]) > 0.37 * U.shape[1])


def _ball(U):
    is_inside = np.sum((U - 0.45) ** 2, axis=1) < 0.06 * U.shape[1]
    return np.where(is_inside, 3 + U[:, 0] * U[:, 1], _background(U) - 1)


def _wavy(U):
    is_above = U[:, 1] > 0.5 + 0.2 * np.sin(6 * U[:, 0]) + 0.2 * (U[:, -1] - 0.5)
    return _background(U) + is_above * (1 + U[:, 0])


def _box(U):
    is_inside = np.all((U[:, :3] > 0.2) & (U[:, :3] < 0.8), axis=1)
    return _background(U) + 2 * is_inside


def _corner(U):
    """Return Genz's discontinuous function."""
    return np.exp(U @ np.linspace(1, 0.3, U.shape[1])) * (U[:, 0] < 0.65) * (U[:, 1] < 0.55)


def _terraces(U):
    return _background(U) + 1.5 * (U[:, 0] > 0.4) - (U[:, 1] + 0.5 * U[:, -1] > 0.9)


def jumps():
    """Return smooth responses with oblique, curved and box-shaped jumps."""
    settings = [
        ("oblique", _oblique, 2, 200),
        ("ball", _ball, 2, 300),
        ("wavy", _wavy, 2, 200),
        ("box", _box, 2, 200),
        ("oblique", _oblique, 5, 500),
        ("ball", _ball, 4, 800),
        ("wavy", _wavy, 3, 400),
        ("box", _box, 4, 600),
        ("corner", _corner, 3, 300),
        ("corner", _corner, 5, 500),
        ("terraces", _terraces, 3, 400),
        ("box", _box, 3, 1000),
        ("ball", _ball, 3, 400),
        ("corner", _corner, 2, 200),
        ("oblique", _oblique, 3, 250),
    ]
    return with_thirds_held_out([_sampled(*setting, n_test=4000) for setting in settings])


def _friedman(U):
    wave = 10 * np.sin(np.pi * U[:, 0] * U[:, 1])
    return wave + 20 * (U[:, 2] - 0.5) ** 2 + 10 * U[:, 3] + 5 * U[:, 4]


def _ishigami(U):
    x = np.pi * (2 * U - 1)
    waves = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    return waves + 0.3 * x[:, 3] * x[:, 4]


def _quotient(U):
    return (1 + 3 * U[:, 0]) * np.exp(U[:, 1] * U[:, 2]) / (0.5 + U[:, 3] + 0.2 * U[:, 4])


def five_of_a_hundred():
    """Return responses to the first five of 100 inputs."""
    functions = {"Friedman": _friedman, "Ishigami": _ishigami, "quotient": _quotient}
    return with_thirds_held_out([_sampled(name, f, 100, 300) for name, f in functions.items()])


def wing(output="drag"):
    """Return ONERA M6's lift or drag in 50 inputs, and the gradients of the 240 training runs."""
    table = problems.table("onera_m6.csv")
    column = ["lift", "drag"].index(output)
    X = table[:, :50]
    y = table[:, 50 + column]
    gradients = table[:240, 52 + 50 * column : 102 + 50 * column]
    return Case(f"ONERA M6 {output}", X[:240], y[:240], X[240:], y[240:]), gradients
