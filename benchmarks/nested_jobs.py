"""Nested kriging: beside libKriging, on real data, on ranks, and at a million runs."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from exact_jobs import in_new_process
from harness import Table, in_digits, in_units, peak_bytes, report, report_errors, timed
from suite import problems

QUERIES = 100


def _fitter(library, n, n_groups):
    X, y = problems.runs(n)
    if library == "fastkrig":
        import fastkrig as fk

        return lambda: fk.NestedKriging(n_groups=n_groups).fit(X, y)
    import pylibkriging

    return lambda: pylibkriging.NestedKriging(y, X, "matern5_2", n_groups)


def _fitting(*problem):
    return _fitter(*problem), None


def _predicting(library, *problem):
    model = _fitter(library, *problem)()
    Z, true = problems.test_points(QUERIES)
    option = {"return_std" if library == "fastkrig" else "return_stdev": True}
    return lambda: model.predict(Z, **option), lambda result: problems.rmse(result[0], true)


def gemm_rate():
    """Return the operations a second of a large matrix product, on all threads."""
    from scipy.linalg.blas import dgemm

    A = np.ones((2000, 2000), order="F")
    C = np.ones((2000, 2000), order="F")
    best = min(timed(lambda: dgemm(1.0, A, A, c=C, overwrite_c=True))[1] for _ in range(8))
    return 2 * len(A) ** 3 / best


def _race_nested(race, n, n_groups):
    size = f"n = {n:,} in {n_groups} groups"
    names = "fastkrig", "libKriging"
    report(f"Nested fit, {size}", race({k: (_fitting, (k, n, n_groups)) for k in names}), 3)
    results = race({k: (_predicting, (k, n, n_groups)) for k in names})
    title = f"Nested means and standard deviations at {QUERIES} points, {size}"
    report(title, results, 15)
    report_errors(title, results)
    rate = QUERIES * n**2 / results["fastkrig"].seconds
    peak = gemm_rate()
    print(f"  => its products count for {rate / peak:.0%} of gemm's {peak / 1e9:.0f} Gflop/s")


def nested(race):
    _race_nested(race, 10_000, 100)


def nested_large(race):
    """It stands apart from `nested` because libKriging takes minutes."""
    _race_nested(race, 40_000, 200)


def _at_a_million(q, n_nearest):
    import fastkrig as fk

    runs = problems.runs(1_000_000)
    Z, true = problems.test_points(q)
    model, fitting = timed(lambda: fk.NestedKriging(n_nearest=n_nearest).fit(*runs))
    (mean, _), predicting = timed(lambda: model.predict(Z, return_std=True))
    peak = peak_bytes() / 1e9
    print(
        f"  fit {fitting:.0f} s, prediction {predicting:.0f} s, CPU {time.process_time():.0f} s, "
        f"RMSE {problems.rmse(mean, true):.3g}, peak {peak:.2f} GB"
    )


def million(race):
    print(f"\nn = 1,000,000, all groups, {QUERIES} queries (target 4 GB)")
    print(" ", in_new_process(f"import nested_jobs; nested_jobs._at_a_million({QUERIES}, None)")[1])


def nearest(race):
    print("\nn = 1,000,000, the 4 nearest groups, 10,000 queries (target 120 s)")
    print(" ", in_new_process("import nested_jobs; nested_jobs._at_a_million(10_000, 4)")[1])


def _on_ranks(kind, q):
    from mpi4py import MPI

    import fastkrig as fk

    runs = problems.runs(40_000)
    Z = problems.test_points(q)[0]
    model = getattr(fk, kind)(comm=MPI.COMM_WORLD)
    best = min(timed(lambda: model.fit(*runs).predict(Z))[1] for _ in range(2))
    if MPI.COMM_WORLD.rank == 0:
        print(best)


def compare_ranks(kind, q, target):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    script = sys.executable, "-c", f"import nested_jobs; nested_jobs._on_ranks({kind!r}, {q})"
    options = {"cwd": Path(__file__).parent, "env": os.environ | {"FASTKRIG_NUM_THREADS": "1"}}
    one, two = (
        float(subprocess.check_output([launcher, "-n", k, *script], **options)) for k in "12"
    )
    print(f"\n{kind}: fit and {q:,} queries, n = 40,000, one thread a rank")
    print(
        f"  {in_units(one)} on one, {in_units(two)} on two: {one / two:.2f} times (target {target})"
    )


def ranks(race):
    compare_ranks("NestedKriging", QUERIES, 1.7)


def start_real_table(title, targets):
    return Table(title, "Data", "Fit", "Prediction", "RMSE", "Coverage", targets=targets)


def on_real_data(model, train, test):
    """Return the cells of a row of that table."""
    X = train[:, :-1]
    y = train[:, -1]
    model.fit(X[:3000], y[:3000]).predict(X[:9])  # loads the compiled code
    fitting = timed(lambda: model.fit(X, y))[1]
    call = lambda: model.predict(test[:, :-1], return_std=True, include_noise=True)  # noqa: E731
    (mean, std), predicting = timed(call)
    rmse = problems.rmse(mean, test[:, -1])
    coverage = np.mean(abs(mean - test[:, -1]) < 1.96 * std)
    return in_units(fitting), in_units(predicting), in_digits(rmse, 3), f"{coverage:.1%}"


def kin40k(race):
    import fastkrig as fk

    table = problems.table("kin40k.csv")
    is_test = table[:, -1] == 0
    model = fk.NestedKriging(nugget="estimate", n_groups=60)
    cells = on_real_data(model, table[~is_test, :-1], table[is_test, :-1])
    start_real_table("`NestedKriging` on real data", "an RMSE of 0.095").add("kin40k", *cells)


def heaton(race):
    import fastkrig as fk

    kernel = fk.Exponential(form="radial")
    train, test = (problems.table(f"heaton_satellite_{part}.csv") for part in ("train", "test"))
    table = start_real_table("`NestedKriging` on real data", "30 s, RMSE 1.85, coverage 90%")
    for trend in "constant", "linear":
        model = fk.NestedKriging(kernel, trend=trend, nugget="estimate", n_nearest=8)
        table.add(f"Temperatures, {trend} trend", *on_real_data(model, train, test))


def aggregations(race):
    """Bachoc et al., figure 3: 50 paths, 30 runs in 10 groups, 201 queries."""
    import fastkrig as fk

    kernel = fk.Matern52(0.05, 1.0)
    grid = np.linspace(0, 1, 201)
    rng = np.random.default_rng(0)
    scores = {name: [] for name in ("nested", "poe", "gpoe", "bcm", "rbcm", "spv")}
    for _ in range(50):
        x = rng.random(30)
        path = rng.multivariate_normal(np.zeros(231), kernel(np.append(x, grid)), method="eigh")
        full = fk.Kriging(kernel, trend="zero").fit(x, path[:30]).predict(grid, return_std=True)
        for name, rows in scores.items():
            model = fk.NestedKriging(kernel, trend="zero", n_groups=10, aggregation=name)
            mean, std = model.fit(x, path[:30]).predict(grid, return_std=True)
            surprise = (np.log(2 * np.pi * std**2) + ((path[30:] - mean) / std) ** 2) / 2
            rows.append(np.mean([(mean - full[0]) ** 2, std**2 - full[1] ** 2, surprise], axis=1))
    print("\nAggregations against the full model: medians of MSE, variance error and MNLP")
    for name, rows in scores.items():
        print(f"  {name:<8}" + "".join(f"{value:12.3g}" for value in np.median(rows, axis=0)))


JOBS = nested, nested_large, nearest, million, ranks, kin40k, heaton, aggregations
