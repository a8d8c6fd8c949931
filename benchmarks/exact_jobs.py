"""Exact kriging on the borehole function, beside the peers."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import BARE, Table, in_digits, in_units, report, timed
from large_cases import case
from libraries import LIBRARIES, Auto
from suite import problems

AUTO = "fastkrig AutoKriging"


def _conditioned(library, n):
    adapter = LIBRARIES[library]()
    adapter.condition(*problems.runs(n))
    return adapter


def _without_arguments(library, n, method):
    return getattr(_conditioned(library, n), method), None


def _loo_anew(n):
    """A fit keeps the diagonal of the inverse, which the peers make in each call."""
    model = _conditioned("fastkrig", n).model

    def call():
        model._fitted.posterior.factor._inverse_diagonal = None
        return model.loo()

    return call, None


def _at_points(library, n, method, q):
    call = getattr(_conditioned(library, n), method)
    Z = problems.test_points(q)[0]
    return lambda: call(Z), None


def _adding_a_point(library, n, method):
    adapter = _conditioned(library, n)
    rng = np.random.default_rng(2)
    X = rng.random((2000, 8))
    points = zip(X[:, None], problems.borehole(X)[:, None], strict=True)
    return lambda: adapter.update(*next(points)), None


def _fitting(library, n, method, seed):
    adapter = Auto() if library == AUTO else LIBRARIES[library]()
    X, y = problems.runs(n, seed)
    Z, true = problems.test_points()
    return lambda: adapter.fit(X, y), lambda _: problems.rmse(adapter.mean(Z), true)


def _lapack(n):
    from scipy.linalg import lapack

    X = problems.runs(n)[0]
    matrix = np.asfortranarray(X @ X.T + np.eye(n))
    work = np.empty((n, n), order="F")

    def call():
        work[:] = matrix
        lapack.dpotrf(work, lower=True, clean=False, overwrite_a=True)
        lapack.dpotri(work, lower=True, overwrite_c=True)

    return call, None


def _entrants(prepare, n, method, *more):
    able = [name for name, adapter in LIBRARIES.items() if hasattr(adapter, method)]
    return {name: (prepare, (name, n, method, *more)) for name in able}


def likelihood(race):
    for n in 200, 1000, 2000:
        entrants = _entrants(_without_arguments, n, "likelihood") | {"LAPACK": (_lapack, (n,))}
        report(f"Likelihood and gradient, n = {n}", race(entrants), 10)


def _describe_fit(result):
    return result.note or f"{in_units(result.seconds)}, {in_digits(result.score, 3)}"


def fit(race):
    """AutoKriging must beat scikit-learn's time."""
    races = {}
    for n, target in (80, 5), (200, 8), (1000, 12):
        entrants = _entrants(_fitting, n, "fit", 0) | {AUTO: (_fitting, (AUTO, n, "fit", 0))}
        # Several peers take minutes at n = 1000, and the table says which.
        results = race(entrants, patience=30)
        report(f"Default fit, n = {n}", results, target)
        races[f"n = {n}"] = results
    table = Table("Each default fit's time, and its RMSE on 10,000 points", "Library", *races)
    for name in results:
        table.add(name, *(_describe_fit(each[name]) for each in races.values()))


def predict(race):
    for method, title, target in (
        ("mean", "Mean", 25),
        ("deviation", "Mean and standard deviation", 4),
    ):
        entrants = _entrants(_at_points, 1000, method, 10_000)
        report(f"{title} at 10,000 points, n = 1000", race(entrants), target)


def _bounding(name, library):
    X, y = case(name, 1000)[:2]
    Z = problems.test_points()[0][:, : X.shape[1]].copy()
    adapter = LIBRARIES[library]()
    if library != "fastkrig":
        adapter.condition(X, y)
        return lambda: adapter.deviation(Z), None
    adapter.fit(X, y)
    return (
        lambda: adapter.model.predict(Z, return_std="bound")[1],
        lambda bound: float(np.median(bound / adapter.deviation(Z)[1])),
    )


def bound(race):
    for name in "borehole", "piston", "robot arm":
        results = race({k: (_bounding, (name, k)) for k in ("fastkrig", "scikit-learn")})
        title = f"Mean and a bound on the deviation at 10,000 points of {name}, n = 1000"
        report(title, results, 15, "median over the deviation")


def point(race):
    for n, target in (80, 1), (1000, 6):
        report(f"Mean at one point, n = {n}", race(_entrants(_at_points, n, "mean", 1)), target)


def update(race):
    report("Add one point, n = 2000", race(_entrants(_adding_a_point, 2000, "update")), 100)


def loo(race):
    entrants = _entrants(_without_arguments, 2000, "loo")
    entrants |= {"fastkrig after a fit": entrants["fastkrig"], "fastkrig": (_loo_anew, (2000,))}
    report("Leave-one-out, n = 2000", race(entrants), 35)


def in_new_process(code, **environment):
    """Return the wall time and the output of a fresh interpreter."""
    started = time.perf_counter()
    folder = os.path.dirname(__file__)
    command = [sys.executable, "-c", code]
    environment = os.environ | environment
    output = subprocess.check_output(command, env=environment, cwd=folder, text=True)
    return time.perf_counter() - started, output.strip()


def _time_start(n):
    """Return the seconds with an empty cache and with a full one, and a bare Numba program's."""
    code = f"""
import numpy as np, fastkrig as fk
X = np.random.default_rng(0).random(({n}, 8))
model = fk.Kriging().fit(X, np.sin(X @ np.arange(8.0) / 8))
model.predict(X / 2), model.predict(X / 2, return_std=True)
"""
    with tempfile.TemporaryDirectory() as cache:
        cold = in_new_process(code, NUMBA_CACHE_DIR=cache)[0]
        Path(cache, "bare.py").write_text(BARE)
        programs = code, f"import sys; sys.path.append({cache!r}); import bare"
        times = [[in_new_process(p, NUMBA_CACHE_DIR=cache)[0] for p in programs] for _ in range(6)]
    return cold, *np.min(times, axis=0)


def startup(race):
    heads = "Program", "Empty cache", "Full cache", "Bare Numba program", "Ratio"
    table = Table("A new process", *heads, targets="a ratio of 1.15, and 30 s for warmup")
    for n in 30, 100:
        cold, warm, bare = _time_start(n)
        times = map(in_units, (cold, warm, bare))
        table.add(f"Import, fit and predict, n = {n}", *times, f"{warm / bare:.2f}")
    with tempfile.TemporaryDirectory() as cache:
        code = "from fastkrig.__main__ import main; main(['warmup'])"
        seconds = in_new_process(code, NUMBA_CACHE_DIR=cache)[0]
    table.add("`fastkrig warmup`", in_units(seconds), "", "", "")


def memory(race):
    code = """
import harness, fastkrig as fk
from suite import problems
fk.Kriging().fit(*problems.runs(10_000))
print(harness.peak_bytes() / 8 / 10_000**2)
"""
    seconds, peak = in_new_process(code)
    table = Table("A large default fit", "n", "Time", "Peak of the process", targets="2.5 n²")
    table.add("10,000", in_units(seconds), f"{float(peak):.2f} n² doubles")


def _costs(n, q, d):
    import tracemalloc

    import fastkrig as fk

    X, Z = (np.random.default_rng(size).random((size, d)) for size in (n, q))
    model = fk.Kriging(fk.Matern52(fk.Estimate(bounds=(d / 8, d / 8)))).fit(X, np.sin(X[:, 0]))
    calls = (
        lambda: model.log_likelihood(return_gradient=True),
        lambda: model.predict(Z, return_std=True),
    )
    costs = []
    for call in calls:
        tracemalloc.start()
        seconds = min(timed(call)[1] for _ in range(1 if n > 1000 else 3))
        costs.append(f"{in_units(seconds):>9}{tracemalloc.get_traced_memory()[1] / 1e6:7.0f} MB")
        tracemalloc.stop()
    return costs


def scaling(race):
    print(
        "\nTime and working memory of the likelihood with its gradient, and of mean and deviation"
    )
    for n, q, d in (1000, 10**4, 8), (10**4, 10**4, 8), (1000, 10**5, 8), (1000, 10**4, 80):
        print(f"  n = {n:<6} q = {q:<7} d = {d:<3}", *_costs(n, q, d), flush=True)


JOBS = likelihood, fit, predict, bound, point, update, loo, startup, memory, scaling
