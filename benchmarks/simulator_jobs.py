"""Several fidelities, and fields."""

import warnings

import numpy as np
from harness import Table, in_digits, in_units, report, timed
from suite import problems, transport

# Fine and coarse runs for each input.
SIZES = (4, 20), (6, 12)


def _mf2_problems():
    import mf2

    import fastkrig as fk

    for seed, (fine, coarse) in enumerate(SIZES, 10):
        for f in mf2.bi_fidelity_functions:
            d = f.ndim
            box = np.column_stack([f.l_bound, f.u_bound]).astype(float)
            designs = fk.design.nested([coarse * d, fine * d], d, effort=0.01, rng=seed)
            low, high, Z = (
                fk.design.scale(U, box) for U in (*designs, fk.design.sobol(1024, d, rng=99))
            )
            yield (
                [low, high],
                [np.ravel(f.low(low)), np.ravel(f.high(high))],
                Z,
                np.ravel(f.high(Z)),
            )


def _fit_mf2(library):
    cases = list(_mf2_problems())
    if library == "SMT":
        from smt.applications.mfk import MFK

        def fit(Xs, ys):
            model = MFK(theta0=[1.0] * Xs[0].shape[1], print_global=False)
            model.set_training_values(Xs[0], ys[0], name=0)
            model.set_training_values(Xs[1], ys[1])
            model.train()
            return model.predict_values
    else:
        import fastkrig as fk

        def fit(Xs, ys):
            return fk.MultiFidelityKriging().fit(Xs, ys).predict

    def score(predictors):
        errors = [
            problems.rmse(np.ravel(predict(Z)), true) / true.std()
            for predict, (_, _, Z, true) in zip(predictors, cases, strict=True)
        ]
        return float(np.exp(np.mean(np.log(errors))))

    return lambda: [fit(Xs, ys) for Xs, ys, _, _ in cases], score


def _points(U):
    import fastkrig as fk

    return fk.design.scale(U, transport.INPUTS)


def _scores(model, Z, true):
    low, high = model.predict_interval(Z)
    return problems.rmse(model.predict(Z), true.ravel()), np.mean((low <= true) & (true <= high))


def fidelity_speed(race):
    report(
        "Fitting the 11 functions of mf2 at two sizes",
        race({name: (_fit_mf2, (name,)) for name in ("fastkrig", "SMT")}),
        20,
        "geometric mean of RMSE / deviation",
    )


def _compare_on_mf2():
    table = Table(
        "The 11 functions of `mf2`, with 4d fine and 20d coarse runs and with 6d and 12d",
        "Library",
        "Geometric mean of the RMSE over the standard deviation",
    )
    with warnings.catch_warnings(action="ignore"):
        for library in "fastkrig", "SMT":
            fit, score = _fit_mf2(library)
            table.add(library, in_digits(score(fit()), 3))


def fidelities(race):
    import fastkrig as fk

    _compare_on_mf2()
    Z = _points(fk.design.sobol(512, 5, rng=99))
    rows = []
    true = transport.downstream(Z, 200)
    with warnings.catch_warnings(action="ignore", category=fk.KrigingWarning):
        for seed in range(10):
            coarse, fine = map(_points, fk.design.nested([100, 15], 5, effort=0.02, rng=seed))
            other = _points(fk.design.lhs(100, 5, effort=0.02, rng=seed))
            y = transport.downstream(fine, 200)
            noise = np.random.default_rng(seed).random(100)
            models = {"the fine runs alone": fk.Kriging().fit(fine, y)}
            for name, X, values in (
                ("nested designs", coarse, transport.downstream(coarse, 20)),
                ("unrelated designs", other, transport.downstream(other, 20)),
                ("a useless coarse code", coarse, noise),
            ):
                models[name] = fk.MultiFidelityKriging().fit([X, fine], [values, y])
            automatic = fk.MultiFidelityKriging(coarse_model=fk.AutoKriging())
            models["nested, AutoKriging"] = automatic.fit(
                *zip(*models["nested designs"].levels_, strict=True)
            )
            rows.append([_scores(model, Z, true) for model in models.values()])
    title = "Transport, with 15 runs on 200 cells and 100 on 20, as means over 10 designs"
    table = Table(title, "Model", "RMSE", "Coverage")
    for name, (rmse, coverage) in zip(models, np.mean(rows, axis=0), strict=True):
        table.add(name, in_digits(rmse), f"{coverage:.0%}")


def fields(race):
    import fastkrig as fk

    X = _points(fk.design.lhs(200, 5, rng=0))
    Z = _points(fk.design.sobol(512, 5, rng=99))
    Y = transport.field(X)
    true = transport.field(Z)
    print("\nTransport, 200 runs of 5,000 outputs")
    models = {
        "one shared kernel": fk.Kriging(),
        '"auto" components': fk.MultiOutputKriging(n_components="auto"),
        "99.9% of the variance": fk.MultiOutputKriging(n_components=0.999),
    }
    for name, model in models.items():
        fit, indices = (
            min(timed(call)[1] for _ in range(2))
            for call in (
                lambda model=model: model.fit(X, Y),
                lambda model=model: fk.sensitivity.sobol_indices(model, transport.INPUTS, rng=0),
            )
        )
        count = f" ({len(model.models_)})" if hasattr(model, "models_") else ""
        print(
            "  {:<28}RMSE {:.3g}, 95% coverage {:.3f}, ".format(
                name + count, *_scores(model, Z, true)
            )
            + f"fit {in_units(fit)}, indices {indices / fit:.2g} times that (target 5)"
        )


JOBS = fidelities, fidelity_speed, fields
