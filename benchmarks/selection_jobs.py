"""Input selection and model choice, beside the tables of Marrel et al. (2008)."""

import functools
import warnings

import numpy as np
from harness import Table, in_digits, in_units, timed
from suite import problems

PUBLISHED = dict(
    zip(range(4, 21, 2), (0.86, 0.85, 0.85, 0.83, 0.84, 0.83, 0.86, 0.84, 0.86), strict=True)
)


def _fitters():
    import fastkrig as fk

    warnings.simplefilter("ignore", fk.KrigingWarning)
    return (
        lambda X, y: fk.Kriging().fit(X, y),
        lambda X, y: fk.select_inputs(X, y, folds=None).model,
        lambda X, y: fk.select_model(X, y).model,
    )


def g_function(race):
    import fastkrig as fk

    f = fk.functions.g_function
    print("\nThe g-function, n = 10d, 50 designs: Q² of the paper, the default and select_inputs")
    for d, published in PUBLISHED.items():
        scores = []
        for seed in range(50):
            X = fk.design.lhs(10 * d, d, criterion=None, rng=seed)
            Z = np.random.default_rng(seed).random((1000, d))
            scores.append([fit(X, f(X)).score(Z, f(Z)) for fit in _fitters()[:2]])
        print(
            f"  d = {d:<2}  {published:.2f}",
            *(f"{q2:.3f}" for q2 in np.mean(scores, axis=0)),
            flush=True,
        )


def marthe(race):
    table = problems.table("marthe.csv")
    X = table[:, :20]
    folds = np.arange(len(table)) % 6
    means = []
    for fit in _fitters():
        predicted = np.empty((len(table), 10))
        for fold, output in np.ndindex(6, 10):
            model = fit(X[folds != fold], table[folds != fold, 20 + output])
            predicted[folds == fold, output] = model.predict(X[folds == fold])
        means.append(
            1 - np.mean((predicted - table[:, 20:]) ** 2, axis=0) / table[:, 20:].var(axis=0)
        )
        print("  MARTHE, by output:", means[-1].round(2), flush=True)
    print(
        "  Mean Q²: default {:.3f}, select_inputs {:.3f} (target 0.70), "
        "select_model {:.3f} (0.725)".format(*np.mean(means, axis=1))
    )


def _time_selections():
    import fastkrig as fk

    X = fk.design.lhs(200, 20, criterion=None, rng=0)
    y = fk.functions.g_function(X)
    fk.select_model(X[:30, :2], y[:30])  # loads the compiled code
    heads = "Call", "Data", "Time"
    targets = "5 s for select_model and 30 s for select_inputs on the g-function"
    table = Table("Selection on 200 runs of 20 inputs", *heads, targets=targets)
    for select in fk.select_model, fk.select_inputs:
        seconds = timed(functools.partial(select, X, y))[1]
        table.add(f"`{select.__name__}`", "The g-function", in_units(seconds))
    runs = problems.table("marthe.csv")
    train = runs[np.arange(len(runs)) % 3 != 0]  # the runs that the job `accuracy` fits
    times = [
        timed(functools.partial(fk.select_model, train[:, :20], y))[1] for y in train[:, 20:].T
    ]
    table.add("`select_model`", "MARTHE, the median of ten outputs", in_units(np.median(times)))


def selection(race):
    default, _, chosen = _fitters()
    _time_selections()
    Z, true = problems.test_points()
    table = Table("Mean RMSE on borehole over 10 designs", "Runs", "Default fit", "`select_model`")
    for n in 40, 80, 200:
        errors = []
        for seed in range(10):
            models = [fit(*problems.runs(n, seed)) for fit in (default, chosen)]
            errors.append([problems.rmse(model.predict(Z), true) for model in models])
        table.add(n, *map(in_digits, np.mean(errors, axis=0)))


JOBS = selection, g_function, marthe
