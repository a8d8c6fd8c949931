import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

KERNEL = fk.Matern32([0.3, 0.5, 0.4], 2.0)
Z = reference.points(20, 3)


def assert_is_the_fit_of(model, X, y, noise=0.0):
    mean, covariance = reference.predict(model.kernel_, "linear", X, y, noise, Z)
    assert_allclose(
        model.predict(Z, return_std=True), [mean, np.diag(covariance) ** 0.5], atol=1e-8
    )
    assert np.array_equal(model.X_, X)


@given(
    st.integers(5, 150), st.lists(st.sampled_from([1, 2, 4, 5, 17, 130]), min_size=1, max_size=4)
)
def test_updates_equal_a_refit(n, batches):
    X, y = reference.runs(n + sum(batches), 3)
    noise = np.linspace(0, 0.01, len(y))
    model = fk.Kriging(KERNEL, trend="linear").fit(X[:n], y[:n], noise[:n])
    for k in batches:
        model.update(X[n : n + k], y[n : n + k], noise[n : n + k])
        n += k
    assert_is_the_fit_of(model, X, y, noise)


@given(st.sets(st.integers(0, 149), min_size=1, max_size=30))
def test_removal_equals_a_refit(rows):
    X, y = reference.runs(150, 3)
    model = fk.Kriging(KERNEL, trend="linear").fit(X, y).remove(list(rows))
    assert_is_the_fit_of(model, np.delete(X, list(rows), 0), np.delete(y, list(rows)))
    assert_allclose(model.update(X[min(rows)], y[min(rows)]).predict(X[min(rows)]), y[min(rows)])


def test_copies_of_a_model_update_apart():
    X, y = reference.runs(32, 3)
    first = fk.Kriging(KERNEL, trend="linear").fit(X[:30], y[:30])
    second = copy.copy(first).update(X[31], y[31])
    assert_is_the_fit_of(first.update(X[30], y[30]), X[:31], y[:31])
    assert_is_the_fit_of(second, np.delete(X, 30, 0), np.delete(y, 30))


def test_the_kernel_stays():
    X, y = reference.runs(60, 3)
    model = fk.Kriging().fit(X[:50], y[:50])
    kernel = model.kernel_
    assert model.update(X[50:], y[50:]).remove([0, -1]).kernel_ == kernel


def test_repeated_and_close_points_can_be_added():
    X, y = reference.runs(30, 3)
    model = fk.Kriging(KERNEL, trend="linear").fit(X, y)
    before = model.predict(Z)
    assert_allclose(model.update(X[4], y[4]).predict(Z), before)
    assert model.jitter_ == 0
    assert_allclose(model.update(X[5] + 1e-13, y[5]).predict(Z), before, atol=1e-6)
    assert 0 < model.jitter_ < 1e-12
    with pytest.warns(fk.KrigingWarning, match=r"\[6, 32\]"):
        model.update(X[6], y[6] + 1)
    assert_allclose(model.predict(X[6]), y[6] + 0.5)
    assert_allclose(model.remove([6]).predict(X[6]), y[6] + 1)


def test_a_run_that_contradicts_the_kernel_warns():
    model = fk.Kriging().fit(*reference.runs(40, 3))
    with pytest.warns(fk.KrigingWarning, match="no longer fits"):
        model.update(Z[0], 1e3)


@pytest.mark.parametrize("rows", [[30], [-31], [0.5], [True], np.arange(30), np.arange(27)])
def test_bad_removals_leave_the_model_whole(rows):
    X, y = reference.runs(30, 3)
    model = fk.Kriging(KERNEL, trend="linear").fit(X, y)
    with pytest.raises(fk.InputError):
        model.remove(rows)
    assert_is_the_fit_of(model, X, y)


def test_runs_with_their_own_noise_need_it_in_updates():
    model = fk.Kriging(KERNEL).fit(*reference.runs(30, 3), np.linspace(0, 1, 30))
    with pytest.raises(fk.InputError, match="noise="):
        model.update(Z[0], 1.0)
