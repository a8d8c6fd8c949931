"""A model's `predict`, given in place of the model, still gets its inputs by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk


@pytest.fixture(scope="module")
def model():
    X = fk.design.lhs(30, 2, rng=0)
    return fk.Kriging().fit(X, 3 * X[:, 0] + np.sin(X[:, 1]), names=["a", "b"])


def test_propagation_matches_the_inputs_by_name(model):
    result = fk.propagate(model.predict, {"b": (0, 0.2), "a": (0.8, 1)}, rng=0)
    assert_allclose(result.mean, 2.7 + (1 - np.cos(0.2)) / 0.2, rtol=1e-3)


def test_indices_match_the_inputs_by_name(model):
    result = fk.sensitivity.sobol_indices(model.predict, {"b": (0, 1), "a": (0, 1)}, rng=0)
    of_b = 0.5 - np.sin(2) / 4 - (1 - np.cos(1)) ** 2
    assert_allclose(result.total[result.names.index("b")], of_b / (of_b + 0.75), atol=0.01)


def test_other_names_go_by_position(model):
    result = fk.propagate(model.predict, {"u": (0.8, 1), "v": (0, 0.2)}, rng=0)
    assert_allclose(result.mean, 2.7 + (1 - np.cos(0.2)) / 0.2, rtol=1e-3)


def test_calibration_finds_its_parameter_by_name(model):
    b = np.array([0.2, 0.5, 0.8])
    observed = 3 * 0.7 + np.sin(b)
    result = fk.calibrate(model.predict, observed, {"a": (0, 1)}, settings=b, noise=0.01, rng=0)
    assert_allclose(result.samples.mean(), 0.7, atol=0.01)
