"""Correlated noise, and derivatives that are observed without their values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(16, 2)
Z = reference.points(4, 2)
NOISE = 0.05 * np.exp(-np.abs(np.subtract.outer(np.arange(16), np.arange(16))) / 3)
G = reference.differences(reference.response, X)
SOME = np.where(np.arange(16) % 3 == 0, np.nan, y)


def test_the_published_values():
    x = np.linspace(0, 1, 6)
    noise = 0.1 * np.exp(-np.abs(x - x[:, None]) / 0.3)
    model = fk.Kriging(fk.Matern52(0.3, 1.0), trend="zero").fit(x, np.sin(5 * x), noise)
    assert_allclose(model.predict([0.5]), 0.5477, atol=5e-5)
    model = fk.Kriging(fk.Gaussian(50**-0.5, 1.0), trend="zero").fit([0.5], [np.nan], gradients=[2])
    assert_allclose(model.predict([0.6]), 0.15576, atol=5e-6)
    assert "1 run" in model.summary()
    assert np.isfinite(model.predict_interval([0.6])).all()


@pytest.mark.parametrize("options", [{}, {"regularization": "pinv"}])
def test_correlated_noise_is_the_textbook_formula(options):
    kernel = fk.Matern52(0.4, 2.0)
    model = fk.Kriging(kernel, trend="zero", nugget=0.01, method="ml", **options).fit(X, y, NOISE)
    C = kernel(X, X) + NOISE + 0.01 * np.eye(16)
    weights = np.linalg.solve(C, kernel(X, Z)).T
    mean, covariance = model.predict(Z, return_cov=True)
    assert_allclose(mean, weights @ y)
    assert_allclose(covariance, kernel(Z, Z) - weights @ kernel(X, Z), atol=1e-12)
    assert_allclose(model.kriging_weights(Z), weights, atol=1e-10)
    assert_allclose(model.log_likelihood(), stats.multivariate_normal(cov=C).logpdf(y))


@pytest.mark.parametrize(
    "data", [(y, NOISE, None), (y, NOISE, G), (SOME, 0.01, G), (SOME, None, G)]
)
def test_estimation_files_and_changes(data, tmp_path):
    values, noise, gradients = data
    model = fk.Kriging(fk.Matern32()).fit(X, *data)
    theta = model.theta_ - 0.3
    expected = reference.differences(
        lambda T: np.array([*map(model.log_likelihood, T)]), theta[None]
    )
    assert_allclose(model.log_likelihood(theta, True)[1], expected[0], rtol=1e-4, atol=1e-5)
    assert np.abs(model.log_likelihood(None, True)[1]).max() < 0.1
    assert np.array_equal(model.y_, values, equal_nan=True)
    model.save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").refit().predict(Z), model.predict(Z))
    assert np.isfinite(model.predict_interval(Z)).all()

    def without(row):
        kept = np.delete(np.arange(16), row)
        own = noise[kept][:, kept] if np.ndim(noise) else noise
        slopes = None if gradients is None else gradients[kept]
        return fk.Kriging(model.kernel_).fit(X[kept], values[kept], own, slopes)

    rows = np.flatnonzero(~np.isnan(values))
    assert_allclose(model.loo().mean, [without(row).predict(X[row])[0] for row in rows])
    assert_allclose(model.remove([3, 4]).predict(Z), without([3, 4]).predict(Z))
    model.update(Z[:1], [np.nan], 0.0, [[5.0, np.nan]])
    assert_allclose(model.predict_gradient(Z[0])[0, 0], 5.0)


def test_a_missing_value_is_one_with_endless_noise():
    model = fk.Kriging(fk.Matern52(0.4, 2.0), trend="linear")
    is_missing = np.isnan(SOME)
    expected = model.fit(X, y, 1e12 * is_missing, G).predict(Z, return_std=True)
    assert_allclose(model.fit(X, SOME, None, G).predict(Z, return_std=True), expected, rtol=1e-6)


def test_a_value_and_a_derivative_may_come_in_separate_rows():
    model = fk.Kriging(fk.Matern52(0.4, 2.0))
    expected = model.fit(X, y, None, G).predict(Z)
    blank = np.full(G.shape, np.nan)
    model.fit(np.vstack([X, X]), np.append(blank[:, 0], y), None, np.vstack([G, blank]))
    assert_allclose(model.predict(Z), expected)
    assert not any("repeat" in message for message in model.warnings_)


def test_what_cannot_be_used_is_refused():
    for message, use in {
        "row 3": lambda: fk.Kriging().fit(
            X, SOME, None, np.where(np.arange(16)[:, None] == 3, np.nan, G)
        ),
        "trend has 1 terms": lambda: fk.Kriging().fit(X, np.full(16, np.nan), None, G),
        "not symmetric": lambda: fk.Kriging().fit(X, y, np.triu(NOISE)),
        "eigenvalue": lambda: fk.Kriging().fit(X, y, 2 * np.ones((16, 16)) - np.eye(16)),
        "only fk.Kriging": lambda: fk.NestedKriging().fit(X, y, NOISE),
        "independent noise": lambda: fk.Kriging(method="loo").fit(X, y, NOISE),
        "Use sample": lambda: fk.Kriging().fit(X, y, NOISE).sample_paths(),
        "Pass noise=": lambda: fk.Kriging().fit(X, y, NOISE).update(Z, np.ones(4)),
    }.items():
        with pytest.raises(fk.InputError, match=message):
            use()
