"""Output transforms and input warps, against a plain model of data transformed by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.estimation.transforms import WarpedLikelihood
from fastkrig.models.kriging import fit_of
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X = 0.1 + reference.runs(20, 2)[0]
Z = 0.1 + reference.points(6, 2)


def response(X):
    return np.exp(1.5 * np.sin(7 * X[:, 0]) + 2 * np.abs(X[:, 1] - 0.6))


y = response(X)


def maps(model):
    """Return the transform and its inverse, written out."""
    power = model.output_power_
    scale = stats.gmean(y)
    if model.output_transform == "sqrt":
        return np.sqrt, lambda z: np.maximum(z, 0) ** 2
    if model.output_transform == "log":
        return np.log, np.exp
    return (
        lambda v: ((v / scale) ** power - 1) / power,
        lambda z: scale * np.maximum(1 + power * z, 0) ** (1 / power),
    )


@pytest.mark.parametrize("kind", ["log", "sqrt"])
def test_results_are_those_of_the_transformed_values_mapped_back(kind, tmp_path):
    model = fk.Kriging(output_transform=kind).fit(X, y)
    forward, back = maps(model)
    plain = fk.Kriging().fit(X, forward(y))
    mean, covariance = plain.predict(Z, return_cov=True)
    draws = back(np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000))
    median, std = model.predict(Z, return_std=True)
    assert_allclose([median, model.predict(Z)], [back(mean)] * 2)
    assert_allclose(model.predict(Z[0]), median[:1])
    assert_allclose(std, draws.std(axis=0), rtol=0.02)
    assert_allclose(
        model.predict(Z, return_cov=True)[1] / std / std[:, None], np.corrcoef(draws.T), atol=0.02
    )
    assert_allclose(model.sample(Z, 3, rng=0), back(plain.sample(Z, 3, rng=0)))
    assert_allclose(model.sample_paths(2, rng=0)(Z), back(plain.sample_paths(2, rng=0)(Z)))
    assert_allclose(model.loo().mean, back(plain.loo().mean))
    assert_allclose(model.loo().standardized_residuals, plain.loo().standardized_residuals)
    assert np.array_equal(model.y_, y)
    model.save(tmp_path / "model")
    assert np.array_equal(fk.load(tmp_path / "model").predict(Z), median)
    assert "medians" in model.summary()
    assert_allclose(model.update(Z, response(Z)).remove(0).predict(Z), response(Z))
    indices = [
        fk.sensitivity.sobol_indices(f, [(0.1, 1.1)] * 2, n=64, rng=0).total
        for f in (model, model.predict)
    ]
    assert_allclose(*indices)


def test_scores_are_those_of_the_lognormal_law():
    kernel = fk.Kriging().fit(X, np.log(y)).kernel_  # a fixed kernel needs no calibration
    model = fk.Kriging(kernel, output_transform="log").fit(X, y)
    mean, std = fk.Kriging(kernel).fit(X, np.log(y)).predict(Z, return_std=True)
    law = stats.lognorm(std, scale=np.exp(mean))
    true = response(Z)
    scores = model.validate(Z, response(Z))
    assert_allclose(scores.mnlp, -law.logpdf(true).mean())
    first, second = law.rvs((2, 100_000, len(Z)), random_state=0)
    assert_allclose(
        scores.crps, np.mean(np.abs(first - true) - np.abs(first - second) / 2), rtol=0.02
    )
    assert_allclose(scores.std, law.std())


@pytest.mark.parametrize("output", [None, "log", "sqrt", "box-cox"])
@pytest.mark.parametrize("inputs", ["log", "learned", ["uniform", "learned"]])
def test_gradients_are_finite_differences(output, inputs):
    model = fk.Kriging(output_transform=output, input_transform=inputs).fit(X, y)
    for i, gradient in enumerate(model.predict_gradient(Z, return_std=True)):
        expected = reference.differences(lambda Z, i=i: model.predict(Z, return_std=True)[i], Z)
        assert_allclose(gradient, expected, rtol=1e-3, atol=1e-4)


def test_known_noise_and_gradients_are_in_the_users_units():
    kernel = fk.Matern52(0.4, 2.0)
    G = reference.differences(response, X)
    model = fk.Kriging(kernel, output_transform="log").fit(X, y, 0.01, G)
    plain = fk.Kriging(kernel).fit(X, np.log(y), 0.01 / y**2, G / y[:, None])
    assert_allclose(model.predict(Z), np.exp(plain.predict(Z)))


@pytest.mark.parametrize("power", [0.0, 0.4, 1.0])
def test_box_cox_finds_the_power_that_makes_the_process_gaussian(power):
    x = np.linspace(0, 1, 150)
    z = fk.prior_paths(fk.Matern32(0.05, 1.0), [(0, 1)], rng=1)(x)[0]
    values = (z - z.min() + 0.3) ** (1 / power) if power else np.exp(z)
    model = fk.Kriging(fk.Matern32(), output_transform="box-cox").fit(x, 1e-9 * values)
    assert abs(model.output_power_ - power) < 0.2
    rivals = [fk.Kriging(fk.Matern32(), output_transform=kind) for kind in (None, "sqrt", "log")]
    best = max(rival.fit(x, 1e-9 * values).log_likelihood() for rival in rivals)
    assert best - 0.1 < model.log_likelihood() < best + 5


def test_the_likelihood_has_the_jacobian():
    model = fk.Kriging(method="ml", output_transform="log").fit(X, y)
    plain = fk.Kriging(method="ml").fit(X, np.log(y))
    assert_allclose(model.log_likelihood(), plain.log_likelihood() - np.log(y).sum())


def test_data_outside_a_domain_is_refused_by_row():
    values = np.where(np.arange(20) == 7, 0.0, y)
    points = np.where(np.arange(20)[:, None] == 3, -X, X)
    for kind in "log", "box-cox":
        with pytest.raises(fk.InputError, match="Row 7 of y"):
            fk.Kriging(output_transform=kind).fit(X, values)
    assert fk.Kriging(output_transform="sqrt").fit(X, values).predict(X[7]) < 1e-12
    with pytest.raises(fk.InputError, match="Row 3 of X"):
        fk.Kriging(input_transform="log").fit(points, y)
    model = fk.Kriging(input_transform="log", output_transform="log").fit(X, y)
    with pytest.raises(fk.InputError, match="Row 3 of X"):
        model.predict(points)
    with pytest.raises(fk.InputError, match="of y is -1"):
        model.update(Z[0], -1.0)
    assert len(model.y_) == 20


def test_log_inputs_are_logarithms_over_any_range(tmp_path):
    points = 10 ** (-30 * X)
    queries = 10 ** (-30 * Z)
    model = fk.Kriging(input_transform="log").fit(points, y)
    expected = fk.Kriging().fit(np.log(points), y).predict(np.log(queries))
    model.save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").predict(queries), expected)


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({}, y),
        ({"trend": "linear", "nugget": "estimate"}, y),
        ({"trend": "quadratic", "method": "ml", "kernel": fk.Matern32() + fk.Linear()}, y),
        ({"trend": "linear"}, np.column_stack([y, 100 * np.sqrt(y)])),
    ],
)
def test_the_warps_gradient_is_that_of_the_likelihood(options, values):
    straight = fk.Kriging(
        input_transform=fk.Transform._smooth(np.tile([0.0, 0, 1, 0, 1], (2, 1))), **options
    )
    problem = fit_of(straight.fit(X, values), "", several_outputs=True).problem
    objective = WarpedLikelihood(problem, np.ones(2, bool), straight.method != "ml", None)
    at = np.append(problem.space.start(0.4, 0.01), [1.3, -0.7])
    steps = 1e-5 * np.eye(len(at))[-2:]
    expected = [(objective(at + step) - objective(at - step)) / 2e-5 for step in steps]
    objective(at)
    assert_allclose(objective.gradient()[-2:], expected, rtol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warp_is_found_where_the_straight_fit_sees_noise(sign):
    x = 1 + 99 * np.linspace(0, 1, 14) ** 2
    z = np.geomspace(1, 100, 50)
    model = fk.Kriging(input_transform="learned").fit(sign * x, np.sin(2.5 * np.log(x)))
    assert model.score(sign * z, np.sin(2.5 * np.log(z))) > 0.99


def test_a_learned_warp_finds_a_logarithm_and_leaves_a_plain_input_alone():
    def f(X):
        return np.sin(2 * np.log(X[:, 0])) + np.sin(5 * X[:, 1])

    points, queries = (
        np.column_stack([1e3 ** U[:, 0], U[:, 1]])
        for U in (reference.points(n, 2) for n in (60, 200))
    )
    plain, warped = (
        fk.Kriging(input_transform=kind).fit(points, f(points)) for kind in (None, "learned")
    )
    assert (
        warped.validate(queries, f(queries)).rmse < 0.1 * plain.validate(queries, f(queries)).rmse
    )
    assert_allclose(warped.input_transform_([1e3**0.5, 0.5]), [[0.5, 0.5]], atol=0.08)
    assert np.isfinite(warped.predict([[-1e6, 1e6]], return_std=True)).all()
