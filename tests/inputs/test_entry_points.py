"""Awkward and bad tables, at every public function that takes runs or queries."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import design, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
# Exact in float32, so that every form holds the same numbers.
X = (design.sobol(32, 2, rng=0) * 1024).round() / 1024
y = ((X[:, 0] + np.sin(2 * X[:, 1])) * 2**20).round() / 2**20
Z = X[:6] / 2 + 0.25
SQUARE = [(0, 1)] * 2
NAMES = ["a", "b"]
FRAME = pd.DataFrame(X, columns=NAMES)
INPUTS = dict(zip(NAMES, SQUARE, strict=True))

FITS = {
    "Kriging": lambda X, y: fk.Kriging().fit(X, y).predict(Z),
    "nested": lambda X, y: fk.NestedKriging().fit(X, y).predict(Z),
    "constrained": lambda X, y: (
        fk.ConstrainedKriging(constraints=fk.Monotone(), n_knots=5, nugget="estimate")
        .fit(X, y)
        .predict(Z)
    ),
    "select_inputs": lambda X, y: fk.select_inputs(X, y, folds=None).model.predict(Z),
    "select_model": lambda X, y: fk.select_model(X, y).model.predict(Z),
    "vecchia": lambda X, y: fk.VecchiaKriging().fit(X, y).predict(Z),
    "outputs": lambda X, y: fk.MultiOutputKriging().fit(X, y).predict(Z),
    "fidelities": lambda X, y: fk.MultiFidelityKriging().fit([X, X], [y, y]).predict(Z),
    "many": lambda X, y: fk.fit_many([X], [y]).predict([Z])[0],
    "varying noise": lambda X, y: fk.Kriging(nugget="varying").fit(X, y).predict(Z),
    "learned warps": lambda X, y: fk.Kriging(input_transform="learned").fit(X, y).predict(Z),
    "compressed": lambda X, y: fk.Kriging().fit(X, y).compress(n_points=20).predict(Z),
    "variogram": lambda X, y: fk.variogram(X, y).gamma,
    "cloud": lambda X, y: fk.variogram_cloud(X, y)[1],
    "regression": lambda X, y: sensitivity.regression_coefficients(X, y).coefficients,
    "chaos": lambda X, y: sensitivity.chaos_indices(X, y, SQUARE).total,
    "tell": lambda X, y: fk.Optimizer(SQUARE, rng=0).tell(X, y).model.predict(Z),
    "validate": lambda X, y: (
        fk.Kriging().fit(Z, Z[:, 0] ** 2).validate(X, y).standardized_residuals
    ),
    "condition": lambda X, y: fk.prior_paths(fk.Matern32(1.0, 1.0), SQUARE, rng=0).condition(X, y)(
        Z
    )[0],
}


@functools.cache
def queries():
    model = fk.Kriging().fit(FRAME, y)
    paths = fk.prior_paths(fk.Matern32(1.0, 1.0), INPUTS, rng=0)
    monotone = fk.ConstrainedKriging(constraints=fk.Monotone("a"), nugget=1e-3, n_knots=5).fit(
        FRAME, y
    )
    excursion = fk.sequential.Study(INPUTS, fk.sequential.UncertaintyReduction(1.0), rng=0).tell(
        FRAME, y
    )
    levels = fk.MultiFidelityKriging().fit([FRAME, FRAME[::2]], [y + X[:, 0] ** 2, y[::2]])
    auto = fk.AutoKriging().fit(FRAME, y)
    return {
        "interval": lambda Z: model.predict_interval(Z)[0],
        "auto": auto.predict,
        "auto gradient": auto.predict_gradient,
        "auto interval": lambda Z: auto.predict_interval(Z)[0],
        "vecchia gradient": fk.VecchiaKriging().fit(FRAME, y).predict_gradient,
        "outputs": fk.MultiOutputKriging(n_components=2).fit(FRAME, np.c_[y, y**2]).predict,
        "fidelities": levels.predict,
        "variance by level": levels.variance_by_level,
        "compressed": model.compress(n_points=10).predict,
        "noise": fk.Kriging(nugget="varying").fit(FRAME, y).predict_noise,
        "logarithm": fk.Kriging(output_transform="log").fit(FRAME, y).predict,
        "gradient": model.predict_gradient,
        "sample": functools.partial(model.sample, rng=0),
        "paths": model.sample_paths(rng=0),
        "prior paths": paths,
        "average": model.mcmc(10, n_chains=1, n_warmup=20, rng=0).predict,
        "mode": monotone.predict,
        "moments": monotone.moments,
        "quantiles": monotone.quantiles,
        "score": excursion.score,
        "excursion": excursion.result().excursion_probability,
        "selected": fk.select_inputs(FRAME, y, folds=None).model.predict,
    }


def tolerance(name):
    """fit_many has one search for arrays and another for tables."""
    return 1e-5 if name == "many" else 1e-9


def forms(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    return (
        array.tolist(),
        array.astype(np.float32),
        np.asfortranarray(array),
        array.repeat(2, axis=0)[::2],
        frozen,
        pd.DataFrame(array),
    )


def spoilt(array):
    yield "row 3", np.where(np.arange(len(array)) == 3, np.nan, array.T).T
    yield (
        "row 3",
        np.ma.masked_array(array, np.broadcast_to(np.arange(len(array)) == 3, array.T.shape).T),
    )
    yield "text", array.astype(str)
    yield "complex", array + 1j
    yield "shape", array[:0]


@pytest.mark.parametrize("name", FITS)
def test_runs(name):
    fit = FITS[name]
    before = (X.copy(), y.copy())
    expected = fit(X, y)
    for table, values in zip(forms(X), forms(y), strict=True):
        assert_allclose(fit(table, values), expected, rtol=tolerance(name))
    assert np.array_equal(X, before[0]) and np.array_equal(y, before[1])
    cases = [(message, table, y) for message, table in spoilt(X)] + [("shape", X, y[1:])]
    # To a study, a missing result is a failed run.
    cases += [
        (message, X, values)
        for message, values in spoilt(y)
        if name != "tell" or "row" not in message
    ]
    for message, table, values in cases:
        with pytest.raises(fk.InputError, match=message):
            fit(table, values)


@pytest.mark.parametrize("name", FITS)
def test_rows_are_paired_by_label(name):
    labels = np.arange(100, 132)
    table = pd.DataFrame(X, labels)
    values = pd.Series(y, labels)
    assert_allclose(FITS[name](table, values.sort_values()), FITS[name](X, y), tolerance(name))


@pytest.mark.parametrize("name", [*FITS][: [*FITS].index("variogram")])
def test_degenerate_runs_and_wild_units(name):
    expected = FITS[name](X, y)
    assert_allclose(FITS[name](X, np.full(32, 2.5)), 2.5)
    assert_allclose(FITS[name](np.vstack([X, X[:5]]), np.append(y, y[:5])), expected, atol=2e-3)
    for factor, shift in (1e12, 0), (1e-12, 0), (1, 1e6):
        assert_allclose((FITS[name](X, y * factor + shift) - shift) / factor, expected, atol=1e-3)


def test_queries():
    for name, query in queries().items():
        expected = query(Z)
        for table in *forms(Z), pd.DataFrame(Z, columns=NAMES)[["b", "a"]]:
            assert_allclose(query(table), expected, err_msg=name)
        assert np.size(query(Z[0])) == np.size(expected) / len(Z)
        for message, table in (
            *spoilt(Z),
            ("shape", Z[:, :1]),
            ("columns", pd.DataFrame(Z, columns=["a", "c"])),
        ):
            with pytest.raises(fk.InputError, match=message):
                query(table)


@pytest.mark.parametrize(
    ("points", "values"),
    [([0.3], [2.0]), ([0.3, 0.3], [2.0, 2.0]), ([[0.3, 7], [0.5, 7]], [2.0, 3.0])],
)
def test_a_constrained_model_of_almost_nothing(points, values):
    model = fk.ConstrainedKriging(constraints=[fk.Monotone(), fk.Bounded(0, 5)]).fit(points, values)
    assert_allclose([model.predict(points), model.sample(points)[0]], [values] * 2)
