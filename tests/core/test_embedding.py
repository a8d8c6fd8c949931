import copy
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from tests import reference

X, y = reference.runs(40, 3)
Z = 2 * reference.points(6, 3) - 0.5
Y = np.column_stack([y, 100 * np.cos(X.sum(axis=1)), X[:, 0] ** 2])
KERNEL = fk.Matern52(0.6, 2.0)
ROTATED = fk.Transform._smooth(
    np.tile([0, 0.5, 1, 0, 0.1], (3, 1)), [[[0, 0.3, 1], [0, 0.5, 1]]] * 3
)
ROTATED._rotation = np.linalg.qr(X[:3])[0]
# A model's options, its values, and their known noise.
CASES = {
    "plain": ({}, y, None),
    "nugget": ({"trend": "quadratic", "nugget": 0.01}, y, None),
    "uniform": ({"trend": "zero", "input_transform": "uniform"}, y, None),
    "known trend": ({"trend": fk.Trend("linear", [1, 2, 3, 4])}, y, 0.01),
    "sum": ({"kernel": fk.RationalQuadratic(0.5, 2.0, alpha=1.5) + fk.Linear(0.3)}, y, None),
    "outputs": ({"kernel": fk.Matern52(0.6), "trend": "linear"}, Y, None),
    "many outputs": ({"kernel": fk.Matern32(0.6)}, np.sin(np.outer(y, range(1, 11))), None),
    "log": ({"kernel": fk.Matern52(0.6), "output_transform": "log"}, np.exp(Y / 50), None),
    "sqrt": ({"output_transform": "sqrt", "input_transform": ROTATED}, np.exp(y), 0.01),
    "learned": ({"output_transform": "box-cox", "input_transform": "learned"}, np.exp(y), None),
}


def predicted(state, Z, m):
    mean, variance = np.empty((2, len(Z), m))
    assert core.predict_many(state, Z, mean, variance, core.workspace(state)) == core.OK
    return mean, variance


def assert_stands_for(state, model):
    mean, std = (part.reshape(len(Z), -1) for part in model.predict(Z, return_std=True))
    work = core.workspace(state)
    m = mean.shape[1]
    for rows in slice(1), slice(3), slice(None):
        assert_allclose(predicted(state, Z[rows], m), [mean[rows], std[rows] ** 2], 1e-6, 1e-9)
    means = np.empty((len(Z), m))
    jacobians = np.empty((len(Z), m, 3))
    for row in zip(Z, means, jacobians, strict=True):
        assert core.predict_jacobian(state, *row, work) == core.OK
    assert_allclose(means, mean, 1e-7, 1e-9)
    assert_allclose(jacobians, model.predict_gradient(Z).reshape(jacobians.shape), 1e-6, 1e-8)
    if m == 1:
        assert_allclose([core.predict_mean(state, z, work) for z in Z], mean[:, 0], 1e-7, 1e-9)
        assert_allclose(core.predict(state, Z[0], work), [mean[0, 0], std[0, 0] ** 2], 1e-6, 1e-9)
        assert_allclose(core.predict_gradient(state, Z[0], work), jacobians[0, 0])
    loo = model.loo()
    back = fk.Kriging.from_state(state)
    assert_allclose(core.loo(state), [loo.mean.ravel(), loo.std.ravel() ** 2], 1e-6, 1e-9)
    assert_allclose(back.predict(Z, return_std=True), model.predict(Z, return_std=True), 1e-6, 1e-9)
    assert np.array_equal(back.X_, model.X_)
    assert np.array_equal(back.y_, model.y_)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_state_predicts_learns_and_forgets_as_its_model_does(case):
    options, values, noise = CASES[case]
    model = fk.Kriging(**{"kernel": KERNEL, **options}).fit(X[:15], values[:15], noise)
    state = model.to_state(20)
    before = model.predict(Z)
    work = core.workspace(state)
    assert [core.append(state, X[i], values[i], work) for i in range(15, 20)] == [core.OK] * 5
    state = core.grow(state, 40)
    work = core.workspace(state)
    assert core.append(state, X[20:], values[20:], work) == core.OK
    assert np.array_equal(model.predict(Z), before)
    assert_stands_for(state, model.update(X[15:], values[15:]))
    assert [core.remove(state, row, work) for row in (39, 22, 7, 0)] == [core.OK] * 4
    assert_stands_for(state, model.remove([39, 22, 7, 0]))


def test_long_batches_match_the_textbook_and_stay_inside_their_workspace():
    points, values = reference.runs(330, 3)
    queries = reference.points(301, 3) + 0.01
    kernel = fk.Matern32(0.3, 2.0)
    state = fk.Kriging(kernel, trend="zero").fit(points[:9], values[:9]).to_state(330)
    memory = np.append(core.workspace(state).memory, np.zeros(10**4))
    work = memory[: -(10**4)]
    beyond = memory[-(10**4) :]
    work[1:] = np.nan
    assert core.append(state, points[9:], values[9:], work) == core.OK
    queries[[0, 150, 300], 1] = np.nan, np.inf, np.nan
    mean, variance = np.empty((2, 301))
    assert core.predict_many(state, queries, mean, variance, work) == core.NOT_FINITE
    is_finite = np.isfinite(queries[:, 1])
    assert np.isnan([mean[~is_finite], variance[~is_finite]]).all()
    k = reference.covariance(kernel, points, queries[is_finite])
    weights = np.linalg.solve(reference.covariance(kernel, points, points), k)
    assert_allclose(mean[is_finite], values @ weights, atol=1e-9)
    assert_allclose(variance[is_finite], 2 - np.sum(k * weights, axis=0), atol=1e-9)
    assert core.forget(state, 3, work) == core.OK
    assert core.predict_jacobian(state, points[0], mean[:1], np.empty((1, 3)), work) == core.OK
    assert not beyond.any()


def test_a_batch_leaves_out_the_runs_that_would_be_refused_alone():
    model = fk.Kriging(KERNEL, output_transform="log").fit(X[:10], np.exp(y[:10]))
    state = model.to_state(20)
    rows = [10, 3, 11, 12, 11, 13, 14, 15]
    work = core.workspace(state)
    values = np.exp(y)
    assert core.append(state, X[rows], values[rows], work) == core.REPEATED
    assert core.append(state, X[16:19], np.array([np.nan, -1, values[18]]), work) == core.NOT_FINITE
    assert core.append(state, X[19:], values[19:], work) == core.FULL
    rows = [*range(10, 16), *range(18, 22)]
    assert_stands_for(state, model.update(X[rows], values[rows]))


@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_forgetting_takes_the_least_useful_run_each_time(nugget):
    model = fk.Kriging(KERNEL, trend="linear", nugget=nugget).fit(X, y)
    state = model.to_state(40)
    work = core.workspace(state)
    assert core.least_useful(state, work) == model.loo().std.argmin()
    assert core.forget(state, 40, work) == core.WRONG_SIZE
    assert core.forget(state, 15, work) == core.OK
    for _ in range(15):
        model.remove(model.loo().std.argmin())
    assert_stands_for(state, model)
    assert core.forget(state, 24, work) == core.ESSENTIAL
    assert (core.size(state), core.least_useful(state, work)) == (4, -1)
    statuses = [core.remove(state, row, work) for row in (0, -1, 4)]
    assert statuses == [core.ESSENTIAL, core.WRONG_SIZE, core.WRONG_SIZE]


def test_a_point_is_removed_with_its_replicates_and_the_rest_keep_their_noise():
    rows = [0, 1, 0, *range(2, 20), 1]
    noise = np.linspace(0.01, 0.1, 22)
    model = fk.Kriging(KERNEL).fit(X[rows], y[rows] + noise, noise, names=list("abc"))
    state = model.to_state()
    assert core.remove(state, 0, core.workspace(state)) == core.OK
    back = fk.Kriging.from_state(state)
    mean, std = model.remove([0, 2]).predict(Z, return_std=True)
    assert_allclose(np.squeeze(predicted(state, Z, 1)), [mean, std**2])
    assert_allclose(back.predict(Z, return_std=True), [mean, std])
    assert list(back.feature_names_in_) == list("abc")


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("m", [1, 2])
def test_a_run_that_differs_brings_back_the_variance_of_a_constant_output(m):
    state = fk.Kriging().fit(X[:39], np.column_stack([0 * y, y])[:39, :m]).to_state()
    before = predicted(state, Z, m)[1]
    assert core.append(state, X[39], np.array([5.0, y[39]])[:m], core.workspace(state)) == core.OK
    variance = predicted(state, Z, m)[1]
    assert before[:, 0].max() < 1e-20 < 1e-3 < variance[:, 0].min()
    assert_allclose(variance[:, 1:], before[:, 1:], rtol=0.5)
    std = fk.Kriging.from_state(state).predict(Z, return_std=True)[1]
    assert_allclose(std.reshape(-1, m) ** 2, variance, rtol=1e-5)


def test_wrong_sizes_leave_nan():
    state = fk.Kriging().fit(X, Y).to_state()
    work = core.workspace(state)
    empty = np.empty((0, 0))
    for queries, shape in (Z[:, :2].copy(), (6, 3)), (Z, (6, 2)), (Z, (5, 3)):
        mean = np.zeros(shape)
        assert core.predict_many(state, queries, mean, empty, work) == core.WRONG_SIZE
        assert np.isnan(mean).all()
    assert core.append(state, Z[0], 1.0, work) == core.WRONG_SIZE
    with pytest.raises(ValueError, match="predict_many"):
        core.predict(state, Z[0], work)


def test_a_state_takes_little_more_memory_than_its_factor():
    model = fk.Kriging(fk.Matern32(0.3, 1.0)).fit(*reference.runs(800, 3))
    for capacity in 800, 850:
        tracemalloc.start()
        model.to_state(capacity)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.25 * 8 * capacity**2


def test_a_refused_run_leaves_the_state_whole():
    model = fk.Kriging().fit(X, y)
    state = model.to_state()
    full = model.to_state(40)
    work = core.workspace(state)
    before = copy.deepcopy(state)
    cases = [
        (X[3], 1.0),
        (X[3] + 1e-13, y[3]),
        (Z[0], np.nan),
        (Z[0] * np.inf, 1.0),
        (Z[0, :2], 1.0),
    ]
    expected = [core.REPEATED, core.REPEATED, core.NOT_FINITE, core.NOT_FINITE, core.WRONG_SIZE]
    assert [core.append(state, *case, work) for case in cases] == expected
    assert core.append(full, Z[0], 1.0, work) == core.FULL
    assert core.append(state, Z[0], 1.0, core.workspace(full)) == core.WRONG_SIZE
    assert [a.tobytes() for a in state] == [a.tobytes() for a in before]  # some entries are NaN
    assert np.isnan(core.predict(state, Z[0] * np.nan, work)).all()
    with pytest.raises(ValueError, match="one entry an input"):
        core.predict_mean(state, Z[0, :2], work)
    with pytest.raises(fk.InputError, match="at least 40"):
        model.to_state(39)


def test_the_building_blocks():
    model = fk.Kriging(fk.Matern32(0.4, 3.0)).fit(X, y)
    state = model.to_state()
    K = np.empty((40, 40))
    upper = np.zeros((50, 50))
    assert core.assemble(state, X, K, core.workspace(state)) == core.OK
    assert_allclose(K, reference.covariance(model.kernel_, X, X))
    assert not any(core.cholesky_append(upper, n, K[n, : n + 1]) for n in range(40))
    assert core.cholesky_append(upper, 40, np.append(K[0], 3.0)) == core.REPEATED
    assert core.cholesky_remove(upper, 40, 40) == core.WRONG_SIZE
    assert core.cholesky_remove(upper, 40, 7) == core.OK
    assert_allclose(
        upper[:39, :39].T, np.linalg.cholesky(np.delete(np.delete(K, 7, 0), 7, 1)), atol=1e-10
    )


@pytest.mark.slow
def test_the_learning_solver():
    example = runpy.run_path(Path(__file__).parents[2] / "docs/examples/learning_ode.py")
    calls, all_calls, error = example["main"]()
    assert calls < all_calls / 20
    assert error < 2e-3


@pytest.mark.parametrize("kernel", [fk.Matern52(), fk.Gaussian()])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-6, 1e-8])
def test_learning_from_close_points_keeps_the_variance_honest(kernel, tolerance):
    x = np.linspace(0, 1, 10)
    state = fk.Kriging(kernel).fit(x, np.sin(3 * x)).to_state(capacity=600)
    work = fk.core.workspace(state)
    errors = [0.0]
    for point in np.linspace(1, 4, 3000)[:, None]:
        mean, variance = fk.core.predict(state, point, work)
        true = np.sin(3 * point[0])
        if variance > tolerance**2:
            fk.core.append(state, point, true, work)
        else:
            errors.append(abs(mean - true))
    assert max(errors) < 5 * tolerance
    assert len(errors) > 2000 or tolerance < 1e-3


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("values", [y, Y], ids=["one output", "three"])
def test_from_state_after_appends_removals_and_a_refit(values):
    noise = 1e-4 if values.ndim == 1 else None
    model = fk.Kriging(input_transform="uniform").fit(X[:25], values[:25], noise, names=list("abc"))
    state = model.to_state(40)
    work = core.workspace(state)
    statuses = [core.append(state, X[25:], values[25:], work), core.remove(state, 3, work)]
    assert [*statuses, core.refit(state, work), core.remove(state, 38, work)] == [core.OK] * 4
    back = fk.Kriging.from_state(state)
    rows = [0, 1, 2, *range(4, 39)]
    mean, std = (part.reshape(len(Z), -1) for part in back.predict(Z, return_std=True))
    assert_allclose(predicted(state, Z, mean.shape[1]), [mean, std**2], 1e-5, 1e-8)
    assert np.array_equal(back.X_, X[rows])
    assert list(back.feature_names_in_) == list("abc")
    assert_allclose(back._fitted.rows.noise, noise or 0)
    assert not np.allclose(back.theta_, model.theta_)
