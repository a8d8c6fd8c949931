"""Jumps, fronts and many inputs: what AutoKriging finds, and that the result is a full model."""

import copy
import functools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import qmc

import fastkrig as fk
from fastkrig.models.auto import boundaries, network, search
from fastkrig.validation import parameter_uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")


def design(n, d, seed=0):
    return qmc.LatinHypercube(d, rng=seed).random(n)


def background(U):
    return np.sin(3 * U[:, 0]) + U[:, 1] ** 2


def oblique(U):
    return background(U) + (U[:, 0] + 0.6 * U[:, 1] > 0.8)


def box(U):
    return background(U) + 2 * np.all(np.abs(U - 0.5) < 0.3, axis=1)


def front(U):
    return np.tanh(30 * (U[:, 0] - 0.3 - 0.4 * U[:, 1] ** 2)) + U[:, 2]


SIZES = {oblique: (120, 2), box: (150, 2), front: (300, 3)}
EACH = pytest.mark.parametrize("f", SIZES)


@functools.cache
def _fitted(f, learn_features):
    X = design(*SIZES[f])
    return fk.AutoKriging(learn_features=learn_features).fit(X, f(X))


def fitted(f, learn_features=True):
    return copy.copy(_fitted(f, learn_features))


def queries(f, q=2000):
    return design(q, SIZES[f][1], 1)


@EACH
def test_features_cut_the_error_and_the_intervals_hold(f):
    Z = queries(f)
    errors = np.abs(fitted(f).predict(Z) - f(Z))
    assert errors.mean() < 0.5 * np.abs(fitted(f, False).predict(Z) - f(Z)).mean()
    low, high = fitted(f).predict_interval(Z)
    assert np.mean((low <= f(Z)) & (f(Z) <= high)) > 0.93
    assert fitted(f).validate(Z, f(Z)).coverage(0.95) > 0.93
    assert ("fronts" if f is front else "jumps") in fitted(f).summary()


def test_left_out_errors_are_not_flattered_by_the_networks():
    model = fitted(front)
    Z = queries(front)
    on_test = np.abs(model.predict(Z) - front(Z)).mean()
    for scores in model.loo(), model.cross_validate(5):
        assert np.abs(scores.mean - scores.y).mean() > 0.7 * on_test


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_among_forty_runs_is_not_called_smooth(seed):
    X = fk.design.lhs(40, 2, rng=seed)
    assert "jumps" in fk.AutoKriging().fit(X, oblique(X)).summary()
    assert "smooth" not in fk.AutoKriging(learn_features=False).fit(X, oblique(X)).summary()


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_smooth_response_gets_no_features(noise):
    X = design(260, 2)
    y = background(X) + noise * np.random.default_rng(0).standard_normal(260)
    assert {type(member) for member in fk.AutoKriging().fit(X, y).members_} == {fk.Kriging}


def test_intervals_span_the_jump_at_the_boundary_alone():
    x = np.linspace(0.3, 0.7, 9)
    near = np.column_stack([x, (0.8 - x) / 0.6])
    low, high = fitted(oblique).predict_interval(np.vstack([near, near - 0.2]))
    assert np.median((high - low)[:9]) > 1
    assert np.median((high - low)[9:]) < 0.01


def test_three_regimes_with_noise_and_names():
    X = design(200, 2)
    steps = 2.0 * (X[:, 0] > 0.3) + 3.0 * (X[:, 0] > 0.7)
    y = background(X) + steps + 0.03 * np.random.default_rng(0).standard_normal(200)
    model = fk.AutoKriging().fit(pd.DataFrame(X, columns=["load", "heat"]), y)
    assert "at thresholds of load." in " ".join(model.summary().split())
    Z = np.array([[0.1, 0.5], [0.5, 0.5], [0.9, 0.5]])
    swapped = pd.DataFrame(Z[:, ::-1], columns=["heat", "load"])
    assert_allclose(model.predict(swapped) - background(Z), [0, 2, 5], atol=0.05)
    assert_allclose(np.sqrt(model.predict_noise(Z)), 0.03, rtol=0.35)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(-12, 12), st.integers(0, 99))
def test_a_jump_is_the_same_in_any_units_and_order(power, seed):
    X = design(*SIZES[box])[np.random.default_rng(seed).permutation(150)]
    units = np.array([10.0**power, 3.0])
    model = fk.AutoKriging().fit(X * units, box(X) * 10.0**-power)
    Z = queries(box, 200)
    assert_allclose(model.predict(Z * units) * 10.0**power, fitted(box).predict(Z), atol=1e-3)


@EACH
def test_it_passes_through_its_runs_as_they_come_and_go(f):
    model = fitted(f)
    Z = queries(f, 30)
    model.update(Z, f(Z)).remove([0, 5])
    X = np.delete(np.vstack([design(*SIZES[f]), Z]), [0, 5], axis=0)
    assert_allclose(model.X_, X)
    mean, std = model.predict(X, return_std=True)
    assert_allclose(mean, f(X), atol=2e-3)
    assert std.max() < 2e-3
    assert model.loo().q2 > 0.9
    assert len(fitted(f).y_) == SIZES[f][0]


def test_removing_a_whole_regime_is_refused_and_changes_nothing():
    model = fitted(box)
    with pytest.raises(fk.InputError, match="one side of a jump"):
        model.remove(model.y_ - background(model.X_) > 1)
    assert len(model.y_) == 150


@EACH
def test_gradients_are_those_of_the_predictions(f):
    model = fitted(f)
    Z = queries(f, 500)
    Z = Z[np.argsort(-model.predict(Z, return_std=True)[1])[:8]]
    moved = [
        np.subtract(*(model.predict(Z + s, return_std=True) for s in (step, -step))) / 6e-5
        for step in 3e-5 * np.eye(Z.shape[1])
    ]
    expected = np.transpose(moved, (1, 2, 0))
    assert_allclose(model.predict_gradient(Z, return_std=True), expected, rtol=0.02, atol=0.02)


@EACH
def test_draws_have_the_predicted_moments(f):
    model = fitted(f)
    Z = queries(f, 500)
    Z = Z[np.argsort(-model.predict(Z, return_std=True)[1])[:4]]
    mean, covariance = model.predict(Z, return_cov=True)
    std = model.predict(Z, return_std=True)[1]
    assert_allclose(covariance.diagonal(), std**2, rtol=1e-4)
    draws = model.sample(Z, 8000, rng=0)
    assert_allclose(draws.mean(axis=0), mean, atol=0.05 * std.max())
    assert_allclose(np.cov(draws.T), covariance, atol=0.1 * std.max() ** 2)
    paths = model.sample_paths(200, rng=0)
    assert_allclose(paths(Z).std(axis=0), std, rtol=0.3)
    assert_allclose(paths(Z[1:]), paths(Z)[:, 1:], atol=1e-4)


@EACH
def test_files_and_pickles_keep_it(f, tmp_path):
    model = fitted(f)
    model.save(tmp_path / "model.npz")
    Z = queries(f, 200)
    for other in fk.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_allclose(other.predict_interval(Z), model.predict_interval(Z), atol=1e-4)
        assert_allclose(other.loo().mean, model.loo().mean, atol=1e-4)


@pytest.mark.parametrize("f", SIZES)
def test_files_of_format_3_open(f):
    model = fk.load(Path(__file__).parents[1] / f"fixtures/{f.__name__}_format_3.npz")
    Z = queries(f, 200)
    assert np.median(np.abs(model.predict(Z) - f(Z))) < 0.01


@pytest.mark.parametrize("f", [oblique, front])
def test_indices_are_those_of_the_function(f):
    inputs = [(0, 1)] * SIZES[f][1]
    found = fk.sensitivity.sobol_indices(fitted(f), inputs, n=1024, rng=0)
    assert_allclose(found.total, fk.sensitivity.sobol_indices(f, inputs, rng=0).total, atol=0.04)


def test_it_is_embedded_through_a_table():
    model = fitted(front)
    Z = queries(front)
    table = model.tabulate([(0, 1)] * 3, tolerance=0.01)
    assert np.std(table.predict(Z) - model.predict(Z)) < 0.015


def test_a_state_or_an_export_holds_the_fit_without_features_and_warns(tmp_path):
    model = fitted(box)
    z = np.array([0.21, 0.4])
    with pytest.warns(fk.KrigingWarning, match="tabulate"):
        state = model.to_state()
    work = fk.core.workspace(state)
    expected = fitted(box, False).predict(z)[0]
    assert fk.core.predict_mean(state, z, work) == pytest.approx(expected, abs=1e-5)
    assert fk.AutoKriging.from_state(state).predict(z)[0] == pytest.approx(expected, abs=1e-5)
    assert "jumps" in model.summary()
    model.update(z, box(z[None]))
    with pytest.warns(fk.KrigingWarning, match="tabulate"):
        fk.export_model(model, tmp_path / "model.fkm")
    assert len(fk.load(tmp_path / "model.fkm").y_) == 151
    both = fk.AutoKriging().fit(model.X_[:60], np.outer(model.y_[:60], [1, 2]))
    with pytest.warns(fk.KrigingWarning, match="tabulate"):
        assert fk.export_c(both, tmp_path)[0].exists()


def test_a_face_of_a_box_lies_anywhere_in_its_gap():
    x = np.array([0.0, 1, 2, 3, 4, 5, 9, 10, 11])[:, None]
    boundary, _ = boundaries.learn_boundary(x, x[:, 0] < 6)
    assert_allclose(boundary(np.array([[-50], [5], [6], [8], [9]])), [1, 1, 0.75, 0.25, 0])


def test_the_probabilities_of_a_curved_boundary_are_calibrated():
    X = design(250, 2)
    Z = design(4000, 2, 1)
    boundary, _ = boundaries.learn_boundary(X, np.hypot(*X.T) < 0.8)
    p = boundary(Z)
    squared_error = np.mean((p - (np.hypot(*Z.T) < 0.8)) ** 2)
    assert squared_error < 0.012
    assert 0.4 < squared_error / np.mean(p * (1 - p)) < 2.5


def test_a_networks_jacobian_is_that_of_its_output():
    U = design(7, 3)
    weights = np.random.default_rng(0).normal(0, 0.5, sum(network.count_weights(3)))

    def output(weights):
        return network.Network.from_weights(weights, 3)(U)

    expected = [
        (output(weights + s) - output(weights - s)) / 2e-6 for s in 1e-6 * np.eye(len(weights))
    ]
    assert_allclose(network.Network.from_weights(weights, 3).jacobian(U), expected, atol=1e-8)


def test_screening_finds_inputs_without_a_linear_effect():
    def f(U):
        return np.cos(4 * np.pi * U[:, 7]) + 12 * (U[:, 20] - 0.5) * (U[:, 33] - 0.5)

    X = design(150, 60)
    Z = design(300, 60, 1)
    model = fk.AutoKriging().fit(X, f(X))
    assert "3 of the 60 inputs: x7, x20, x33." in " ".join(model.summary().split())
    assert model.score(Z, f(Z)) > 0.9999
    state = model.to_state()
    embedded = fk.core.predict_mean(state, Z[0], fk.core.workspace(state))
    assert embedded == pytest.approx(f(Z)[0], abs=0.01)


def test_many_weak_inputs_are_not_screened_out():
    def f(U):
        return np.sin(4 * U[:, 0]) + 0.1 * U[:, 1:].sum(axis=1)

    X = design(100, 25)
    Z = design(300, 25, 1)
    assert fk.AutoKriging().fit(X, f(X)).score(Z, f(Z)) > 0.99


def test_gradients_that_are_too_many_give_directions_and_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(search, "MOST_EXACT", 500)
    directions = np.random.default_rng(0).normal(0, 0.7, (16, 2))
    X = design(62, 16)
    Z = design(300, 16, 1)
    y = np.sin(X @ directions).sum(axis=1)
    gradients = np.cos(X @ directions) @ directions.T
    model = fk.AutoKriging().fit(X[:60], y[:60], gradients=gradients[:60])
    assert model.score(Z, np.sin(Z @ directions).sum(axis=1)) > 0.99
    model.update(X[60:], y[60:], gradients=gradients[60:]).remove(0).save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model")._fit_arguments()["gradients"], gradients[1:])


def test_parameters_that_share_steps_give_about_the_same_intervals(monkeypatch):
    X = design(150, 60)
    y = np.sin(X @ np.linspace(0.5, 0, 60) ** 2) + X[:, 0]
    Z = design(200, 60, 1)
    widths = []
    for count in 24, 60:
        monkeypatch.setattr(parameter_uncertainty, "SHARED_STEPS", count)
        widths.append(np.ptp(fk.Kriging().fit(X, y).predict_interval(Z), axis=0).mean())
    assert widths[0] == pytest.approx(widths[1], rel=0.2)
