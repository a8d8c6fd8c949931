import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import sequential as sq
from fastkrig.functions import branin

SQUARE = branin.inputs
BEST = 5 / (4 * np.pi)


def test_branin_is_solved_and_the_result_is_whole():
    result = fk.minimize(branin, SQUARE, budget=40, n_initial=10, rng=0)
    assert result.fun - BEST < 1e-5
    assert (result.nfev, result.nit, result.success, result.history[-1]) == (
        40,
        30,
        True,
        result.fun,
    )
    assert result.model.predict(result.x) == pytest.approx(result.fun, abs=1e-3)


@pytest.mark.filterwarnings("ignore:y is 1 on all")
@pytest.mark.parametrize("f", [lambda x: (x[0] - 0.3) ** 2, lambda x: x[0], lambda x: 1.0])
def test_long_runs_on_easy_functions_repeat_nothing(f):
    result = fk.minimize(f, [(-2, 1)], budget=65, n_initial=5, rng=0)
    assert len(np.unique(result.X)) == 65
    assert -2 <= result.X.min() <= result.X.max() <= 1
    assert result.fun <= min(f([0.3]), f([-2])) + 1e-9


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("d", [1, 2])
def test_the_returned_model_holds_away_from_a_polished_minimum(d, seed):
    def f(X):
        return np.sum((X - 0.3) ** 2, axis=-1)

    model = fk.minimize(f, [(-2, 1)] * d, budget=65, n_initial=5 * d, rng=seed).model
    Z = 3 * fk.design.sobol(32, d, rng=0) - 2
    plain = fk.Kriging().fit(model.X_, model.y_)
    own, usual = (np.abs(each.predict(Z) - f(Z)).max() for each in (model, plain))
    assert own < 2 * usual + 0.1


@pytest.mark.parametrize(("factor", "shift"), [(1e12, 0), (1e-12, 0), (1, 1e6)])
def test_proposals_are_free_of_units(factor, shift):
    X = fk.design.sobol(14, 2, rng=0)
    plain = fk.Optimizer(SQUARE, rng=0).tell(X, branin(X)).ask(2)
    scaled = fk.Optimizer([(1.7e12, 1.7e12 + 1e4), (0, 1e-7)], rng=0).tell(
        X * [1e4, 1e-7] + [1.7e12, 0], branin(X) * factor + shift
    )
    assert_allclose((scaled.ask(2) - [1.7e12, 0]) / [1e4, 1e-7], plain, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": sq.ExpectedImprovement()},
        {"criterion": sq.KnowledgeGradient(), "nugget": "estimate"},
        {"criterion": sq.ConfidenceBound(), "kernel": fk.Matern52(0.3, 1e4), "nugget": 1.0},
        {
            "criterion": sq.UncertaintyReduction(80),
            "inputs": {"a": stats.norm(0.5, scale=0.1), "b": (0, 1)},
        },
    ],
)
def test_a_resumed_study_proposes_the_same(options, tmp_path):
    study = sq.Study(**{"inputs": SQUARE, "n_initial": 20, "rng": 0} | options)
    X = study.ask(21)
    study.tell(X[:0:-1], np.append(np.nan, branin(X[19:0:-1])))
    for _ in range(7):
        study.save(tmp_path / "study")
        copies = fk.load(tmp_path / "study"), pickle.loads(pickle.dumps(study))
        study.model.update([0.5, 0.123], branin([0.5, 0.123]))
        x = study.ask()
        assert all(np.array_equal(copy.ask(), x) for copy in copies)
        study.tell(x.round(7), branin(x))
    assert np.array_equal(study.pending, X[:1])


def test_a_study_of_format_1_opens():
    study = fk.load(Path(__file__).parents[1] / "fixtures/study_format_1.npz")
    assert (len(study.X), len(study.pending), np.isnan(study.y).sum()) == (13, 2, 1)
    assert_allclose(study.model.predict(study.X[1:]), branin(study.X[1:]), rtol=1e-4)
    assert study.ask().shape == (1, 2)


def test_a_killed_process_loses_no_run(tmp_path):
    code = """
import os, fastkrig as fk
calls = []
def f(x):
    calls.append(x)
    return os._exit(9) if len(calls) == 14 else fk.functions.branin(x)
fk.minimize(f, [(0, 1)] * 2, budget=20, rng=0, checkpoint="study.npz")
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    calls = []
    resumed = fk.minimize(
        lambda x: calls.append(x) or branin(x), SQUARE, budget=20, checkpoint=tmp_path / "study.npz"
    )
    assert len(calls) == 7
    assert np.array_equal(resumed.X, fk.minimize(branin, SQUARE, budget=20, rng=0).X)
    with pytest.raises(fk.InputError, match="in its criterion"):
        fk.invert(branin, SQUARE, threshold=1, checkpoint=tmp_path / "study.npz")


def test_failures_are_recorded_and_avoided():
    def f(x):
        if x[0] > 0.7:
            raise ArithmeticError("diverged")
        return np.nan if x[1] > 0.7 else branin(x)

    with pytest.warns(fk.KrigingWarning, match="diverged"):
        result = fk.minimize(f, SQUARE, budget=40, rng=0)
    assert result.fun - BEST < 0.01
    assert np.isnan(result.y[10:]).mean() < 0.4
    with pytest.raises(ZeroDivisionError) as caught:
        fk.minimize(lambda x: 1 / 0, SQUARE)
    assert len(caught.value.study.pending) == 10


def test_batches_on_an_executor_with_a_callback_and_earlier_runs():
    X0 = fk.design.sobol(6, 2, rng=0)
    sizes = []

    def callback(study):
        sizes.append(len(study.X))
        return len(sizes) == 8

    with ThreadPoolExecutor(3) as executor:
        result = fk.minimize(
            branin,
            SQUARE,
            budget=60,
            batch_size=4,
            X0=X0,
            y0=branin(X0),
            executor=executor,
            callback=callback,
            rng=0,
        )
    assert sizes == [*range(10, 39, 4)]
    assert len(np.unique(result.X, axis=0)) == 38
    assert result.fun - BEST < 0.01


def test_a_costly_constraint():
    result = fk.minimize(
        lambda x: (x.sum(), np.sum((x - 0.7) ** 2) - 0.01),
        SQUARE,
        budget=35,
        n_constraints=1,
        rng=0,
    )
    assert result.success
    assert result.fun == pytest.approx(1.4 - 0.1 * 2**0.5, abs=2e-3)


@pytest.mark.parametrize(
    "criterion", [None, sq.ExpectedQuantileImprovement(), sq.KnowledgeGradient()], ids=repr
)
def test_noisy_minimisation(criterion):
    rng = np.random.default_rng(0)
    result = fk.minimize(
        lambda x: branin(x) + 2 * rng.standard_normal(),
        SQUARE,
        budget=50,
        nugget="estimate",
        criterion=criterion,
        rng=0,
    )
    assert branin(result.x) - BEST < 1


def test_inversion():
    Z = fk.design.sobol(2**14, 2, rng=0)
    result = fk.invert(branin, SQUARE, threshold=80, budget=32, n_initial=12, batch_size=2, rng=0)
    assert np.mean(result.contains(Z) != (branin(Z) <= 80)) < 0.005
    assert result.probability == pytest.approx(np.mean(branin(Z) <= 80), abs=0.003)
    assert_allclose(branin(result.level_set(20)), 80, atol=2)


def test_a_small_probability_above_a_threshold():
    result = fk.invert(
        lambda x: np.exp(x.sum() / 3), [stats.norm()] * 2, threshold=6, above=True, budget=25, rng=0
    )
    true = stats.norm.sf(3 * np.log(6) / 2**0.5)
    assert result.probability == pytest.approx(true, rel=0.03)
    assert abs(result.probability - true) < 4 * result.probability_std < true / 4


def test_bad_input_loses_nothing():
    study = fk.Optimizer(SQUARE, rng=0)
    X = study.ask(3)
    for points, values in (
        (X, [1.0, 2.0]),
        (X * np.nan, [1, 2, 3]),
        (X[:, :1], [1, 2, 3]),
        (X, "abc"),
    ):
        with pytest.raises(fk.InputError):
            study.tell(points, values)
    assert len(study.pending) == 3
    with pytest.raises(fk.NotFittedError, match="ask and tell"):
        study.score(X)
    with pytest.raises(fk.InputError, match="taken or pending"):
        fk.Optimizer(SQUARE, candidates=X).ask(4)
    with pytest.raises(fk.InputError, match="no option 'budgit'"):
        fk.minimize(branin, SQUARE, budgit=3)


def test_an_optimum_on_the_edge_of_failure_is_reached():
    def f(x):
        return np.nan if x[0] < 0.4 else (x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2

    values = [fk.minimize(f, [(0, 1)] * 2, budget=40, rng=seed).fun for seed in range(3)]
    assert np.median(values) < 0.01 + 3e-5


def test_rounded_points_stand_for_the_pending_ones():
    optimizer = fk.Optimizer([(0, 1)] * 2, rng=0)
    X = optimizer.ask(10).round(2)
    assert not len(optimizer.tell(X, X.sum(axis=1)).pending)
    assert np.array_equal(optimizer.X, X)


def test_a_run_stops_when_the_candidates_are_used_up():
    D = np.linspace(0, 1, 13)[:, None]
    result = fk.minimize(lambda x: (x[0] - 0.5) ** 2, [(0, 1)], candidates=D, batch_size=3, rng=0)
    assert (result.nfev, result.fun) == (13, 0)


def test_a_mended_function_repeats_the_runs_that_its_fault_lost(tmp_path):
    options = {"budget": 14, "checkpoint": tmp_path / "study.npz", "rng": 0}
    with pytest.raises(ZeroDivisionError):
        fk.minimize(lambda x: 1 // 0, [(0, 1)] * 2, **options)
    assert np.isfinite(fk.minimize(np.sum, [(0, 1)] * 2, **options).y).all()
    with pytest.raises(fk.ModelFileError, match="has the inputs"):
        fk.minimize(np.sum, [(0, 2)] * 2, **options)


@pytest.mark.filterwarnings("ignore:The model predicts")
def test_a_plateau_is_reported_by_an_inversion():
    with pytest.warns(fk.KrigingWarning, match="plateau"):
        fk.invert(lambda x: max(0, x.sum() - 1.5), [(0, 1)] * 2, threshold=0, budget=14, rng=1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_gets_its_inputs_by_name_whatever_their_order(vectorized):
    X = fk.design.lhs(30, 2, rng=0)
    model = fk.Kriging().fit(X, (X[:, 0] - 0.2) ** 2 + (X[:, 1] - 0.7) ** 2, names=["a", "b"])
    inputs = {"b": (0, 1), "a": (0, 1)}
    f = partial(model.predict, return_std=False) if vectorized else model.predict
    result = fk.minimize(f, inputs, budget=20, vectorized=vectorized, rng=0)
    assert_allclose(result.x, [0.7, 0.2], atol=0.02)
