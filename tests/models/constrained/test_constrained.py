import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.estimation import mcmc_diagnostics
from tests import reference
from tests.conftest import DATA

GRID = np.linspace(0, 1, 10_000)
x = np.array([0, 0.13, 0.3, 0.42, 0.6, 0.77, 0.9, 1])
UP = fk.Monotone()
DOWN = fk.Monotone(increasing=False)
TESTS = Path(__file__).parents[2]
CASES = {
    "bounded": ([fk.Bounded(0, 1)], np.array([0.5, 1, 0.99, 0.2, 0, 0.02, 0.9, 1])),
    "steps": ([UP], np.array([0, 0, 0, 0.1, 5, 5, 5.0001, 9])),
    "saturating": ([DOWN, fk.Bounded(0, 1)], 1 / (1 + np.exp(30 * (x - 0.5)))),
    "convex": ([fk.Convex(), fk.Bounded(low=0)], np.abs(x - 0.35) ** 1.2),
    "straight then convex": ([fk.Convex(), UP], np.maximum(x - 0.5, 0) ** 2 + 0.1 * x),
    "concave": ([fk.Concave(), UP, fk.Bounded(high=1)], np.sqrt(x)),
}


def assert_meets(constraints, paths, tolerance=1e-10):
    for constraint in constraints:
        if isinstance(constraint, fk.Bounded):
            assert constraint.low is None or paths.min() > constraint.low - tolerance
            assert constraint.high is None or paths.max() < constraint.high + tolerance
        else:
            order, sign = constraint._derivative
            assert np.min(sign * np.diff(paths, order, axis=1 + constraint.axis)) > -tolerance / 100


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "options", [{}, {"n_knots": 301}, {"kernel": fk.Gaussian(0.3, 1.0)}, {"nugget": 1e-4}], ids=str
)
@pytest.mark.filterwarnings("ignore:The (model predicts|errors on left-out)")
def test_constraints_hold_everywhere_and_the_sampler_moves(case, options):
    constraints, y = CASES[case]
    model = fk.ConstrainedKriging(constraints=constraints, **options).fit(x, y)
    paths = model.sample(np.append(GRID, x), 200, rng=0)
    both = np.vstack([paths, model.predict(np.append(GRID, x))])
    assert_meets(constraints, both[:, : len(GRID)])
    if "nugget" not in options:
        assert np.abs(both[:, len(GRID) :] - y).max() < 1e-8
    assert mcmc_diagnostics.effective_size(paths[None, :, [paths.std(axis=0).argmax()]]) > 10


@pytest.mark.parametrize("constraints", [[fk.Bounded(-50, 50)], [UP], [fk.Convex()]], ids=repr)
@pytest.mark.parametrize("nugget", [0.0, 1e-6])
def test_slack_constraints_give_ordinary_kriging(constraints, nugget):
    kernel = fk.Matern52(3.0, 1.0)
    y = 3 * x + 4 * x**2
    z = GRID[::333]
    mean, std = fk.Kriging(kernel, nugget=nugget).fit(x, y).predict(z, return_std=True)
    coarse, fine = (
        fk.ConstrainedKriging(kernel, constraints=constraints, nugget=nugget, n_knots=k).fit(x, y)
        for k in (12, 120)
    )
    assert np.abs(fine.predict(z) - mean).max() < min(
        np.abs(coarse.predict(z) - mean).max() / 5, 3e-4
    )
    assert_allclose(fine.moments(z)[1], std, rtol=0.15, atol=2e-5)


def test_samplers_and_mode_against_plain_rejection():
    knots = np.linspace(0, 1, 6)
    kernel = fk.Matern32(0.6, 1.0)
    model = fk.ConstrainedKriging(
        kernel, constraints=fk.Bounded(0, 1), knots=knots, domain=(0, 1), nugget=0.02
    ).fit([0.2, 0.8], [1.1, 0.1])
    mean, covariance = reference.predict(
        kernel, "constant", knots[[1, 4], None], np.array([1.1, 0.1]), 0.02, knots[:, None]
    )
    plain = np.random.default_rng(0).multivariate_normal(mean, covariance, 1_000_000)
    plain = plain[np.all((plain > 0) & (plain < 1), axis=1)]
    for method in "hmc", "rejection":
        draws = model.sample(knots, 30_000, method=method, rng=0)
        assert_allclose(
            [draws.mean(axis=0), draws.std(axis=0)],
            [plain.mean(axis=0), plain.std(axis=0)],
            atol=0.006,
        )
    assert_allclose(
        model.quantiles(knots, [0.1, 0.9], 20_000),
        np.quantile(plain, [0.1, 0.9], axis=0),
        atol=0.02,
    )
    mode = model.predict(knots)
    pull = np.linalg.solve(covariance, mean - mode)
    assert_allclose(mode, (mode + 0.01 * pull).clip(0, 1), atol=1e-8)


def test_a_surface_is_monotone_in_the_chosen_input_alone():
    X = fk.design.sobol(30, 2, rng=0)
    axis = np.linspace(0, 1, 100)
    y = np.tanh(8 * (X[:, 0] - 0.5)) * (1 + 0.5 * np.sin(6 * X[:, 1]))
    constraints = [UP, fk.Bounded(-1.5, 1.5)]
    model = fk.ConstrainedKriging(constraints=constraints, domain=[(0, 1)] * 2).fit(X, y)
    Z = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    surfaces = np.vstack([model.predict(Z), model.sample(Z, 5, rng=0)]).reshape(6, 100, 100)
    assert_meets(constraints, surfaces)
    assert np.diff(surfaces[0], axis=1).min() < -0.01
    assert_allclose(model.predict(X), y, atol=1e-8)


def test_cross_validation_lowers_the_error_of_the_mode():
    y = np.tanh(6 * x - 2)
    models = []
    for method in "reml", "cv":
        kernel = fk.ConstrainedKriging(constraints=UP, n_knots=30, method=method).fit(x, y).kernel_
        models.append(fk.ConstrainedKriging(kernel, constraints=UP, n_knots=30, domain=(0, 1)))
    by_reml, by_cv = (
        sum((m.fit(np.delete(x, i), np.delete(y, i)).predict(x[i]) - y[i]) ** 2 for i in range(8))
        for m in models
    )
    assert by_cv < by_reml


def test_units_files_and_plots(tmp_path):
    constraints, y = CASES["concave"]
    model = fk.ConstrainedKriging(constraints=constraints).fit(x, y)
    scaled = fk.ConstrainedKriging(constraints=[*constraints[:2], fk.Bounded(high=1e-12)]).fit(
        1.7e12 + 1e4 * x, 1e-12 * y
    )
    assert_allclose(1e12 * scaled.predict(1.7e12 + 1e4 * GRID), model.predict(GRID), atol=1e-4)
    model.save(tmp_path / "model")
    for copy in fk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.get_params() == model.get_params()
        assert np.array_equal(copy.sample(GRID, rng=0), model.sample(GRID, rng=0))
    assert_allclose(
        fk.load(TESTS / "fixtures/constrained_format_1.npz").predict(GRID),
        model.predict(GRID),
        atol=1e-4,
    )
    assert len(fk.plot.band(model, n_paths=4).lines) == 7  # mean, mode, runs and paths
    assert "Concave" in model.summary()


def test_refusals():
    model = fk.ConstrainedKriging(constraints=[UP]).fit(x, x**2)
    with pytest.raises(fk.InputError, match=r"Rows \[2, 3\] contradict.*nugget"):
        model.fit(x, [0, 1, 3, 2, 4, 5, 6, 7])
    with pytest.raises(fk.InputError, match="outside the domain"):
        model.predict([1.01])
    assert model.set_params(outside="nearest").predict([7.0]) == pytest.approx(1)
    with pytest.raises(fk.InputError, match="limit is 2,500"):
        fk.ConstrainedKriging(n_knots=30).fit(*reference.runs(20, 6))
    with pytest.raises(fk.InputError, match="whatever the constraints"):
        fk.ConstrainedKriging(n_knots=3).fit(x, x**2)
    with pytest.raises(fk.InputError, match="no input 2"):
        fk.ConstrainedKriging(constraints=[fk.Monotone(2)]).fit(x, x)


def test_linear_equalities():
    A = np.vstack([np.eye(8)[0], np.tril(np.ones((8, 8)))[2::2], np.diff(np.eye(8), axis=0)[-1]])
    model = fk.ConstrainedKriging(constraints=[DOWN, fk.Bounded(0)]).fit(
        x, A @ np.exp(-4 * x), operator=A
    )
    paths = np.vstack([model.predict(x), model.sample(x, 50, rng=0)])
    assert np.abs((paths - np.exp(-4 * x)) @ A.T).max() < 1e-8


@pytest.mark.parametrize(
    ("example", "file"),
    [
        ("discount_curve", "euribor6m_swaps_2012-12-11.csv"),
        ("discount_surface", "ecb_aaa_spot_curves.csv"),
    ],
)
def test_the_finance_examples(example, file, data, tmp_path):
    data(file)
    error, rise = runpy.run_path(TESTS.parent / f"docs/examples/{example}.py")["main"](
        DATA / file, tmp_path / "figure.png"
    )
    assert error < 1e-8
    assert rise < 1e-12


def test_convex_data_may_have_a_kink(tmp_path):
    x = np.linspace(-2, 2, 5)
    z = np.linspace(-2, 2, 101)
    fk.ConstrainedKriging(constraints=[fk.Convex()]).fit(x, np.abs(x)).save(tmp_path / "kink.npz")
    assert np.allclose(fk.load(tmp_path / "kink.npz").predict(z), np.abs(z))


def test_noisy_data_against_the_constraints_are_reported():
    x = np.linspace(0, 1, 50)
    noise = 0.03 * np.random.default_rng(0).standard_normal(50)
    model = fk.ConstrainedKriging(constraints=[fk.Monotone()], nugget="estimate")
    model.fit(x, x + noise).quantiles(x)
    with pytest.warns(fk.KrigingWarning, match="their direction"):
        model.fit(x, noise - x)


def test_bands_that_mislead_are_reported():
    x = np.linspace(0, 1, 100)
    noise = 0.1 * np.random.default_rng(0).standard_normal(100)
    model = fk.ConstrainedKriging(constraints=[fk.Monotone(), fk.Bounded(0, 1)], nugget="estimate")
    with pytest.warns(fk.KrigingWarning, match="biased"):
        model.fit(x, 1 / (1 + np.exp(15 - 30 * x)) + noise).quantiles(x)
    X = fk.design.sobol(128, 2, rng=0)
    with pytest.warns(fk.KrigingWarning, match="between the knots"):
        fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit(X, np.exp(X @ [1, 2])).moments(X)


@pytest.mark.filterwarnings("ignore:The runs share a few levels")
def test_a_grid_of_runs_leaves_doubt_between_them():
    X = np.array(np.meshgrid([0, 0.5, 1], [0, 0.3, 1])).reshape(2, -1).T
    model = fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit(X, X[:, 0] + np.sin(5 * X[:, 1]))
    assert model.moments([0.25, 0.6])[1] > 1e-3
