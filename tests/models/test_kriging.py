"""Awkward input that concerns exact kriging alone, and scikit-learn's conventions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import fastkrig as fk
from tests import reference


@given(st.permutations(range(25)))
def test_known_noise_of_any_size_in_any_order(order):
    X, y = reference.runs(25, 1)
    Z = reference.points(9, 1)
    noise = np.geomspace(1e-9, 1e6, 25)
    kernel = fk.Matern32(0.2, 2.0)
    mean, covariance = reference.predict(kernel, "constant", X, y, noise, Z)
    result = fk.Kriging(kernel).fit(X[order], y[order], noise[order]).predict(Z, return_std=True)
    assert_allclose(result, [mean, np.diag(covariance) ** 0.5], atol=1e-8)


@pytest.mark.parametrize("kernel", [fk.Exponential(), fk.Matern52(), fk.Gaussian()], ids=repr)
@pytest.mark.filterwarnings("ignore:The model predicts")
def test_paths_pass_through_the_data(kernel):
    grid = np.linspace(0, 1, 301)
    y = np.sin(7 * grid[::30])
    paths = fk.Kriging(kernel).fit(grid[::30], y).sample(grid, 20, rng=0)
    assert paths.shape == (20, 301)
    assert_allclose(paths[:, ::30], np.tile(y, (20, 1)), atol=1e-6)
    assert paths[:, 15].std() > 0


def test_too_many_points_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("fastkrig.runtime.memory._capacity", lambda: 32e9)
    with pytest.raises(MemoryError, match=r"144 GB.*NestedKriging"):
        fk.Kriging().fit(*reference.runs(120_000, 2))
    with pytest.raises(MemoryError, match="return_std"):
        fk.Kriging().fit(*reference.runs(20, 1)).predict(np.zeros(10**5), return_cov=True)


def test_options_follow_scikit_learn():
    model = clone(fk.Kriging(fk.Gaussian(), trend="linear")).set_params(nugget=0.1)
    assert repr(model) == "Kriging(kernel=Gaussian(), trend='linear', nugget=0.1)"
    with pytest.raises(fk.InputError, match="no option 'alpha'"):
        model.set_params(alpha=1)
