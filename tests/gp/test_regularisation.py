"""Replicates, the pseudo-inverse, and transformed inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from tests import reference

rng = np.random.default_rng(0)
Z = reference.points(6, 2)
X = reference.points(14, 2, 1)[rng.integers(14, size=50)]
y = reference.response(X) + 0.1 * rng.standard_normal(50)
NOISES = [
    (0.01, None),
    ("estimate", None),
    (0.0, 10 ** rng.uniform(-4, 0, 50)),
    (0.01, rng.random(50) / 50),
    ("estimate", rng.choice([0, 0.004], 50)),
]


@pytest.mark.parametrize(("nugget", "noise"), NOISES)
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.filterwarnings("ignore:The (errors|model)")
def test_replicates_are_folded_exactly(nugget, noise, method):
    model = fk.Kriging(nugget=nugget, method=method).fit(X, y, noise)
    kernel = model.kernel_
    total = model.nugget_ + (np.zeros(50) if noise is None else noise)
    assert len(model._fitted.posterior.sites) <= (
        28 if nugget == "estimate" and noise is not None else 14
    )
    assert_allclose(
        model.log_likelihood(),
        reference.log_likelihood(kernel, "constant", X, y, total, method == "reml"),
        rtol=1e-7,
    )
    theta = model.theta_ - 0.3
    assert_allclose(
        model.log_likelihood(theta, True)[1],
        reference.differences(model.log_likelihood, theta),
        rtol=1e-4,
        atol=1e-5,
    )

    def check(result, rows, points):
        mean, covariance = reference.predict(
            kernel, "constant", X[rows], y[rows], total[rows], points
        )
        assert_allclose(result, [mean, np.sqrt(covariance.diagonal())], atol=1e-6)

    check(model.predict(Z, return_std=True), slice(None), Z)
    loo = model.loo()
    folds = model.cross_validate(3)
    for i in range(0, 50, 7):
        check([loo.mean[[i]], loo.std[[i]]], np.arange(50) != i, X[[i]])
    check([folds.mean[::3], folds.std[::3]], np.arange(50) % 3 > 0, X[::3])
    assert len(loo.decorrelated_residuals) == 49
    check(model.remove([0, 49]).predict(Z, return_std=True), slice(1, 49), Z)
    check(
        model.update(X[49], y[49], None if noise is None else noise[49]).predict(
            Z, return_std=True
        ),
        slice(1, 50),
        Z,
    )


def test_the_cost_follows_the_distinct_points():
    X = np.tile(reference.points(30, 2), (10_000, 1))
    y = reference.response(X) + 0.5 * np.random.default_rng(0).standard_normal(len(X))
    assert fk.Kriging(nugget="estimate").fit(X, y).nugget_ == pytest.approx(0.25, rel=0.02)


def test_the_pseudo_inverse_averages_what_it_cannot_tell_apart(tmp_path):
    X, y = reference.runs(20, 2)
    X = np.vstack([X, X[3] + 1e-8])
    y = np.append(y, y[3] + 0.5)
    model = fk.Kriging(fk.Matern52(0.5, 2.0), trend="zero", regularization="pinv").fit(X, y)
    inverse = np.linalg.pinv(model.kernel_(X), 1e-10)
    k = model.kernel_(X, Z)
    assert_allclose(
        model.predict(Z, return_std=True),
        [y @ inverse @ k, np.sqrt(2 - np.sum(k * (inverse @ k), axis=0))],
        rtol=1e-6,
    )
    assert model.loo().mean[3] == pytest.approx(y[20], abs=1e-5)
    free = fk.Kriging(regularization="pinv").fit(X, y)
    assert free.predict(X[3]) == pytest.approx(y[3] + 0.25, abs=1e-4)
    assert free.score(Z, reference.response(Z)) > 0.8
    free.save(tmp_path / "model")
    assert_allclose(fk.load(tmp_path / "model").predict(Z), free.predict(Z))


@pytest.mark.parametrize("transform", ["uniform", fk.Transform.from_inputs([stats.lognorm(1)] * 2)])
def test_a_transform_belongs_to_the_model(transform, tmp_path):
    U, y = reference.runs(40, 2)
    X = stats.lognorm(1).ppf(U)
    queries = np.vstack([stats.lognorm(1).ppf(Z), [-1, 90]])
    model = fk.Kriging(
        fk.Matern52(0.5, 1.0), trend=fk.Trend("linear", dims=1), input_transform=transform
    ).fit(X, y)
    mapping = fk.Transform.from_sample(X) if transform == "uniform" else transform
    assert np.abs(mapping(X) - U).max() < (0.2 if transform == "uniform" else 1e-3)
    plain = fk.Kriging(model.kernel, trend=fk.Trend(lambda U: U[:, [1]] ** [0, 1])).fit(
        mapping(X), y
    )
    model.remove(0).update(X[0], y[0]).save(tmp_path / "model")
    assert_allclose(
        fk.load(tmp_path / "model").predict(queries, return_std=True),
        plain.predict(mapping(queries), return_std=True),
    )
    assert_allclose(
        model.predict_gradient(queries),
        reference.differences(model.predict, queries, 1e-7),
        atol=1e-5,
    )
    inputs = [stats.lognorm(1, scale=0.5)] * 2
    exact = fk.sensitivity.exact_sobol_indices(model, inputs)
    sampled = fk.sensitivity.sobol_indices(model, inputs, rng=0)
    assert_allclose(exact.total, sampled.total, atol=0.01)
