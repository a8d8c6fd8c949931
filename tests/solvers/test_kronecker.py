"""The Kronecker solver against the dense one, and the finding of grids."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.solvers.grid_detection import find_grid

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")

AXES = [np.linspace(0, 1, 7), np.geomspace(0.2, 1, 5), np.array([0.0, 0.3, 0.5, 0.7, 0.9, 1.0])]
Z = np.random.default_rng(1).uniform(0.2, 1, (9, 3))
KERNEL = fk.Matern52([0.3, 0.4, 0.35], 2.0)


def nodes(*axes):
    """Return the product of some axes, each a vector or a table of points."""
    tables = [np.reshape(axis, (len(axis), -1)) for axis in axes]
    places = np.indices([len(table) for table in tables]).reshape(len(tables), -1)
    return np.hstack([table[rows] for table, rows in zip(tables, places, strict=True)])


def response(X):
    return 3 + np.sin(3 * X[:, 0] + X[:, 1]) * np.exp(X[:, 2])


def design(holes=0, extras=0):
    rng = np.random.default_rng(0)
    return rng.permutation(
        np.vstack([rng.permutation(nodes(*AXES))[holes:], rng.random((extras, 3))])
    )


def both(X, y, kernel=KERNEL, **options):
    return (fk.Kriging(kernel, solver=name, **options).fit(X, y) for name in ("kronecker", "dense"))


def assert_same(first, second):
    for results in (
        lambda model: [model.predict(Z), model.predict(Z[0]), model.beta_],
        lambda model: model.predict(Z, return_std=True, include_noise=True),
        lambda model: model.predict(Z, return_cov=True),
        lambda model: model.predict_gradient(Z, return_std=True),
        lambda model: [model.kriging_weights(Z), model.log_likelihood()],
    ):
        for ours, theirs in zip(results(first), results(second), strict=True):
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("nugget", [0.0, 0.01])
@pytest.mark.parametrize(("holes", "extras"), [(0, 0), (9, 0), (0, 4), (9, 4)])
def test_it_equals_the_dense_solver(holes, extras, nugget):
    X = design(holes, extras)
    grid, dense = both(X, response(X), trend="linear", nugget=nugget)
    assert grid.solver_ == "kronecker"
    assert_same(grid, dense)
    ours, theirs = (model.predict_gradient(Z, return_cov=True)[1] for model in (grid, dense))
    assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": fk.Exponential([0.5, 0.6, 0.7], 1.0), "trend": 2.5},
        {"kernel": fk.Anova(fk.Matern32(0.4), [0.5, 1.0, 2.0], 1.0), "trend": "quadratic"},
        {
            "kernel": fk.Matern32(0.4, 1.0, form="radial", dims=[0, 2])
            * fk.Gaussian(0.2, 1.0, dims=1)
        },
        {"input_transform": [None, "log", None], "output_transform": "log"},
        {"trend": fk.Trend(lambda X: np.cos(X))},
    ],
    ids=["rough", "anova", "radial", "transforms", "own trend"],
)
def test_options_give_the_dense_results(options):
    X = design()
    assert_same(*both(X, response(X), **options))


def test_several_outputs_give_the_dense_results():
    X = design(3, 2)
    grid, dense = both(X, np.column_stack([response(X), 100 * X[:, 0] ** 3]))
    assert_same(grid, dense)
    assert_same(grid.output(1), dense.output(1))


@pytest.mark.parametrize("holes", [0, 5])
def test_the_likelihoods_gradient_is_the_dense_one(holes):
    X = design(holes)
    y = response(X) + 0.1 * np.random.default_rng(0).standard_normal(len(X))
    grid, dense = both(X, y, fk.Anova(fk.Matern52()), nugget="estimate")
    theta = np.linspace(-1.5, -0.5, len(dense.theta_))
    for ours, theirs in zip(*(m.log_likelihood(theta, True) for m in (grid, dense)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_slices_are_left_out_as_by_refitting(nugget):
    X = design()
    y = response(X)
    grid, dense = both(X, y, trend=3.0, nugget=nugget)
    for j, axis in enumerate(AXES):
        is_out = X[:, j] == axis[2]
        refit = fk.Kriging(KERNEL, trend=3.0, nugget=nugget).fit(X[~is_out], y[~is_out])
        mean, variance = grid._fitted.posterior.leave_slices_out(j, np.flatnonzero(is_out))
        assert_allclose([mean, variance**0.5], refit.predict(X[is_out], return_std=True), atol=1e-7)
    assert_allclose(grid.loo().mean, dense.loo().mean, atol=1e-7)


def test_samples_have_the_predicted_moments():
    model, dense = both(X := design(4, 2), response(X))
    mean, covariance = dense.predict(Z[:3], return_cov=True)
    draws = model.sample(Z[:3], 20_000, rng=0)
    assert_allclose(draws.mean(axis=0), mean, atol=0.03 * covariance.max() ** 0.5)
    assert_allclose(np.cov(draws.T), covariance, atol=0.04 * covariance.max())


def test_a_grid_stays_exact_through_changes_and_files(tmp_path):
    X = design()
    grid, dense = both(X, response(X))
    for model in grid, dense:
        model.update(Z[:2] / 2, response(Z[:2] / 2)).remove([3, 50])
    grid.save(tmp_path / "grid.npz")
    for model in grid, fk.load(tmp_path / "grid.npz"), pickle.loads(pickle.dumps(grid)):
        assert model.solver_ == "kronecker"
        assert_same(model, dense)


def test_many_updates_hand_over_to_the_dense_solver():
    model = fk.Kriging(solver="kronecker").fit(X := design(), response(X))
    added = np.random.default_rng(2).random((100, 3))
    with pytest.warns(fk.KrigingWarning, match="no longer close enough to a grid"):
        model.update(added, response(added))
    assert model.solver_ == "dense"
    assert_allclose(model.predict(Z), response(Z), atol=0.01)


@pytest.mark.parametrize(
    ("X", "options", "noise", "reason"),
    [
        (np.random.default_rng(0).random((50, 3)), {}, None, "no grid"),
        (design(), {"kernel": fk.Matern52(form="radial")}, None, "no grid"),
        (design(), {"kernel": fk.Matern52() + fk.Gaussian()}, None, "not a product"),
        (design(), {}, np.linspace(0.1, 0.2, 210), "differ in their noise"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(X, options, noise, reason):
    with pytest.raises(fk.InputError, match=reason):
        fk.Kriging(solver="kronecker", **options).fit(X, response(X), noise)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(3, 7), st.integers(1, 3)), min_size=2, max_size=3),
    st.integers(0, 99),
)
def test_any_product_is_found_in_any_order_of_rows_and_columns(factors, seed):
    rng = np.random.default_rng(seed)
    X = nodes(*(rng.random(shape) for shape in factors))
    X = rng.permutation(X)[:, rng.permutation(X.shape[1])]
    grid = find_grid(X)
    assert sorted((len(axis.points), len(axis.columns)) for axis in grid.axes) == sorted(factors)
    assert np.array_equal(grid.points_at(grid.nodes), X)


@pytest.mark.parametrize(
    "axis", [np.linspace(-1, 2, 22) / 7, np.geomspace(1e-7, 1e3, 22), 300 + np.arange(22) / 3]
)
def test_coordinates_printed_to_six_digits_share_their_level(axis):
    X = nodes(axis, np.arange(9) / 7)
    X[::2] = np.char.mod("%.6g", X[::2]).astype(float)
    assert find_grid(X).shape == (22, 9)


def test_close_levels_far_from_zero_stay_apart():
    assert find_grid(nodes(1.7e12 + 100 * np.arange(30), np.arange(4))).shape == (30, 4)


def test_a_fractional_factorial_is_one_axis():
    half = np.array([row for row in nodes(*[[0, 1]] * 4) if row.sum() % 2])
    assert sorted(find_grid(nodes(half, np.arange(20))).shape) == [8, 20]
