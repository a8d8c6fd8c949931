"""Known noise on a transformed output favours no lucky draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk

X = np.linspace(0, 1, 300)
Z = np.linspace(0, 1, 50)


@pytest.mark.parametrize(
    ("kind", "transform", "level"),
    [(fk.Kriging, "log", 8), (fk.Kriging, "sqrt", 1), (fk.VecchiaKriging, "log", 8)],
)
def test_counts_with_their_true_variances_are_unbiased(kind, transform, level, tmp_path):
    rate = level * np.exp(2 * X)
    model = kind(output_transform=transform).fit(X, np.random.default_rng(3).poisson(rate), rate)
    # Three standard errors of the mean count.
    tolerance = 3 * np.sqrt(np.mean(1 / rate) / len(X))
    assert np.mean(model.predict(Z) / (level * np.exp(2 * Z))) == pytest.approx(1, abs=tolerance)
    model.save(tmp_path / "model.npz")
    loaded = fk.load(tmp_path / "model.npz")
    assert_allclose(loaded.predict(Z, return_std=True), model.predict(Z, return_std=True))


def test_a_relative_error_is_a_constant_noise_of_the_logarithm():
    y = np.exp(2 * X + 0.2 * np.random.default_rng(0).standard_normal(300))
    kernel = fk.Matern52(1.0, 4.0)
    model = fk.Kriging(kernel, output_transform="log").fit(X, y, (0.2 * y) ** 2)
    assert_allclose(np.log(model.predict(Z)), fk.Kriging(kernel).fit(X, np.log(y), 0.04).predict(Z))
