"""Shapley effects, propagation and calibration: their coverage, and speed beside surmise."""

import functools
import warnings

import numpy as np
import propagation_cases
from harness import Table, in_digits, timed
from scipy import stats
from suite import problems

TIMES = np.linspace(0.2, 3, 30)
BOX = [(0.5, 2), (0.2, 1.5), (1, 3)]
NOISE = 0.02**2


def shapley(race):
    import fastkrig as fk

    R = [[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]]
    normal = fk.JointDistribution([stats.norm(0, 1), stats.norm(0, 1), stats.norm(0, 2)], R)
    ishigami = fk.functions.ishigami
    heads = "Function", "Worst error", "Coverage"
    table = Table("Shapley effects over 20 seeds", *heads, targets="an error of 0.005")
    for name, f, inputs, true in [
        ("correlated sum", lambda X: X.sum(axis=1), normal, [0.10417, 0.41823, 0.47760]),
        ("Ishigami", ishigami, ishigami.inputs, [0.43575, 0.44241, 0.12184]),
    ]:
        effects = functools.partial(fk.sensitivity.shapley_effects, f, inputs)
        results = [effects(rng=seed) for seed in range(20)]
        error = max(np.abs(result.effects - true).max() for result in results)
        low, high = np.moveaxis([result.intervals for result in results], -1, 0)
        coverage = np.mean((low < true) & (true < high))
        table.add(name, in_digits(error), f"{coverage:.0%}")


def _propagate(f, inputs, runs, seeds, model="Kriging"):
    """Return for each seed whether each interval covers, a warning, and the quantile's width."""
    import fastkrig as fk

    y = f(fk.design.scale(fk.design.sobol(2**18, len(inputs), rng=1), inputs))
    threshold = np.quantile(y, 0.95)
    true = np.array([y.mean(), y.std(), np.mean(y > threshold), np.quantile(y, 0.99)])
    rows = []
    for seed in seeds:
        X = fk.design.scale(fk.design.lhs(runs, len(inputs), effort=0.02, rng=seed), inputs)
        fitted = getattr(fk, model)().fit(X, f(X))
        options = {"quantiles": 0.99, "thresholds": threshold, "n": 4096, "rng": seed}
        found = fk.propagate(fitted, inputs, **options)
        moments = found.mean_interval, found.std_interval
        low, high = np.vstack([*moments, found.probability_intervals, found.quantile_intervals]).T
        covered = (low <= true) & (true <= high)
        is_warned = bool(found.warnings)
        rows.append([*covered, covered[3] or is_warned, is_warned, (high - low)[3] / y.std()])
    return np.array(rows)


def propagation(race):
    warnings.simplefilter("ignore")
    table = Table(
        "How often the intervals of `propagate` cover",
        "Set",
        "Mean",
        "Standard deviation",
        "Probability of 5%",
        "99% quantile",
        "The quantile covers or warns",
        "Warns",
        targets="the quantile covers or warns in 85%, and under a third warn",
    )
    for title, cases in ("First", propagation_cases.FIRST), ("Second", propagation_cases.SECOND):
        results = []
        for name, case in cases.items():
            rows = _propagate(*case, range(200, 220))
            shares = rows[:, :-1].mean(axis=0).round(2)
            print(f"    {name:<16}{shares}, width {np.median(rows[:, -1]):.2f}", flush=True)
            results.append(rows)
        shares = np.vstack(results)[:, :-1].mean(axis=0)
        table.add(title, *(f"{share:.0%}" for share in shares))


def spring(X):
    return X[:, :1] * np.exp(-X[:, 1:2] * TIMES) * np.cos(X[:, 2:] * TIMES)


def _spring_at_settings(X):
    return X[:, 1] * np.exp(-X[:, 2] * X[:, 0]) * np.cos(X[:, 3] * X[:, 0])


def _synthetic(kind, seed):
    """Return a truth drawn from the prior, and the calibration to its noisy measurements."""
    import fastkrig as fk

    rng = np.random.default_rng(seed)
    truth = fk.design.scale(rng.random((1, 3)), BOX)
    y = spring(truth)[0] + NOISE**0.5 * rng.standard_normal(len(TIMES))
    options = {"noise": NOISE, "rng": rng}
    model = spring
    if kind == "unknown noise":
        options["noise"] = None
    elif kind == "discrepancy":
        y += rng.normal(0, 0.05) * np.sin(rng.uniform(0.5, 2) * TIMES + rng.uniform(0, 6))
        options["discrepancy"] = True
    elif kind == "surrogate, settings":
        X = fk.design.scale(fk.design.lhs(100, 4, effort=0.02, rng=rng), [(0.2, 3), *BOX])
        model = fk.Kriging().fit(X, _spring_at_settings(X))
        options["settings"] = TIMES[::3]
        y = y[::3]
    elif kind != "function":
        X = fk.design.scale(fk.design.lhs(30, 3, effort=0.02, rng=rng), BOX)
        model = (
            fk.Kriging() if kind == "surrogate, curve" else fk.MultiOutputKriging(n_components=5)
        )
        model.fit(X, spring(X))
    return truth[0], fk.calibrate(model, y, BOX, **options)


KINDS = (
    "function",
    "unknown noise",
    "discrepancy",
    "surrogate, curve",
    "surrogate, components",
    "surrogate, settings",
)


def calibration(race, kinds=KINDS, seeds=range(100, 140)):
    warnings.simplefilter("ignore")
    table = Table(
        f"Calibration to {len(seeds)} truths",
        "Case",
        "Coverage of 90% intervals",
        "Said to contradict the model",
        targets="a coverage of 85 to 97%",
    )
    for kind in kinds:
        rows = []
        for seed in seeds:
            truth, fit = _synthetic(kind, seed)
            low, high = np.quantile(fit.samples, [0.05, 0.95], axis=0)
            rows.append([np.mean((low < truth) & (truth < high)), "contradict" in repr(fit)])
        table.add(kind, *(f"{share:.0%}" for share in np.mean(rows, axis=0)))


def spot_weld(race):
    import fastkrig as fk

    runs, field = problems.table("spotweld_runs.csv"), problems.table("spotweld_field.csv")
    model = fk.Kriging(nugget="estimate").fit(runs[:, :4], runs[:, 4])
    settings, places = np.unique(field[:, :3], axis=0, return_inverse=True)
    for discrepancy in False, True:
        options = {"columns": [0], "discrepancy": discrepancy, "rng": 0}

        def calibrate(rows, options=options):
            return fk.calibrate(
                model, field[rows, 3], {"tuning": (0.8, 8)}, settings=field[rows, :3], **options
            )

        fit, seconds = timed(lambda: calibrate(slice(None)))
        print(f"\nSpot weld, {discrepancy=}, {seconds:.2f} s\n{fit}")
        errors = []
        covered = []
        for place, setting in enumerate(settings):
            others = calibrate(places != place)
            y = field[places == place, 3]
            low, high = others.predict_interval(setting, 0.9, include_noise=True)
            errors.append(y.mean() - others.predict(setting)[0])
            covered.append((low < y) & (y < high))
        rmse = problems.rmse(np.array(errors), 0)
        print(f"Left-out settings: RMSE {rmse:.3f}, 90% intervals cover {np.mean(covered):.2f}")


def _surmise(X, y, method, sampler):
    """Return a call that calibrates with surmise's emulator, which is fitted beforehand."""
    import surmise
    from surmise.calibration import calibrator
    from surmise.emulation import emulator

    surmise.set_RNG(np.random.default_rng(0))
    low, high = np.transpose(BOX)

    class Prior:
        def lpdf(theta):
            is_inside = np.all((low < theta) & (theta < high), axis=1, keepdims=True)
            return np.where(is_inside, 0.0, -np.inf)

        def rnd(n):
            return np.random.default_rng(n).uniform(low, high, (n, 3))

    x = TIMES[:, None]
    fitted = emulator(x=x, theta=X, f=spring(X).T, method="PCGPwM")
    return lambda: calibrator(
        emu=fitted,
        y=y,
        x=x,
        thetaprior=Prior,
        yvar=np.full(len(y), NOISE),
        method=method,
        args=sampler,
    ).info["thetarnd"]


def calibration_speed(race):
    import fastkrig as fk
    from fastkrig.estimation.mcmc_diagnostics import effective_size

    warnings.simplefilter("ignore")
    X = fk.design.scale(fk.design.lhs(60, 3, rng=0), BOX)
    y = spring(np.array([[1.2, 0.6, 2.2]]))[0] + NOISE**0.5 * np.random.default_rng(0).normal(
        size=30
    )
    print("\nCalibrating 3 parameters to a curve of 30 values, by a surrogate of 60 runs")
    model = fk.MultiOutputKriging(n_components=8).fit(X, spring(X))
    fk.calibrate(model, y, BOX, noise=NOISE, rng=1)
    fit, seconds = timed(lambda: fk.calibrate(model, y, BOX, noise=NOISE, rng=0))
    rows = {"fastkrig": (fit.samples, fit.effective_size.min(), seconds)}
    # Its random walk gets the best steps that the posterior's own spread suggests.
    tuned = {
        "sampler": "metropolis_hastings",
        "stepType": "normal",
        "stepParam": fit.samples.std(axis=0),
        "theta0": fit.modes[:1],
        "nSamples": 2000,
        "nBurnSamples": 200,
        "verbose": False,
    }
    langevin = {
        "sampler": "LMC",
        "expertMode": True,
        "nSamples": 2000,
        "theta0": None,
        "verbose": False,
    }
    for method, sampler in ("directbayes", tuned), ("directbayeswoodbury", langevin):
        samples, seconds = timed(_surmise(X, y, method, sampler))
        rows[f"surmise, {sampler['sampler']}"] = (
            samples,
            effective_size(samples[None]).min(),
            seconds,
        )
    for name, (samples, size, seconds) in rows.items():
        print(
            f"  {name:<30}{size / seconds:8.0f} effective draws a second, in {seconds:.2f} s;",
            samples.mean(axis=0).round(3),
            samples.std(axis=0).round(3),
        )


JOBS = shapley, propagation, calibration, spot_weld, calibration_speed
