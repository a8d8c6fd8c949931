"""AutoKriging on hard responses, and its cost in default fits."""

import warnings

import hard_cases
import numpy as np
from harness import Table, in_units, timed
from scipy.stats import gmean
from suite import problems


def _fit(X, y, gradients=None, **options):
    import fastkrig as fk

    warnings.simplefilter("ignore")
    return fk.AutoKriging(**options).fit(X, y, gradients=gradients)


def _errors(model, case):
    errors = model.predict(case.Z) - case.true
    return np.array([np.sqrt(np.mean(errors**2)), np.abs(errors).mean()])


def _score_features(case):
    """Return both errors over those without features, the RMSE over boosting's, and coverage."""
    from sklearn.ensemble import GradientBoostingRegressor

    model, seconds = timed(lambda: _fit(case.X, case.y))
    errors = _errors(model, case)
    ratios = errors / _errors(_fit(case.X, case.y, learn_features=False), case)
    trees = GradientBoostingRegressor(n_estimators=300, max_depth=4, random_state=0)
    to_trees = errors[0] / _errors(trees.fit(case.X, case.y), case)[0]
    coverage = model.validate(case.Z, case.true).coverage(0.95)
    scores = np.array([*ratios, to_trees, coverage])
    print(f"    {case.name:<42}{scores.round(3)}  {seconds:.1f} s", flush=True)
    return scores


def features(race):
    table = Table(
        "`AutoKriging` with learned features",
        "Responses",
        "Cases",
        "RMSE",
        "Worst",
        "Mean absolute error",
        "RMSE over boosting's",
        "Coverage",
        targets="an RMSE of 0.5 on fronts, 0.2 on ridges and 0.8 on jumps",
    )
    for kind in hard_cases.fronts, hard_cases.ridges, hard_cases.jumps:
        cases = kind()
        for part, is_held_out in ("tuning", False), ("held out", True):
            scores = [_score_features(case) for case in cases if case.is_held_out == is_held_out]
            rmse, absolute, to_trees, coverages = np.transpose(scores)
            ratios = gmean(rmse), rmse.max(), gmean(absolute), gmean(to_trees)
            table.add(
                f"{kind.__name__.capitalize()}, {part}",
                len(scores),
                *(f"{ratio:.2f}" for ratio in ratios),
                f"{coverages.mean():.1%}",
            )


def _first_interval(case):
    model = _fit(case.X, case.y)
    model.predict_interval(case.Z[:1])
    return model


def many_inputs(race):
    _first_interval(hard_cases.jumps()[0])
    print("\nFive inputs among 100, over a model of the five: RMSE (target 2) and time (target 3)")
    for case in hard_cases.five_of_a_hundred():
        five = case._replace(X=case.X[:, :5], Z=case.Z[:, :5])
        model, seconds = timed(lambda case=case: _first_interval(case))
        best, least = timed(lambda five=five: _first_interval(five))
        ratio = _errors(model, case)[0] / _errors(best, five)[0]
        print(f"  {case.name:<32}{ratio:.2f}  {seconds / least:.2f}")
    for output in "drag", "lift":
        case, gradients = hard_cases.wing(output)
        model, seconds = timed(lambda case=case, g=gradients: _fit(case.X, case.y, g))
        print(f"  {case.name}: 1 - Q² {1 - model.score(case.Z, case.true):.4f} in {seconds:.1f} s")


def auto_cost(race):
    import fastkrig as fk

    heads = "n", "`Kriging`", "`AutoKriging`", "Ratio"
    table = Table(
        "The time of a fit, as medians over five designs", *heads, targets="a ratio of 60"
    )
    for n in 80, 200:
        rows = []
        for seed in range(5):
            runs = problems.runs(n, seed)
            default = min(timed(lambda runs=runs: fk.Kriging().fit(*runs))[1] for _ in range(5))
            auto = min(timed(lambda runs=runs: _fit(*runs))[1] for _ in range(2))
            rows.append([default, auto, auto / default])
        default, auto, ratio = np.median(rows, axis=0)
        table.add(n, in_units(default), in_units(auto), f"{ratio:.0f}")


JOBS = features, many_inputs, auto_cost
