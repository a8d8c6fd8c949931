"""Labels, categories and pickles, where two features meet."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from fastkrig.__main__ import main
from fastkrig.models import grids

RUNS = pd.DataFrame(fk.design.lhs(30, 2, rng=0), columns=["a", "b"], index=np.arange(30) + 100)
QUERIES = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 0.9, (200, 2)), columns=["a", "b"])
OFFSETS = {"tin": 3.0, "steel": 0.0, "brass": 1.0}


def smooth(X):
    a, b = np.asarray(X).T
    return np.sin(3 * a) + b


def alloy(X):
    return np.array([OFFSETS[metal] + load * stiffness for metal, load, stiffness in X])


def test_a_pivot_table_is_matched_to_the_axes_and_named_by_them():
    a = pd.Index(np.linspace(0, 1, 12), name="a")
    b = pd.Index(np.linspace(0, 1, 9), name="b")
    table = pd.DataFrame(np.sin(3 * a.values)[:, None] + b.values, a, b)
    model = fk.Kriging().fit_grid([a, b], table.iloc[::-1, ::-1])
    assert_allclose(model.predict(QUERIES[["b", "a"]]), smooth(QUERIES), atol=1e-3)


def test_histories_are_matched_to_their_runs():
    steps = np.linspace(0, 1, 8)
    curves = pd.DataFrame(smooth(RUNS)[:, None] + steps**2, RUNS.index)
    model = fk.Kriging().fit_grid([RUNS, steps], curves[::-1])
    points = QUERIES.assign(x2=0.5)[["x2", "b", "a"]]
    assert_allclose(model.predict(points), smooth(QUERIES) + 0.25, atol=1e-2)


def test_a_learner_keeps_its_names_in_a_file_and_in_a_study(tmp_path):
    learner = fk.Learner(smooth, {"a": (0, 1), "b": (0, 1)}, rng=0)
    learner(QUERIES)
    learner.save(tmp_path / "a.fkl")
    with pytest.raises(fk.ModelFileError, match="holds a learner"):
        fk.load(tmp_path / "a.fkl")
    for copy in fk.Learner.load(tmp_path / "a.fkl", smooth), pickle.loads(pickle.dumps(learner)):
        assert_allclose(copy(QUERIES[["b", "a"]]), smooth(QUERIES), atol=5e-3)
    result = fk.propagate(learner, {"b": (0.8, 1), "a": (0, 1)}, n=1024, rng=0)
    assert result.mean == pytest.approx((1 - np.cos(3)) / 3 + 0.9, abs=5e-3)


def test_a_learner_pairs_added_runs_by_label():
    learner = fk.Learner(None, [(0, 1), (0, 1)], rng=0)
    learner.add(RUNS, pd.Series(smooth(RUNS), RUNS.index)[::-1])
    assert_allclose(learner.model.predict(QUERIES), smooth(QUERIES), atol=1e-2)


def test_a_learner_says_that_its_bounds_are_pairs():
    with pytest.raises(fk.InputError, match=r"pair \(low, high\)"):
        fk.Learner(smooth, {"a": (0, 1), "b": fk.Categorical(["x", "y"])})


def test_a_table_takes_its_tolerances_by_name():
    model = fk.Kriging().fit(RUNS, pd.DataFrame({"u": smooth(RUNS), "v": RUNS.a**2}))
    table = model.tabulate(tolerance=pd.Series({"v": 1e-2, "u": 1e-4}))
    assert_array_equal(table.tolerance_, [1e-4, 1e-2])


@pytest.mark.parametrize("is_model", [False, True])
def test_settings_may_be_categorical(is_model):
    inputs = {"metal": fk.Categorical(list(OFFSETS)), "load": (1, 2), "stiffness": (0, 1)}
    X = fk.design.scale(fk.design.lhs(45, 3, rng=0), inputs)
    f = fk.Kriging().fit(X, alloy(X), names=list(inputs)) if is_model else alloy
    settings = pd.DataFrame({"metal": list(OFFSETS) * 2, "load": [1.2] * 3 + [1.8] * 3})
    observed = alloy(settings.assign(stiffness=0.3).values)
    fit = fk.calibrate(f, observed, {"stiffness": (0, 1)}, settings=settings, noise=1e-4, rng=0)
    assert fit.samples.mean() == pytest.approx(0.3, abs=2e-3)
    assert_allclose(fit.predict(settings[["load", "metal"]]), observed, atol=5e-3)
    later = {"load": (1, 2), "metal": fk.Categorical(["tin", "brass"])}
    assert fk.propagate(f, fit, settings=later, rng=0).mean == pytest.approx(2.45, abs=5e-3)
    with pytest.raises(fk.InputError, match="gold"):
        fit.predict([["gold", 1.5]])


def test_a_discrepancy_at_one_level_says_little_of_the_next():
    def f(X):
        return X[:, 1].astype(float)

    metals = np.array(list("abcdefghij") * 2, dtype=object)
    observed = np.where(metals == "e", 1.5, 0.5)
    fit = fk.calibrate(f, observed, [(0, 1)], settings=metals, noise=1e-2, discrepancy=True, rng=0)
    assert_allclose(fit.predict(["d", "e", "f"]), [0.5, 1.5, 0.5], atol=0.1)


def test_a_propagation_pickles_with_its_next_runs():
    model = fk.Kriging().fit(RUNS, smooth(RUNS))
    result = fk.propagate(model, [(0, 1), (0, 1)], n=1024, rng=0)
    assert_array_equal(pickle.loads(pickle.dumps(result)).next_runs(3), result.next_runs(3))


def test_a_model_of_a_jump_compresses():
    X = fk.design.lhs(100, 2, rng=0)
    model = fk.AutoKriging().fit(X, smooth(X) + (X[:, 0] + 0.6 * X[:, 1] > 0.8))
    assert "jumps" in model.summary()
    small = model.compress(n_points=60)
    change = small.predict(QUERIES) - model.predict(QUERIES)
    assert np.sqrt(np.mean(change**2)) == pytest.approx(small.rms_change_, rel=0.5)


@pytest.mark.parametrize("line", ["predict t.npz q.csv --interval", "tabulate t.npz -o u.npz"])
def test_a_command_that_needs_a_model_refuses_a_table(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fk.Kriging().fit(RUNS, smooth(RUNS)).tabulate().save("t.npz")
    QUERIES.to_csv("q.csv", index=False)
    with pytest.raises(SystemExit, match="1"):
        main(line.split())
    assert "t.npz is a table" in capsys.readouterr().err


@pytest.mark.parametrize("correlation", [0.8, -0.95])
def test_added_points_follow_correlated_inputs(correlation):
    inputs = fk.JointDistribution([(0, 1), (0, 1)], [[1, correlation], [correlation, 1]])
    more = fk.design.augment(fk.design.balanced(40, inputs, rng=0), 100, inputs, rng=0)
    assert np.corrcoef(more.T)[0, 1] == pytest.approx(correlation, abs=0.15)


def test_a_large_grid_warns_before_it_is_factored_densely(monkeypatch):
    monkeypatch.setattr(grids, "SLOW_TO_FACTOR", 50)
    x = np.linspace(0, 1, 8)
    model = fk.Kriging(solver="kronecker").fit_grid([x, x], np.sin(3 * x[:, None]) + x)
    with pytest.warns(fk.KrigingWarning, match="64 nodes.*tabulate"):
        model.to_state()
