"""AutoKriging on hard responses, and its cost in default fits."""

import warnings

import hard_cases
import numpy as np
from harness import timed
from suite import problems


def _fit(X, y, gradients=None, **options):
    import fastkrig as fk

    warnings.simplefilter("ignore")
    return fk.AutoKriging(**options).fit(X, y, gradients=gradients)


def _errors(model, case):
    errors = model.predict(case.Z) - case.true
    return np.array([np.sqrt(np.mean(errors**2)), np.abs(errors).mean()])


def features(race):
    """The errors are ratios to those without learned features."""
    from sklearn.ensemble import GradientBoostingRegressor

    targets = {hard_cases.fronts: 0.5, hard_cases.ridges: 0.2, hard_cases.jumps: 0.8}
    for kind, target in targets.items():
        print(f"\nRMSE and mean absolute error on {kind.__name__} (target for the RMSE: {target})")
        ratios = []
        for case in kind():
            model, seconds = timed(lambda case=case: _fit(case.X, case.y))
            errors = _errors(model, case)
            ratios.append(errors / _errors(_fit(case.X, case.y, learn_features=False), case))
            trees = GradientBoostingRegressor(n_estimators=300, max_depth=4, random_state=0)
            to_trees = errors[0] / _errors(trees.fit(case.X, case.y), case)[0]
            coverage = model.validate(case.Z, case.true).coverage(0.95)
            print(
                f"  {case.name:<42}{ratios[-1].round(3)}  of boosting's {to_trees:.2f}  "
                f"coverage {coverage:.3f}  {seconds:.1f} s",
                "held out" if case.is_held_out else "",
            )
        print("  geometric mean", np.exp(np.log(ratios).mean(axis=0)).round(3))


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

    print("\nAutoKriging on borehole, in default fits (target 60)")
    for n in 80, 200:
        ratios = []
        for seed in range(5):
            runs = problems.runs(n, seed)
            default = min(timed(lambda runs=runs: fk.Kriging().fit(*runs))[1] for _ in range(5))
            ratios.append(min(timed(lambda runs=runs: _fit(*runs))[1] for _ in range(2)) / default)
        print(f"  n = {n}: {np.median(ratios):.0f}")


JOBS = features, many_inputs, auto_cost
