"""What every kernel must do, however it is composed."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.core.covariance.gradients import derivative_rows, fill_slopes
from fastkrig.core.covariance.program import COST, OFFSET, Program
from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.kernels.matrices import derivative_scratch, kernel_matrix
from tests import reference
from tests.kernels import conformance, zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(37, 3, noise=0.01)
Z = reference.points(9, 3)


@pytest.mark.parametrize("free", zoo.ALL, ids=repr)
def test_kernel(free, tmp_path):
    conformance.check_kriging(free, tmp_path)


@pytest.mark.parametrize(
    "free",
    [
        k
        for k in zoo.BUILT_IN
        if not any(n in repr(k) for n in ("Lin", "Brown", "White", "Spher", "lonlat"))
    ],
    ids=repr,
)
def test_spectrum(free):
    conformance.check_spectrum(free)


@pytest.mark.parametrize("free", zoo.BUILT_IN, ids=repr)
def test_stored_derivatives_agree_with_differences(free):
    code, values = program = zoo.fixed(free, X, y)[0]._correlation(X)[0].program
    wide = reference.points(270, 3)
    scratch = derivative_scratch(program)
    by_value = np.zeros((values.size, 32))
    by_input = np.empty((3, 272))
    row = np.empty(272)
    _stored_derivatives(program, X[0], by_coordinate(wide), by_value, by_input, row, scratch)

    def at(x=X[0], logs=0.0):
        moved = Program(code, (values.ravel() * np.exp(logs)).reshape(-1, 2))
        return kernel_matrix(moved, x[None], wide)[0]

    assert_allclose(row[:270], at(), atol=1e-14)
    assert_allclose(by_input[:, :270].T, reference.differences(at, X[0], 1e-7), atol=1e-5)
    expected = reference.differences(lambda logs: at(logs=logs), np.zeros(values.size))
    expected[:, 2 * np.flatnonzero(code[:, COST]) + OFFSET] = 0.0
    assert_allclose(by_value[:, :20].T, expected[250:], atol=1e-7)


@numba.njit
def _stored_derivatives(program, x, points, by_value, by_input, row, scratch):
    derivative_rows(program, x, points, 250, 20, by_value, scratch)
    fill_slopes(program, x, points, 270, row, by_input, scratch)


@pytest.mark.parametrize("free", zoo.ALL[6::3], ids=repr)
def test_with_a_concentrated_variance_and_in_a_nested_model(free):
    model = fk.Kriging(free, nugget="estimate", method="ml").fit(X, y)
    expected = reference.log_likelihood(model.kernel_, "constant", X, y, model.nugget_, False)
    assert_allclose(model.log_likelihood(), expected, rtol=1e-5)
    theta = model._fitted.problem.space.start(0.7, 0.02)
    assert_allclose(
        model.log_likelihood(theta, True)[1],
        reference.differences(model.log_likelihood, theta),
        atol=1e-5,
    )
    kernel = zoo.fixed(free, X, y)[0]
    nested = fk.NestedKriging(kernel, nugget=0.01, n_groups=len(X))
    if free in zoo.CUSTOM:
        with pytest.raises(fk.InputError, match="CustomKernel"):
            nested.fit(X, y)
    else:
        exact = fk.Kriging(kernel, nugget=0.01).fit(X, y).predict(Z, return_std=True)
        assert_allclose(nested.fit(X, y).predict(Z, return_std=True), exact, atol=1e-7)


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1.0, 1.5, 2.0, 2.5, 7.3, 40.0])
def test_matern_of_any_smoothness(nu):
    h = np.append(0, np.geomspace(1e-6, 50, 400))[:, None]
    kernel = fk.Matern(1.0, 1.0, nu=nu)
    assert_allclose(kernel(h[:1], h), reference.covariance(kernel, h[:1], h), atol=1e-13)


def test_a_period_is_found_without_a_start():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 50, 150)
    values = np.exp(np.sin(2 * np.pi * t / 3.7)) + 0.05 * rng.standard_normal(150)
    assert fk.Kriging(fk.Periodic(), nugget="estimate").fit(
        t, values
    ).kernel_.period == pytest.approx(3.7, rel=0.01)


def test_two_alike_parts_take_different_scales():
    x = np.linspace(0, 10, 150)
    kernel = (
        fk.Kriging(fk.Gaussian() + fk.Gaussian(), nugget=1e-6)
        .fit(x, 5 * np.sin(x / 2) + 0.2 * np.sin(9 * x))
        .kernel_
    )
    assert kernel.parts[0].lengthscale > 4 * kernel.parts[1].lengthscale


@pytest.mark.parametrize(
    "free", [fk.Linear() + fk.Matern52(), fk.Anova(), fk.Matern32() + fk.Gaussian(dims=0)], ids=repr
)
def test_composed_fits_are_free_of_units(free):
    plain = fk.Kriging(free, nugget="estimate").fit(X, y).predict(Z, return_std=True)
    scaled = (
        fk.Kriging(free, nugget="estimate").fit(1e7 * X, 1e-9 * y).predict(1e7 * Z, return_std=True)
    )
    assert_allclose(np.array(scaled) * 1e9, plain, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -2 * fk.Matern52(), "positive number"),
        (lambda: fk.Anova(fk.Linear()), "stationary"),
        (lambda: fk.Matern(nu=[1, 2]), "single value"),
        (lambda: fk.Warped(fk.Matern52(), lambda X: X[:2])(X), "returned shape"),
        (lambda: fk.CustomKernel(lambda X, Z: X)(X), "returned shape"),
        (
            lambda: fk.Kriging(fk.CustomKernel(lambda X, Z: X[:, :1] + 0 * Z[:, 0])).fit(X, y),
            "symmetric",
        ),
        (
            lambda: fk.Kriging(fk.CustomKernel(lambda X, Z: 1 - X @ Z.T)).fit(X, y),
            "positive definite",
        ),
    ],
)
def test_bad_kernels_are_explained(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()
