import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import ishigami
from fastkrig.sensitivity import shapley_effects

R = np.array([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])
INPUTS = fk.JointDistribution([stats.norm(0, 1), stats.norm(0, 1), stats.norm(0, 2)], R)
TRUTH = np.array([0.10417, 0.41823, 0.47760])


def linear_effects(slopes, covariance):
    """Average, over all orders, the variance of the conditional mean that each input adds."""
    effects = np.zeros(len(slopes))
    for order in map(list, itertools.permutations(range(len(slopes)))):
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        effects[order] += (slopes[order] @ root) ** 2
    return effects / effects.sum()


def add(X):
    return X.sum(axis=1)


def test_published_values():
    assert_allclose(shapley_effects(add, INPUTS, rng=0).effects, TRUTH, atol=0.005)
    result = shapley_effects(ishigami, ishigami.inputs, rng=0)
    assert_allclose(result.effects, [0.43575, 0.44241, 0.12184], atol=0.005)
    assert result.variance == pytest.approx(13.8446, rel=0.01)
    assert "x3" in repr(result)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 5))
def test_any_linear_gaussian_case(seed, d):
    rng = np.random.default_rng(seed)
    correlation = np.atleast_2d(np.corrcoef(rng.normal(size=(d, d + 3))))
    slopes = rng.normal(size=d)
    inputs = fk.JointDistribution([stats.norm()] * d, correlation)
    result = shapley_effects(lambda X: 1e6 + X @ slopes, inputs, n=2**14, rng=0)
    assert_allclose(result.effects, linear_effects(slopes, correlation), atol=0.025)
    assert result.effects.sum() == pytest.approx(1)


def test_intervals_cover():
    bounds = np.array([shapley_effects(add, INPUTS, n=512, rng=s).intervals for s in range(60)])
    assert 0.88 < np.mean((bounds[..., 0] < TRUTH) & (bounds[..., 1] > TRUTH)) < 0.995


def test_several_outputs_and_a_constant_one():
    both = shapley_effects(lambda X: np.column_stack([add(X), 0 * X[:, 0]]), INPUTS, n=512, rng=0)
    assert_allclose(both.intervals[0], shapley_effects(add, INPUTS, n=512, rng=0).intervals)
    assert not both.effects[1].any()
    assert "aggregated" in repr(both)
    with pytest.warns(fk.KrigingWarning, match="constant"):
        assert not shapley_effects(lambda X: 0 * X[:, 0] + 3, INPUTS, n=64).effects.any()


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_simulations_widen_the_intervals_of_a_rough_model():
    X = fk.design.scale(fk.design.sobol(64, 3, rng=0), ishigami.inputs)
    model = fk.Kriging().fit(X, ishigami(X))
    plain, wide = (
        shapley_effects(model, ishigami.inputs, n=8192, n_paths=count, rng=0) for count in (0, 40)
    )
    assert np.array_equal(plain.effects, wide.effects)
    assert np.all(np.diff(wide.intervals) > 2 * np.diff(plain.intervals))
