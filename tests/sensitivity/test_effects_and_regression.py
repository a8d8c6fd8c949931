import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import ishigami
from fastkrig.sensitivity import chaos_indices, interaction, main_effects, regression_coefficients
from tests import reference
from tests.sensitivity.test_pick_freeze import S13, TRUTHS, numbers

CURVES = {
    "x1": lambda x: (1 + np.pi**4 / 50) * np.sin(x),
    "x2": lambda x: 7 * np.sin(x) ** 2 - 3.5,
    "x3": lambda x: 0 * x,
}


def test_ishigamis_effects():
    for name, effect in main_effects(ishigami, ishigami.inputs, rng=0).items():
        true = CURVES[name](*effect.grids)
        assert_allclose(effect.mean, true, atol=0.2)
        assert name in repr(effect)
    surface = interaction(ishigami, ishigami.inputs, ("x1", 2), n=1024, rng=0)
    x1, x3 = np.ix_(*surface.grids)
    assert_allclose(surface.mean, 0.1 * np.sin(x1) * (x3**4 - np.pi**4 / 5), atol=0.1)
    with pytest.raises(fk.InputError, match="two different"):
        interaction(ishigami, ishigami.inputs, (0, "x1"))


@pytest.mark.filterwarnings("ignore:The model predicts")
def test_a_models_bands_hold_the_truth():
    X = fk.design.scale(fk.design.sobol(64, 3, rng=1), ishigami.inputs)
    model = fk.Kriging().fit(X, ishigami(X), names=ishigami.names)
    inside = [
        (e.low <= CURVES[name](*e.grids)) & (CURVES[name](*e.grids) <= e.high)
        for name, e in main_effects(model, ishigami.inputs, rng=0).items()
    ]
    assert np.mean(inside) > 0.85


def test_effects_of_a_model_that_cannot_draw_paths():
    x = np.linspace(0, 1, 9)
    model = fk.Kriging(regularization="pinv").fit(x, x**2)
    effect = main_effects(model, [(0, 1)], n_points=3, rng=0)["x0"]
    assert_allclose(effect.mean, effect.grids[0] ** 2 - 1 / 3, atol=0.01)
    with pytest.raises(fk.InputError, match="no paths"):
        main_effects(model, [(0, 1)], n_paths=20)


def test_regression_coefficients_match_scipy():
    X, y = reference.runs(50, 1, noise=0.001)
    y += 5 * X[:, 0]
    result = regression_coefficients(np.column_stack([X + 1.7e6, np.ones(50)]), y, names=["a", "b"])
    line = stats.linregress(stats.zscore(X[:, 0]), stats.zscore(y))
    assert_allclose(result.coefficients, [line.slope, 0])
    assert_allclose(result.interval[0], stats.t(48, line.slope, line.stderr).interval(0.95))
    assert result.r2 == pytest.approx(line.rvalue**2)
    with pytest.warns(fk.KrigingWarning, match="explains only"):
        regression_coefficients(X, np.cos(6 * X))
    with pytest.raises(fk.InputError, match="combinations"):
        regression_coefficients(X[:, [0, 0]], y)


def test_chaos_indices_of_ishigami():
    X = fk.design.scale(fk.design.sobol(1024, 3, rng=0), ishigami.inputs)
    result = chaos_indices(X, ishigami(X), ishigami.inputs, second_order=True)
    assert_allclose(numbers(result)[:3], [*TRUTHS[ishigami], [0, 0, S13]], atol=1e-4)
    with pytest.warns(fk.KrigingWarning, match="Q²"):
        chaos_indices(X, ishigami(X), ishigami.inputs, degree=2)
    with pytest.raises(fk.InputError, match="lower the degree"):
        chaos_indices(X[:30], ishigami(X[:30]), ishigami.inputs, degree=9)


def test_chaos_under_other_laws():
    inputs = [stats.norm(1, 2), stats.expon(), stats.bernoulli(0.5), (3, 3)]
    X = fk.design.scale(reference.points(200, 4), inputs)
    result = chaos_indices(X, X[:, 0] ** 2 + 4 * X[:, 1] * X[:, 2], inputs)
    assert_allclose(numbers(result) * 60, [[48, 4, 4, 0], [48, 8, 8, 0]], atol=2e-3)


def test_bands_cover_at_their_level():
    covered = []
    for seed in range(40):
        effects = main_effects(ishigami, ishigami.inputs, n_points=4, confidence=0.5, rng=seed)
        for name, effect in effects.items():
            true = CURVES[name](*effect.grids)
            covered.append((effect.low <= true) & (true <= effect.high))
    assert 0.38 < np.mean(covered) < 0.62


@pytest.mark.parametrize("seed", range(3))
def test_chaos_under_heavy_tails(seed):
    inputs = [stats.lognorm(1), (0, 2)]
    X = fk.design.scale(fk.design.sobol(512, 2, rng=seed), inputs)
    result = chaos_indices(X, np.tanh(X[:, 0]) + X[:, 1], inputs)
    assert result.first[0] == pytest.approx(0.187, abs=0.002)
    variance = stats.lognorm(1).var()
    linear = chaos_indices(X, X @ [1, 3], inputs)
    assert linear.first[0] == pytest.approx(variance / (variance + 3), abs=1e-3)
    with pytest.warns(fk.KrigingWarning, match="Q²|carry the variance"):
        chaos_indices(X, X[:, 0] ** 2.5 * np.cos(X[:, 0]), inputs)


def test_chaos_chooses_a_basis_for_each_input():
    inputs = [stats.cauchy(), stats.norm()]
    X = fk.design.scale(fk.design.sobol(256, 2, rng=0), inputs)
    result = chaos_indices(X, np.arctan(X[:, 0]) + X[:, 1] ** 2, inputs)
    assert_allclose(result.first * result.variance, [np.pi**2 / 12, 2], rtol=1e-3)
