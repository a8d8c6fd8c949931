import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import flood, g_function

INPUTS = fk.JointDistribution([stats.norm(1, 1), stats.norm(0, 2)], [[1, 0.5], [0.5, 1]])
SUM = stats.norm(1, 7**0.5)


def add(X):
    return X.sum(axis=1)


def all_intervals(result):
    moments = [result.mean_interval, result.std_interval]
    return np.array([*moments, *result.quantile_intervals, *result.probability_intervals])


def fit(f, n, seed):
    X = fk.design.scale(fk.design.lhs(n, len(f.inputs), effort=0.02, rng=seed), f.inputs)
    return fk.Kriging().fit(X, f(X))


def test_a_function_of_correlated_inputs():
    true = np.array([1, SUM.std(), *SUM.ppf([0.01, 0.5, 0.99]), SUM.sf(6)])
    options = {"quantiles": [0.01, 0.5, 0.99], "thresholds": 6}
    result = fk.propagate(add, INPUTS, **options, rng=0)
    assert_allclose(
        [result.mean, result.std, *result.quantiles, *result.probabilities], true, rtol=0.01
    )
    assert "99% quantile" in repr(result)
    bounds = np.array(
        [all_intervals(fk.propagate(add, INPUTS, **options, n=2048, rng=s)) for s in range(60)]
    )
    assert np.all(np.mean((bounds[..., 0] < true) & (true < bounds[..., 1]), axis=0) > 0.85)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1e-12, 1.0, 1e12]), st.sampled_from([0.0, 1e6]))
def test_units_and_other_outputs_change_nothing(unit, shift):
    plain = fk.propagate(add, INPUTS, n=512, rng=0)
    both = fk.propagate(
        lambda X: np.column_stack([X[:, 0], unit * (add(X) + shift)]), INPUTS, n=512, rng=0
    )
    assert_allclose(
        both.quantile_intervals[:, 1] / unit - shift, plain.quantile_intervals, atol=1e-8
    )
    assert_allclose(both.std_interval[1] / unit, plain.std_interval)
    assert "output" in repr(both)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_the_floods_rare_costs_are_covered():
    costs = flood(fk.design.scale(fk.design.sobol(2**16, 8, rng=1), flood.inputs))
    true = np.array([costs.mean(), costs.std(), np.quantile(costs, 0.99), np.mean(costs > 0.75)])
    options = {"quantiles": 0.99, "thresholds": 0.75, "n": 4096, "rng": 0}
    covered = []
    for seed in range(10):
        model = fit(flood, 80, seed)
        result = fk.propagate(model, flood.inputs, **options)
        low, high = all_intervals(result).T
        covered.append((low < true) & (true < high))
    assert np.all(np.sum(covered, axis=0)[2:] >= 9)
    assert np.all(np.sum(covered, axis=0)[:2] >= 7)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_the_next_runs_narrow_a_quantile_more_than_runs_anywhere_do():
    widths = []
    for seed in range(4):
        model = fit(flood, 80, seed)
        aimed = fk.propagate(model, flood.inputs, quantiles=0.99, n=8192, rng=0).next_runs(15)
        for X in aimed, fk.design.augment(model.X_, 15, flood.inputs, rng=0):
            more = fit(flood, 80, seed).update(X, flood(X)).refit()
            result = fk.propagate(more, flood.inputs, quantiles=0.99, n=8192, rng=0)
            widths.append(np.ptp(result.quantile_intervals))
    assert np.mean(widths[::2]) < np.mean(widths[1::2])


def test_a_tail_that_the_model_cannot_see_warns():
    with pytest.warns(fk.KrigingWarning, match="say too little about the 99% quantile"):
        fk.propagate(fit(g_function, 120, 0), g_function.inputs, quantiles=0.99, n=4096, rng=0)


def test_rare_events_and_heavy_tails_warn():
    with pytest.warns(fk.KrigingWarning, match="fk.invert"):
        result = fk.propagate(add, INPUTS, thresholds=15, n=4096, rng=0)
    assert result.probabilities[0] == 0
    assert result.probability_intervals[0, 1] > SUM.sf(15)
    with pytest.warns(fk.KrigingWarning, match="carry the variance"):
        fk.propagate(add, [stats.cauchy()], rng=0)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize(
    "kind", [fk.Kriging, fk.VecchiaKriging, fk.NestedKriging, fk.AutoKriging, fk.MultiOutputKriging]
)
def test_every_kind_of_model(kind):
    X = fk.design.sobol(64, 2, rng=0)
    y = np.exp(X[:, 0]) + 0 * X[:, 1]
    model = kind().fit(X, np.column_stack([y, 2 * y]) if kind is fk.MultiOutputKriging else y)
    result = fk.propagate(model, [(0, 1)] * 2, quantiles=0.9, n=1024, rng=0)
    low, high = result.quantile_intervals.reshape(-1, 2)[0]
    assert np.exp(0.85) < low < np.exp(0.9) < high < np.exp(0.95)
    assert result.next_runs(3).shape == (3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [99]}, "between 0 and 1"),
        ({"thresholds": np.nan}, "NaN"),
        ({"settings": []}, "calibrate"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.propagate(add, INPUTS, **options)
