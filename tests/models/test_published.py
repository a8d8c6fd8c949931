"""Other programs' results, and scores on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import fastkrig as fk
from tests import reference

# From the tests of DiceKriging 1.6.0: coefficients, variance and length-scales.
BRANIN = {
    "constant": ([306.5783], 145556.6, [0.8254355, 2]),
    "interactions": ([579.5111, -402.8916, -362.0008, 431.2314], 87350.78, [0.7917705, 2]),
}


def branin_model(trend):
    X = np.array([(a, b) for b in range(4) for a in range(4)]) / 3
    kernel = fk.Matern52(fk.Estimate(bounds=(None, 2)))
    return fk.Kriging(kernel, trend=trend, method="ml").fit(X, fk.functions.branin(X))


@pytest.mark.parametrize("trend", BRANIN)
def test_dicekriging_fits(trend):
    model = branin_model(trend)
    beta, variance, lengthscale = BRANIN[trend]
    assert_allclose(model.beta_, beta, rtol=1e-4)
    assert_allclose(model.kernel_.variance, variance, rtol=1e-4)
    assert_allclose(model.kernel_.lengthscale, lengthscale, rtol=1e-4)


def test_dicekriging_leave_one_out(data):
    table = data("ref_dicekriging_branin_loo.csv")
    assert_allclose(branin_model("constant").loo().std, table.m1_loo_sd, rtol=1e-4)
    assert_allclose(branin_model("interactions").loo().std, table.m2_loo_sd, rtol=1e-4)


def test_gstat_on_meuse(data):
    meuse = data("meuse.csv")
    grid = data("meuse_grid.csv")
    model = fk.Kriging(fk.Spherical(897.0209, 0.59060780), nugget=0.05066243)
    model.fit(meuse[["x", "y"]], np.log(meuse.zinc))
    mean, std = model.predict(grid[["x", "y"]][:3], return_std=True, include_noise=True)
    assert_allclose(mean, [6.499624, 6.622356, 6.505166], atol=1e-6)
    assert_allclose(std**2, [0.3198084, 0.2520205, 0.2729855], atol=1e-7)


@pytest.mark.parametrize(
    ("family", "nu"),
    [(fk.Exponential, 0.5), (fk.Matern32, 1.5), (fk.Matern52, 2.5), (fk.Gaussian, np.inf)],
)
def test_scikit_learn_at_fixed_kernels(family, nu):
    X, y = reference.runs(50, 2)
    Z = reference.points(20, 2)
    theirs = GaussianProcessRegressor(
        2 * kernels.Matern([0.3, 0.6], nu=nu), alpha=0.01, optimizer=None
    )
    ours = fk.Kriging(family([0.3, 0.6], 2.0, form="radial"), trend="zero", nugget=0.01).fit(X, y)
    assert_allclose(ours.predict(Z, return_std=True), theirs.fit(X, y).predict(Z, return_std=True))
    assert ours.log_likelihood() == pytest.approx(theirs.log_marginal_likelihood())


def test_irsn(data):
    train = data("irsn5d_train.csv")
    test = data("irsn5d_test.csv")
    model = fk.Kriging().fit(train.drop(columns="keff"), train.keff)
    assert model.score(test.drop(columns="keff"), test.keff) >= 0.95


def test_swiss_rainfall(data):
    train = data("sic97_train.csv")
    test = data("sic97_test.csv")
    mean = fk.Kriging().fit(train[["X", "Y"]], train.rainfall).predict(test[["X", "Y"]])
    assert np.sqrt(np.mean((mean - test.rainfall) ** 2)) <= 70


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.slow
def test_marthe(data):
    table = data("marthe.csv").to_numpy()
    X = table[:, :20]
    scores = []
    for y in table[:, 20:].T:
        predicted = np.empty(len(y))
        for fold in range(6):
            out = np.arange(len(y)) % 6 == fold
            predicted[out] = fk.Kriging(nugget="estimate").fit(X[~out], y[~out]).predict(X[out])
        scores.append(1 - np.mean((predicted - y) ** 2) / np.var(y))
    assert np.mean(scores) >= 0.68
