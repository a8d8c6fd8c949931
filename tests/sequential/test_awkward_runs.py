"""Runs outside the bounds, rounded runs, tables, changed checkpoints and doubtful results."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import sequential as sq

SQUARE = [(0, 1)] * 2


def bowl(x):
    return (x[..., 0] - 2.4) ** 2 + (x[..., 1] - 0.3) ** 2


def test_a_run_outside_the_bounds_informs_the_model_but_is_no_answer():
    result = fk.minimize(bowl, SQUARE, budget=16, X0=[[2, 0]], y0=[0.25], rng=0)
    assert_allclose(result.x, [1, 0.3], atol=0.01)
    assert result.history[-1] == result.fun
    assert result.model.predict([2, 0]) == pytest.approx(0.25, abs=1e-3)
    assert not fk.Optimizer(SQUARE).tell([2, 0], 0.25).result().success
    assert not fk.Optimizer([fk.Integer(0, 5)]).tell([2.4], 0.0).result().success
    front = fk.Optimizer(SQUARE, n_objectives=2).tell([[2, 0], [1, 0]], [[0, 0], [1, 1]]).result()
    assert front.x.tolist() == [[1, 0]]


def test_candidates_outside_the_bounds_are_left_out():
    with pytest.warns(fk.KrigingWarning, match="1 of the candidates, first row 1"):
        optimizer = fk.Optimizer(SQUARE, candidates=[[0, 0], [2, 0], [1, 1]])
    assert optimizer.ask(2).max() == 1
    with pytest.raises(fk.InputError, match="No candidate"):
        fk.Optimizer(SQUARE, candidates=[[2, 0]])


@pytest.mark.parametrize(
    ("rounded", "best"), [(np.round, 2), (np.floor, 2), (lambda x: np.round(2 * x) / 2, 2.5)]
)
def test_a_rounded_input_neither_stays_pending_nor_stalls(rounded, best):
    optimizer = fk.Optimizer([(0, 5), (0, 1)], rng=0)
    for _ in range(22):
        X = optimizer.ask()
        X[:, 0] = rounded(X[:, 0])
        optimizer.tell(X, bowl(X))
    assert not len(optimizer.pending)
    assert len(np.unique(optimizer.X, axis=0)) == 22
    assert_allclose(optimizer.result().x, [best, 0.3], atol=1e-3)


def test_a_shuffled_batch_of_rounded_points_keeps_its_order():
    optimizer = fk.Optimizer([(0, 5), (0, 50)], rng=0)
    X = optimizer.ask(10).round()
    assert np.array_equal(optimizer.tell(X[::-1], bowl(X[::-1])).X, X)


def test_requests_that_are_never_run_warn_and_can_be_cancelled():
    optimizer = fk.Optimizer([(0, 1)], rng=0)
    optimizer.tell((optimizer.ask() + 0.3123) % 1, 1.0)
    with pytest.warns(fk.KrigingWarning, match="2 points are still pending"):
        optimizer.tell((optimizer.ask() + 0.0523) % 1, 2.0)
    assert not len(optimizer.cancel(optimizer.pending).pending)
    assert optimizer.y.tolist() == [1, 2]
    with pytest.raises(fk.InputError, match="not pending"):
        optimizer.cancel([0.5])


def test_tables_are_matched_by_label():
    optimizer = fk.Optimizer({"a": (0, 1), "b": (0, 1)}, n_constraints=1, rng=0)
    X = pd.DataFrame(optimizer.ask(6), list("uvwxyz"), ["a", "b"])
    noise = pd.Series(np.arange(6.0), X.index)
    optimizer.tell(X.sort_values("a")[["b", "a"]], X * 2, noise[::-1])
    assert np.array_equal(optimizer.y, 2 * X)
    assert np.array_equal(optimizer._history.noise, noise)


@pytest.mark.filterwarnings("ignore:The runs have")
def test_resuming_honours_or_refuses_each_option(tmp_path):
    grid = np.linspace(0, 1, 21)[:, None]
    path = tmp_path / "study.npz"

    def go(**options):
        return fk.minimize(lambda x: (x[0] - 0.65) ** 2, [(0, 1)], checkpoint=path, **options)

    assert go(candidates=grid[::4], budget=20, rng=0).nfev == 6
    assert go(candidates=grid, budget=12).x == pytest.approx(0.65)
    for _ in range(2):
        assert go(candidates=grid, budget=12, X0=[0.333], y0=[0.100489]).nfev == 13
    for name, value in ("nugget", 0.1), ("output_transform", None), ("n_equalities", 1):
        with pytest.raises(fk.InputError, match=f"differs in its .*{name}"):
            go(candidates=grid, **{name: value})
    with pytest.raises(fk.InputError, match="differs in its candidates"):
        go()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((Path(__file__).parents[1] / "fixtures/study_format_1.npz").read_bytes())
    before = fk.load(path)
    result = sq.run(sq.Study.load(path, checkpoint=True), fk.functions.branin, 20)
    assert np.array_equal(result.X[:13], before.X)
    assert np.array_equal(fk.load(path).X, result.X)


def test_a_study_of_format_2_opens():
    study = fk.load(Path(__file__).parents[1] / "fixtures/study_format_2.npz")
    assert study.y.shape == (14, 3)
    assert study.pending.shape == study.ask().shape == (1, 3)
    assert study.X[:, 2].tolist() == study.X[:, 2].round().tolist()


@pytest.mark.parametrize("rng", [lambda: np.random.RandomState(1), lambda: np.random.Philox(key=1)])
def test_any_stream_repeats(rng):
    assert np.array_equal(*(fk.Optimizer(SQUARE, rng=rng()).ask(3) for _ in range(2)))


@pytest.mark.parametrize(
    "criterion", [sq.ExpectedImprovement(), sq.UncertaintyReduction(0.3), sq.MaximumVariance()]
)
def test_every_result_judges_its_model_and_its_reach(criterion):
    X = fk.design.lhs(30, 2, rng=0)
    noise = np.random.default_rng(0).standard_normal(30)
    for points, y, message in (X, noise, "left-out runs"), (X / 4, X[:, 0], "extrapolated"):
        with pytest.warns(fk.KrigingWarning) as caught:
            result = sq.Study(SQUARE, criterion, rng=0).tell(points, y + X[:, 1] / 9).result()
        assert any(message in str(warning.message) for warning in caught)
        assert isinstance(result, fk.Kriging) or any(message in text for text in result.warnings)


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_ratio_of_lognormals(shift):
    inputs = [stats.lognorm(1, scale=np.e**3), stats.lognorm(1)]
    result = fk.invert(lambda x: x[0] / x[1] - shift, inputs, threshold=1 - shift, budget=26, rng=0)
    assert result.probability == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.02)


def test_a_probability_warns_of_runs_without_a_value():
    def margin(x):
        return np.nan if x[0] < 0.15 else x[0] + x[1]

    with pytest.warns(fk.KrigingWarning, match="runs failed"):
        result = fk.invert(margin, [(0, 1)] * 2, threshold=0.4, budget=14, rng=0)
    assert result.warnings[0].startswith(f"{np.sum(result.X[:, 0] < 0.15)} of the 14 runs failed")
