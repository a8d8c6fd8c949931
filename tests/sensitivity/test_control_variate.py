import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import ishigami
from fastkrig.sensitivity import analyze_sobol, sobol_indices, sobol_sample
from fastkrig.sensitivity.pick_freeze_means import kernel_part
from tests.sensitivity.test_pick_freeze import TRUTHS, coverage, numbers

SLOPES = np.array([3.0, 2.0, 1.0, 0.01, 0.0])
LINEAR = np.tile(SLOPES**2 / (SLOPES @ SLOPES), (2, 1))
# The indicator of x0 < 0.7 and x1 < 0.4.
STEP = np.array([[0.21 * 0.16, 0.24 * 0.49], [0.21 * 0.4, 0.24 * 0.7]]) / (0.28 * 0.72)


def rmse(found, true):
    return np.sqrt(np.mean((np.array(found) - true) ** 2))


@pytest.mark.parametrize(
    ("f", "inputs", "true", "share"),
    [
        (ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, TRUTHS[ishigami], 0.2),
        (lambda X: X @ SLOPES, [stats.norm()] * 5, LINEAR, 1.0),
        (lambda X: 1.0 * (X < [0.7, 0.4]).all(axis=1), [stats.uniform()] * 2, STEP, 1.2),
    ],
)
def test_the_error_is_below_scipys(f, inputs, true, share):
    ours = [sobol_indices(f, inputs, n=1024, rng=seed) for seed in range(15)]
    theirs = [
        stats.sobol_indices(func=lambda X: f(X.T), n=1024, dists=inputs, rng=seed)
        for seed in range(15)
    ]
    error = rmse([[r.first_order, r.total_order] for r in theirs], true)
    assert rmse([numbers(r) for r in ours], true) < share * error
    assert coverage(ours, true) > 0.85


def test_a_weak_input_keeps_its_digits_and_an_idle_one_its_zeros():
    def f(X):
        return X @ SLOPES + 4 * (X[:, 0] > X[:, 1])

    result = sobol_indices(f, [(0, 1)] * 5, n=1024, rng=0)
    assert result.total[3] == pytest.approx(1e-4 / 12 / result.variance, rel=0.1)
    assert_allclose([result.first[4], result.total[4]], 0, atol=1e-14)


def test_many_outputs_share_their_terms():
    weights = np.linspace(1, 2, 100)
    result = sobol_indices(lambda X: np.outer(ishigami(X), weights), ishigami.inputs, n=1024, rng=0)
    assert_allclose(numbers(result.output(70)), TRUTHS[ishigami], atol=0.002)


@pytest.mark.parametrize("mark", [np.nan, np.inf])
def test_failed_runs_are_skipped(mark):
    results = []
    for seed in range(12):
        X = sobol_sample(ishigami.inputs, rng=seed)
        y = ishigami(X)
        y[np.random.default_rng(seed).choice(len(y), 250, replace=False)] = mark
        with pytest.warns(fk.KrigingWarning, match="250 of 5,120 runs failed"):
            results.append(analyze_sobol(X, y))
    assert rmse([numbers(r) for r in results], TRUTHS[ishigami]) < 0.002
    assert coverage(results, TRUTHS[ishigami]) > 0.85
    y[::5] = mark
    with pytest.raises(fk.InputError, match="too few"):
        analyze_sobol(X, y)


def test_a_function_may_fail_if_asked():
    def f(X):
        return np.where(X[:, 0] > 0.97, np.nan, X @ [1, 2])

    with pytest.warns(fk.KrigingWarning, match="runs failed"):
        result = sobol_indices(f, [(0, 1)] * 2, n=512, skip_failed=True, rng=0)
    assert_allclose(result.first, [0.2, 0.8], atol=0.002)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("kernel", [fk.Matern52, fk.Matern32])
def test_a_model_of_over_64_inputs_shares_its_work(kernel, monkeypatch):
    X = np.random.default_rng(0).random((40, 70))
    model = fk.Kriging(kernel(3.0, 1.0)).fit(X, X[:, 0] + X[:, -1] ** 2)
    shared = []

    def spy(*arguments):
        shared.append(kernel_part(*arguments))
        return shared[-1]

    monkeypatch.setattr("fastkrig.sensitivity.pick_freeze.kernel_part", spy)
    fused, plain = (sobol_indices(f, [(0, 1)] * 70, n=64, rng=0) for f in (model, model.predict))
    assert {part is None for part in shared} == {False}
    assert_allclose(numbers(fused), numbers(plain), atol=1e-9)


def test_heavy_tailed_inputs_do_not_make_the_polynomial_wild():
    law = stats.lognorm(1.5)
    for seed in range(3):
        result = sobol_indices(lambda X: law.cdf(X).prod(axis=1), [law] * 2, rng=seed)
        assert_allclose(numbers(result), [[3 / 7] * 2, [4 / 7] * 2], atol=5e-4)
