"""The short cut for a few plain runs gives what the general way gives."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from fastkrig.estimation.plain import PlainFit


def runs(n=30, d=3, seed=0):
    X = np.random.default_rng(seed).random((n, d))
    return X, np.sin(3 * X).sum(axis=1)


def fitted(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y)
    return model, [str(each.message) for each in caught]


def design(kind, n, d, rng):
    X = rng.random((n, d))
    if kind == "twins":
        X[n // 2 :] = X[: n - n // 2] + 10.0 ** rng.uniform(-9, -1) * X[n // 2 :]
    elif kind == "levels":
        X[:, 0] = rng.integers(rng.integers(2, 7), size=n) + rng.choice([0, 1e-7, 1e-2]) * X[:, 0]
    elif kind == "clumps":
        X = rng.random((3, d))[rng.integers(3, size=n)] + 0.05 * X
    elif kind == "skewed":
        X = np.exp(5 * X)
    elif kind == "far":
        X = X * 10.0 ** rng.integers(-3, 4, d) + 10.0 ** rng.integers(5)
    return X


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    st.sampled_from(["random", "twins", "levels", "clumps", "skewed", "far"]),
    st.integers(3, 70),
    st.integers(1, 5),
    st.sampled_from([1.0, 6.0, 40.0]),
    st.integers(0, 2**32),
)
def test_the_model_and_its_warnings_are_those_of_the_general_way(kind, n, d, frequency, seed):
    rng = np.random.default_rng(seed)
    X = design(kind, n, d, rng)
    y = 100 + np.sin(frequency * (X - X[0]) / (np.ptp(X, axis=0) + 1e-9)).sum(axis=1)
    quick, said = fitted(fk.Kriging(), X, y)
    general, expected = fitted(fk.Kriging(fk.Matern52()), X, y)
    assert said == expected
    Z = (X + X[::-1]) / 2
    assert_array_equal(quick.predict(Z, return_std=True), general.predict(Z, return_std=True))
    assert quick.kernel_ == general.kernel_
    assert quick.summary() == general.summary()
    if n > 3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert bool(fk.fit_many([X], [y]).doubtful.size) == bool(expected)


@pytest.mark.parametrize("shape", [(30, 3), (80, 8), (12, 1)])
def test_plain_runs_take_the_short_cut(shape):
    model = pickle.loads(pickle.dumps(fk.Kriging()))  # as a pool of processes gets it
    assert type(model.fit(*runs(*shape))._state) is PlainFit


def test_the_model_keeps_its_own_copy_of_the_runs():
    X, y = runs()
    model = fk.Kriging().fit(X, y)
    Z, values = runs()
    X[:] = 0.0
    y[:] = 0.0
    assert_allclose(model.predict(Z), values, atol=1e-5)


def test_an_unused_fit_can_be_copied_saved_and_changed(tmp_path):
    X, y = runs()
    Z, values = runs(5, seed=1)
    expected = fk.Kriging(fk.Matern52()).fit(X, y)

    def unused():
        return fk.Kriging().fit(X, y)

    unused().save(tmp_path / "model.npz")
    loaded = fk.load(tmp_path / "model.npz")
    for model in copy.deepcopy(unused()), pickle.loads(pickle.dumps(unused())), loaded:
        assert_array_equal(model.predict(Z), expected.predict(Z))
    changed = unused().update(Z, values).remove(0)
    assert_array_equal(changed.predict(Z / 2), expected.update(Z, values).remove(0).predict(Z / 2))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_bad_numbers_are_refused_by_row(bad):
    X, y = runs()
    y[7] = bad
    with pytest.raises(fk.InputError, match="row 7"):
        fk.Kriging().fit(X, y)
    X[4, 1] = bad
    with pytest.raises(fk.InputError, match="row 4, column 1"):
        fk.Kriging().fit(X, np.arange(30.0))


@pytest.mark.parametrize("option", [{"n_starts": True}, {"n_starts": 1.0}, {"progress": 0}])
def test_an_option_that_only_equals_its_default_is_still_checked(option):
    with pytest.raises(fk.InputError):
        fk.Kriging(**option).fit(*runs())
