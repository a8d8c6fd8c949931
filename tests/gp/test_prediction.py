import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference
from tests.kernels.test_stationary import KERNELS

TRENDS = "zero", "constant", "linear", "interactions", "quadratic"
KERNEL = fk.Matern32([0.3, 0.5, 0.4], 2.0)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(("n", "q"), [(15, 1), (32, 4), (33, 5), (97, 17), (290, 530)])
def test_mean_and_covariance_follow_the_textbook(trend, n, q):
    X, y = reference.runs(n, 3)
    Z = reference.points(q, 3)
    model = fk.Kriging(KERNEL, trend=trend).fit(X, y)
    mean, covariance = reference.predict(KERNEL, trend, X, y, 0.0, Z)
    assert_allclose(model.predict(Z), mean, atol=1e-9)
    assert_allclose(
        model.predict(Z, return_std=True), [mean, np.diag(covariance) ** 0.5], atol=1e-9
    )
    assert_allclose(model.predict(Z, return_cov=True)[1], covariance, atol=1e-9)


@pytest.mark.parametrize("trend", TRENDS[1:])
def test_coefficients_are_generalised_least_squares_in_user_units(trend):
    X, y = reference.runs(40, 3)
    X += [3, -2, 0]
    F = reference.basis(trend, X)
    inverse = np.linalg.inv(reference.covariance(KERNEL, X, X))
    expected = np.linalg.solve(F.T @ inverse @ F, F.T @ inverse @ y)
    assert_allclose(fk.Kriging(KERNEL, trend=trend).fit(X, y).beta_, expected, rtol=1e-6)


def test_known_trends_give_simple_kriging():
    X, y = reference.runs(30, 3)
    Z = reference.points(9, 3)
    beta = np.array([1, 2, 0, -1.0])
    cases = [
        (2.5, lambda X: 2.5),
        (fk.Trend("linear", beta), lambda X: beta[0] + X @ beta[1:]),
        (fk.Trend(lambda X: np.cos(X[:, :2]), [1, 3]), lambda X: np.cos(X[:, :2]) @ [1, 3]),
    ]
    for trend, known in cases:
        mean, covariance = reference.predict(KERNEL, "zero", X, y - known(X), 0.0, Z)
        result = fk.Kriging(KERNEL, trend=trend).fit(X, y).predict(Z, return_std=True)
        assert_allclose(result, [mean + known(Z), np.diag(covariance) ** 0.5], atol=1e-10)


def test_a_basis_function_equals_the_named_trend():
    X, y = reference.runs(30, 3)
    Z = reference.points(9, 3)
    own = fk.Kriging(KERNEL, trend=fk.Trend(lambda X: reference.basis("quadratic", X))).fit(X, y)
    named = fk.Kriging(KERNEL, trend="quadratic").fit(X, y)
    assert_allclose(own.predict(Z, return_std=True), named.predict(Z, return_std=True))
    assert_allclose(own.predict_gradient(Z), named.predict_gradient(Z), atol=1e-7)
    assert own.log_likelihood() == pytest.approx(named.log_likelihood())


def test_include_noise_adds_the_nugget():
    X, y = reference.runs(30, 3)
    Z = reference.points(9, 3)
    model = fk.Kriging(KERNEL, nugget=0.1).fit(X, y, noise=0.05)
    covariance = reference.predict(KERNEL, "constant", X, y, 0.15, Z)[1] + 0.15 * np.eye(9)
    assert_allclose(model.predict(Z, return_cov=True, include_noise=True)[1], covariance)
    std = model.predict(Z, return_std=True, include_noise=True)[1]
    assert_allclose(std**2, np.diag(covariance))


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("trend", ["zero", "quadratic"])
def test_gradients_match_differences(kernel, trend):
    X, y = reference.runs(35, 3)
    Z = reference.points(7, 3)
    model = fk.Kriging(kernel, trend=trend, nugget=1e-3).fit(X, y)
    expected = reference.differences(lambda Z: np.array(model.predict(Z, return_std=True)), Z, 1e-7)
    assert_allclose(model.predict_gradient(Z, return_std=True), expected, rtol=1e-4, atol=2e-6)
    assert_allclose(model.predict_gradient(Z), expected[0], rtol=1e-4, atol=2e-6)
    assert np.isfinite(model.predict_gradient(np.vstack([X, 1e9 + Z]), return_std=True)).all()


def test_samples_have_the_predicted_moments():
    X, y = reference.runs(20, 3)
    Z = reference.points(6, 3)
    model = fk.Kriging(KERNEL, trend="linear").fit(X, y)
    mean, covariance = model.predict(Z, return_cov=True)
    paths = model.sample(Z, 40_000, rng=0)
    assert_allclose(paths.mean(axis=0), mean, atol=0.02)
    assert_allclose(np.cov(paths.T), covariance, atol=0.03)
    assert np.array_equal(model.sample(Z, 3, rng=1), model.sample(Z, 3, rng=1))


@pytest.mark.parametrize(
    ("options", "n_outputs"),
    [({}, 1), ({"trend": "linear", "nugget": "estimate"}, 2), ({"output_transform": "sqrt"}, 1)],
)
def test_a_bound_on_the_deviations_is_above_them_and_close(options, n_outputs):
    X, y = reference.runs(500, 3)
    Z = 1.2 * reference.points(300, 3) - 0.1
    y = np.column_stack([y + 1, y**2])[:, :n_outputs]
    model = fk.Kriging(fk.Matern32(0.3), **options).fit(X, y)
    for include_noise in False, True:
        (mean, std), (same, bound) = (
            model.predict(Z, return_std=kind, include_noise=include_noise)
            for kind in (True, "bound")
        )
        assert_allclose(same, mean)
        assert np.all(bound >= std * (1 - 1e-6))
        assert 1 < np.median(bound / std) < 1.2
    assert_allclose(model.predict(Z[7], return_std="bound", include_noise=True)[1], bound[7:8])


def test_with_few_runs_the_bound_is_the_deviation():
    model = fk.Kriging().fit(*reference.runs(40, 2))
    Z = reference.points(9, 2)
    assert_allclose(model.predict(Z, return_std="bound"), model.predict(Z, return_std=True))
    with pytest.raises(fk.InputError, match="return_std"):
        model.predict(Z, return_std="upper")
