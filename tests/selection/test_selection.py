import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import borehole, g_function
from fastkrig.selection import stepwise
from tests import reference


def mixed(U, rng):
    return 3 * U[:, 0] + np.cos(2 * np.pi * U[:, 1]) + 0.02 * rng.standard_normal(len(U))


def test_roles_and_a_model_in_the_original_units(tmp_path):
    rng = np.random.default_rng(0)
    laws = [stats.lognorm(1), (1e6, 2e6), (0, 1), stats.norm(), (5, 5)]
    U = rng.random((120, 5))
    V = rng.random((300, 5))
    X, Z = (pd.DataFrame(fk.design.scale(W, laws), columns=list("abcde")) for W in (U, V))
    y = mixed(U, rng)
    true = mixed(V, rng)
    result = fk.select_inputs(X, y, laws, test=(Z, true))
    assert result.roles["a"] == "linear"
    assert result.roles["b"] in ("non-linear", "both")
    assert [result.roles[name] for name in "cde"] == ["inactive"] * 3
    assert result.q2 == result.model.score(Z, true) > 0.998
    result.model.update(Z[:3], true[:3]).save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").predict(Z[list("edcba")]), result.model.predict(Z))
    assert fk.export_c(result.model, tmp_path)[0].exists()
    assert "inactive" in repr(result)
    assert fk.plot.selection(result).get_xticklabels()[0].get_text() in "ab"


def test_the_trend_by_one_factorisation_is_the_one_that_refits_choose():
    rng = np.random.default_rng(1)
    U = rng.random((50, 5))
    y = mixed(U, rng) + 0.5 * U[:, 2]
    step, problem, likelihood = stepwise._estimated(
        stepwise.Submodel((1,), (), np.ones(1), np.full(1, 1.5), 0.1), U, y
    )
    K = fk.PowerExponential(step.lengthscales, 1.0, power=step.powers, dims=1)(
        U
    ) + step.nugget * np.eye(50)
    ranking = [0, 2, 4, 3, 1]
    scores = []
    for j in range(6):
        F, v = (
            np.linalg.solve(np.linalg.cholesky(K), a)
            for a in (np.column_stack([np.ones(50), U[:, ranking[:j]]]), y)
        )
        scores.append(50 * np.log(np.linalg.lstsq(F, v)[1][0]) + 100 * (j + 2) / (50 - j - 3))
    assert stepwise._best_trend(step, problem, likelihood, ranking) == tuple(
        ranking[: np.argmin(scores)]
    )


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_the_final_score_is_not_fooled_by_noise():
    rng = np.random.default_rng(0)
    result = fk.select_inputs(rng.random((40, 8)), rng.standard_normal(40))
    assert result.q2 < min(0.05, result.paths[1].max())


def test_both_beat_the_default_on_the_g_function():
    X = fk.design.lhs(80, 8, criterion=None, rng=0)
    Z = reference.points(1000, 8)
    chosen = fk.select_model(X, g_function(X))
    models = (
        fk.Kriging().fit(X, g_function(X)),
        fk.select_inputs(X, g_function(X), folds=None).model,
        chosen.model,
    )
    plain, by_inputs, by_model = (model.score(Z, g_function(Z)) for model in models)
    assert plain < by_inputs < by_model
    assert by_model > 0.87
    assert chosen.table[0]["kernel"].startswith("Anova")
    assert "criterion" in repr(chosen)


def test_a_smooth_function_loses_nothing():
    X, Z = (
        fk.design.scale(fk.design.lhs(n, 8, criterion=None, rng=0), borehole.inputs)
        for n in (80, 2000)
    )
    chosen = fk.select_model(X, borehole(X))
    assert chosen.model.score(Z, borehole(Z)) >= fk.Kriging().fit(X, borehole(X)).score(
        Z, borehole(Z)
    )


def test_a_product_is_modelled_by_its_logarithm():
    X = fk.design.lhs(30, 3, rng=0)
    Z = reference.points(200, 3)
    chosen = fk.select_model(X, np.exp(X @ [4, 3, 2] + np.sin(3 * X[:, 0])))
    assert type(chosen.model) is fk.Kriging
    assert chosen.table[0]["output"] == "log y"
    errors = np.log(chosen.model.predict(Z)) - Z @ [4, 3, 2] - np.sin(3 * Z[:, 0])
    assert np.abs(errors).max() < 0.01


def test_idle_inputs_are_dropped_and_noise_is_found():
    rng = np.random.default_rng(0)
    U = rng.random((100, 6))
    chosen = fk.select_model(U, mixed(U, rng))
    assert chosen.table[0]["inputs"] <= 3
    assert chosen.model.nugget_ == pytest.approx(4e-4, rel=0.5)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("select", [fk.select_inputs, fk.select_model])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (2, 3), (4, 9), (12, 1), (12, 3)])
def test_awkward_data(select, n, d):
    X, y = reference.runs(n, d)
    assert np.isfinite(
        select(
            np.column_stack([X, X[:, 0], np.ones(n)]).repeat(2, axis=0), y.repeat(2)
        ).model.predict(np.ones(d + 2))
    )
    assert select(X, np.full(n, 3.0)).model.predict(X[0] / 2) == pytest.approx(3)


def test_a_linear_response_has_linear_and_inactive_inputs():
    rng = np.random.default_rng(1)
    X = rng.random((60, 6))
    y = X @ [3, 2, 1, 0, 0, 0] + 0.05 * rng.standard_normal(60)
    roles = fk.select_inputs(X, y, [(0, 1)] * 6, folds=None).roles
    assert list(roles.values()) == ["linear"] * 3 + ["inactive"] * 3


@pytest.mark.parametrize(("n", "seed"), [(32, 1), (32, 3), (64, 0)])
def test_an_input_without_a_linear_effect_is_found_after_inert_ones(n, seed):
    X = fk.design.sobol(n, 5, rng=seed)
    y = 3 * X[:, 0] + 2 * np.cos(2 * np.pi * X[:, 1]) + 3 * X[:, 2] ** 3
    roles = fk.select_inputs(X, y, folds=None).roles
    assert [role != "inactive" for role in roles.values()] == [True] * 3 + [False] * 2
