import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import borehole
from fastkrig.sensitivity import exact_sobol_indices, sobol_indices
from tests import reference
from tests.sensitivity.test_pick_freeze import CUBE, numbers


@pytest.mark.parametrize("family", [fk.Exponential, fk.Matern52, fk.Gaussian, fk.PowerExponential])
@pytest.mark.parametrize("trend", ["zero", "quadratic"])
@pytest.mark.filterwarnings("ignore:The model predicts")
def test_against_the_mean_on_a_full_grid(family, trend):
    model = fk.Kriging(family([0.3, 0.5, 0.4], 1.0), trend=trend).fit(*reference.runs(30, 3))
    axis = (np.arange(80) + 0.5) / 80
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    values = model.predict(grid.reshape(-1, 3)).reshape(80, 80, 80)
    first = np.array([values.mean(axis=other).var() for other in [(1, 2), (0, 2), (0, 1)]])
    pairs = np.array([values.mean(axis=i).var() for i in range(3)])
    result = exact_sobol_indices(model, CUBE, second_order=True)
    assert_allclose([result.first, 1 - result.total], [first, pairs] / values.var(), atol=5e-4)
    assert result.second[1, 2] == pytest.approx(
        (pairs[0] - first[1:].sum()) / values.var(), abs=5e-4
    )
    assert exact_sobol_indices(model, CUBE, groups=[[1, 2]]).first == pytest.approx(
        1 - result.total[0]
    )


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_unbounded_discrete_and_fixed_inputs_under_a_polynomial_trend():
    inputs = [stats.norm(1, 2), stats.expon(), stats.binom(4, 0.5), (3, 3)]
    X = reference.points(40, 4)
    model = fk.Kriging(trend="quadratic").fit(X, X[:, 0] ** 2 + X[:, 1] * X[:, 2] + X[:, 3])
    result = exact_sobol_indices(model, inputs)
    total = 48 + 4 + 1 + 1
    assert_allclose(numbers(result) * total, [[48, 4, 1, 0], [48, 5, 2, 0]], atol=2e-3)


@pytest.mark.parametrize("kernel", [fk.Matern52(), fk.Gaussian()], ids=repr)
def test_huge_weights_cost_no_accuracy(kernel):
    X = fk.design.scale(fk.design.sobol(500, 8, rng=0), borehole.inputs)
    model = fk.Kriging(kernel).fit(X, borehole(X) + 1e6)
    assert np.abs(model._fitted.posterior.weights).max() > 1e5 * borehole(X).std()
    exact = exact_sobol_indices(model, borehole.inputs)
    sampled = sobol_indices(model, borehole.inputs, n=2**16, rng=0)
    assert_allclose(numbers(exact), numbers(sampled), atol=1e-3)
    assert_allclose(exact.total[exact.total > 1e-6], sampled.total[exact.total > 1e-6], rtol=0.02)


def test_short_length_scales_get_more_nodes():
    x = np.linspace(0, 1, 400)
    fine = (np.arange(200_000) + 0.5) / 200_000
    model = fk.Kriging().fit(x, np.sin(300 * x**2))
    assert exact_sobol_indices(model, [(0, 1)]).variance == pytest.approx(
        model.predict(fine).var(), rel=1e-5
    )


@pytest.mark.parametrize(
    "options", [{"kernel": fk.Matern52(form="radial")}, {"trend": fk.Trend(np.cos)}]
)
def test_other_models_are_sent_to_sampling(options):
    with pytest.raises(fk.InputError, match="use sobol_indices"):
        exact_sobol_indices(fk.Kriging(**options).fit(*reference.runs(30, 3)), CUBE)
