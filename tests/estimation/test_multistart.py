"""Data on which a single local search ends at the wrong optimum."""

import numpy as np
import pytest

import fastkrig as fk

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")


def fine_detail(rng):
    x = rng.random(80)
    return x, 3 * np.sin(4 * x) + 0.25 * np.sin(70 * x) + 0.1 * rng.standard_normal(80), None


def unequal_units(rng):
    X = rng.random((25, 2))
    return X * [10, 0.1], X @ [1, 2] + 0.01 * rng.standard_normal(25), fk.Linear()


def one_far_run(rng):
    X = rng.random((60, 2))
    X[0, 0] = 1000
    return X, np.sin(8 * X[:, 0]) + X[:, 1] + 0.02 * rng.standard_normal(60), None


def far_clusters(rng):
    x = rng.random(80) + np.repeat([0, 1000], 40)
    return x, np.sin(9 * x) + 0.05 * rng.standard_normal(80), None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [fine_detail, unequal_units, one_far_run, far_clusters])
def test_signal_is_not_taken_for_noise(make, seed):
    X, y, kernel = make(np.random.default_rng(seed))
    one, many = (fk.Kriging(kernel, nugget="estimate", n_starts=k).fit(X, y) for k in (1, 20))
    assert one.log_likelihood() > many.log_likelihood() - 2
    assert one.nugget_ < 0.15**2


@pytest.mark.parametrize("seed", [3, 4, 6])
def test_a_pure_interaction_among_many_inputs(seed):
    X = np.random.default_rng(seed).random((280, 15))
    y = np.sin(8 * X[:, 0]) * np.cos(6 * X[:, 1])
    assert fk.Kriging().fit(X[:80], y[:80]).score(X[80:], y[80:]) > 0.98


@pytest.mark.parametrize(("n", "cycles"), [(400, 40), (500, 150)])
def test_a_period_is_not_taken_for_its_multiple(n, cycles):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, cycles, n)
    y = np.sin(2 * np.pi * x) + 0.4 * np.sin(4 * np.pi * x) + 0.1 * rng.standard_normal(n)
    model = fk.Kriging(fk.Periodic(), nugget="estimate").fit(x, y)
    assert model.kernel_.period == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
def test_small_groups_find_a_long_period(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 100, 1700)
    true = np.sin(2 * np.pi * x / 7) + 0.02 * x
    model = fk.NestedKriging(fk.Periodic() + fk.Matern52(), nugget="estimate")
    model.fit(x[:1500], true[:1500] + 0.1 * rng.standard_normal(1500))
    assert np.std(model.predict(x[1500:]) - true[1500:]) < 0.03


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_a_sample_of_groups_finds_a_lone_bump(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.random((8000, 2)), rng.uniform(0.6, 0.8, (200, 2))])
    y = np.maximum(0, 1 - np.sum((X - 0.7) ** 2, axis=1) / 0.01)
    assert fk.NestedKriging().fit(X[:8000], y[:8000]).score(X[8000:], y[8000:]) > 0.99
