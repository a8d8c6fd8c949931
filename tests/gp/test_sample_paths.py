import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

X, y = reference.runs(25, 3)
Z = np.vstack([reference.points(5, 3), [1.3, 0.5, -0.2]])


def assert_follows(values, mean, covariance, tolerance=0.12):
    std = np.sqrt(covariance.diagonal())
    assert_allclose((values.mean(axis=0) - mean) / std, 0, atol=0.1)
    assert_allclose((np.cov(values.T) - covariance) / np.outer(std, std), 0, atol=tolerance)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_paths_and_their_conditioning_follow_the_posterior(noise):
    model = fk.Kriging(fk.Matern52(0.4, 2.0), trend="linear", nugget=noise).fit(X[:20], y[:20])
    paths = model.sample_paths(3000, rng=0)
    assert_follows(paths(Z), *model.predict(Z, return_cov=True), 0.25)
    more = paths.condition(X[20:23], y[20:23], rng=1).condition(X[23:], y[23:], rng=2)
    assert_follows(more(Z), *model.update(X[20:], y[20:]).predict(Z, return_cov=True), 0.25)
    if not noise:
        assert np.abs(more(X) - y).max() < 1e-7


def test_prior_paths_and_samples():
    kernel = fk.Exponential(0.3, 2.0) + fk.Linear(1.0)
    assert_follows(fk.prior_paths(kernel, [(0, 1)] * 3, 3000, rng=0)(Z[:5]), 0, kernel(Z[:5]), 0.2)
    assert_follows(kernel.sample(Z, 3000, rng=0), 0, kernel(Z))


@pytest.mark.parametrize(
    ("kernel", "bounds"),
    [
        (fk.Brownian(1.0), (0, 1)),
        (fk.Brownian(3.0), (-200, 900)),
        (fk.Brownian(1.0) * fk.Gaussian(0.5, 1.0) + fk.Matern52(0.3, 1.0), (1, 2)),
        (fk.Linear(1.0) * fk.Exponential(0.3, 2.0), (1, 2)),
        (fk.Exponential(0.3, 2.0), (0, 1)),
        (fk.PowerExponential(0.3, 2.0, power=1.4), (0, 1)),
        (fk.Matern32(0.01, 2.0), (0, 1)),
    ],
    ids=repr,
)
def test_paths_have_the_kernels_quadratic_variation_between_their_anchors(kernel, bounds):
    x = np.linspace(*bounds, 20_001)
    variations = np.sum(np.diff(fk.prior_paths(kernel, [bounds], 4, rng=0)(x)) ** 2, axis=1)
    steps = [np.sum(kernel(x[i : i + 2]) * [[1, -1], [-1, 1]]) for i in range(1000, 20_000, 2000)]
    assert_allclose(variations, 20_000 * np.mean(steps), rtol=0.15)


def test_a_brownian_sheet_is_rough_in_each_input():
    line = np.column_stack([np.linspace(0, 1, 5001), np.full(5001, 0.6)])
    paths = fk.prior_paths(fk.Brownian(1.0), [(0, 1)] * 2, 20, rng=0)
    for points in line, line[:, ::-1]:
        assert np.sum(np.diff(paths(points)) ** 2) / 20 == pytest.approx(0.6, rel=0.3)
    assert np.abs(paths(line * [1, 0])).max() < 1e-6


def test_a_path_is_a_function_at_many_points():
    paths = fk.Kriging().fit(X, y).sample_paths(2, rng=0)
    many = reference.points(100_000, 3)
    assert_allclose(paths(many)[:, 77_777:77_780], paths(many[77_777:77_780]), rtol=1e-8)
