"""Every model says when it is not to be trusted, and stops when that no longer holds."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.models.base import fit_quietly
from tests import reference

UPDATING = [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging]
MODELS = [*UPDATING, fk.ConstrainedKriging]
X = fk.design.lhs(30, 2, rng=0)
Z = reference.points(200, 2, 1)


def smooth(X):
    return np.sin(5 * X[:, 0]) + X[:, 1] ** 2


def warned(pattern):
    return pytest.warns(fk.KrigingWarning, match=pattern)


def twins(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((20, 2))
    X = np.vstack([X, X + 0.001 * rng.standard_normal((20, 2))])
    return X, smooth(X) + 0.01 * rng.standard_normal(40)


@pytest.mark.parametrize("kind", UPDATING)
def test_each_output_is_judged_and_named(kind):
    X = fk.design.lhs(40, 3, rng=0)
    a, b, c = X.T
    y = pd.DataFrame({"a": a**2, "b": np.sin(a), "c": np.exp(a), "d": c * np.sin(6 * b)})
    with warned("in output 'd', where.*MultiOutputKriging"):
        model = kind().fit(X, y)
    assert "output 'd'" in " ".join(model.summary().split())
    assert model.summary().split("RMSE\n")[-1].split()[0] == "d"


def test_one_of_several_outputs_has_its_own_warnings():
    y = np.column_stack([smooth(X), np.random.default_rng(0).standard_normal(30)])
    model = fit_quietly(fk.Kriging(fk.Matern52(0.5)), X, y)
    assert "in output 1" in model.warnings_[0]
    assert not model.output(0).warnings_
    assert "poorly" in model.output(1).warnings_[0]


@pytest.mark.parametrize("kind", MODELS)
def test_pure_noise_warns_in_every_model_and_its_studies(kind):
    with warned("left-out runs poorly"):
        model = kind(nugget=1e-6).fit(X, np.random.default_rng(0).standard_normal(30))
    assert "Warning: The model predicts" in model.summary()
    with pytest.warns(fk.KrigingWarning) as caught:
        indices = fk.sensitivity.sobol_indices(model, model.bounds_, n=64, rng=0)
    assert indices.warnings[0] == str(caught[0].message) == model.warnings_[0]


@pytest.mark.parametrize("kind", MODELS)
def test_a_good_fit_is_quiet(kind):
    assert not kind().fit(X, smooth(X)).warnings_


def test_known_noise_is_no_fault_of_the_model():
    X = reference.points(80, 2)
    y = smooth(X) + 1.2 * np.random.default_rng(0).standard_normal(80)
    assert fk.Kriging().fit(X, y, noise=1.44).loo().q2 < 0.5


@pytest.mark.parametrize("kind", UPDATING)
@pytest.mark.parametrize("seed", range(4))
def test_twins_do_not_hide_a_bad_fit(kind, seed):
    model = fit_quietly(kind(), *twins(seed))
    assert bool(model.warnings_) or model.score(Z, smooth(Z)) > 0.8


@pytest.mark.parametrize("kind", [fk.NestedKriging, fk.VecchiaKriging])
def test_a_leave_one_out_that_clusters_flatter_says_so(kind):
    model = fit_quietly(kind(), *twins(0))
    assert "each is left out whole" in model.summary()
    with warned("With whole clusters left out, Q² is"):
        model.loo()


def test_clusters_are_left_out_whole():
    X, y = twins(0)
    model = fit_quietly(fk.Kriging(), X, y)
    assert "clusters" in model.warnings_[0]
    assert_allclose(model.loo().mean[:10], model.cross_validate(np.arange(40) % 20).mean[:10])
    assert model.cross_validate(3).q2 < 0.9 < 0.99 < model.cross_validate(np.arange(40)).q2
    assert not fk.Kriging(nugget="estimate").fit(X, y).warnings_


@pytest.mark.parametrize("jitter", [0.0, 1e-4])
@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_levels_that_miss_the_response_warn(kind, jitter):
    X = np.column_stack([np.tile(np.linspace(0, 1, 5), 8), np.random.default_rng(0).random(40)])
    X[:, 0] += jitter * np.random.default_rng(1).random(40)
    with warned("same x0|levels of x0|Between the runs"):
        model = kind().fit(X, np.sin(12 * X[:, 0]) + 0.3 * X[:, 1])
    assert jitter or model.loo().q2 < 0
    assert not kind().fit(X, X[:, 0] ** 2 + X[:, 1]).warnings_


@pytest.mark.parametrize("kind", MODELS)
def test_constant_y_warns(kind):
    with warned("y is 0 on all 30 runs"):
        kind().fit(X, np.zeros(30))
    assert not kind(fk.Matern52(0.3, 1.0)).fit(X, np.zeros(30)).warnings_


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("kind", UPDATING)
@pytest.mark.parametrize(
    ("y", "options", "noise"),
    [
        (np.zeros(30), {}, None),
        (np.full(30, 7.0), {}, 1e-6),
        (X @ [1, 2], {"trend": "linear"}, None),
        (np.column_stack([X[:, 0], np.zeros(30)]), {}, None),
    ],
)
def test_a_run_that_differs_brings_the_variance_back(kind, y, options, noise):
    model = kind(**options).fit(X, y, noise).update(Z[:1], np.full((1, *y.shape[1:]), 5.0))
    assert np.median(model.predict(Z, return_std=True)[1].reshape(200, -1)[:, -1]) > 0.01
    assert not any("constant" in message for message in model.warnings_)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.VecchiaKriging])
def test_removing_a_wild_run_warns_until_a_refit(kind, tmp_path):
    model = fit_quietly(kind(), X, np.where(np.arange(30) == 4, 9999, smooth(X)))
    with warned(r"removed since the fit.*refit\(\)"):
        model.remove([4])
    model.save(tmp_path / "model")
    assert fk.load(tmp_path / "model").warnings_ == model.warnings_
    assert "removed since the fit" in model.summary()
    assert not model.refit().warnings_
    assert model.score(Z, smooth(Z)) > 0.999


@pytest.mark.parametrize("kind", UPDATING)
def test_the_summary_repeats_the_warning_of_an_update(kind):
    model = kind().fit(X, smooth(X))
    with warned(r"no longer fits.*refit\(\)"):
        model.update(Z[0], 50.0)
    model.update(Z[1:4], model.predict(Z[1:4]))
    assert "added since the fit" in model.summary()


def test_warnings_go_when_they_no_longer_hold():
    model = fk.Kriging().fit(X, smooth(X))
    with warned("repeat a point|no longer fits"):
        model.update(np.vstack([Z[0], X[0]]), [50.0, 9.0])
    assert len(model.warnings_) > 1
    assert not model.remove([30, 31]).warnings_
    few = fit_quietly(fk.Kriging(fk.Matern52(0.4)), X[:6], smooth(X[:6]))
    assert few.warnings_
    assert not few.update(X[6:], smooth(X[6:])).warnings_


def test_a_model_from_a_state_is_judged():
    state = fk.Kriging().fit(X, smooth(X)).to_state()
    fk.core.append(state, Z[0].copy(), 50.0, fk.core.workspace(state))
    with warned("no longer fits|poorly"):
        assert "added since the fit" in fk.Kriging.from_state(state).summary()


def test_a_stored_model_remembers_that_its_kernel_no_longer_fits():
    model = fk.load(Path(__file__).parents[1] / "fixtures/updated_format_2.npz")
    assert "added since the fit" in model.warnings_[0]
    assert not model.remove([12]).warnings_


def test_a_fixed_kernel_is_judged_when_asked():
    assert "poorly" in fk.Kriging(fk.Matern52(1e-3, 1.0)).fit(X, smooth(X)).warnings_[0]


@pytest.mark.parametrize("kind", UPDATING)
def test_refit_keeps_noise_and_labels(kind):
    table = pd.DataFrame(X, columns=["a", "b"], index=np.arange(30)[::-1])
    y = pd.Series(smooth(X) + 0.1 * np.random.default_rng(0).standard_normal(30), table.index)
    model = kind().fit(table[:25], y[:25], noise=0.01).update(table[25:], y[25:]).refit()
    assert_allclose(model.predict(Z), kind().fit(table, y, noise=0.01).predict(Z))
    assert list(model.feature_names_in_) == ["a", "b"]
    assert np.array_equal(model._fitted.rows.row_labels, table.index)


def test_refit_keeps_outputs_gradients_groups_and_operators():
    outputs = pd.DataFrame({"u": smooth(X), "v": X[:, 0]})
    model = fk.Kriging().fit(X, outputs).refit()
    assert model.score(X, outputs[["v", "u"]]) > 0.999
    slopes = np.column_stack([5 * np.cos(5 * X[:, 0]), 2 * X[:, 1]])
    rising = fk.ConstrainedKriging(constraints=[fk.Monotone()])
    for model in [
        fk.Kriging().fit(X, smooth(X), gradients=slopes),
        fk.NestedKriging().fit(X, smooth(X), groups=X[:, 0] > 0.3),
        rising.fit([0, 0.3, 0.6, 1], [0, 0.2, 0.7, 1.6], operator=np.tri(4)),
    ]:
        points = Z[:, : model.n_features_in_]
        before = model.predict(points)
        assert_allclose(model.refit().predict(points), before, atol=1e-9)


def test_a_warning_made_an_error_leaves_the_model_as_it_was():
    model = fit_quietly(fk.Kriging(), X, np.zeros(30))
    with warnings.catch_warnings(action="error"), pytest.raises(fk.KrigingWarning):
        model.update(Z[0], 5.0)
    assert len(model.X_) == 30
