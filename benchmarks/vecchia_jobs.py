"""Vecchia kriging and compression: as n grows, beside GPBoost and nested kriging, and on ranks."""

import json
import time

import numpy as np
from exact_jobs import in_new_process
from harness import Table, in_digits, in_units, peak_bytes, report, report_errors, timed
from large_cases import CASES, case
from nested_jobs import compare_ranks, on_real_data, start_real_table
from suite import problems


def _warm():
    import fastkrig as fk

    X, y = problems.runs(600)
    fk.VecchiaKriging().fit(X, y).predict(X[:9])
    return fk


def growth(race):
    fk = _warm()
    sizes = 4000, 40_000, 400_000
    table = Table(
        "The RMSE of `VecchiaKriging` as the runs grow, with its coverage",
        "Response",
        "Exact, on 4,000 runs",
        *(f"{n:,}" for n in sizes),
    )
    for name in CASES:
        X, y, Z, true = case(name, 4000)
        cells = [in_digits(problems.rmse(fk.Kriging().fit(X, y).predict(Z), true))]
        for n in sizes:
            scores = fk.VecchiaKriging().fit(*case(name, n)[:2]).validate(Z, true)
            cells.append(f"{in_digits(scores.rmse)} ({scores.coverage():.0%})")
        table.add(name, *cells)


def _fitting(library, name):
    X, y, Z, true = case(name, 10_000)
    if library == "fastkrig":
        import fastkrig as fk

        return lambda: fk.VecchiaKriging().fit(X, y), lambda m: problems.rmse(m.predict(Z), true)
    import gpboost

    def fit():
        options = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
        return gpboost.GPModel(gp_coords=X, **options).fit(y=(y - y.mean()) / y.std())

    def score(model):
        return problems.rmse(model.predict(gp_coords_pred=Z)["mu"] * y.std() + y.mean(), true)

    return fit, score


def _race_vecchia(race, name):
    case(name, 10_000)  # simulates the runs if need be, so that no entrant waits for them
    results = race({k: (_fitting, (k, name)) for k in ("fastkrig", "GPBoost")}, patience=240)
    title = f"Vecchia fit on {name}, n = 10,000"
    report(title, results, 30)
    report_errors(title, results)


def vecchia(race):
    _race_vecchia(race, "Cantera")


def vecchia_borehole(race):
    """It stands apart from `vecchia` because GPBoost takes minutes."""
    _race_vecchia(race, "borehole")


def queries(race):
    """Nested kriging is timed on 500 queries and on 100, and its cost is linear in their number."""
    fk = _warm()
    X, y, Z, true = case("borehole", 40_000)
    many = problems.test_points(10_000)[0]
    model = fk.VecchiaKriging().fit(X, y)
    nested = fk.NestedKriging().fit(X, y)
    ours = timed(lambda: model.predict(many, return_std=True))[1]
    nested.predict(Z[:1])
    (_, few), (mean, more) = (timed(lambda q=q: nested.predict(Z[:q])) for q in (100, 500))
    theirs = more + (more - few) / 400 * 9500
    print("\n10,000 predictions with deviations, n = 40,000")
    print(
        f"  Vecchia {in_units(ours)}, RMSE {problems.rmse(model.predict(Z[:500]), true[:500]):.3g}"
    )
    print(f"  nested {in_units(theirs)}, RMSE {problems.rmse(mean, true[:500]):.3g}")
    print(f"  => {theirs / ours:.3g} times as fast (target 50)")


def _at_scale(n):
    fk = _warm()
    Z, true = problems.test_points(100_000)
    runs = case("borehole", n)[:2]
    model, fitting = timed(lambda: fk.VecchiaKriging().fit(*runs))
    (mean, std), predicting = timed(lambda: model.predict(Z[: n // 10], return_std=True))
    true = true[: n // 10]
    coverage = np.mean(abs(mean - true) < 1.96 * std)
    cells = [
        f"{n:,}",
        in_units(fitting),
        f"{n // 10:,} in {in_units(predicting)}",
        str(model.n_neighbors_),
        in_digits(problems.rmse(mean, true)),
        f"{coverage:.1%}",
        f"{peak_bytes() / 1e9:.2f} GB",
    ]
    print(json.dumps(cells))


def vecchia_million(race):
    table = Table(
        "`VecchiaKriging` on borehole",
        "n",
        "Fit",
        "Predictions",
        "Neighbours",
        "RMSE",
        "Coverage",
        "Peak of the process",
        targets="60 s and 2 GB at a million runs",
    )
    for n in 100_000, 1_000_000:
        script = f"import vecchia_jobs; vecchia_jobs._at_scale({n})"
        table.add(*json.loads(in_new_process(script)[1]))


def vecchia_real(race):
    fk = _warm()
    table = start_real_table("`VecchiaKriging` on real data", "RMSEs of 0.091 and 1.45")
    runs = problems.table("kin40k.csv")
    is_test = runs[:, -1] == 0
    model = fk.VecchiaKriging(nugget="estimate")
    table.add(
        "kin40k, the test fold", *on_real_data(model, runs[~is_test, :-1], runs[is_test, :-1])
    )
    train, test = (problems.table(f"heaton_satellite_{part}.csv") for part in ("train", "test"))
    titles = {
        None: f"{len(train):,} temperatures, {len(test):,} queries",
        250: "The same, with 250 neighbours",
    }
    for size, title in titles.items():
        kernel = fk.Exponential(form="radial")
        model = fk.VecchiaKriging(kernel, nugget="estimate", n_neighbors=size)
        table.add(title, *on_real_data(model, train, test))


def vecchia_ranks(race):
    compare_ranks("VecchiaKriging", 10_000, 1.8)


def vecchia_state(race):
    """A state's cost a call as it fills, with the runs arriving in the order of one input."""
    fk = _warm()
    X, y, Z, _ = case("piston", 1_000_000)
    later = 1000 + np.argsort(X[1000:, 0])
    state = fk.VecchiaKriging(n_neighbors=30).fit(X[:1000], y[:1000]).to_state(len(X))
    work, mean, variance = fk.core.workspace(state), *np.empty((2, len(Z), 1))
    fk.core.append(state, X[:2], y[:2], work)
    fk.core.predict_many(state, Z, mean, variance, work)
    table = Table("CPU time a point in a state of 30 neighbours, d = 7", "n", "Append", "Predict")
    for low, high in (0, 9000), (9000, 99_000), (99_000, 999_000):
        A = X[later[low:high]]
        b = y[later[low:high]]
        near = Z * [X[later[high - 1], 0], *[1] * 6]
        started = time.process_time()
        fk.core.append(state, A, b, work)
        appended = time.process_time()
        fk.core.predict_many(state, near, mean, variance, work)
        times = (appended - started) / len(A), (time.process_time() - appended) / len(Z)
        table.add(f"{fk.core.size(state):,}", *map(in_units, times))


def compression(race):
    fk = _warm()
    X, y, Z, true = case("borehole", 2000)
    print("\nCompression of exact kriging on 2,000 runs of borehole: RMSE and coverage")
    for deviation in 0.0, 1.0:
        noisy = y + deviation * np.random.default_rng(1).standard_normal(len(y))
        model = fk.Kriging(nugget="estimate" if deviation else 0.0).fit(X, noisy)
        for size in 2000, 400, 200, 100:
            small, seconds = timed(lambda size=size, model=model: model.compress(size))
            mean, std = small.predict(Z, return_std=True)
            print(
                f"  noise {deviation:g}, {size:>4} points: {problems.rmse(mean, true):.3g}, "
                f"{np.mean(abs(mean - true) < 1.96 * std):.3f}, in {in_units(seconds)}"
            )


JOBS = (
    growth,
    vecchia,
    vecchia_borehole,
    queries,
    vecchia_million,
    vecchia_real,
    vecchia_ranks,
    vecchia_state,
    compression,
)
