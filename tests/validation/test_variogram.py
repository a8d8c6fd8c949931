import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference


@pytest.mark.parametrize("d", [1, 3])
def test_bins_are_means_of_the_cloud(d):
    X, y = reference.runs(700, d)
    result = fk.variogram(X, y, n_bins=7, cutoff=0.6)
    distance, gamma = fk.variogram_cloud(X, y)
    count, distances, gammas = (
        np.histogram(distance, 7, (0, 0.6), weights=w)[0] for w in (None, distance, gamma)
    )
    assert np.array_equal(result.count, count)
    assert_allclose([result.distance, result.gamma], [distances / count, gammas / count])


def test_a_fit_recovers_its_own_curve_and_keeps_fixed_values():
    h = np.linspace(0.1, 4, 20)
    true = fk.PowerExponential(1.3, 2.0, power=1.4)
    exact = fk.Variogram(h, 2.5 - true(h, [0.0])[:, 0], np.full(20, 50))
    kernel, nugget = exact.fit(fk.PowerExponential())
    assert_allclose(
        [kernel.lengthscale, kernel.variance, kernel.power, nugget], [1.3, 2, 1.4, 0.5], rtol=1e-5
    )
    kernel, nugget = exact.fit(fk.Matern32(variance=3.0), nugget=0)
    assert (kernel.variance, nugget) == (pytest.approx(3.0), 0.0)
    with pytest.raises(fk.InputError, match="radial"):
        exact.fit(fk.Cosine())


def test_gstat_on_meuse(data):
    meuse = data("meuse.csv")
    result = fk.variogram(meuse[["x", "y"]], np.log(meuse["zinc"]))
    assert result.count[:3].tolist() == [57, 299, 419]
    assert_allclose(result.gamma[:3], [0.1234479, 0.2162185, 0.3027859], rtol=1e-6)
    kernel, nugget = result.fit()
    assert_allclose(
        [nugget, kernel.variance, kernel.lengthscale], [0.05066243, 0.5906078, 897.0209], rtol=2e-4
    )
