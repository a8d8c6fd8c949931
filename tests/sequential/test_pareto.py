"""Several objectives, against counting on a grid and Monte Carlo."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import sequential as sq
from tests import reference

SQUARE = [(0, 1)] * 2


@pytest.mark.parametrize("m", [2, 3, 4])
def test_hypervolume_with_ties_against_counting_cells(m):
    cells = np.array([*itertools.product(range(6), repeat=m)])
    for seed in range(10):
        Y = np.random.default_rng(seed).integers(0, 8, (12, m))
        assert sq.hypervolume(Y, [6] * m) == np.all(cells[:, None] >= Y, axis=2).any(axis=1).sum()


@pytest.mark.parametrize("m", [2, 3])
def test_the_expected_improvement_against_quadrature(m):
    X = reference.points(8, 2)
    Z = reference.points(3, 2) * 0.8
    kernel = fk.Matern52(0.3, 1.0)
    Y = np.sin(X @ np.array([[3.0, -4, 1], [2, 3, -5]])[:, :m])
    criterion = sq.ExpectedHypervolumeImprovement([1.5] * m)
    study = fk.Optimizer(SQUARE, criterion, n_objectives=m, kernel=kernel).tell(X, Y)
    means, stds = np.transpose(
        [fk.Kriging(kernel).fit(X, y).predict(Z, return_std=True) for y in Y.T], (1, 2, 0)
    )
    # The improvement is the integral, over what is not dominated, of the chance of dominating it.
    U = 5.5 * fk.design.sobol(2**16, m, rng=0) - 4
    U = U[~np.all(U[:, None] >= Y, axis=2).any(axis=1)]
    expected = [
        stats.norm.cdf(U, *pair).prod(axis=1).sum() for pair in zip(means, stds, strict=True)
    ]
    values, gradient = study.score(Z, return_gradient=True)
    assert_allclose(np.exp(values), np.multiply(expected, 5.5**m / 2**16), rtol=0.03, atol=1e-5)
    assert_allclose(gradient, reference.differences(study.score, Z, 1e-6), rtol=1e-4, atol=1e-5)


def test_a_constrained_front_in_batches_with_failures(tmp_path):
    def f(x):
        g = 1 + 9 * x[1]
        return np.nan if x[1] > 0.9 else (x[0], g * (1 - np.sqrt(x[0] / g)), 0.2 - x[0])

    options = {"n_constraints": 1, "batch_size": 2, "reference": [1, 1], "rng": 0}
    fk.pareto(f, SQUARE, budget=20, checkpoint=tmp_path / "study", **options)
    result = fk.pareto(f, SQUARE, budget=32, checkpoint=tmp_path / "study", **options)
    assert result.x[:, 0].min() >= 0.2
    assert_allclose(result.fun, [f(x)[:2] for x in result.x])
    assert np.all(np.diff(result.fun, axis=0) * [1, -1] > 0)
    assert result.hypervolume > 2 / 3 * (1 - 0.2**1.5) - 0.03
    assert len(fk.plot.front(result).get_legend().texts) == 3


def test_bad_options():
    for options, message in (
        ({"n_objectives": 1}, "n_objectives is 1"),
        ({"reference": [1, 2, 3]}, "for 2 objectives"),
        ({"n_equalities": 1}, "Equalities need"),
    ):
        with pytest.raises(fk.InputError, match=message):
            fk.pareto(pytest.fail, SQUARE, **options)
    with pytest.raises(fk.InputError, match="n_objectives=2"):
        fk.pareto(np.sum, SQUARE)
