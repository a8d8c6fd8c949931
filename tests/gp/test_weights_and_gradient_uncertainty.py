import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

X, y = reference.runs(15, 2)
Z = reference.points(4, 2)


def test_the_weights_solve_the_kriging_system():
    kernel = fk.Matern52(0.4, 2.0)
    noise = np.linspace(0, 0.1, 17)
    points = np.vstack([X, X[-2:]])
    values = np.append(y, y[-2:] + 0.1)
    F, f = (np.column_stack([np.ones(len(P)), P]) for P in (points, Z))
    system = np.block([[kernel(points, points) + np.diag(noise), F], [F.T, np.zeros((3, 3))]])
    expected = np.linalg.solve(system, np.vstack([kernel(points, Z), f.T]))[:17].T
    model = fk.Kriging(kernel, trend="linear").fit(points, values, noise)
    assert_allclose(model.kriging_weights(Z), expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"nugget": "estimate"}, {"regularization": "pinv"}])
def test_copies_share_their_weight(options):
    model = fk.Kriging(fk.Matern32(0.5), **options).fit(np.vstack([X, X[:1]]), np.append(y, y[0]))
    weights = model.kriging_weights(Z)
    assert_allclose(weights @ model.y_, model.predict(Z))
    assert_allclose(weights[:, 0], weights[:, -1])


def test_the_gradients_deviation_has_the_published_value():
    x = np.array([0.1, 0.3, 0.6, 0.9])
    model = fk.Kriging(fk.Gaussian(50**-0.5, 1.0), trend="zero")
    model.fit(x, np.sin(6 * x), gradients=6 * np.cos(6 * x))
    assert_allclose(model.predict_gradient([0.45], return_cov=True)[1] ** 0.5, 0.5224, atol=5e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"trend": "quadratic", "input_transform": "uniform"}, {"regularization": "pinv"}],
)
def test_the_gradients_covariance_is_that_of_differences(options):
    model = fk.Kriging(fk.Matern52([0.3, 0.5], 2.0), **options).fit(X, y)
    difference = np.hstack([np.eye(2), -np.eye(2)]) / 2e-4
    for z, covariance in zip(Z, model.predict_gradient(Z, return_cov=True)[1], strict=True):
        joint = model.predict(z + 1e-4 * np.vstack([np.eye(2), -np.eye(2)]), return_cov=True)[1]
        assert_allclose(covariance, difference @ joint @ difference.T, rtol=1e-3, atol=1e-4)


def test_a_rough_kernel_has_no_gradient_to_be_unsure_of():
    with pytest.raises(fk.InputError, match="too rough"):
        fk.Kriging(fk.Exponential(1.0, 1.0)).fit(X, y).predict_gradient(Z, return_cov=True)
