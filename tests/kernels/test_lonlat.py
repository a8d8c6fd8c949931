"""Kernels of longitude and latitude know no date line and no poles."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import fastkrig as fk
from tests import reference

FAMILIES = fk.Exponential, fk.Matern32, fk.Matern, fk.Gaussian, fk.RationalQuadratic, fk.Spherical


def in_degrees(points):
    return np.degrees([np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2])]).T


def field(points):
    return np.sin(3 * points[:, 0] + points[:, 2]) + points[:, 1] * points[:, 2]


POINTS = np.random.default_rng(0).standard_normal((260, 3))
POINTS /= np.linalg.norm(POINTS, axis=1, keepdims=True)
X = in_degrees(POINTS)
y = field(POINTS)


@pytest.mark.parametrize("family", FAMILIES)
def test_values_over_the_globe(family):
    kernel = family(70.0, 2.0, form="lonlat")
    shapes = {name: 1.0 for name in ("nu", "alpha") if hasattr(kernel, name)}
    fixed = family(70.0, 2.0, form="lonlat", **shapes)
    assert_allclose(kernel(X[:40], X), reference.covariance(fixed, X[:40], X), atol=1e-12)
    assert np.linalg.eigvalsh(kernel(X)).min() > -1e-10
    same = [[180, 20], [0, 90], [350, -5], [7, -90]], [[-180, 20], [123, 90], [-10, -5], [99, -90]]
    assert_array_equal(kernel(*same).diagonal(), 2.0)


def test_a_fit_does_not_depend_on_where_the_date_line_and_the_poles_are():
    turned = in_degrees(Rotation.from_euler("xyz", [1.0, 2.0, 0.5]).apply(POINTS))
    kernel = fk.Matern52(form="lonlat")
    model, other = (fk.Kriging(kernel).fit(own[:150], y[:150]) for own in (X, turned))
    assert other.kernel_.lengthscale == pytest.approx(model.kernel_.lengthscale, rel=1e-3)
    expected = model.predict(X[150:], return_std=True)
    assert_allclose(other.predict(turned[150:], return_std=True), expected, atol=1e-4)
    flat = fk.Kriging().fit(X[:150], y[:150])
    assert np.std(expected[0] - y[150:]) < np.std(flat.predict(X[150:]) - y[150:]) / 5
    assert np.ptp(model.predict([[0, 90], [77, 90]])) < 1e-9
    assert_allclose(
        model.predict_gradient(X[150:]),
        reference.differences(model.predict, X[150:], 1e-2),
        atol=1e-6,
    )


def test_paths_are_continuous_across_the_date_line_and_have_fine_detail():
    kernel = fk.Exponential(30.0, 1.0, form="lonlat")
    paths = pickle.loads(pickle.dumps(fk.prior_paths(kernel, [(-180, 180), (-90, 90)], 5, rng=0)))
    values = paths(np.column_stack([np.linspace(-180, 180, 3601), np.zeros(3601)]))
    assert_allclose(values[:, 0], values[:, -1], atol=1e-6)
    assert np.mean(np.diff(values) ** 2) == pytest.approx(2 * 0.1 / 30, rel=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda k: fk.Kriging(k).fit(X[:, ::-1], y), "longitude comes first"),
        (lambda k: fk.Kriging(k).fit(POINTS, y), "two columns"),
        (lambda k: fk.Kriging(k).fit(X, y, gradients=X), "no covariances of derivatives"),
        (lambda k: fk.Kriging(k, input_transform="uniform").fit(X, y), "in degrees"),
        (lambda k: fk.Anova(k), "one input at a time"),
        (lambda k: fk.Matern52([1, 2], form="lonlat"), "has one"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(fk.InputError, match=message):
        make(fk.Matern52(form="lonlat"))


def test_a_trend_in_the_longitude_warns_of_its_jump():
    kernel = fk.Matern52(50.0, 1.0, form="lonlat")
    with pytest.warns(fk.KrigingWarning, match="jumps"):
        fk.Kriging(kernel, trend="linear").fit(X, y)
    fk.Kriging(kernel, trend=fk.Trend("linear", dims=[1])).fit(X, y)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_swapped_columns_are_refused_after_the_fit_too(kind):
    X = fk.design.scale(fk.design.lhs(40, 2, rng=0), [(-180, 180), (-80, 80)])
    model = kind(fk.Matern52(form="lonlat")).fit(X, np.sin(np.radians(X[:, 1])))
    for use in model.predict, model.predict_interval, lambda Z: model.update(Z, [0.0]):
        with pytest.raises(fk.InputError, match="latitude 120"):
            use(np.array([[10.0, 120.0]]))


def test_extrapolation_is_judged_around_the_date_line():
    X = fk.design.scale(fk.design.lhs(40, 2, rng=0), [(150, 210), (-30, 30)])
    y = np.sin(np.radians(3 * X[:, 0]))
    Z = 0.9 * X[:20] + [18, 0]
    model = fk.Kriging(fk.Matern52(form="lonlat")).fit(X - [360, 0] * (X > 180), y)
    assert model.validate(Z, np.sin(np.radians(3 * Z[:, 0]))).q2 > 0.99
    with pytest.warns(fk.KrigingWarning, match="extrapolated"):
        model.validate(Z - [90, 0], y[:20])
