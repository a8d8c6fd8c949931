"""Runs in families are left out whole, by every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.gp.families import families_of
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")

Z = np.random.default_rng(9).uniform(0.1, 0.9, (300, 3))


def response(X):
    return np.sin(3 * X[:, 0]) + X[:, 0] * np.cos(4 * X[:, 1]) + np.sin(6 * X[:, -1] + 2 * X[:, 0])


def histories(steps, runs=25):
    """Return runs with unequal steps as one row a step, and each row's run."""
    rng = np.random.default_rng(0)
    parameters = rng.random((runs, 2))
    counts = (steps * rng.uniform(0.7, 1.3, runs)).astype(int)
    times = np.concatenate([np.linspace(0, 1, count) for count in counts])
    return np.column_stack([parameters.repeat(counts, axis=0), times]), np.arange(runs).repeat(
        counts
    )


def found(X):
    return families_of(Runs(Sites.of(X, response(X), np.zeros(len(X))), 0.0))


def rmse(model):
    return np.sqrt(np.mean((model.predict(Z) - response(Z)) ** 2))


def test_curves_are_found_in_rows_of_any_order():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 150)
    X = np.vstack([np.column_stack([t + 0.1 * k, np.sin(2 * t) / 3 - 0.13 * k]) for k in range(7)])
    order = rng.permutation(len(X))
    (families,) = found(X[order])
    assert len(np.unique(np.column_stack([families.labels, order // 150]), axis=0)) == 7
    assert families.labels.max() == 6


@pytest.mark.parametrize("kind", ["scattered", "an integer input", "one line", "replicates"])
def test_other_designs_have_no_families(kind):
    X = np.random.default_rng(0).random((600, 3))
    if kind == "an integer input":
        X[:, 2] = np.arange(600) % 6
    elif kind == "one line":
        X = X[:, :1] * [1, 2, 3]
    elif kind == "replicates":
        X = X[:60].repeat(10, axis=0)
    assert not found(X)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.VecchiaKriging])
def test_leaving_out_a_history_is_refitting_without_it(kind):
    X, runs = histories(12, 9)
    y = response(X)
    options = {"kernel": fk.Matern32([0.8, 0.8, 0.3], 1.0), "trend": 0.5}
    loo = kind(**options).fit(X, y).loo()
    refit = fk.Kriging(**options).fit(X[runs != 4], y[runs != 4])
    assert_allclose(loo.mean[runs == 4], refit.predict(X[runs == 4]), atol=1e-7)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.VecchiaKriging, fk.NestedKriging])
def test_scores_and_intervals_hold_at_new_runs(kind):
    X = histories(24)[0]
    model = kind().fit(X, response(X))
    assert model.loo().rmse > 0.5 * rmse(model)
    assert model.validate(Z, response(Z)).coverage() > 0.8  # the least that may go unwarned
    assert "all runs with the same x0 and x1" in model.summary()


def test_more_steps_do_not_hurt_vecchia():
    few, many = (fk.VecchiaKriging().fit(X, response(X)) for X, _ in map(histories, (20, 400)))
    assert rmse(many) < 1.2 * rmse(few)


def test_named_groups_are_left_out_and_kept(tmp_path):
    X = np.random.default_rng(0).random((60, 2))
    groups = np.array(list("abcdef"))[(6 * X[:, 0]).astype(int)]
    model = fk.Kriging().fit(X, response(X), groups=groups)
    expected = fk.Kriging().fit(X, response(X)).cross_validate(groups).mean
    model.save(tmp_path / "model.npz")
    for kept in model, fk.load(tmp_path / "model.npz"), model.refit():
        assert_allclose(kept.loo().mean, expected, atol=1e-6)
    assert len(model.update(Z[:2, :2], response(Z[:2, :2])).remove(0).loo().y) == 61
    with pytest.raises(fk.InputError, match="groups has shape"):
        fk.Kriging().fit(X, response(X), groups=groups[1:])


def test_a_grid_that_is_fine_brings_no_advice():
    X = np.indices((9, 8, 10)).reshape(3, -1).T / [8, 7, 9]
    assert not fk.Kriging().fit(X, response(X)).warnings_
