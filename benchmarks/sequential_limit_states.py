"""Reliability problems. Each is a function that fails where it is at most zero, and its inputs."""

import functools

import numpy as np
from scipy import integrate, special, stats

# UQTestFuns' reliability set, with the runs that each study gets.
PUBLISHED = {
    "FourBranch": 60,
    "GaytonHat": 40,
    "RSDampedOscillator": 150,
    "CantileverBeam2D": 30,
    "ConvexFailDomain": 30,
    "HyperSphere": 30,
    "RSCircularBar": 30,
    "RSCircularPipeCrack": 30,
    "RSQuadratic": 30,
    "RSSpeedReducerShaft": 60,
    "UndampedOscillator": 60,
}
OWN = {"lognormal ratio": 40, "three regions": 80, "paraboloid 10": 120, "product 10": 80}
BUDGETS = PUBLISHED | OWN
TUNED_ON = "FourBranch", "GaytonHat", "RSDampedOscillator", "three regions", "paraboloid 10"
FAMILIES = {
    "normal": stats.norm,
    "lognormal": lambda mean, std: stats.lognorm(std, scale=np.exp(mean)),
    "gumbel": stats.gumbel_r,
    "uniform": lambda low, high: stats.uniform(low, high - low),
}


def _own(name):
    """Return a function, its inputs and its exact probability."""
    normal = stats.norm()
    heights = np.array([4.5, 4.6, 4.7])
    if name == "lognormal ratio":
        inputs = [stats.lognorm(1, scale=np.e**3), stats.lognorm(1)]
        return lambda X: X[:, 0] / X[:, 1] - 1, inputs, normal.sf(3 / np.sqrt(2))
    if name == "three regions":
        truth = 1 - normal.cdf(heights).prod()
        return lambda X: np.min(heights - X * [1, -1, 1], axis=1), [normal] * 3, truth
    if name == "paraboloid 10":
        truth = integrate.quad(lambda s: normal.sf(4.3 + 0.05 * s) * stats.chi2.pdf(s, 9), 0, 80)[0]

        def paraboloid(X):
            along = X.sum(axis=1) / np.sqrt(10)
            return 4.3 + 0.05 * (np.sum(X**2, axis=1) - along**2) - along

        return paraboloid, [normal] * 10, truth
    deviations = np.linspace(0.05, 0.3, 10)
    limit = np.exp(4.75 * np.linalg.norm(deviations))
    return lambda X: limit - X.prod(axis=1), [*map(stats.lognorm, deviations)], normal.sf(4.75)


@functools.cache
def problem(name):
    if name in OWN:
        return _own(name)[:2]
    import uqtestfuns

    f = getattr(uqtestfuns, name)()
    marginals = f.prob_input.marginals
    low, high = np.transpose([(marginal.lower, marginal.upper) for marginal in marginals])
    inputs = [FAMILIES[marginal.distribution](*marginal.parameters) for marginal in marginals]
    return lambda X: f(X.clip(low, high)), inputs


def probability(name):
    """Return the exact value, or a mean over 2²² Sobol' points of a law that is wider."""
    if name in OWN:
        return _own(name)[2]
    f, inputs = problem(name)
    d = len(inputs)
    means = []
    width = 2.0 if d == 2 else 1.25
    engine = stats.qmc.Sobol(d, rng=0)
    for _ in range(16):
        scores = width * special.ndtri(engine.random(2**18).clip(1e-12))
        U = special.ndtr(scores).clip(1e-15, 1 - 1e-15)
        X = np.column_stack([law.ppf(u) for law, u in zip(inputs, U.T, strict=True)])
        weights = width**d * np.exp(-np.sum(scores**2, axis=1) * (1 - width**-2) / 2)
        means.append(np.mean(weights * (f(X) <= 0)))
    return float(np.mean(means))
