"""Models of categorical inputs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")
STIFFNESS = {"brass": 1.0, "copper": 1.1, "lead": 0.2, "steel": 2.0}
INPUTS = [(0, 1), fk.Categorical(list(STIFFNESS)), (1, 2)]


def response(X):
    stiffness = np.array([STIFFNESS[level] for level in X[:, 1]])
    return np.sin(2 * stiffness * X[:, 0].astype(float)) + stiffness * X[:, 2].astype(float)


def numbered(X):
    return np.array([[a, sorted(STIFFNESS).index(level), b] for a, level, b in X])


X, Z = (fk.design.scale(fk.design.lhs(n, 3, rng=n), INPUTS) for n in (40, 60))
y = response(X)


@pytest.fixture(scope="module")
def model():
    return fk.Kriging().fit(X, y)


def test_alike_levels_are_found_and_help(model):
    assert model.categories_ == {1: tuple(STIFFNESS)}
    assert_array_equal(model.X_, X)
    correlations = model.level_correlations_[1]
    assert correlations[0, 1] > max(correlations[0, 2], correlations[0, 3]) > correlations[2, 3]
    equal = fk.LevelCorrelation(4, variance=1.0, positions=np.zeros((4, 2)), dims=1)
    scores = model.validate(Z, response(Z))
    assert scores.rmse < fk.Kriging(fk.Matern52() * equal).fit(X, y).validate(Z, response(Z)).rmse
    assert scores.coverage() > 0.85
    assert "brass, copper, lead, steel" in model.summary()


def test_a_mixture_takes_levels(model, tmp_path):
    mixture = fk.AutoKriging().fit(X, y)
    true = response(Z)
    expected = mixture.weights_ @ [member.predict(Z) for member in mixture.members_]
    assert_allclose(mixture.predict(Z, return_std=True)[0], expected)
    scores = mixture.validate(Z, true)
    assert scores.rmse < model.validate(Z, true).rmse
    assert scores.coverage() > 0.85
    assert "AutoKriging" in mixture.summary()
    assert not mixture.predict_gradient(Z)[:, 1].any()
    assert_allclose(mixture.sample(X[:3], 2, rng=0), [y[:3]] * 2, atol=0.02)
    mixture.update(Z[:2], true[:2]).save(tmp_path / "model")
    assert_array_equal(fk.load(tmp_path / "model").X_[-2:], Z[:2])
    with pytest.raises(fk.InputError, match="'gold'"):
        mixture.predict([0.5, "gold", 1.5])


def test_against_the_textbook(model):
    noisy = fk.Kriging(model.kernel_, trend="linear", nugget=0.01).fit(X, y)
    U = numbered(X)
    V = numbered(Z)
    K = reference.covariance(model.kernel_, U, U) + 0.01 * np.eye(len(U))
    F, f = (reference.basis("linear", points[:, [0, 2]]) for points in (U, V))
    weights = reference.weights(K, F, reference.covariance(model.kernel_, U, V), f)[0]
    assert_allclose(noisy.predict(Z), y @ weights, atol=1e-7)
    theta = model.theta_ / 2 + 0.1 * np.cos(np.arange(len(model.theta_)))
    expected = reference.differences(model.log_likelihood, theta)
    assert_allclose(model.log_likelihood(theta, True)[1], expected, rtol=1e-4, atol=1e-4)
    slopes = reference.differences(
        lambda h: noisy.predict(Z + np.array([h[0], "", h[1]], object)), np.zeros(2)
    )
    assert_allclose(noisy.predict_gradient(Z), np.insert(slopes, 1, 0.0, axis=1), atol=1e-5)


def test_every_way_to_give_levels_is_the_same(model):
    expected = model.predict(Z)
    frame, queries = (pd.DataFrame(points, columns=[*"amb"]).infer_objects() for points in (X, Z))
    tables = [frame, frame.astype({"m": "category"}), frame[::-1]]
    for table in tables:
        fitted = fk.Kriging().fit(table, pd.Series(y)[table.index])
        assert_allclose(fitted.predict(queries[[*"bam"]]), expected, atol=1e-4)
    tens = np.array([1, 10, 1])
    fitted = fk.Kriging().fit(numbered(X) * tens, y, names=[*"amb"], categorical=["m"])
    assert_allclose(fitted.predict(numbered(Z)[0] * tens), expected[0], atol=1e-9)
    assert_allclose(fk.Kriging().fit(X.tolist(), y).predict(Z[0].tolist()), expected[0])
    polars = pytest.importorskip("polars")
    table = polars.DataFrame(frame.to_dict("list")).cast({"m": polars.Categorical})
    assert_allclose(fk.Kriging().fit(table, y).predict(table), y, atol=1e-5)


def test_many_levels_and_few_runs_share_one_correlation():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.random(40), np.arange(40) % 20])
    values = (
        np.sin(4 * points[:, 0])
        + np.sin(rng.normal(size=20)[np.arange(40) % 20] * 9 * points[:, 0]) / 9
    )
    correlations = fk.Kriging().fit(points, values, categorical=[1]).level_correlations_[1]
    assert np.ptp(correlations[np.triu_indices(20, 1)]) == 0


def test_a_level_without_runs(model):
    with pytest.raises(fk.InputError, match="'tin' in row 0, which input x1 does not have"):
        model.predict([[0.5, "tin", 1.5]])
    declared = fk.Kriging().fit(X, y, categorical={1: [*STIFFNESS, "tin"]})
    std = declared.predict([[0.5, "tin", 1.5], [0.5, "lead", 1.5]], return_std=True)[1]
    assert std[0] > 10 * std[1]
    assert declared.update([0.5, "tin", 1.5], 2.0).refit().categories_[1][-1] == "tin"


def test_updates_files_and_states(model, tmp_path):
    grown = pickle.loads(pickle.dumps(model)).update(Z[:5], response(Z[:5])).remove([0, 1])
    assert_array_equal(grown.X_, np.vstack([X[2:], Z[:5]]))
    grown.save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    assert_allclose(loaded.predict(Z), grown.predict(Z), atol=1e-6)
    assert (loaded.kernel_, loaded.log_likelihood()) == (grown.kernel_, grown.log_likelihood())
    assert_allclose(loaded.refit().predict(Z[:5]), response(Z[:5]), atol=1e-5)
    state = model.to_state()
    work = fk.core.workspace(state)
    point = numbered(Z)[0]
    assert fk.core.predict_mean(state, point, work) == pytest.approx(model.predict(Z[0])[0])
    assert np.isnan(fk.core.predict_mean(state, np.array([0.5, 1.5, 1.5]), work))
    assert fk.core.append(state, np.array([0.5, 4.0, 1.5]), 1.0, work) != fk.core.OK
    assert fk.core.append(state, point, response(Z)[0], work) == fk.core.OK
    assert_array_equal(fk.Kriging.from_state(state).X_[-1], Z[0])


def test_a_state_refuses_the_number_of_no_level(model):
    state = model.to_state()
    status = fk.core.append(state, np.array([0.5, 7.0, 1.5]), 1.0, fk.core.workspace(state))
    assert (status, fk.core.size(state)) == (fk.core.NOT_FINITE, len(X))


def test_a_file_of_format_2_opens():
    model = fk.load(Path(__file__).parents[1] / "fixtures/categorical_format_2.npz")
    assert model.categories_ == {1: ("a", "b", "c")}
    assert model.predict([0.5, "b"]) == pytest.approx(1.09724449)


def test_paths_and_indices(model):
    mean, std = model.predict(Z[:8], return_std=True)
    values = (model.sample_paths(400, rng=0)(Z[:8]) - mean) / std
    assert_allclose(values.std(axis=0), 1, atol=0.25)
    shuffled = [INPUTS[0], fk.Categorical([*STIFFNESS][::-1]), INPUTS[2]]
    found = fk.sensitivity.sobol_indices(model, shuffled, n=512, n_paths=10, rng=0)
    true = fk.sensitivity.sobol_indices(response, shuffled, n=512, rng=0)
    assert_allclose(found.total, true.total, atol=0.01)


@pytest.mark.parametrize(
    "other",
    [
        fk.Kriging(input_transform="learned", output_transform="sqrt", trend="linear"),
        fk.Kriging(fk.Anova() + fk.Linear(dims=0), nugget="estimate", method="map"),
    ],
    ids=repr,
)
def test_other_options_and_models(other):
    assert other.fit(X, y).refit().score(Z, response(Z)) > 0.97


@pytest.mark.parametrize("levels", [(1, 2, 3), ("a", "b", "c")])
@pytest.mark.parametrize(
    "kind",
    [fk.Kriging(), fk.NestedKriging(n_groups=2), fk.MultiOutputKriging(n_components=2)],
    ids=repr,
)
def test_intervals_and_validation_are_of_the_level_asked_for(kind, levels):
    x = np.linspace(0, 1, 60)
    codes = np.arange(60) % 3
    values = np.sin(4 * x) + 10 * codes
    if isinstance(kind, fk.MultiOutputKriging):
        values = np.column_stack([values, x])
    kind.fit([[a, levels[code]] for a, code in zip(x, codes, strict=True)], values, categorical=[1])
    points = [[0.5, levels[1]], [0.5, levels[2]]]
    mean = kind.predict(points)
    low, high = kind.predict_interval(points)
    assert_allclose((low + high) / 2, mean)
    scores = kind.validate(points, mean)
    assert_allclose(scores.mean, mean)
    assert np.all(scores.coverage() == 1)


def test_several_outputs_and_no_numeric_input():
    Y, true = (np.column_stack([response(own), 5 * response(own) ** 2]) for own in (X, Z))
    for several in fk.Kriging(), fk.MultiOutputKriging():
        assert several.fit(X, Y).refit().score(Z, true) > 0.97
    pairs = np.array([[a, b] for a in "abcd" for b in "wxyz"], dtype=object)
    values = np.add.outer([0, 1, 5, 2], [0, 3, 1, 1]).ravel()
    assert fk.Kriging().fit(pairs[1:], values[1:]).predict(pairs[0]) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Kriging().fit(X, y, categorical=[3]), "from 0 to 2"),
        (lambda: fk.Kriging().fit(X, y, categorical={1: ["brass"]}), "does not have"),
        (lambda: fk.Kriging().fit([[1, None], [2, "a"]], [1, 2], categorical=1), "row 0"),
        (lambda: fk.Kriging(fk.Matern52(dims=[0, 1])).fit(X, y), "no order"),
        (lambda: fk.Kriging(trend=fk.Trend("linear", dims=[1])).fit(X, y), "no order"),
        (lambda: fk.Kriging(fk.LevelCorrelation(3, dims=1)).fit(X, y), "3 levels"),
        (lambda: fk.Kriging(fk.LevelCorrelation(4)).fit(numbered(X), y), "whole numbers"),
        (lambda: fk.Kriging().fit(X, y, gradients=numbered(X)), "without gradients"),
        (lambda: fk.VecchiaKriging().fit(X, y), "does not support categorical"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()
