"""Indices of any subset of the inputs, and of several outputs at once."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.sensitivity import (
    analyze_sobol,
    chaos_indices,
    exact_sobol_indices,
    sobol_indices,
    sobol_sample,
)
from fastkrig.sensitivity.fields import members_of
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:The model|y is constant:fastkrig.KrigingWarning")
# Each input has mean 0 and variance 1, so a product's share is its squared coefficient's.
BOX = [(-(3**0.5), 3**0.5)] * 4
RUNS = fk.design.scale(fk.design.sobol(128, 4, rng=0), BOX)
TIMES = np.linspace(0, 2, 41)


def two_steps(f, **options):
    X = sobol_sample(BOX, n=8192, rng=0, **options)
    return analyze_sobol(X, f(X))


METHODS = {
    "pick-freeze": lambda f, **options: sobol_indices(f, BOX, rng=0, **options),
    "two steps": two_steps,
    "chaos": lambda f, **options: chaos_indices(RUNS, f(RUNS), BOX, **options),
    "exact": lambda f, **options: exact_sobol_indices(model_of(f), BOX, **options),
    "model": lambda f, **options: sobol_indices(model_of(f), BOX, rng=0, **options),
}


def model_of(f):
    return fk.Kriging(fk.Gaussian(12.0)).fit(RUNS, f(RUNS))


def curve(X):
    """Constant at time 0. The variance is t² from x0, t⁴ from x1 and t² from x1 with x2."""
    return 5 + np.outer(X[:, 0] + X[:, 1] * X[:, 2], TIMES) + np.outer(X[:, 1], TIMES**2)


@pytest.mark.parametrize("method", METHODS)
def test_subsets(method):
    def f(X):
        return X[:, 0] + X[:, 3] + 2 * X[:, 0] * X[:, 1] + 2 * X[:, :3].prod(axis=1)

    result = METHODS[method](f, subsets=[(2, 0, 1), ("x0", "x1"), (2, 3)])
    found = [result.subsets[key][:3] for key in [("x0", "x1", "x2"), ("x0", "x1"), ("x2", "x3")]]
    assert_allclose(found, [[0.4, 0.9, 0.9], [0.4, 0.5, 0.9], [0, 0.1, 0.5]], atol=0.06)
    assert "x0, x1, x2" in repr(result)


def test_all_interactions_sum_to_one_and_their_intervals_hold():
    covered = []
    for seed in range(30):
        result = sobol_indices(lambda X: X.prod(axis=1), BOX[:3], n=1024, subsets=3, rng=seed)
        parts = list(result.subsets.values())
        assert sum(part.interaction for part in parts) == pytest.approx(1, abs=0.05)
        low, high = np.transpose([part.interaction_interval for part in parts])
        covered.append((low <= np.eye(7)[-1]) & (np.eye(7)[-1] <= high))
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize(
    ("subsets", "message"),
    [
        ((0, 1), "list of tuples"),
        ([()], "list of tuples"),
        ([(0, 30)], "no input 30"),
        (9, "4,096"),
        ([range(20)], "4,096"),
    ],
)
def test_bad_subsets(subsets, message):
    with pytest.raises(fk.InputError, match=message):
        sobol_sample([(0, 1)] * 20, subsets=subsets)


@pytest.mark.parametrize("method", METHODS)
def test_a_curve_and_its_aggregate(method):
    result = METHODS[method](curve, second_order=True)
    a = TIMES**2
    b = TIMES**4
    none = 0 * TIMES
    first = np.transpose([a, b, none, none])
    total = np.transpose([a, a + b, a, none])
    variance = 2 * a + b
    assert_allclose(result.variance, variance, rtol=0.02)
    assert not result.first[0].any()
    for found, true in (
        (result.first, first),
        (result.total, total),
        (result.second[:, 1, 2:3], a[:, None]),
    ):
        assert_allclose(found[1:], true[1:] / variance[1:, None], atol=0.02)
    assert_allclose(result.aggregated.first, first.sum(axis=0) / variance.sum(), atol=0.01)
    assert_allclose(result.aggregated.total, total.sum(axis=0) / variance.sum(), atol=0.01)
    assert "aggregated over 41 outputs" in repr(result)


@pytest.mark.parametrize(
    "indices", [exact_sobol_indices, lambda *a, **k: sobol_indices(*a, n=128, rng=0, **k)]
)
@pytest.mark.parametrize("trend", ["constant", "zero"])
def test_a_field_gives_what_a_loop_over_its_outputs_gives(indices, trend):
    X, y = reference.runs(60, 3)
    field = 2 + np.column_stack([y, X[:, 0] ** 2, X[:, 2]]) @ np.cos(np.outer([1, 2, 3], TIMES))
    model = fk.Kriging(fk.Matern52(0.7), trend=trend).fit(X, field)
    options = {"subsets": [(0, 2)]}
    assert len(members_of(model, lambda: X / 2)[0]) == (3 if trend == "constant" else 1)
    together = indices(model, [(0, 1)] * 3, **options)
    for j in 0, 17, 40:
        assert repr(together.output(j)) == repr(indices(model.output(j), [(0, 1)] * 3, **options))


def test_outputs_in_any_units_one_point_at_a_time():
    def f(x):
        return [1e12 * x[0] + 1e12 * x[1], 1e-12 * x[2], 1e6 + x[0] * x[3]]

    together = sobol_indices(f, BOX, n=64, vectorized=False, rng=0)
    for j in range(3):
        alone = sobol_indices(lambda x, j=j: f(x)[j], BOX, n=64, vectorized=False, rng=0)
        assert_allclose(together.output(j).total_interval, alone.total_interval, atol=1e-9)
    with pytest.raises(fk.InputError, match="one row a point"):
        sobol_indices(lambda X: curve(X).T, BOX)
    with pytest.raises(fk.InputError, match="numbered 0 to 2"):
        together.output(3)


def test_the_outputs_of_a_function_are_not_all_kept():
    loadings = np.random.default_rng(0).random((4, 2000))
    tracemalloc.start()
    sobol_indices(lambda X: X @ loadings, BOX, n=4096, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4096 * 6 * 2000 * 0.7


def test_the_plot_draws_each_inputs_curve():
    result = sobol_indices(curve, BOX, n=256, rng=0)
    lines = {line.get_label(): line for line in fk.plot.sobol_indices(result, x=TIMES).lines}
    assert_allclose(lines["x1"].get_xydata()[1:].T, [TIMES[1:], result.first[1:, 1]])
