"""How often fits warn, and how well their intervals cover. Held-out cases are reported apart."""

import itertools

import accuracy_cases
import numpy as np
from harness import Table
from scipy import stats

GOOD = 0.9
BAD = 0.5
LEVEL = 0.95


def _fit(case, kind="Kriging", **options):
    import fastkrig as fk
    from fastkrig.models.base import fit_quietly

    return fit_quietly(getattr(fk, kind)(**options), case.X, case.y)


def _parts(cases, held_out=(False, True)):
    for is_held_out in held_out:
        part = [case for case in cases if case.is_held_out == is_held_out]
        yield "held out" if is_held_out else "tuning", part


def _space_filling():
    """Return every case at several sizes, as few runs are what makes a fit bad."""
    sizes = itertools.product((3, 5, 10, 20), (0, 1, 2))
    cases = [
        case for size in sizes for case in accuracy_cases.formulas(*size) if len(case.X) <= 200
    ]
    for case in accuracy_cases.simulators():
        for count in 1, 2, 4:
            for rows in np.array_split(np.arange(len(case.X)), count):
                cases.append(case._replace(X=case.X[rows], y=case.y[rows]))
    return cases


def _grids_and_clusters():
    """Return the formulas of up to four inputs on full grids, and on points with noisy twins."""
    import uqtestfuns

    cases = []
    rng = np.random.default_rng(0)
    for case in accuracy_cases.formulas():
        if not 2 <= (d := case.X.shape[1]) <= 4:
            continue
        f = uqtestfuns.create(case.name)
        low = case.Z.min(axis=0)
        high = case.Z.max(axis=0)
        for levels in 3, 4, 5, 7:
            X = np.array(list(itertools.product(*np.linspace(low, high, levels).T)))
            cases += [case._replace(X=X, y=f(X))] * (len(X) < 400)
        X = np.vstack([case.X, (case.X + 1e-3 * (high - low) * rng.normal(size=d)).clip(low, high)])
        for noise in 0.0, 0.01:
            cases.append(
                case._replace(X=X, y=f(X) + noise * case.y.std() * rng.normal(size=len(X)))
            )
    return cases


def warning_rates(race, held_out=(False, True)):
    table = Table(
        "The share of default fits that warn, by their test Q²",
        "Designs",
        f"Above {GOOD}",
        f"From {BAD} to {GOOD}",
        f"Below {BAD}",
        targets="at most 5% of the good ones, and at least 90% of the bad",
    )
    for title, cases in (
        ("Space-filling", _space_filling()),
        ("Grids and twins", _grids_and_clusters()),
    ):
        for part, some in _parts(cases, held_out):
            models = ((_fit(case), case) for case in some)
            q2, warned = np.transpose(
                [(model.score(case.Z, case.true), bool(model.warnings_)) for model, case in models]
            )
            kinds = q2 > GOOD, (q2 <= GOOD) & (q2 >= BAD), q2 < BAD
            rates = [f"{warned[is_in].mean():.1%} of {is_in.sum()}" for is_in in kinds]
            table.add(f"{title}, {part}", *rates)


def _coverages(model, case):
    """Return the coverage of the calibrated and the textbook intervals, and their scores' ratio."""
    mean, std = model.predict(case.Z, return_std=True)
    reach = stats.norm.isf((1 - LEVEL) / 2) * std
    results = []
    for low, high in model.predict_interval(case.Z, LEVEL), (mean - reach, mean + reach):
        misses = np.abs(case.true - case.true.clip(low, high))
        results.append((np.mean(misses == 0), np.mean(high - low + 2 / (1 - LEVEL) * misses)))
    (ours, our_score), (textbook, score) = results
    return ours, textbook, our_score / score


def coverage(race, held_out=(False, True), kinds=("Kriging", "NestedKriging", "VecchiaKriging")):
    table = Table(
        "Intervals of `predict_interval`, with the plain ones in brackets",
        "Model",
        "Set",
        "Cases",
        "Mean coverage",
        "Cases below 85%",
        "Interval score",
        targets="93 to 97% on average, under one case in ten below 85%, a score below 1",
    )
    formulas = [case for seed in range(3) for case in accuracy_cases.formulas(10, seed)]
    sets = {"simulators": accuracy_cases.simulators(), "formulas": formulas}
    for kind, (title, cases) in itertools.product(kinds, sets.items()):
        for part, some in _parts(cases, held_out):
            ours, textbook, ratios = np.transpose([_coverages(_fit(c, kind), c) for c in some])
            table.add(
                f"`{kind}`",
                f"{title}, {part}",
                len(some),
                f"{ours.mean():.1%} ({textbook.mean():.1%})",
                f"{np.sum(ours < 0.85)} ({np.sum(textbook < 0.85)})",
                f"{stats.gmean(ratios):.2f}",
            )


JOBS = warning_rates, coverage
