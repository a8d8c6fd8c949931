"""Right or loud: seeded problems across what users vary, each with a known truth.

A fit is right if its 95% intervals cover 70% of the truth, and a study if its answer is near the
truth. One that is not right must warn. A seed is the whole problem, so `fit_case(seed)` or
`study_case(seed)` repeats any that a job lists. Faults were mended from the seeds below
`HELD_OUT`, and the jobs report on those from there on.
"""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats

import fastkrig as fk

HELD_OUT = 7_000_000
LEAST_COVERAGE = 0.7
# A fit is good, so that a warning is a false alarm, from this coverage and this Q² on.
GOOD_COVERAGE = 0.85
GOOD_Q2 = 0.9
# An answer is near the truth within this share of the median's distance from the minimum, of the
# hypervolume or of the probability, and is good within a third of that.
NEAR = 0.2


class Outcome(NamedTuple):
    seed: int
    traits: dict[str, str]
    score: float
    is_right: bool
    is_good: bool
    warnings: list[str]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def design(kind, n, d, rng):
    """Return about n points of the unit cube."""
    if kind == "grid":
        axis = np.linspace(0, 1, max(round(n ** (1 / d)), 3))
        return np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d)
    if kind == "lines":
        steps = rng.integers(6, 15)
        X = fk.design.sobol(max(n // steps, 4 * d), d, rng=rng).repeat(steps, axis=0)
        X[:, -1] = np.resize(np.linspace(0, 1, steps), len(X))
        return X
    if kind in ("clusters", "replicates"):
        size = rng.integers(2, 7)
        X = fk.design.sobol(max(n // size, 5 * d), d, rng=rng).repeat(size, axis=0)
        width = pick(rng, 0.001, 0.01, 0.03) if kind == "clusters" else 0.0
        return (X + width * rng.standard_normal(X.shape)).clip(0, 1)
    X = rng.random((n, d)) if kind == "random" else fk.design.sobol(n, d, rng=rng)
    if kind == "ties":
        X = X.round(1)
    if kind == "constant input" and d > 1:
        X[:, -1] = 0.5
    return X


def response(kind, d, rng):
    """Return a random positive function of points in the unit cube."""
    frequencies = rng.standard_normal((d, 4)) * rng.uniform(1.5, 6) / np.sqrt(d)
    phases = rng.uniform(0, 2 * np.pi, 4)
    normal = rng.standard_normal(d)
    centre = rng.uniform(0.3, 0.7, d)
    rate = pick(rng, 2.0, 10.0, 50.0)

    def f(X):
        smooth = np.cos(X @ frequencies + phases).sum(axis=1) / 2
        side = (X - centre) @ normal / np.linalg.norm(normal)
        shapes = {
            "smooth": 5 + smooth,
            "kinked": 5 + smooth / 2 + 4 * np.abs(side),
            "stepped": np.where(side > 0, 6.5, 5.0) + smooth / 2,
            "heavy-tailed": np.exp(2.5 * smooth),
            "counts": rate * np.exp(smooth),
            "pass or fail": 1 / (1 + np.exp(-3 * smooth)),
        }
        return shapes[kind]

    return f


def observe(kind, mean, X, rng):
    """Return noisy values of a mean, and their true variances."""
    if kind == "counts":
        return rng.poisson(mean).astype(float), mean
    if kind == "pass or fail":
        return (rng.random(len(mean)) < mean).astype(float), mean * (1 - mean)
    std = np.full(len(mean), pick(rng, 0.02, 0.1, 0.3) * mean.std())
    if kind == "none":
        std *= 0
    elif kind == "varying":
        std *= np.exp(3 * X[:, 0] - 1.5)
    elif kind == "relative":
        std = pick(rng, 0.02, 0.1, 0.2) * mean
    draws = rng.standard_normal(len(mean))
    if kind == "outliers":
        draws = rng.standard_t(3, len(mean)) / np.sqrt(3)
    return mean + std * draws, std**2


def heard(job):
    """Return a job's result and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = job()
    return result, [str(w.message) for w in caught if w.category is fk.KrigingWarning]


def fit_model(traits, X, y, noise, f, rng):
    options = {"nugget": {"estimated": "estimate", "learned": "varying"}.get(traits["told"], 0.0)}
    transforms = {name: traits[name] for name in ("input_transform", "output_transform")}
    kernels = {"Gaussian": fk.Gaussian(), "Matérn 3/2": fk.Matern32()}
    match traits["model"]:
        case "auto":
            return fk.AutoKriging().fit(X, y, noise)
        case "Vecchia":
            return fk.VecchiaKriging(n_neighbors=15, **options, **transforms).fit(X, y, noise)
        case "nested":
            return fk.NestedKriging(n_groups=3, **options).fit(X, y, noise)
        case "two outputs":
            return fk.MultiOutputKriging(fk.Kriging(**options)).fit(X, np.c_[y, y + X[:, 0]], noise)
        case "two fidelities":
            U = rng.uniform(X.min(axis=0), X.max(axis=0), (len(X) + 20, X.shape[1]))
            coarse = 0.8 * f(U) + 0.3 * np.std(y) * np.sin(3 * U[:, 0])
            return fk.MultiFidelityKriging(**options).fit([U, X], [coarse, y], [None, noise])
    trend = "linear" if traits["model"] == "linear trend" else "constant"
    model = fk.Kriging(kernels.get(traits["model"]), trend=trend, **options, **transforms)
    return model.fit(X, y, noise)


def fit_traits(rng, kind):
    exact = "default", "default", "Gaussian", "Matérn 3/2", "linear trend"
    model = pick(rng, *exact, "auto", "Vecchia", "nested", "two outputs", "two fidelities")
    noise = pick(rng, "none", "none", "none", "constant", "varying", "relative", "outliers")
    if kind in ("counts", "pass or fail"):
        noise = kind
    told = pick(rng, "estimated", "estimated", "known", "learned", "nothing")
    if told == "learned" and model not in exact:
        told = "estimated"
    if noise == "none":
        told = pick(rng, "exact", "exact", "exact", "estimated")
    traits = {"response": kind, "noise": noise, "told": told, "model": model}
    traits |= {"input_transform": None, "output_transform": None}
    if model in exact:
        traits["input_transform"] = pick(rng, None, None, None, "uniform", "learned")
        traits["output_transform"] = pick(rng, None, None, None, "log", "sqrt", "box-cox")
    return traits


def fit_case(seed):
    rng = np.random.default_rng(seed)
    d = pick(rng, 1, 2, 2, 3, 3, 5)
    shapes = "smooth", "kinked", "stepped", "heavy-tailed"
    traits = fit_traits(rng, pick(rng, *shapes, *shapes, "counts", "counts", "pass or fail"))
    layouts = "grid", "lines", "clusters", "replicates", "ties", "constant input"
    traits["design"] = pick(rng, "scattered", "random", *layouts)
    X = design(traits["design"], pick(rng, 12, 25, 40) * min(d + 1, 5), d, rng)
    f = response(traits["response"], d, rng)
    y, variances = observe(traits["noise"], f(X), X, rng)
    if y.min() < 0 or (y.min() == 0 and traits["output_transform"] != "sqrt"):
        traits["output_transform"] = None
    noise = variances if traits["told"] == "known" else None
    model, said = heard(lambda: fit_model(traits, X, y, noise, f, rng))
    Z = rng.uniform(X.min(axis=0), X.max(axis=0), (300, d))
    truth = f(Z)
    parts = *model.predict_interval(Z), model.predict(Z)
    low, high, mean = (part.reshape(len(Z), -1)[:, 0] for part in parts)
    coverage = np.mean((low <= truth) & (truth <= high))
    q2 = 1 - np.mean((mean - truth) ** 2) / truth.var()
    # A warning of noise that the user did not declare is no false alarm.
    is_good = coverage >= GOOD_COVERAGE and q2 >= GOOD_Q2 and traits["told"] != "nothing"
    return Outcome(seed, traits, coverage, coverage >= LEAST_COVERAGE, is_good, said)


def minimum_error(f, noisy, d, Z, traits, options, rng):
    """Return the regret, or how far the constraint is broken, each over its typical size."""
    if traits["study"] == "minimum":
        result = fk.minimize(noisy(f), [(0, 1)] * d, **options)
        return result, (f(result.x[None])[0] - f(Z).min()) / (np.median(f(Z)) - f(Z).min())
    shape = response("smooth", d, rng)
    limit = np.quantile(shape(Z), rng.uniform(0.2, 0.6))
    objective = noisy(f)
    constraint = noisy(shape)

    def both(x):
        return objective(x), constraint(x) - limit

    result = fk.minimize(both, [(0, 1)] * d, n_constraints=1, **options)
    least = f(Z)[shape(Z) <= limit].min()
    regret = (f(result.x[None])[0] - least) / (np.median(f(Z)) - f(Z).min())
    return result, max(regret, (shape(result.x[None])[0] - limit) / shape(Z).std())


def front_error(f, noisy, d, Z, traits, options, rng):
    """Return the share of the true hypervolume that the answer's true values lack."""
    other = response("smooth", d, rng)
    objectives = noisy(f), noisy(other)
    values = np.c_[f(Z), other(Z)]
    reference = np.quantile(values, 0.9, axis=0)
    result = fk.pareto(
        lambda x: [each(x) for each in objectives], [(0, 1)] * d, reference=reference, **options
    )
    found = fk.sequential.hypervolume(np.c_[f(result.x), other(result.x)], reference)
    return result, 1 - found / fk.sequential.hypervolume(values, reference)


def probability_error(f, noisy, d, Z, traits, options, rng):
    """Return how far the truth lies outside the interval, over the truth."""
    inputs = [(0, 1)] * d
    g = f
    if traits["study"] == "probability of counts":
        inputs = [stats.binom(20, 0.5)] * d
        Z = inputs[0].ppf(Z)

        def g(K):
            return np.round(10 * f(K / 20))

    threshold = np.quantile(g(Z), pick(rng, 0.02, 0.1, 0.3), method="lower")
    truth = np.mean(g(Z) <= threshold)
    result = fk.invert(noisy(g), inputs, threshold=threshold, **options)
    low, high = result.interval
    return result, max(low - truth, truth - high, 0.0) / truth


STUDIES = {
    "minimum": minimum_error,
    "constrained minimum": minimum_error,
    "front": front_error,
    "probability": probability_error,
    "probability of counts": probability_error,
}


def study_case(seed):
    rng = np.random.default_rng(seed)
    d = pick(rng, 1, 2, 2, 3)
    traits = {
        "study": pick(rng, "minimum", *STUDIES),
        "response": pick(rng, "smooth", "smooth", "kinked", "stepped", "heavy-tailed"),
        "noise": pick(rng, "none", "none", "constant", "relative", "losses"),
    }
    Z = fk.design.sobol(2**13, d, rng=rng)
    chance = rng.uniform(0.05, 0.3)
    size = pick(rng, 0.03, 0.1, 0.3)

    def noisy(f):
        """Return a function of one point whose mean is f."""
        spread = stats.iqr(f(Z))

        def run(x):
            mean = f(x[None])[0]
            if traits["noise"] == "none":
                return mean
            if traits["noise"] == "relative":
                return mean + size * min(abs(mean), spread) * rng.standard_normal()
            risk = chance * x[0] / max(x[0], 1.0) if traits["noise"] == "losses" else 0.0
            loss = 5 * spread * (float(rng.random() < risk) - risk)
            return mean + loss + size * spread * rng.standard_normal()

        return run

    if traits["study"] == "probability of counts":
        traits["noise"] = "none"
    nugget = 0.0 if traits["noise"] == "none" else "estimate"
    options = {"nugget": nugget, "budget": 15 + 10 * d, "rng": seed}
    f = response(traits["response"], d, rng)
    job = STUDIES[traits["study"]]
    (result, error), said = heard(lambda: job(f, noisy, d, Z, traits, options, rng))
    if not getattr(result, "success", True):
        said.append(result.message)
    return Outcome(seed, traits, error, error <= NEAR, error <= NEAR / 3, said)


def rates(outcomes):
    """Return the share that is wrong in silence, and the share of the good ones that warn."""
    silent = [not (each.is_right or each.warnings) for each in outcomes]
    alarms = [bool(each.warnings) for each in outcomes if each.is_good]
    return np.mean(silent), np.mean(alarms or [0.0])


def report(title, outcomes):
    # The tests import this module without its folder on the path.
    from harness import Table

    groups = defaultdict(list, {"all": outcomes})
    for outcome in outcomes:
        for trait, value in outcome.traits.items():
            groups[f"{trait}: {value}"].append(outcome)
    print(f"\n{title}")
    for name, group in sorted(groups.items()):
        silent, alarms = rates(group)
        wrong = np.mean([not each.is_right for each in group])
        print(
            f"  {name:<32}{len(group):>5} cases   wrong {wrong:5.1%}   "
            f"wrong and silent {silent:5.1%}   false alarms {alarms:5.1%}"
        )
    print(
        "  silent seeds:", [each.seed for each in outcomes if not (each.is_right or each.warnings)]
    )
    heads = "Problems", "Count", "Wrong", "Wrong with no warning", "False alarms"
    wrong = [each for each in outcomes if not each.is_right]
    n_silent = sum(not each.warnings for each in wrong)
    alarms = [bool(each.warnings) for each in outcomes if each.is_good]
    Table(f"Seeds from {HELD_OUT:,} on", *heads).add(
        title,
        f"{len(outcomes):,}",
        len(wrong),
        f"{n_silent} ({n_silent / len(outcomes):.1%})",
        f"{sum(alarms)} of {len(alarms)} ({rates(outcomes)[1]:.0%})",
    )


def fit_sweep(_, count=2000):
    report("Fits", [fit_case(HELD_OUT + seed) for seed in range(count)])


def study_sweep(_, count=250):
    report("Studies", [study_case(HELD_OUT + seed) for seed in range(count)])


JOBS = fit_sweep, study_sweep
