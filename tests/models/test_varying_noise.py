"""Noise that varies, against the true noise and a model that is given its levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk

Z = np.linspace(0.1, 0.9, 9)


def deviation(x):
    return 0.03 * np.exp(3 * x)


def runs(n, replicates, seed=0, noise=deviation):
    x = np.linspace(0, 1, n).repeat(replicates)
    return x, 3 * np.sin(6 * x) + noise(x) * np.random.default_rng(seed).standard_normal(len(x))


@pytest.mark.parametrize(("n", "replicates"), [(300, 1), (20, 15)])
def test_it_finds_the_noise_and_its_intervals_hold_everywhere(n, replicates):
    model = fk.Kriging(nugget="varying").fit(*runs(n, replicates))
    assert_allclose(np.sqrt(model.predict_noise(Z)), deviation(Z), rtol=0.3)
    x, y = runs(4000, 1, seed=1)
    low, high = model.predict_interval(x, include_noise=True)
    assert_allclose(((low < y) & (y < high)).reshape(4, -1).mean(axis=1), 0.95, atol=0.05)
    assert_allclose(model.validate(x, y).standardized_residuals.std(), 1, atol=0.1)
    assert "varying noise" in model.summary()


def test_it_is_kriging_with_that_noise_known(tmp_path):
    x, y = runs(12, 6)
    model = fk.Kriging(nugget="varying").fit(x, y)

    def known():
        return fk.Kriging(model.kernel_).fit(model.X_, model.y_, model.predict_noise(model.X_))

    assert np.ptp(model.predict_noise(Z)) > 0
    assert_allclose(model.log_likelihood(), known().log_likelihood())
    assert_allclose(model.loo().standardized_residuals, known().loo().standardized_residuals)
    assert_allclose(model.cross_validate(4).mean, known().cross_validate(4).mean)
    assert_allclose(model.kriging_weights(Z), known().kriging_weights(Z), atol=1e-9)
    model.update([0.0, 0.45], [0.01, 1.3]).remove(7).save(tmp_path / "model")
    for twin in model, fk.load(tmp_path / "model"):
        mean, std = twin.predict(Z, return_std=True, include_noise=True)
        assert_allclose(
            [mean, (std**2 - model.predict_noise(Z)) ** 0.5], known().predict(Z, return_std=True)
        )
    assert np.ptp(twin.refit().predict_noise(Z)) > 0


@pytest.mark.parametrize(("n", "replicates"), [(100, 1), (25, 4)])
def test_even_noise_stays_constant(n, replicates):
    fits = [
        fk.Kriging(nugget="varying").fit(*runs(n, replicates, seed, lambda x: 0.2))
        for seed in range(10)
    ]
    constant = [model for model in fits if np.ptp(model.predict_noise(Z)) == 0]
    assert len(constant) >= 9
    plain = fk.Kriging(nugget="estimate").fit(constant[0].X_, constant[0].y_)
    assert_allclose(constant[0].predict_noise(Z), plain.predict_noise(Z))


def test_ties_among_replicates_of_a_count_are_kept():
    x = np.linspace(0, 1, 10).repeat(200)
    counts = np.random.default_rng(0).poisson(1 + 9 * x)
    assert_allclose(
        fk.Kriging(nugget="varying").fit(x, counts).predict_noise(Z), 1 + 9 * Z, rtol=0.25
    )


def test_units_transforms_and_known_noise():
    x, y = runs(30, 5)
    expected = fk.Kriging(nugget="varying").fit(x, y).predict_noise(Z)
    scaled = fk.Kriging(nugget="varying").fit(1e9 + 1e3 * x, 1e-12 * y)
    assert_allclose(1e24 * scaled.predict_noise(1e9 + 1e3 * Z), expected, rtol=0.02)
    partly = fk.Kriging(nugget="varying").fit(x, y, noise=1e-4)
    assert_allclose(partly.predict_noise(Z), expected, rtol=0.3)
    logs = fk.Kriging(nugget="varying", output_transform="log").fit(x, np.exp(y))
    truth = np.exp(2 * np.log(logs.predict(Z)) + expected) * np.expm1(expected)
    assert_allclose(logs.predict_noise(Z), truth, rtol=0.02)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize(
    "data", [([0.5], [1.0]), (Z, np.ones(9)), (Z, np.sin(Z)), (np.zeros(30), np.arange(30))]
)
def test_awkward_runs_give_a_constant(data):
    noise = fk.Kriging(nugget="varying").fit(*data).predict_noise(Z)
    assert np.isfinite(noise).all()
    assert np.ptp(noise) == 0


def test_noise_on_the_sphere_is_one_value_at_a_pole_and_on_the_date_line(tmp_path):
    rng = np.random.default_rng(0)
    lon = rng.uniform(-180, 180, 50)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, 50)))
    X = np.column_stack([lon, lat]).repeat(6, axis=0)
    east = np.cos(np.radians(X[:, 1])) * np.sin(np.radians(X[:, 0]))
    y = east + 0.02 * np.exp(2 * east) * rng.standard_normal(len(X))
    fk.Kriging(fk.Matern52(form="lonlat"), nugget="varying").fit(X, y).save(tmp_path / "globe")
    model = fk.load(tmp_path / "globe")
    assert_allclose(*model.predict_noise([[0, 90], [123, 90]]))
    assert_allclose(*model.predict_noise([[180, 5], [-180, 5]]))
    assert_allclose(np.log(model.predict_noise([[90, 0], [-90, 0]]) / 0.02**2), [4, -4], atol=1)


def test_other_models_say_why_they_lack_it():
    x = np.linspace(0, 1, 9)
    for use in fk.VecchiaKriging(nugget="varying").fit, fk.NestedKriging(nugget="varying").fit:
        with pytest.raises(fk.InputError, match="needs a fk.Kriging"):
            use(x, x**2)
