"""Noise that varies over the inputs, beside hetgpy."""

import contextlib
import io
import time
import warnings

import numpy as np
from harness import Table
from scipy.stats import norm, qmc


def _sine(X):
    return np.sin(2 * np.pi * X[:, 0]) * 2, 0.1 + X[:, 0]


def _yuan_wahba(X):
    x = X[:, 0]
    mean = 2 * (np.exp(-30 * (x - 0.25) ** 2) + np.sin(np.pi * x**2)) - 2
    return mean, np.exp(np.sin(2 * np.pi * x)) / 3


def _bump(X):
    distances = np.sum((X - 0.3) ** 2, axis=1)
    return np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1]), 0.03 + 0.4 * np.exp(-8 * distances)


def _friedman(X):
    mean = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3]
    return mean, 0.3 * np.exp(2 * X[:, 3])


def _even(X):
    return np.sin(5 * X[:, 0]) + X[:, 1] ** 2, np.full(len(X), 0.2)


def _gaussian(f):
    def simulate(X, rng):
        mean, deviation = f(X)
        return mean + deviation * rng.standard_normal(len(X))

    return simulate


def queue(X, rng):
    """Return the mean wait of 200 customers of one server, given its load and its variability."""
    load = 0.3 + 0.55 * X[:, 0]
    shape = 0.7 + 4 * X[:, 1]
    wait = np.zeros(len(X))
    total = np.zeros(len(X))
    for _ in range(200):
        wait = np.maximum(wait + rng.gamma(shape, load / shape) - rng.exponential(1, len(X)), 0.0)
        total += wait
    return total / 200


def epidemic(X, rng):
    """Return the share of 1,000 people that a Reed-Frost epidemic reaches."""
    rate = 0.5 + 2 * X[:, 0]
    infected = np.rint(5 + 40 * X[:, 1]).astype(int)
    susceptible = 1000 - infected
    while infected.any():
        infected = rng.binomial(susceptible, -np.expm1(-rate * infected / 1000))
        susceptible = susceptible - infected
    return 1 - susceptible / 1000


# Each simulator, its number of inputs, of distinct points and of runs at each.
CASES = {
    "sine": (_gaussian(_sine), 1, 100, 1),
    "Yuan-Wahba": (_gaussian(_yuan_wahba), 1, 30, 5),
    "bump": (_gaussian(_bump), 2, 200, 1),
    "constant noise": (_gaussian(_even), 2, 100, 2),
    "Friedman": (_gaussian(_friedman), 4, 150, 4),
    "queue": (queue, 2, 60, 10),
    "epidemic": (epidemic, 2, 150, 3),
}


def _ours(X, y, nugget="varying"):
    import fastkrig as fk

    model = fk.Kriging(nugget=nugget).fit(X, y)
    return lambda Z: model.predict(Z, return_std=True, include_noise=True)


def _hetgpy(X, y):
    from hetgpy import hetGP

    model = hetGP()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mleHetGP(X, y, covtype="Matern5_2")

    def predict(Z):
        parts = model.predict(Z)
        return parts["mean"], np.sqrt(parts["sd2"] + parts["nugs"])

    return predict


METHODS = {"varying": _ours, "constant": lambda X, y: _ours(X, y, "estimate"), "hetgpy": _hetgpy}


def measure(name, method, seed):
    """Return the mean log density of new runs, their coverage at 95%, and the fit's time."""
    simulate, d, n, replicates = CASES[name]
    rng = np.random.default_rng(seed)
    X = qmc.LatinHypercube(d, rng=seed).random(n).repeat(replicates, axis=0)
    Z = rng.random((2000, d))
    y = simulate(X, rng)
    true = simulate(Z, rng)
    started = time.perf_counter()
    predict = METHODS[method](X, y)
    seconds = time.perf_counter() - started
    mean, std = predict(Z)
    return norm.logpdf(true, mean, std).mean(), np.mean(np.abs(true - mean) < 1.96 * std), seconds


def varying_noise(race, seeds=range(100, 105)):
    warnings.simplefilter("ignore")
    table = Table(
        f"Means over {len(seeds)} designs",
        "Case",
        "Score: varying",
        "constant",
        "hetgpy",
        "Coverage: varying",
        "constant",
        "hetgpy",
    )
    for method in METHODS:
        measure("Yuan-Wahba", method, 0)
    speeds = []
    for name in CASES:
        means = {m: np.mean([measure(name, m, seed) for seed in seeds], axis=0) for m in METHODS}
        scores, coverages, _ = np.transpose(list(means.values()))
        table.add(name, *(f"{s:.3f}" for s in scores), *(f"{c:.0%}" for c in coverages))
        speeds.append(means["hetgpy"][2] / means["varying"][2])
    print(f"  => {np.exp(np.mean(np.log(speeds))):.1f} times as fast as hetgpy (target 10)")


JOBS = (varying_noise,)
