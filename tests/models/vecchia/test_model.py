import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference
from tests.kernels import zoo

X, y = reference.runs(1500, 3)
Z = reference.points(300, 3)
FIXED = fk.Matern52([0.2, 0.3, 0.6], 2.0)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def model():
    return fk.VecchiaKriging().fit(X, y)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("kernel", zoo.ALL, ids=repr)
def test_with_every_run_as_a_neighbour_it_is_exact_kriging(kernel):
    A = X[:37]
    b = y[:37]
    fixed = zoo.fixed(kernel, A, b)[0]
    model = fk.VecchiaKriging(fixed, trend="linear", nugget=0.01)
    if any(name in repr(kernel) for name in ("Linear", "Brownian", "Custom", "lonlat")):
        with pytest.raises(fk.InputError, match="stationary"):
            model.fit(A, b)
        return
    mean, covariance = reference.predict(fixed, "linear", A, b, 0.01, Z[:9])
    assert_allclose(model.fit(A, b).predict(Z[:9]), mean, atol=1e-8)
    assert_allclose(model.predict(Z[:9], return_std=True)[1] ** 2, np.diag(covariance), atol=1e-9)
    assert_allclose(model.predict(Z[:9], return_cov=True)[1], covariance, atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 13, 14, 15, 16, 17, 47, 48])
def test_a_query_is_kriged_from_its_nearest_runs_in_scaled_inputs(size):
    noise = np.linspace(1e-4, 0.1, len(X))
    model = fk.VecchiaKriging(FIXED, trend="zero", n_neighbors=size).fit(X, y, noise)
    for z in Z[:3, None]:
        rows = np.argsort(np.linalg.norm((X - z) / FIXED.lengthscale, axis=1))[:size]
        mean, covariance = reference.predict(FIXED, "zero", X[rows], y[rows], noise[rows], z)
        assert_allclose(
            model.predict(z, return_std=True), [mean, np.sqrt(covariance[0])], rtol=1e-8
        )


def test_it_is_about_as_accurate_as_exact_kriging_and_its_deviations_fit(model):
    true = reference.response(Z)
    exact = fk.Kriging(model.kernel_).fit(X, y)
    scores = model.validate(Z, true)
    assert scores.rmse < 1.5 * rmse(exact.predict(Z) - true)
    assert scores.coverage() > 0.9
    assert 0.5 < rmse(scores.standardized_residuals) < 2


def test_it_interpolates_and_returns_to_the_trend_far_away(model):
    mean, std = model.predict(X[:50], return_std=True)
    assert_allclose(mean, y[:50], rtol=1e-12)
    assert not std.any()
    mean, std = model.predict([1e200, -1e9, 0.5], return_std=True)
    assert_allclose(mean, model.beta_)
    assert np.isfinite(std)


def test_a_query_depends_on_neither_the_others_nor_the_threads(model):
    together = model.predict(Z[:40], return_std=True)
    fk.set_num_threads(1)
    assert_allclose(np.hstack([model.predict(z, return_std=True) for z in Z[:40]]), together, 1e-12)


def test_the_parameters_of_a_rough_noisy_process_are_found():
    kernel = fk.Matern32([0.05, 0.2], 3.0)
    A = X[:, :2]
    rng = np.random.default_rng(1)
    values = np.linalg.cholesky(kernel(A) + 0.04 * np.eye(len(A))) @ rng.standard_normal(len(A))
    model = fk.VecchiaKriging(fk.Matern32(), nugget="estimate").fit(A, values)
    assert_allclose(model.kernel_.lengthscale, [0.05, 0.2], rtol=0.2)
    assert model.nugget_ == pytest.approx(0.04, rel=0.2)
    assert model.loo(np.arange(600)).coverage() == pytest.approx(0.95, abs=0.025)


def test_the_fit_follows_units_and_ignores_the_order_of_the_runs():
    A, b = reference.runs(700, 3, noise=1e-2)
    plain = (
        fk.VecchiaKriging(nugget="estimate", n_neighbors=40).fit(A, b).predict(Z, return_std=True)
    )
    scales = np.array([1e10, 1e-7, 1])
    other = fk.VecchiaKriging(nugget="estimate", n_neighbors=40).fit(
        A[::-1] * scales, 1e12 * b[::-1]
    )
    assert_allclose(np.divide(other.predict(Z * scales, return_std=True), 1e12), plain, atol=1e-3)


def test_leaving_out_updating_and_removing_are_refits():
    def fit(rows):
        return fk.VecchiaKriging(FIXED, trend=1.0, nugget=1e-4, n_neighbors=30).fit(
            X[rows], y[rows]
        )

    whole = fit(slice(None))
    part = fit(slice(1, None))
    loo = whole.loo([0])
    assert_allclose([loo.mean, loo.std], part.predict(X[0], return_std=True))
    assert_allclose(fit(slice(900)).update(X[900:], y[900:]).predict(Z), whole.predict(Z))
    assert_allclose(whole.remove(0).predict(Z), part.predict(Z))


def test_a_surprising_run_warns(model):
    with pytest.warns(fk.KrigingWarning, match="deviations from what the model predicted"):
        pickle.loads(pickle.dumps(model)).update(Z[0], 50.0)


def test_replicates_do_not_use_up_the_neighbours():
    A = np.repeat(X[:600], 4, axis=0)
    b = reference.response(A) + 0.1 * np.random.default_rng(0).standard_normal(len(A))
    model = fk.VecchiaKriging(nugget="estimate").fit(A, b)
    assert model.nugget_ == pytest.approx(0.01, rel=0.1)
    assert rmse(model.predict(Z) - reference.response(Z)) < 0.02


def test_each_output_has_its_own_trend_and_variance():
    options = {"trend": "linear", "n_neighbors": 40}
    both = fk.VecchiaKriging(**options).fit(X, np.column_stack([y, 100 * y + 7 * X[:, 0]]))
    mean, std = both.predict(Z, return_std=True)
    assert_allclose(mean[:, 1], 100 * mean[:, 0] + 7 * Z[:, 0], rtol=1e-6)
    assert_allclose(std[:, 1], 100 * std[:, 0], rtol=1e-4)
    assert both.sample(Z[:5], 3, rng=0).shape == (3, 5, 2)


def test_joint_draws_have_the_exact_law_and_pass_through_the_runs():
    A = X[:600, :2]
    kernel = fk.Matern32([0.2, 0.3], 2.0, form="radial")
    grid = np.vstack([0.4 + 0.2 * Z[:200, :2], A[:3]])
    model = fk.VecchiaKriging(kernel, n_neighbors=100).fit(A, y[:600])
    covariance = reference.predict(kernel, "constant", A, y[:600], 0.0, grid)[1]
    paths = model.sample(grid, 4000, rng=0)
    largest = covariance.max()
    assert_allclose(paths[:, -3:], np.tile(y[:3], (4000, 1)))
    assert_allclose(paths.mean(axis=0), model.predict(grid), atol=0.1 * np.sqrt(largest))
    assert_allclose(np.cov(paths.T), covariance, atol=0.1 * largest)
    assert_allclose(model.predict(grid, return_cov=True)[1], covariance, atol=0.01 * largest)


@pytest.mark.parametrize(
    "options",
    [
        {"output_transform": "log", "input_transform": "log"},
        {"output_transform": "box-cox", "input_transform": "learned"},
    ],
)
def test_transforms_serve_and_are_saved(options, tmp_path):
    A = np.exp(5 * X[:700, :2])
    B = np.exp(0.2 + 4.6 * Z[:, :2])
    values, true = (np.exp(2 * reference.response(np.log(P) / 5)) for P in (A, B))
    model = fk.VecchiaKriging(n_neighbors=30, **options).fit(A, values)
    plain = fk.models.base.fit_quietly(fk.VecchiaKriging(n_neighbors=30), A, values)
    assert model.validate(B, true).rmse == pytest.approx(rmse(model.predict(B) - true))
    assert model.validate(B, true).rmse < 0.3 * rmse(plain.predict(B) - true)
    assert model.loo(np.arange(50)).q2 > 0.999
    model.save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    assert_allclose(loaded.predict(B, return_std=True), model.predict(B, return_std=True))
    assert "neighbours" in loaded.summary()


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_awkward_responses_of_many_runs():
    constant = fk.VecchiaKriging().fit(X, np.full(len(X), 3.0))
    assert_allclose(constant.predict(Z), 3.0)
    A, B = (np.column_stack([P[:, :2], np.ones(len(P))]) for P in (X, Z))
    local = lambda P: np.maximum(P[:, 0] + P[:, 1] - 1.6, 0) ** 3  # noqa: E731
    assert fk.VecchiaKriging(trend="linear").fit(A, local(A)).score(B, local(B)) > 0.999
    grid = np.indices((30, 30)).reshape(2, -1).T / 29
    smooth = fk.VecchiaKriging(fk.Gaussian()).fit(grid, reference.response(grid))
    assert rmse(smooth.predict(Z[:, :2]) - reference.response(Z[:, :2])) < 1e-5
    rare = fk.Trend(lambda P: np.column_stack([np.ones(len(P)), P[:, 0] == X[7, 0]]))
    assert fk.VecchiaKriging(trend=rare).fit(X, y).score(Z, reference.response(Z)) > 0.999


@pytest.mark.parametrize("size", [0, 2.5, "many", 10**6])
def test_a_wrong_number_of_neighbours_is_refused(size):
    with pytest.raises(fk.InputError, match="n_neighbors"):
        fk.VecchiaKriging(n_neighbors=size).fit(X, y)


def test_a_global_part_averages_the_noise_of_all_runs(tmp_path):
    A, b = reference.runs(6000, 3, noise=0.25)
    model = fk.VecchiaKriging(nugget="estimate").fit(A, b)
    true = reference.response(Z)
    local = fk.VecchiaKriging(model.kernel_, nugget=model.nugget_, n_neighbors=model.n_neighbors_)
    mean, std = model.predict(Z, return_std=True)
    assert rmse(mean - true) < 0.8 * rmse(local.fit(A, b).predict(Z) - true)
    assert 0.5 < rmse((mean - true) / std) < 1.5
    assert_allclose(model.sample(Z[:5], 2000, rng=0).std(axis=0), std[:5], rtol=0.15)
    model.save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").predict(Z), mean)


def test_a_file_of_format_2_opens():
    model = fk.load(Path(__file__).parents[2] / "fixtures/vecchia_format_2.npz")
    assert_allclose(
        np.ravel(model.predict([1.0], return_std=True)), [0.84069452, 0.0051815731], rtol=1e-6
    )


def test_two_runs_warn():
    with pytest.warns(fk.KrigingWarning, match="too few to leave one out"):
        fk.VecchiaKriging().fit([0.0, 1.0], [0.0, 1.0])
