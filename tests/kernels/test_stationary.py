import pickle

import numpy as np
import pytest

import fastkrig as fk
from tests import reference

SCALES = [0.3, 0.9, 2.0]
KERNELS = [
    family(SCALES, 2.5, form=form)
    for family in (fk.Exponential, fk.Matern32, fk.Matern52, fk.Gaussian)
    for form in ("tensor", "radial")
] + [
    fk.PowerExponential(SCALES, 2.5, power=[0.5, 1.3, 2.0]),
    fk.PowerExponential(SCALES, 2.5, power=1.3, form="radial"),
    fk.Spherical(SCALES, 2.5),
    fk.Matern52(0.4, 2.5, isotropic=True, dims=[2, 0]),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("q", [1, 15, 16, 17, 257, 600])
def test_values_agree_with_libm(kernel, q):
    X = reference.points(33, 3) * 4
    Z = reference.points(q, 3, 1)
    np.testing.assert_allclose(kernel(X, Z), reference.covariance(kernel, X, Z), 2e-13, 2e-15)
    np.testing.assert_array_equal(np.diag(kernel(X)), 2.5)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_far_points_give_zero(kernel):
    Z = np.outer([1e5, 1e100, 1e200, -1e308], np.ones(3))
    np.testing.assert_array_equal(kernel(np.zeros((1, 3)), Z), 0.0)


def test_many_inputs_do_not_overflow_the_product():
    X = reference.points(20, 900)
    kernel = fk.Matern52(0.7, 1.0)
    np.testing.assert_allclose(kernel(X), reference.covariance(kernel, X, X), 1e-11, 1e-99)


def test_kernels_are_immutable_values():
    kernel = fk.PowerExponential([1, "estimate"], power=fk.Estimate(start=1.5, bounds=(1, 2)))
    assert pickle.loads(pickle.dumps(kernel)) == kernel != fk.PowerExponential()
    assert len({fk.Matern52(), fk.Matern52(), fk.Matern32()}) == 2
    with pytest.raises(AttributeError, match="immutable"):
        kernel.variance = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Matern52(-1), "lengthscale is -1"),
        (lambda: fk.Matern52(np.nan), "lengthscale is nan"),
        (lambda: fk.Matern52("fit"), "estimate"),
        (lambda: fk.Matern52(variance=0), "variance is 0"),
        (lambda: fk.Matern52(form="round"), "'tensor', 'radial'"),
        (lambda: fk.Spherical(form="tensor"), "'radial'"),
        (lambda: fk.PowerExponential(power=2.5), "up to 2"),
        (lambda: fk.Matern52([1, 2], isotropic=True), "just one"),
        (lambda: fk.Matern52(dims=[0, 0]), "once"),
        (lambda: fk.Matern52(dims=3)(np.ones((2, 2))), "0 to 1"),
        (lambda: fk.Matern52([1, 2, 3])(np.ones((2, 2))), "3 values"),
        (lambda: fk.Estimate(bounds=(2, 1)), "low <= high"),
        (lambda: fk.Estimate(start=5, bounds=(1, 2)), "outside"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()
