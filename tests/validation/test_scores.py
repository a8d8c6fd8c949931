import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastkrig as fk
from tests import reference

KERNEL = fk.Matern32(0.5, 2.0)
X, y = reference.runs(24, 2, noise=0.01)
Z, true = reference.runs(8, 2, 5, noise=0.01)


def test_scores_on_a_test_set():
    model = fk.Kriging(KERNEL, nugget=0.01).fit(X, y)
    result = model.validate(Z, true)
    mean, covariance = model.predict(Z, return_cov=True, include_noise=True)
    std = np.sqrt(covariance.diagonal())
    assert result.mnlp == pytest.approx(-stats.norm(mean, std).logpdf(true).mean())
    t = np.linspace(-10, 10, 400_001)[:, None]
    assert result.crps == pytest.approx(
        integrate.trapezoid((stats.norm(mean, std).cdf(t) - (t > true)) ** 2, t, axis=0).mean(),
        rel=1e-3,
    )
    assert result.coverage(0.3) == np.mean(abs(true - mean) < stats.norm.ppf(0.65) * std)
    assert np.sum(result.decorrelated_residuals**2) == pytest.approx(
        (true - mean) @ np.linalg.solve(covariance, true - mean)
    )
    assert "CRPS" in repr(result)


@pytest.mark.parametrize("folds", [4, 24])
def test_decorrelated_residuals_are_white(folds):
    """The residuals are linear in y, so those of a root's columns must be orthonormal."""
    root = np.linalg.cholesky(KERNEL(X) + 0.01 * np.eye(24))
    model = fk.Kriging(KERNEL, trend="linear", nugget=0.01)
    results = [model.fit(X, column).cross_validate(folds) for column in root.T]
    standardised = np.array([result.standardized_residuals for result in results])
    assert_allclose(standardised.T @ standardised, results[0].correlation, atol=1e-8)
    white = np.array([result.decorrelated_residuals for result in results])
    assert_allclose(white.T @ white, np.eye(21), atol=1e-7)


def test_jitter_does_not_blow_up_the_decorrelated_residuals():
    X = fk.design.sobol(128, 2, rng=0)
    model = fk.Kriging(fk.Gaussian()).fit(X, np.sin(4 * X[:, 0]) + X[:, 1] ** 2)
    assert model.jitter_ > 0
    for result in model.loo(), model.cross_validate(5):
        assert 0.5 < result.decorrelated_residuals.std() < 1.5


def test_a_grid_that_flatters_the_model_is_reported():
    levels = np.linspace(-np.pi, np.pi, 4)
    X = np.array(np.meshgrid(levels, levels, levels)).reshape(3, -1).T
    with pytest.warns(fk.KrigingWarning, match="Between the runs"):
        assert fk.Kriging().fit(X, fk.functions.ishigami(X)).loo().q2 > 0.99
