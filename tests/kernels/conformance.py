"""What every kernel must do, however it is composed. Each check takes a kernel on three inputs."""

import pickle

import numpy as np
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.kernels.fourier_features import TermFeatures
from fastkrig.kernels.pieces import terms
from fastkrig.storage.functions import using
from tests import reference
from tests.kernels import zoo

X, y = reference.runs(37, 3, noise=0.01)
Z = reference.points(9, 3)


def check_kriging(free, tmp_path):
    kernel, fitted, theta = zoo.fixed(free, X, y)
    wide = 3 * reference.points(300, 3) - 1
    assert_allclose(kernel(X, wide), reference.covariance(kernel, X, wide), rtol=1e-12, atol=1e-13)
    assert np.linalg.eigvalsh(kernel(X)).min() > -1e-12 * kernel(X).max()
    assert kernel == pickle.loads(pickle.dumps(kernel))
    assert hash(kernel) != hash(free)

    value, gradient = fitted.log_likelihood(theta, return_gradient=True)
    assert_allclose(
        value, reference.log_likelihood(kernel, "constant", X, y, 0.01, True), rtol=1e-9
    )
    assert_allclose(
        gradient, reference.differences(fitted.log_likelihood, theta), rtol=1e-5, atol=1e-5
    )
    assert fitted.log_likelihood() > value
    assert type(fitted.kernel_) is type(free)
    assert "Q²" in fitted.summary()

    model = (
        fk.Kriging(kernel, trend="linear", nugget=0.01).fit(X[:30], y[:30]).update(X[30:], y[30:])
    )
    mean, covariance = reference.predict(kernel, "linear", X, y, 0.01, Z)
    assert_allclose(
        model.predict(Z, return_std=True), [mean, np.sqrt(covariance.diagonal())], atol=1e-9
    )
    assert_allclose(model.predict(Z, return_cov=True)[1], covariance, atol=1e-9)
    assert_allclose(model.predict(Z[0]), mean[0], atol=1e-9)
    slopes = reference.differences(lambda Z: np.array(model.predict(Z, return_std=True)), Z, 1e-6)
    assert_allclose(model.predict_gradient(Z, return_std=True), slopes, atol=2e-6)
    far = 90 if "lonlat" in repr(free) else 1e6  # a larger latitude is refused
    assert np.isfinite(model.predict(far * Z, return_std=True)).all()

    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).predict(Z), fitted.predict(Z))
    with using({}) as functions:
        free._to_plain()
    fitted.save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model", functions=functions)
    assert (loaded.kernel, loaded.kernel_) == (free, fitted.kernel_)
    assert np.array_equal(loaded.predict(Z), fitted.predict(Z))
    assert loaded.log_likelihood() == fitted.log_likelihood()


def check_spectrum(free):
    """The frequencies must give the kernel's variogram, from its fine detail up."""
    correlation = zoo.fixed(free, X, y)[0]._correlation(X)[0]
    rng = np.random.default_rng(0)
    lags = np.outer([0.01, 0.1, 0.4], [0.8, -0.5, 0.3])
    variogram = 0.0
    for term in terms(correlation.program):
        features = TermFeatures(term, 40_000, X, rng)
        variogram += (1 - np.cos(lags @ features.frequencies.T)) @ features.variances
    expected = correlation.diagonal(lags) - correlation.matrix(lags, np.zeros((1, 3)))[:, 0]
    assert_allclose(variogram, expected, rtol=0.1)


def check_observed_gradients(free):
    """A model given slopes must have them, and a likelihood with the right gradient."""
    kernel, _, theta = zoo.fixed(free, X, y)
    values = reference.response(Z)
    slopes = reference.differences(reference.response, Z)
    model = fk.Kriging(kernel).fit(Z, values, gradients=slopes)
    assert_allclose(reference.differences(model.predict, Z), slopes, atol=1e-3)
    model = fk.Kriging(free, nugget=0.01).fit(Z, values, gradients=slopes)
    expected = reference.differences(model.log_likelihood, theta)
    assert_allclose(model.log_likelihood(theta, True)[1], expected, rtol=1e-4, atol=1e-4)


def check_pick_freeze(free):
    model = fk.Kriging(zoo.fixed(free, X, y)[0], nugget=0.01).fit(X, y)
    fast, plain = (
        fk.sensitivity.sobol_indices(subject, [(0, 1)] * 3, n=64, rng=0)
        for subject in (model, lambda Z: model.predict(Z))
    )
    assert_allclose(fast.total, plain.total, atol=1e-9)
