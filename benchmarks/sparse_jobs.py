"""The sparse solver on 50,000 points in two inputs: time, peak memory, error and coverage."""

import multiprocessing
import warnings

import numpy as np
from harness import in_units, peak_bytes, timed
from suite.problems import rmse

import fastkrig as fk

# The kernel, the nugget, and the noise's standard deviation.
CASES = {
    "fixed": (fk.Wendland(0.02, 1.0), 0.0, 0.0),
    "free": (fk.Wendland(), 0.0, 0.0),
    "tapered": (fk.Matern32() * fk.Wendland(0.02), "estimate", 0.05),
}


def ripples(X):
    return np.sin(150 * X[:, 0]) * np.cos(120 * X[:, 1]) + X[:, 0]


def measure(name, n=50_000):
    warnings.simplefilter("ignore", fk.KrigingWarning)
    kernel, nugget, noise = CASES[name]
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    y = ripples(X) + rng.normal(0, noise, n)
    Z = rng.random((1000, 2))
    fk.Kriging(kernel, nugget=nugget, solver="sparse").fit(X[:200], y[:200]).predict(Z)
    model = fk.Kriging(kernel, nugget=nugget)
    steps = {
        "fit": lambda: model.fit(X, y),
        "1,000 means": lambda: model.predict(Z),
        "with deviations": lambda: model.predict(Z, return_std=True),
        "loo": model.loo,
        "summary": model.summary,
    }
    print(f"\n{name}, on {n:,} points (target: under 2 GB)")
    for step, call in steps.items():
        seconds = timed(call)[1]
        print(f"  {step:16}{in_units(seconds):>9}  peak {peak_bytes() / 1e9:.2f} GB", flush=True)
    mean, std = model.predict(Z, return_std=True)
    coverage = np.mean(np.abs(mean - ripples(Z)) < 1.96 * std)
    print(f"  {model.solver_}: {model.kernel_}")
    print(f"  RMSE {rmse(mean, ripples(Z)):.2g}, coverage {coverage:.3f}", flush=True)


def sparse(race):
    for name in CASES:  # a process each, as a peak is never forgotten
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name,))
        process.start()
        process.join()


JOBS = (sparse,)
