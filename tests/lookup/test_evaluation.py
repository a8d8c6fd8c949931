"""The evaluator, against SciPy's splines and finite differences, from Python and from Numba."""

import pickle
import runpy
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests.lookup.tables import MODELS, by_scipy, points, table_named

every_table = pytest.mark.parametrize("name", MODELS)
goes_outside = pytest.mark.filterwarnings("ignore:Some points lie well outside")


@every_table
def test_values_are_those_of_the_saved_splines(name, tmp_path):
    table = table_named(name)
    table.save(tmp_path / "table.npz")
    Z = np.vstack([points(table), table.bounds_.T])
    assert_allclose(table.predict(Z), by_scipy(tmp_path / "table.npz", Z), rtol=1e-11, atol=1e-11)
    for copy in fk.load(tmp_path / "table.npz"), pickle.loads(pickle.dumps(table)):
        assert_array_equal(copy.predict(Z, return_std=True), table.predict(Z, return_std=True))
        assert copy.summary() == table.summary()


@every_table
@goes_outside
def test_gradients_are_exact_inside_and_outside(name):
    table = table_named(name)
    Z = points(table, beyond=0.1)
    gradients = table.predict_gradient(Z)
    for column in set(range(Z.shape[1])) - set(table.categories_):
        step = 1e-6 * np.eye(Z.shape[1])[column]
        differences = (table.predict(Z + step) - table.predict(Z - step)) / 2e-6
        assert_allclose(gradients[..., column], differences, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["line", "train"])
@goes_outside
def test_the_curvature_is_continuous_and_fades_outside(name):
    table = table_named(name)
    x = np.linspace(-0.2, 1.2, 100_001)
    Z = np.full((len(x), table.n_features_in_), 0.4)
    Z[:, 0] = x
    curvature = np.diff(table.predict_gradient(Z)[:, 0]) / (x[1] - x[0])
    assert np.abs(np.diff(curvature)).max() < 5e-3 * np.abs(curvature).max()
    assert_allclose(curvature[[0, -1]], 0, atol=1e-7)


def test_points_outside_warn_and_have_larger_standard_deviations():
    table = table_named("cube")
    Z = np.array(
        [[0.5, 0.5, 0.5], [0.5, table.bounds_[1, 1] + 0.01, 0.5], [0.5, 2.0, 0.5], [0.5, -9.0, 0.5]]
    )
    assert table.contains(Z).tolist() == [True, False, False, False]
    table.predict(Z[:2])
    with pytest.warns(fk.KrigingWarning, match="x1 goes from"):
        std = table.predict(Z, return_std=True)[1]
    assert std[3] > 10 * std[2] > 100 * std[0]
    with pytest.raises(fk.InputError, match="row 1"):
        table.predict([Z[0], [0, np.nan, 0]])


def energy(X):
    """Of a vibrating gas, with a steep rise as across a pseudo-boiling line."""
    T, density = X.T
    vibration = sum(v / np.expm1(v / T) for v in (960, 1920, 3380))
    return 2.5 * T + vibration - density + 1500 * np.tanh((T - 1000 - 2 * density) / 150) + 1500


@pytest.mark.parametrize("model", [fk.Kriging(), fk.VecchiaKriging(n_neighbors=15)], ids=repr)
def test_newton_converges_to_rounding_in_every_cell(model):
    X = fk.design.scale(fk.design.sobol(512, 2, rng=0), [(300, 3000), (1, 300)])
    table = model.fit(X, energy(X)).tabulate()
    Z = np.random.default_rng(0).uniform((400, 10), (2900, 290), (2000, 2))
    targets = energy(Z)
    Z[:, 0] *= 1.01
    for _ in range(8):
        Z[:, 0] -= (table.predict(Z) - targets) / table.predict_gradient(Z)[:, 0]
    assert np.abs(table.predict(Z) / targets - 1).max() < 1e-13


def test_a_batch_on_two_threads_equals_single_points():
    table = table_named("train")
    Z = points(table, 30_000)
    fk.set_num_threads(2)
    try:
        together = table.predict(Z)
    finally:
        fk.set_num_threads(None)
    for row in 0, 4095, 4096, 29_999:
        assert together[row] == table.predict(Z[row])[0]


@every_table
@goes_outside
def test_a_state_gives_the_same_and_reports_points_outside(name):
    table = table_named(name)
    state = table.to_state()
    work = fk.core.workspace(state)
    for Z, status in (points(table), fk.core.OK), (points(table, beyond=0.5), fk.core.OUTSIDE):
        mean, std = (part.reshape(len(Z), -1) for part in table.predict(Z, return_std=True))
        out = np.empty((2, *mean.shape))
        assert fk.core.predict_many(state, Z, out[0], out[1], work) == status
        assert_allclose(out, [mean, std**2], rtol=1e-11, atol=1e-12)
        x = Z[table.contains(Z).argmin()]
        jacobian = np.empty((mean.shape[1], len(x)))
        assert fk.core.predict_jacobian(state, x, out[0, 0], jacobian, work) == status
        assert_allclose(jacobian.ravel(), table.predict_gradient(x).ravel(), atol=1e-10)


@pytest.mark.parametrize("x", [[0.5, 0.5, 0.5, 0.5], [0.5, 3, 0.5, 0.5], [np.inf, 1, 0.5, 0.5]])
def test_a_state_refuses_a_level_that_it_lacks_and_infinity(x):
    state = table_named("levels").to_state()
    out = np.zeros((2, 1, 1))
    status = fk.core.predict_many(state, np.array([x]), out[0], out[1], fk.core.workspace(state))
    assert status == fk.core.NOT_FINITE
    assert np.isnan(out).all()


def test_a_parallel_loop():
    @numba.njit(parallel=True)
    def solve(state, Z):
        works = fk.core.workspaces(state, numba.get_num_threads())
        out = np.empty(len(Z))
        for i in numba.prange(len(Z)):
            out[i] = fk.core.predict_mean(state, Z[i], works[numba.get_thread_id()])
        return out

    table = table_named("train")
    Z = points(table, 2000)
    assert_allclose(solve(table.to_state(), Z), table.predict(Z), atol=1e-12)


@pytest.mark.parametrize(
    ("array", "change"),
    [
        ("order", np.zeros_like),
        ("bounds", np.fliplr),
        ("knots_0", np.flip),
        ("core_1", lambda core: core[1:]),
        ("outputs", lambda outputs: outputs[:, :0]),
    ],
)
def test_an_inconsistent_file_is_refused(array, change, tmp_path):
    table_named("train").save(tmp_path / "table.npz")
    arrays = dict(np.load(tmp_path / "table.npz"))
    np.savez(tmp_path / "damaged.npz", **arrays | {array: change(arrays[array])})
    with pytest.raises(fk.ModelFileError):
        fk.load(tmp_path / "damaged.npz")


def test_a_table_of_format_3_keeps_opening():
    path = Path(__file__).parents[1] / "fixtures/table_format_3.npz"
    table = fk.load(path)
    Z = points(table)
    assert table.categories_ == {1: (0.0, 1.0, 2.0)}
    assert_allclose(table.predict(Z), by_scipy(path, Z), atol=1e-12)


@pytest.mark.slow
def test_the_example_with_cantera():
    pytest.importorskip("cantera")
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/newton_table.py"))
    failures, worst = example["main"](n_runs=300, n_cells=500)
    assert failures == 0
    assert worst < 10  # K; the first guesses are 22 to 116 K off
