"""Small fits, one at a time and by the thousand, beside libKriging."""

import numpy as np
from harness import report, report_errors
from libraries import LIBRARIES
from suite import problems


def _one_by_one(library, count):
    adapter = LIBRARIES[library]()
    Xs, ys = problems.small(count)
    Zs, true = problems.small(1, 500)

    def call():
        for X, y in zip(Xs, ys, strict=True):
            adapter.fit(X, y)

    def score(_):
        errors = []
        for X, y in zip(Xs[:20], ys, strict=False):
            adapter.fit(X, y)
            errors.append(problems.rmse(adapter.mean(Zs[0]), true[0]))
        return float(np.median(errors))

    return call, score


def _together(count):
    import fastkrig as fk

    Xs, ys = problems.small(count)
    Zs, true = problems.small(1, 500)

    def score(many):
        return float(np.median([problems.rmse(m.predict(Zs[0]), true[0]) for m in many[:20]]))

    return lambda: fk.fit_many(Xs, ys), score


def _with_predictions(library, count):
    """A default fit of few runs leaves some work to the model's first use, which this counts."""
    adapter = LIBRARIES[library]()
    Xs, ys = problems.small(count)
    Z = problems.small(1, 10)[0][0]

    def call():
        for X, y in zip(Xs, ys, strict=True):
            adapter.fit(X, y)
            adapter.deviation(Z)

    return call, None


def small(race):
    names = "fastkrig", "libKriging"
    title = "Default fits on 20 designs, n = 30, d = 3"
    results = race({name: (_one_by_one, (name, 20)) for name in names})
    report(title, results, 4)
    report_errors(title, results)
    results = race({name: (_with_predictions, (name, 20)) for name in names})
    report("The same, each with means and standard deviations at 10 points", results)


def many(race):
    entrants = {"fastkrig": (_together, (5000,)), "libKriging": (_one_by_one, ("libKriging", 5000))}
    report("5,000 fits, n = 30, d = 3", race(entrants), 12)


JOBS = small, many
