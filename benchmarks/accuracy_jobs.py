"""Accuracy and coverage on formulas and real simulators, beside the peers.

`accuracy` writes its scores to results/accuracy.json, from which the manual's picture is drawn.
"""

import contextlib
import functools
import io
import json
import time
import warnings
from pathlib import Path

import accuracy_cases
import libraries
import numpy as np
from suite import problems

RESULTS = Path(__file__).parent / "results/accuracy.json"
PEERS = "libKriging", "scikit-learn", "egobox"
# A ratio below this counts as this, or a few exact fits would decide the mean.
FLOOR = 0.01


def _ours(make, case):
    model = make().fit(case.X, case.y)
    return model.predict(case.Z), *model.predict_interval(case.Z, include_noise=True)


def _plug_in(case):
    import fastkrig as fk

    mean, std = fk.Kriging().fit(case.X, case.y).predict(case.Z, return_std=True)
    return mean, mean - 1.96 * std, mean + 1.96 * std


def _peer(name, case):
    """The peers get inputs in the unit cube, which some of them need."""

    def run():
        low = case.X.min(axis=0)
        ranges = np.ptp(case.X, axis=0)
        peer = libraries.LIBRARIES[name]()
        with contextlib.redirect_stdout(io.StringIO()):
            peer.fit((case.X - low) / ranges, np.ascontiguousarray(case.y))
        mean, std = (np.ravel(part) for part in peer.deviation((case.Z - low) / ranges)[:2])
        return mean, mean - 1.96 * std, mean + 1.96 * std

    return accuracy_cases.stored(f"{name}-{case.name}-{len(case.y)}", run)


def _scores(case, mean, low, high):
    """Return the RMSE, the coverage, and the interval score (Gneiting and Raftery, 2007)."""
    # An exact fit misses by rounding alone, which no interval is asked to hold.
    misses = np.maximum(np.maximum(low - case.true, case.true - high) - 1e-12 * case.y.std(), 0.0)
    return [problems.rmse(mean, case.true), np.mean(misses == 0), np.mean(high - low + 40 * misses)]


def summarise(rows):
    """Print each method's scores over some cases, with ratios to the default fit's."""
    base = np.array([row["scores"]["Kriging, plug-in"] for row in rows])
    for method in rows[0]["scores"]:
        own = np.array([row["scores"][method] for row in rows])
        errors, widths = np.maximum(own / base, FLOOR).T[::2]
        print(
            f"    {method:<18} RMSE {np.exp(np.log(errors).mean()):.3f}, worst {errors.max():5.2f}"
            f"   coverage {own[:, 1].mean():.3f}, below 0.85 in {np.sum(own[:, 1] < 0.85):2}"
            f"   interval score {np.exp(np.log(widths).mean()):.3f}"
        )


def accuracy(race):
    import fastkrig as fk

    warnings.simplefilter("ignore")
    methods = {
        "Kriging, plug-in": _plug_in,
        "Kriging": functools.partial(_ours, fk.Kriging),
        "AutoKriging": functools.partial(_ours, fk.AutoKriging),
        **{name: functools.partial(_peer, name) for name in PEERS},
    }
    rows = [
        {
            "case": case.name,
            "kind": kind.__name__,
            "is_held_out": case.is_held_out,
            "scores": {
                name: [float(f"{score:.4g}") for score in _scores(case, *method(case))]
                for name, method in methods.items()
            },
        }
        for kind in (accuracy_cases.formulas, accuracy_cases.simulators)
        for case in kind()
    ]
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")
    for kind, target in ("formulas", 0.25), ("simulators", 0.75):
        print(f"\nAccuracy on {kind}: AutoKriging's target is an RMSE of {target}")
        for title, flags in ("tuned on", [False]), ("held out", [True]), ("all", [False, True]):
            some = [row for row in rows if row["kind"] == kind and row["is_held_out"] in flags]
            print(f"  {len(some)} {title}")
            summarise(some)


def _unexplained(X, y, n_folds):
    import fastkrig as fk

    folds = np.arange(len(y)) % n_folds
    predicted = np.empty(len(y))
    for is_out in (folds == fold for fold in range(n_folds)):
        predicted[is_out] = fk.AutoKriging().fit(X[~is_out], y[~is_out]).predict(X[is_out])
    return np.mean((predicted - y) ** 2) / y.var()


def auto_marthe(race):
    warnings.simplefilter("ignore")
    table = problems.table("marthe.csv")
    started = time.perf_counter()
    X = table[:, :20]
    print(
        f"\nMARTHE p104, ten folds: 1 - Q² {_unexplained(X, table[:, 21], 10):.4f} (target 0.0186)"
    )
    scores = np.array([1 - _unexplained(X, y, 6) for y in table[:, 20:].T])
    print(f"Six folds, by output: {scores.round(2)}\nMean Q² {scores.mean():.3f} (target 0.75)")
    print(f"{(time.perf_counter() - started) / 70:.1f} s a fit")


JOBS = accuracy, auto_marthe
