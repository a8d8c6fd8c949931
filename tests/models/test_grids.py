"""Grids and histories as users meet them: accuracy beside SciPy, intervals, and `fit_grid`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import fastkrig as fk
from tests.solvers.test_kronecker import nodes

Z = np.random.default_rng(0).random((500, 3))


def front(X):
    return np.tanh(12 * (X[:, 0] + 0.4 * X[:, 1] - 0.3 * X[:, 2] - 0.5))


def smooth(X):
    return np.exp(X[:, 0] * X[:, 1]) * np.sin(3 * X[:, 2] + 2 * X[:, 0])


def kink(X):
    return np.abs(X[:, 0] - 0.3 - 0.3 * X[:, 1]) + np.sin(2 * X[:, 2])


def ignition(X):
    return (1 + 0.5 * X[:, 1]) / (1 + np.exp(-8 * (X[:, 2] - 0.3 - 0.3 * X[:, 0] - 0.1 * X[:, 1])))


def table(function, *shape):
    axes = [np.linspace(0, 1, size) for size in shape]
    return axes, function(nodes(*axes)).reshape(shape)


def rmse(predict, function, points=Z):
    return np.sqrt(np.mean((predict(points) - function(points)) ** 2))


def coverage(model, function):
    low, high = model.predict_interval(Z)
    return np.mean((low <= function(Z)) & (function(Z) <= high))


@pytest.mark.parametrize(("function", "ratio"), [(smooth, 0.05), (front, 0.6), (kink, 1.2)])
def test_auto_kriging_matches_or_beats_the_cubic_spline(function, ratio):
    axes, values = table(function, 20, 15, 12)
    model = fk.AutoKriging().fit_grid(axes, values)
    spline = RegularGridInterpolator(axes, values, method="cubic")
    assert rmse(model.predict, function) < ratio * rmse(spline, function)
    assert coverage(model, function) > 0.9


@pytest.mark.parametrize("shape", [(12, 10, 8), (20, 15, 12)])
def test_plain_kriging_is_not_misled_by_a_front(shape):
    axes, values = table(front, *shape)
    model = fk.Kriging().fit_grid(axes, values)
    assert rmse(model.predict, front) < 0.5 * rmse(RegularGridInterpolator(axes, values), front)
    assert coverage(model, front) > 0.9


def test_a_small_grid_that_is_fine_keeps_the_dense_fit():
    axes, values = table(smooth, 7, 6, 8)
    model, dense = (fk.Kriging(solver=name).fit_grid(axes, values) for name in ("auto", "dense"))
    assert np.array_equal(model.predict(Z), dense.predict(Z))


def test_a_logarithmic_axis_is_warped_or_else_warned_of():
    axes = [np.geomspace(1e3, 1e8, 60), np.linspace(0, 1, 40)]
    points = np.column_stack([10 ** (3 + 5 * Z[:, 0]), Z[:, 1]])

    def function(X):
        return np.sin(np.log(X[:, 0]) / 2 + X[:, 1])

    values = function(nodes(*axes)).reshape(60, 40)
    assert rmse(fk.AutoKriging().fit_grid(axes, values).predict, function, points) < 1e-6
    logged = fk.Kriging(input_transform=["log", None]).fit_grid(axes, values)
    assert rmse(logged.predict, function, points) < 1e-4
    with pytest.warns(fk.KrigingWarning) as caught:
        fk.Kriging().fit_grid(axes, values)
    assert any("logarithmic axis" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.AutoKriging])
def test_rows_in_any_order_give_the_model_of_fit_grid(kind):
    axes, values = table(smooth, 15, 14, 13)
    order = np.random.default_rng(0).permutation(values.size)
    shuffled = kind().fit(nodes(*axes)[order], values.ravel()[order])
    reversed_ = kind().fit_grid([axes[0][::-1], *axes[1:]], values[::-1])
    assert_allclose(shuffled.predict(Z), reversed_.predict(Z), atol=1e-5)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.AutoKriging])
def test_a_history_in_long_form_is_as_good_as_the_wide_form(kind):
    runs = fk.design.lhs(40, 2, rng=0)
    steps = np.linspace(0, 1, 400)
    y = ignition(X := nodes(runs, steps))
    model = kind().fit(X, y)
    wide = fk.Kriging().fit(runs, y.reshape(40, 400))
    new = nodes(Z[:100, :2], steps)
    error = rmse(lambda _: wide.predict(Z[:100, :2]).ravel(), ignition, new)
    assert rmse(model.predict, ignition, new) < 1.5 * error
    assert coverage(model, ignition) > 0.85


@pytest.mark.parametrize("model", [fk.Kriging(nugget="estimate"), fk.AutoKriging()])
def test_noise_is_found_and_smoothed(model):
    axes, values = table(smooth, 16, 14, 12)
    noise = 0.05 * np.random.default_rng(0).standard_normal(values.shape)
    model.fit_grid(axes, values + noise)
    assert rmse(model.predict, smooth) < 0.012
    assert getattr(model, "members_", [model])[0].nugget_ == pytest.approx(0.05**2, rel=0.15)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.AutoKriging])
def test_failed_runs_leave_the_accuracy(kind):
    axes, values = table(front, 20, 15, 12)
    whole = rmse(kind().fit_grid(axes, values).predict, front)
    values.flat[np.random.default_rng(0).choice(values.size, 40, replace=False)] = np.nan
    with pytest.warns(fk.KrigingWarning, match="NaN or masked at 40 nodes"):
        model = kind().fit_grid(axes, values)
    assert rmse(model.predict, front) < 2 * whole


def test_a_data_array_brings_its_names():
    xarray = pytest.importorskip("xarray")
    pandas = pytest.importorskip("pandas")
    axes, values = table(smooth, 15, 14, 13)
    model = fk.Kriging().fit_grid(xarray.DataArray(values, list(zip("abc", axes, strict=True))))
    frame = pandas.DataFrame(Z, columns=list("abc"))[list("cab")]
    assert_allclose(model.predict(frame), smooth(Z), atol=2e-3)
    assert "15 × 14 × 13 nodes" in model.summary()


@pytest.mark.parametrize("kind", [fk.Kriging, fk.AutoKriging])
def test_a_large_grid_does_all_that_a_model_does(kind, tmp_path, monkeypatch):
    axes, values = table(smooth, 24, 20, 16)
    model = kind().fit_grid(axes, values)
    assert np.array_equal(model.X_, nodes(*axes))
    model.save(tmp_path / "grid.npz")
    assert np.array_equal(fk.load(tmp_path / "grid.npz").predict(Z), model.predict(Z))
    steps = 1e-4 * np.eye(3)
    slopes = np.transpose([smooth(Z + h) - smooth(Z - h) for h in steps]) / 2e-4
    assert_allclose(model.predict_gradient(Z), slopes, atol=0.05)
    assert_allclose(model.sample(Z[:20], 3, rng=0), np.tile(smooth(Z[:20]), (3, 1)), atol=0.01)
    assert min(model.loo().q2, model.cross_validate(4).q2, model.validate(Z, smooth(Z)).q2) > 0.999
    assert "leave-one-out" in model.summary()
    before = rmse(model.predict, smooth)
    model.update(Z[:3] / 2, smooth(Z[:3] / 2)).remove(100)
    assert rmse(model.predict, smooth) < 1.5 * before
    assert rmse(model.refit().predict, smooth) < 3 * before
    monkeypatch.setattr("fastkrig.runtime.memory._capacity", lambda: 1e8)
    with pytest.raises(MemoryError, match="tabulate"):
        model.to_state()


def test_several_outputs_and_a_kernel_that_needs_a_table():
    axes, values = table(smooth, 14, 13, 12)
    outputs = np.stack([values, 1e3 * table(ignition, 14, 13, 12)[1]], axis=-1)
    truth = np.column_stack([smooth(Z), 1e3 * ignition(Z)])
    for model in fk.Kriging(), fk.AutoKriging():
        low, high = model.fit_grid(axes, outputs).predict_interval(Z)
        assert np.all(np.abs(model.predict(Z) - truth).max(axis=0) < [0.01, 10])
        assert np.all(np.mean((low <= truth) & (truth <= high), axis=0) > 0.85)
    radial = fk.Kriging(fk.Matern52(1.0, 1.0, form="radial")).fit_grid(axes, values)
    assert radial.solver_ == "dense"
    assert rmse(radial.predict, smooth) < 0.01


def test_sobol_indices_are_ishigamis():
    function = fk.functions.ishigami
    axes = [np.linspace(-np.pi, np.pi, size) for size in (25, 31, 21)]
    model = fk.Kriging().fit_grid(axes, function(nodes(*axes)).reshape(25, 31, 21))
    exact = fk.sensitivity.exact_sobol_indices(model, function.inputs)
    sampled = fk.sensitivity.sobol_indices(model, function.inputs, rng=0)
    for indices, tolerance in (exact, 5e-4), (sampled, 0.02):
        assert_allclose(indices.first, [0.3139, 0.4424, 0], atol=tolerance)
        assert_allclose(indices.total, [0.5576, 0.4424, 0.2437], atol=tolerance)


def test_a_small_grid_can_still_be_embedded():
    model = fk.AutoKriging().fit_grid(*table(kink, 9, 8, 7))
    state = model.to_state()
    work = fk.core.workspace(state)
    means = [fk.core.predict_mean(state, point, work) for point in Z]
    assert np.std(means - model.predict(Z)) < 0.5 * rmse(model.predict, kink)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.AutoKriging])
def test_memory_is_a_few_times_that_of_the_values(kind):
    axes = [np.linspace(0, 1, 16)] * 5
    values = np.cos(sum(np.ix_(*axes)))
    kind().fit_grid([axis[::2] for axis in axes], values[::2, ::2, ::2, ::2, ::2])  # compiles
    tracemalloc.start()
    kind().fit_grid(axes, values).predict(np.full((50, 5), 0.3), return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * values.nbytes


@pytest.mark.parametrize(
    ("axes", "values", "message"),
    [
        ([[0, 1, 2], [0, 1]], np.zeros((2, 3)), r"shape \(2, 3\).*lengths \(3, 2\)"),
        ([[0, 1, 1], [0, 1]], np.zeros((3, 2)), r"axes\[0\] has a value twice"),
        ([[0, np.nan], [0, 1]], np.zeros((2, 2)), r"axes\[0\]"),
        ([[0, 1], [0, 1]], [[0, 1], [np.inf, 2]], r"infinite at \[1.0, 0.0\]"),
        ([[0, 1], [0, 1]], np.full((2, 2), np.nan), "NaN.*every node"),
        ([[0, 1], [0, 1]], None, "list of axes"),
    ],
)
def test_bad_grids_are_refused(axes, values, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Kriging().fit_grid(axes, values)


def test_a_file_of_axes_opens():
    model = fk.load(Path(__file__).parents[1] / "fixtures/grid_format_3.npz")
    assert model.solver_ == "kronecker"
    assert_allclose(model.predict([[0.3, 0.4], [0.9, 0.1]]), np.sin([0.7, 1.0]), atol=1e-5)
