"""Tables of every kind of model, against the model's own predictions at points of the test's."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastkrig as fk
from fastkrig.solvers.dense import DenseSolver


def response(X):
    return np.sin(3 * X[:, 0]) * (1 + X[:, -1] ** 2) + np.exp(-X.sum(axis=1))


def runs(n, d):
    X = np.random.default_rng(d).random((n, d))
    return X, response(X)


def inside(table, count=3000):
    return np.random.default_rng(99).uniform(*table.bounds_.T, (count, table.n_features_in_))


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


def assert_close_to(model, table):
    Z = inside(table)
    change = rms(table.predict(Z) - model.predict(Z))
    assert np.all(table.rms_change_ <= table.tolerance_)
    assert np.all(change <= 1.25 * table.rms_change_ + 1e-3 * table.tolerance_)
    assert np.all(table.max_change_ >= table.rms_change_)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_the_default_keeps_the_test_error(d):
    model = fk.Kriging().fit(*runs(25 * d, d))
    table = model.tabulate()
    assert_close_to(model, table)
    Z = inside(table)
    assert rms(table.predict(Z) - response(Z)) <= 1.1 * rms(model.predict(Z) - response(Z))


def test_a_tolerance_is_met_and_buys_a_smaller_table():
    model = fk.Kriging().fit(*runs(100, 4))
    coarse, fine = (model.tabulate(tolerance=tolerance) for tolerance in (1e-2, 1e-4))
    assert (coarse.tolerance_, fine.tolerance_) == (1e-2, 1e-4)
    assert_close_to(model, coarse)
    assert_close_to(model, fine)
    assert coarse.nbytes < fine.nbytes / 2


def two_outputs(X):
    return np.column_stack([1e6 * response(X), 1e-6 * np.cos(2 * X[:, 0] * X[:, 1])])


def field(X):
    return np.exp(-((np.linspace(0, 1, 200) - X[:, :1]) ** 2) * (1 + X[:, 1:]))


X2, Y2 = runs(60, 2)
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
MODELS = {
    "auto": lambda: fk.AutoKriging().fit(X2, Y2),
    "warped": lambda: fk.Kriging(fk.Warped(fk.Matern52(), np.sqrt)).fit(X2, Y2),
    "noisy": lambda: fk.Kriging(nugget="estimate").fit(X2, Y2 + 0.03 * np.sin(1e4 * Y2)),
    "rough": lambda: fk.Kriging(fk.Exponential()).fit(X2, Y2),
    "nested": lambda: fk.NestedKriging().fit(X2, Y2),
    "compressed": lambda: fk.Kriging().fit(X2, Y2).compress(30),
    "fidelities": lambda: fk.MultiFidelityKriging().fit([X2, X2[:20]], [Y2 + X2[:, 0], Y2[:20]]),
    "shared kernel": lambda: fk.Kriging().fit(X2, two_outputs(X2)),
    "grid": lambda: fk.Kriging(solver="kronecker").fit(GRID, response(GRID)),
    "outputs": lambda: fk.MultiOutputKriging().fit(X2, two_outputs(X2)),
    "field": lambda: fk.MultiOutputKriging(n_components=6).fit(X2, field(X2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name):
    model = MODELS[name]()
    table = model.tabulate()
    assert_close_to(model, table)
    assert table.predict(X2[0]).shape == model.predict(X2[0]).shape


def test_a_logarithmic_model_stays_positive_and_keeps_its_relative_accuracy():
    model = fk.Kriging(output_transform="log").fit(X2, np.exp(8 * Y2))
    table = model.tabulate()
    Z = inside(table)
    assert np.abs(table.predict(Z) / model.predict(Z) - 1).max() < 0.02


def test_categorical_and_constant_inputs_and_names():
    X, y = runs(90, 2)
    metal = np.array(["steel", "brass", "lead"])[np.arange(90) % 3]
    frame = pd.DataFrame({"a": X[:, 0], "metal": metal, "fixed": 7.0, "b": X[:, 1]})
    model = fk.Kriging().fit(frame, y * np.where(metal == "lead", 2, 1))
    table = model.tabulate(tolerance=1e-4)
    assert table.categories_ == model.categories_
    assert list(table.feature_names_in_) == list(frame)
    assert rms(table.predict(frame[["b", "fixed", "metal", "a"]]) - model.predict(frame)) < 3e-4
    assert not table.predict_gradient(frame)[:, 1:3].any()
    with pytest.raises(fk.InputError, match="level 'tin'"):
        table.predict(frame.assign(metal="tin"))
    with pytest.warns(fk.KrigingWarning, match="outside.* fixed goes from 7 to 7"):
        table.predict(frame.assign(fixed=8.0))


def test_runs_over_many_decades_are_matched_where_they_lie():
    U, y = runs(120, 2)
    X = np.column_stack([10 ** (6 * U[:, 0]), U[:, 1]])
    model = fk.Kriging(fk.Warped(fk.Matern52(), lambda X: np.log1p(X))).fit(X, y)
    assert rms(model.tabulate(tolerance=1e-4).predict(X) - y) < 3e-4


@pytest.mark.parametrize("level", [0.0, 5.0])
@pytest.mark.filterwarnings("ignore:.*(constant|zero|same)")
def test_a_constant_output(level):
    table = fk.Kriging().fit(X2, np.full(len(X2), level)).tabulate()
    assert table.predict(inside(table)) == pytest.approx(level, abs=1e-12)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([1e-7, 1.0, 1e10]), st.sampled_from([1e-12, 1.0, 1e12]), st.booleans())
def test_units_do_not_matter(x_unit, y_unit, is_shifted):
    X = x_unit * (X2 + 1e6 * is_shifted)
    model = fk.Kriging(fk.Matern52(x_unit, variance=y_unit**2)).fit(X, y_unit * Y2)
    assert_close_to(model, model.tabulate(tolerance=1e-4 * y_unit))


def test_bounds_by_position_or_by_name():
    model = fk.Kriging().fit(X2, Y2, names=["a", "b"])
    box = [(0.2, 0.4), (-0.1, 1.1)]
    table = model.tabulate({"b": box[1], "a": box[0]})
    assert np.array_equal(table.bounds_, box)
    assert_close_to(model, table)
    assert np.array_equal(model.tabulate(box).predict([0.3, 0.5]), table.predict([0.3, 0.5]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)]}, "1 entries for 2"),
        ({"bounds": [(0, 1), (1, 0)]}, "low first"),
        ({"bounds": [(0, 1), (0, np.inf)]}, "finite"),
        ({"tolerance": 0}, "positive"),
        ({"tolerance": [1, 2]}, "2 entries"),
        ({"max_bytes": 100}, "Raise max_bytes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Kriging().fit(X2, Y2).tabulate(**options)


def test_a_table_that_does_not_fit_says_so_and_names_what_serves():
    X = np.random.default_rng(0).random((150, 8))
    model = fk.Kriging(fk.Gaussian(0.5, variance=1.0)).fit(X, np.sin(3 * X.sum(axis=1)))
    with pytest.warns(fk.KrigingWarning, match="misses its tolerance.*max_bytes.*compress"):
        table = model.tabulate(tolerance=1e-5, max_bytes=40_000)
    assert table.nbytes <= 40_000
    Z = inside(table)
    assert rms(table.predict(Z) - model.predict(Z)) == pytest.approx(table.rms_change_, rel=0.3)
    assert "misses its tolerance" in table.summary()


@pytest.mark.parametrize("d", [1, 2])
def test_bounds_and_monotonicity_are_kept(d):
    X = np.random.default_rng(0).random((20, d))
    y = np.clip(3 * X[:, 0] - 1 + 0.3 * X[:, -1], 0, 1)
    constraints = [fk.Bounded(0, 1), fk.Monotone(0)]
    model = fk.ConstrainedKriging(constraints=constraints, nugget=1e-4, n_knots=12).fit(X, y)
    table = model.tabulate()
    assert_close_to(model, table)
    Z = inside(table, 50_000)
    assert np.abs(table.predict(Z) - 0.5).max() < 0.5 + 1e-9
    assert table.predict_gradient(Z)[:, 0].min() > -1e-8


def test_the_estimate_follows_the_standard_deviation():
    model = fk.Kriging().fit(*runs(150, 4))
    table = model.tabulate()
    Z = inside(table)
    ratio = table.predict(Z, return_std=True)[1] / model.predict(Z, return_std=True)[1]
    assert np.mean(ratio >= 1) > 0.8
    assert np.median(ratio) < 2.5


def test_a_saved_model_that_gives_means_only(tmp_path, monkeypatch):
    fk.Kriging().fit(*runs(400, 3)).save(tmp_path / "model.npz")
    monkeypatch.setattr(DenseSolver, "factor", Mock(side_effect=MemoryError))
    model = fk.load(tmp_path / "model.npz")
    table = model.tabulate()
    assert_close_to(model, table)
    with pytest.raises(fk.InputError, match="means only"):
        table.predict(inside(table), return_std=True)
    state = table.to_state()
    assert np.isnan(fk.core.predict(state, np.full(3, 0.5), fk.core.workspace(state))[1])
