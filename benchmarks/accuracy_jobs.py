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
from harness import Table, in_digits
from scipy.stats import gmean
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


def summarise(kind, rows, target):
    """Tabulate each method's scores over some cases, with ratios to the default fit's."""
    table = Table(
        f"On {len(rows)} {kind}",
        "Method",
        "RMSE",
        "Held out",
        "Worst",
        "Coverage",
        "Cases below 85%",
        "Interval score",
        targets=f"an RMSE of {target} for AutoKriging",
    )
    base = np.array([row["scores"]["Kriging, plug-in"] for row in rows])
    is_held_out = np.array([row["is_held_out"] for row in rows])
    for method in rows[0]["scores"]:
        own = np.array([row["scores"][method] for row in rows])
        errors, _, widths = np.maximum(own / base, FLOOR).T
        coverages = own[:, 1]
        table.add(
            method,
            f"{gmean(errors):.2f}",
            f"{gmean(errors[is_held_out]):.2f}",
            f"{errors.max():,.2f}",
            f"{coverages.mean():.1%}",
            np.sum(coverages < 0.85),
            f"{gmean(widths):.2f}",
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
    for kind, target in ("simulators", 0.75), ("formulas", 0.25):
        summarise(kind, [row for row in rows if row["kind"] == kind], target)


def _unexplained(X, y, n_folds):
    import fastkrig as fk

    folds = np.arange(len(y)) % n_folds
    predicted = np.empty(len(y))
    for is_out in (folds == fold for fold in range(n_folds)):
        predicted[is_out] = fk.AutoKriging().fit(X[~is_out], y[~is_out]).predict(X[is_out])
    return np.mean((predicted - y) ** 2) / y.var()


def auto_marthe(race):
    warnings.simplefilter("ignore")
    runs = problems.table("marthe.csv")
    started = time.perf_counter()
    X = runs[:, :20]
    heads = "Measure", "Folds", "Value"
    table = Table("`AutoKriging` on MARTHE", *heads, targets="0.0186, and 0.75")
    table.add("1 − Q² of the output p104", 10, in_digits(_unexplained(X, runs[:, 21], 10)))
    scores = np.array([1 - _unexplained(X, y, 6) for y in runs[:, 20:].T])
    table.add("Mean Q² of the ten outputs", 6, f"{scores.mean():.3f}")
    print(f"  By output: {scores.round(2)}, in {(time.perf_counter() - started) / 70:.1f} s a fit")


JOBS = accuracy, auto_marthe
