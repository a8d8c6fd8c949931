"""Tables, files and odd runs, for the models that combine several features."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk


def response(X):
    return np.exp(0.7 * np.sin(4 * X[:, 0]) + 0.5 * X[:, 1] ** 2)


def correlated(X, y):
    noise = (1e-3 * y.max()) ** 2 * (1 + np.eye(len(y)))
    return fk.Kriging(output_transform="log").fit(X, y, noise)


def two_levels(X, y):
    first = np.asarray(X)[:, 0]
    coarse = y * (1 + 0.1 * first / first.max())
    return fk.MultiFidelityKriging().fit([X, X[::2]], [coarse, y[::2]])


def fitter(Model, *arguments, **options):
    return lambda X, y: Model(*arguments, **options).fit(X, y)


X = 0.5 + fk.design.lhs(30, 2, rng=0)
Z = 0.6 + 0.8 * fk.design.lhs(6, 2, rng=1)
y = response(X)
SWAPPED = pd.DataFrame({"b": Z[:, 1], "a": Z[:, 0]})
LOGARITHMS = {"output_transform": "log", "input_transform": "log"}
FITS = {
    "logarithms": fitter(fk.Kriging, **LOGARITHMS),
    "learned transforms": fitter(fk.Kriging, output_transform="box-cox", input_transform="learned"),
    "varying noise": fitter(fk.Kriging, nugget="varying", **LOGARITHMS),
    "correlated noise": correlated,
    "vecchia": fitter(fk.VecchiaKriging, **LOGARITHMS),
    "outputs": fitter(fk.MultiOutputKriging, fk.Kriging(**LOGARITHMS)),
    "fidelities": two_levels,
    "many": lambda X, y: fk.fit_many([X, X], [2 * y, y])[1],
    "auto": fitter(fk.AutoKriging),
}
pytestmark = [
    pytest.mark.parametrize("name", FITS),
    pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning"),
]


@functools.cache
def fitted(name):
    return FITS[name](pd.DataFrame(X, columns=["a", "b"]), y)


def results(model, Z):
    return np.array([*model.predict(Z, return_std=True), *model.predict_interval(Z)])


def test_names_and_options_survive_a_file_and_a_refit(name, tmp_path):
    expected = results(fitted(name), Z)
    assert_allclose(expected[0], response(Z), atol=0.05)
    fitted(name).save(tmp_path / "model")
    model = fk.load(tmp_path / "model")
    assert_allclose(results(model, SWAPPED), expected, atol=1e-5)
    assert_allclose(results(model.refit(), SWAPPED), expected, atol=1e-3)


def test_an_update_matches_columns_by_name(name):
    model = copy.deepcopy(fitted(name)).update(SWAPPED, response(Z), noise=0.0)
    assert_allclose(model.predict(Z), response(Z), atol=5e-3)


def test_compression_keeps_names_and_units(name):
    assert_allclose(fitted(name).compress(n_points=20).predict(SWAPPED), response(Z), atol=0.05)


def test_units_and_a_constant_column_do_not_matter(name):
    def moved(points):
        return np.insert(points * [1e10, 1e-7], 1, 7.0, axis=1)

    mean = FITS[name](moved(X), 1e-12 * y).predict(moved(Z))
    assert_allclose(1e12 * mean, fitted(name).predict(Z), atol=2e-3)


def test_a_constant_output_and_a_single_run(name):
    assert_allclose(FITS[name](X, np.full(30, 2.5)).predict(Z), 2.5)
    assert np.isfinite(results(FITS[name](X[:1], y[:1]), Z)).all()


def test_far_queries_give_numbers(name):
    assert not np.isnan(results(fitted(name), Z + 1e3)).any()
