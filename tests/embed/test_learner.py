"""The learner, from Python and from jitted code, against its closure in every cell."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests.embed.closures import BOX, Counted, burning, cells, wrong_share

FIXTURE = Path(__file__).parents[1] / "fixtures/learner_version_1.fkl"


@pytest.mark.parametrize("first", [0.02, 0.25, 1.0])
def test_it_is_seldom_wrong_from_any_start(first):
    closure = Counted(burning)
    learner = fk.Learner(closure, BOX, rng=0)
    assert wrong_share(learner, cells(first)) < 0.005
    assert learner.n_calls == closure.count < 600
    assert learner.calls_saved == pytest.approx(1 - closure.count / 9000)
    assert learner.n_checked > 20 and learner.wrong_rate < 0.1


def test_an_input_may_be_constant_at_first():
    batches = cells(1.0)
    for Z in batches[:5]:
        Z[:, 1] = 0.0  # so the closure is zero too
    assert wrong_share(fk.Learner(burning, BOX, rng=0), batches) < 0.005


def test_its_size_is_bounded_while_the_region_drifts():
    rng = np.random.default_rng(0)
    path = np.linspace([0.3, 0.1, 0.9], [0.9, 0.9, 0.1], 60)
    learner = fk.Learner(burning, BOX, 1e-4, rng=0, capacity=64)
    batches = [centre + 0.1 * (rng.random((300, 3)) - 0.5) for centre in path]
    assert wrong_share(learner, batches, 1e-4) < 0.005
    assert len(learner.model.X_) <= 64 and 128 < learner.n_calls < 1000


def test_each_output_keeps_its_own_tolerance():
    def closure(X):
        return np.column_stack([1e6 + 1e3 * X[:, 0] ** 2, burning(X), np.zeros(len(X))])

    Z = cells(1.0)[0]
    for tolerance in [1.0, 1e-2, 1e-9], 1e-2:
        values = fk.Learner(closure, BOX, tolerance, rng=0)(Z)
        assert np.mean(np.abs(values - closure(Z)) > 3 * np.array(tolerance)) < 0.01


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(-40, 40), st.integers(-40, 40))
def test_units_do_not_matter(input_power, output_power):
    a = np.array([2.0**input_power, 1, 1])
    b = 2.0**output_power
    Z = cells(1.0)[0]
    scaled = fk.Learner(lambda X: b * burning(X / a), BOX * a[:, None], b * 0.01, rng=0)
    assert_allclose(scaled(Z * a) / b, fk.Learner(burning, BOX, 0.01, rng=0)(Z), atol=1e-6)


def test_the_result_has_the_closures_shape():
    Z = cells(1.0)[0]
    column = fk.Learner(lambda X: burning(X)[:, None], BOX, 0.01)
    assert column(Z).shape == (500, 1)
    learner = fk.Learner(burning, BOX, 0.01)
    assert [learner(z).shape for z in (Z[:0], Z[0], Z)] == [(0,), (1,), (500,)]


def test_equal_points_take_one_call():
    learner = fk.Learner(burning, BOX)
    Z = np.repeat([[0.5, 0.5, 0.5], [0.7, 0.5, 0.5]], 1000, axis=0)
    assert_array_equal(learner(Z), burning(Z))
    assert_array_equal(learner(Z), burning(Z))
    assert learner.n_calls == 2


def test_a_closure_that_raises_loses_nothing():
    closure = Counted(burning, fails_beyond=100)
    learner = fk.Learner(closure, BOX, rng=0)
    Z = cells(1.0)[0]
    with pytest.raises(ZeroDivisionError):
        learner(Z)
    assert len(learner.model.X_) > 85
    closure.fails_beyond = np.inf
    assert wrong_share(learner, [Z]) < 0.01
    fresh = fk.Learner(burning, BOX, rng=0)
    fresh(Z)
    assert learner.n_calls < 1.2 * fresh.n_calls


def test_nan_is_passed_on_and_not_learned():
    def closure(X):
        return np.where(X[:, 0] > 0.9, np.nan, burning(X))

    learner = fk.Learner(closure, BOX, rng=0)
    Z = cells(1.0)[0]
    with pytest.warns(fk.KrigingWarning, match="not finite"):
        values = learner(Z)
    assert np.isnan(values).sum() == learner.n_failed > 0
    assert np.mean(np.abs(values - burning(Z))[Z[:, 0] <= 0.9] < 3e-3) > 0.99
    assert learner.model.X_[:, 0].max() <= 0.9


def test_noise_above_the_tolerance_means_true_calls_not_wrong_answers():
    def noisy(X):
        return X[:, 0] + 0.1 * np.sin(1e7 * X[:, 1])

    learner = fk.Learner(noisy, BOX, rng=0, capacity=100)
    Z = np.random.default_rng(0).random((3000, 3))
    with pytest.warns(fk.KrigingWarning, match="has called its closure for"):
        assert np.mean(np.abs(learner(Z) - noisy(Z)) > 3e-3) < 0.01


def test_checks_reveal_a_closure_that_has_changed():
    rng = np.random.default_rng(0)
    learner = fk.Learner(burning, BOX, 0.01, rng=0)
    Z = rng.random((300, 3))
    learner(np.vstack([Z, Z]))
    learner.closure = lambda X: burning(X) + 1
    with pytest.warns(fk.KrigingWarning, match="checked answers were wrong"):
        for _ in range(5):
            learner(Z[:90] + 1e-9)


@pytest.mark.slow
def test_halves_and_jitted_code_all_give_the_same():
    learners = [fk.Learner(burning, BOX, rng=1) for _ in range(3)]
    closure = numba.njit(burning)
    learners[0].closure = closure
    for Z in cells(0.5)[::6]:
        expected = learners[0](Z)
        query = learners[1].ask(Z)
        while len(query.rows):
            query.tell(closure(Z[query.rows]))
        assert_array_equal(query.values, expected)
        values = np.empty((len(Z), 1))
        assert fk.core.learn(learners[2].state, closure, Z, values) == fk.core.OK
        assert_array_equal(values[:, 0], expected)
    assert len({learner.n_calls for learner in learners}) == 1


def test_a_saved_learner_resumes_exactly(tmp_path):
    learner = fk.Learner(burning, BOX, rng=0, capacity=150)
    for Z in cells(0.25)[::2]:
        learner.save(tmp_path / "a.fkl")
        copies = fk.Learner.load(tmp_path / "a.fkl", burning), pickle.loads(pickle.dumps(learner))
        expected = learner(Z)
        for copy in copies:
            assert_array_equal(copy(Z), expected)
            assert repr(copy) == repr(learner)


def test_the_first_file_still_opens_and_a_damaged_one_does_not(tmp_path):
    learner = fk.Learner.load(FIXTURE, burning)
    assert learner.n_answers == 500
    assert wrong_share(learner, cells(1.0)[1:2], 0.03) < 0.02
    data = FIXTURE.read_bytes()
    for damaged in b"", data[:-8], data + data[:8], data[:300] + b"\1" + data[301:]:
        (tmp_path / "a.fkl").write_bytes(damaged)
        with pytest.raises(fk.ModelFileError):
            fk.Learner.load(tmp_path / "a.fkl")


def test_ranks_that_share_make_fewer_calls():
    barrier = Barrier(4, timeout=60)
    posted = [None] * 4

    def solve(rank, shares):
        def allgather(mine):
            posted[rank] = mine
            barrier.wait()
            gathered = list(posted)
            barrier.wait()
            return gathered

        learner = fk.Learner(burning, BOX, 3e-3, rng=rank)
        for Z in cells(0.25):
            assert wrong_share(learner, [Z[rank::4]], 3e-3) < 0.05
            if shares:
                learner.share(allgather)
        return learner.n_calls

    with ThreadPoolExecutor(4) as pool:
        together = sum(pool.map(solve, range(4), [True] * 4))
    assert together < 0.8 * sum(solve(rank, False) for rank in range(4))


def test_columns_are_matched_by_name():
    learner = fk.Learner(burning, dict(zip("abc", BOX, strict=True)), 0.01, rng=0)
    Z = cells(1.0)[0]
    values = learner(pd.DataFrame(Z, columns=list("abc"))[list("cab")])
    assert np.abs(values - burning(Z)).max() < 0.1


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: fk.Learner(burning, [(1, 1)]), "low < high"),
        (lambda: fk.Learner(burning, BOX, 0.0), "positive"),
        (lambda: fk.Learner(burning, BOX, capacity=10), "from 44"),
        (lambda: fk.Learner(3, BOX), "function"),
        (lambda: fk.Learner(burning, BOX)(np.ones((4, 2))), "3 features"),
        (lambda: fk.Learner(burning, BOX)([[0, np.nan, 0]]), "row 0"),
        (lambda: fk.Learner(burning, BOX, [1, 1])(np.ones((4, 3))), "a column a tolerance"),
        (lambda: fk.Learner(None, BOX).ask(np.ones(3)).values, "not ready"),
    ],
)
def test_bad_input_is_refused(action, words):
    with pytest.raises(fk.InputError, match=words):
        action()
