import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import fastkrig as fk
from tests import reference
from tests.storage.test_files import FIXTURES, rewrite

KERNEL = fk.Matern32([0.3, 0.5], 2.0)
Z = reference.points(200, 2)


def test_clusters_are_balanced_and_follow_the_kernel():
    X, y = reference.runs(1000, 2)
    labels = fk.NestedKriging(fk.Exponential([0.1, 1e3], 1.0)).fit(X, y).groups_
    assert sorted(set(np.bincount(labels))) == [31, 32]
    assert max(np.ptp(X[labels == group, 0]) for group in range(32)) < 0.06


def test_random_groups_follow_the_seed():
    def groups(rng):
        model = fk.NestedKriging(KERNEL, partition="random", rng=rng)
        return model.fit(*reference.runs(100, 2)).groups_

    assert np.array_equal(groups(None), groups(None))
    assert not np.array_equal(groups(1), groups(2))
    assert np.all(np.bincount(groups(1)) == 10)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_maximises_the_sum_of_the_groups_likelihoods(method):
    X, y = reference.runs(300, 2, noise=0.01)
    labels = np.repeat(list("abc"), [90, 110, 100])
    model = fk.NestedKriging(trend="linear", nugget="estimate", method=method).fit(
        X, y, groups=labels
    )
    K = block_diag(*(reference.covariance(model.kernel_, A, A) for A in np.split(X, [90, 200])))
    K += model.nugget_ * np.eye(300)
    expected = reference.gaussian_log_likelihood(
        K, reference.basis("linear", X), y, method == "reml"
    )
    value, gradient = model.log_likelihood(return_gradient=True)
    assert value == pytest.approx(expected)
    assert (
        max(model.log_likelihood(model.theta_ + step * gradient) for step in (0.03, 0.3))
        < value + 0.02
    )
    theta = model.theta_ - 0.5
    slopes = reference.differences(model.log_likelihood, theta)
    assert_allclose(model.log_likelihood(theta, return_gradient=True)[1], slopes, rtol=1e-4)


def test_a_trend_term_that_the_sampled_groups_lack_does_no_harm():
    X, y = reference.runs(10_000, 2, noise=0.01)
    trend = fk.Trend(lambda X: np.column_stack([X[:, 0] ** 0, np.all(X < 0.02, axis=1)]))
    model = fk.NestedKriging(trend=trend, nugget="estimate", n_nearest=3).fit(X, y)
    assert model.nugget_ == pytest.approx(0.01, rel=0.15)


def test_descent_lowers_the_leave_one_out_error_and_calibrates_it():
    X = reference.points(300, 2)
    y = np.abs(X[:, 0] - 0.4) + np.sin(9 * X[:, 1]) * (X[:, 0] > 0.7)
    plain, tuned = (fk.NestedKriging(method=name).fit(X, y).loo() for name in ("reml", "loo"))
    assert tuned.rmse < plain.rmse
    assert np.mean(tuned.standardized_residuals**2) == pytest.approx(1.0)


def test_an_update_equals_a_fit_with_the_same_groups():
    X, y = reference.runs(400, 2)
    model = fk.NestedKriging(KERNEL, trend="linear").fit(X[:380], y[:380])
    before = model.groups_
    model.update(X[380], y[380]).update(X[381:], y[381:])
    refit = fk.NestedKriging(KERNEL, trend="linear").fit(X, y, groups=model.groups_)
    assert np.array_equal(model.groups_[:380], before)
    assert_allclose(model.predict(Z), refit.predict(Z), atol=1e-9)


def test_outgrown_groups_are_made_anew():
    X, y = reference.runs(400, 2)
    model = fk.NestedKriging(KERNEL).fit(X[X[:, 0] < 0.3], y[X[:, 0] < 0.3])
    model.update(X[X[:, 0] >= 0.3], y[X[:, 0] >= 0.3])
    assert np.ptp(np.bincount(model.groups_)) <= 1


@pytest.mark.parametrize("way", [{"n_groups": (3, 4)}, {"n_nearest": 2, "rng": 5}], ids=str)
def test_models_come_back_whole(way, tmp_path):
    X, y = reference.runs(300, 2, noise=0.01)
    model = (
        fk.NestedKriging(nugget="estimate", **way).fit(X[:290], y[:290]).update(X[290:], y[290:])
    )
    model.save(tmp_path / "model")
    for twin in fk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert (repr(twin), twin.summary()) == (repr(model), model.summary())
        assert np.array_equal(twin.predict(Z, return_std=True), model.predict(Z, return_std=True))
    for labels in np.arange(300) * 10**9, np.full(300, -1), np.zeros(299, int):
        rewrite(tmp_path / "model", labels=labels)
        with pytest.raises(fk.ModelFileError):
            fk.load(tmp_path / "model")


def test_format_1_opens():
    model = fk.load(FIXTURES / "nested_format_1.npz")
    same = fk.NestedKriging(KERNEL, nugget=0.01, n_groups=(2, 2))
    same.fit(*reference.runs(12, 2), groups=np.arange(12) % 4)
    assert_allclose(model.predict(Z, return_std=True), same.predict(Z, return_std=True))


@pytest.mark.parametrize("way", [{}, {"n_nearest": 4}], ids=str)
def test_the_memory_budget_holds(way):
    model = fk.NestedKriging(KERNEL, memory=2e7, **way).fit(*reference.runs(5000, 2))
    many = reference.points(20_000 if way else 1500, 2)
    tracemalloc.start()
    model.predict(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7 + fk.get_num_threads() * 3e6


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"n_groups": 0}, None, "n_groups is 0"),
        ({"n_groups": 51}, None, "more groups than"),
        ({"n_groups": (2, 2, 2)}, None, "branches"),
        ({"n_groups": 3}, np.arange(50) % 4, "4 different labels"),
        ({}, np.arange(49), "one label a row"),
        ({"aggregation": "mean"}, None, "'rbcm'"),
        ({"n_nearest": 0}, None, "n_nearest is 0"),
        ({"n_groups": (2, 2), "n_nearest": 2}, None, "single count"),
        ({"partition": "kmeans"}, None, "'clusters'"),
        ({"memory": 2}, None, "bytes"),
        ({"comm": "world"}, None, "COMM_WORLD"),
    ],
)
def test_bad_options_are_explained(options, groups, message):
    with pytest.raises(fk.InputError, match=message):
        fk.NestedKriging(**options).fit(*reference.runs(50, 2), groups=groups)


def test_a_useless_fit_warns():
    with pytest.warns(fk.KrigingWarning, match="poorly"):
        fk.NestedKriging().fit(reference.points(500, 2), reference.points(500, 1, 3))
