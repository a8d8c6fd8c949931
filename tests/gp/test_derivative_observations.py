"""Derivative observations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.functions import borehole
from tests import reference
from tests.kernels import zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(9, 3)
Z = reference.points(5, 3)
G = reference.differences(reference.response, X)
G[[0, 2, 2, 5], [1, 0, 2, 1]] = G[7] = np.nan


def as_differences(step=1e-4):
    """Return points, and the matrix that turns values there into the observations."""
    rows, columns = np.nonzero(~np.isnan(G))
    shifts = step * np.eye(3)[columns]
    eye = np.eye(len(rows)) / (2 * step)
    points = np.vstack([X, X[rows] + shifts, X[rows] - shifts])
    A = np.block(
        [
            [np.eye(len(X)), np.zeros((len(X), 2 * len(rows)))],
            [np.zeros((len(rows), len(X))), eye, -eye],
        ]
    )
    return points, A, np.append(y, G[rows, columns])


@pytest.mark.parametrize("free", zoo.SMOOTH, ids=repr)
def test_against_finite_differences_of_the_kernel(free):
    kernel, _, theta = zoo.fixed(free, X, y)
    points, A, values = as_differences()
    K = A @ reference.covariance(kernel, points, points) @ A.T + np.diag(
        0.01 * (np.arange(len(A)) < len(X))
    )
    k = A @ reference.covariance(kernel, points, Z)
    F = A @ reference.basis("linear", points)
    f = reference.basis("linear", Z)
    w, multipliers = reference.weights(K, F, k, f)
    variance = np.diag(reference.covariance(kernel, Z, Z) - w.T @ k - multipliers.T @ f.T)
    model = fk.Kriging(kernel, trend="linear", nugget=0.01).fit(X, y, gradients=G)
    assert_allclose(model.predict(Z, return_std=True), [w.T @ values, np.sqrt(variance)], atol=2e-3)
    assert_allclose(
        model.log_likelihood(), reference.gaussian_log_likelihood(K, F, values, True), atol=0.05
    )
    assert_allclose(model.predict_gradient(X)[~np.isnan(G)], G[~np.isnan(G)], atol=1e-7)
    slopes = reference.differences(lambda Z: np.array(model.predict(Z, return_std=True)), Z)
    assert_allclose(model.predict_gradient(Z, return_std=True), slopes, atol=1e-5)
    fitted = fk.Kriging(free, nugget=0.01).fit(X, y, gradients=G)
    assert_allclose(
        fitted.log_likelihood(theta, True)[1],
        reference.differences(fitted.log_likelihood, theta),
        rtol=1e-4,
        atol=1e-4,
    )


@pytest.mark.parametrize("kernel", zoo.ROUGH + zoo.WARPED + zoo.CUSTOM, ids=repr)
def test_unsuitable_kernels_are_refused(kernel):
    with pytest.raises(fk.InputError, match="too rough|built-in"):
        fk.Kriging(kernel).fit(X, y, gradients=G)


def test_updates_folds_and_files(tmp_path):
    def fit(rows):
        return fk.Kriging(fk.Matern52(0.7, 2.0)).fit(X[rows], y[rows], gradients=G[rows])

    whole = fit(slice(None))
    expected = fit(slice(None)).predict(Z, return_std=True)
    assert_allclose(
        fit(slice(5)).update(X[5:], y[5:], gradients=G[5:]).predict(Z, return_std=True), expected
    )
    assert_allclose(
        fit([7])
        .update(np.delete(X, 7, 0), np.delete(y, 7), gradients=np.delete(G, 7, 0))
        .predict(Z),
        expected[0],
    )
    assert_allclose(fit(slice(None)).remove([0, 1]).predict(Z), fit(slice(2, None)).predict(Z))
    loo = whole.loo()
    folds = whole.cross_validate(3)
    assert_allclose([loo.mean[:1], loo.std[:1]], fit(slice(1, None)).predict(X[0], return_std=True))
    assert_allclose(folds.mean[::3], fit(np.arange(9) % 3 > 0).predict(X[::3]))
    whole.save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").predict(Z, return_std=True), expected)
    assert_allclose(whole.sample_paths(3, rng=0)(X), np.tile(y, (3, 1)), atol=1e-6)


def test_gradients_cut_the_borehole_error():
    X, Z = (
        fk.design.scale(fk.design.lhs(n, 8, criterion=None, rng=0), borehole.inputs)
        for n in (40, 2000)
    )
    ranges = np.ptp(X, axis=0)
    G = reference.differences(lambda U: borehole(U * ranges), X / ranges) / ranges
    plain, enhanced = (
        fk.Kriging().fit(X, borehole(X), gradients=g).validate(Z, borehole(Z)).rmse
        for g in (None, G)
    )
    assert enhanced < plain / 3


@pytest.mark.filterwarnings("ignore:The (errors|model)")
@pytest.mark.parametrize("slip", [lambda G: 2 * G, np.negative, np.fliplr])
def test_gradients_that_do_not_fit_the_values_are_reported(slip):
    a, b = (X := reference.points(30, 2)).T
    y = np.sin(4 * a) * b
    G = np.column_stack([4 * np.cos(4 * a) * b, np.sin(4 * a)])
    fk.Kriging().fit(X, y, gradients=G)
    with pytest.warns(fk.KrigingWarning, match="units, signs"):
        fk.Kriging().fit(X, y, gradients=slip(G))
