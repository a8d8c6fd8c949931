"""Several outputs on one factorisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

X, y = reference.runs(40, 2, noise=1e-3)
Z = reference.points(7, 2)
Y = np.column_stack([y, 1e8 * np.cos(3 * y), 5 + 1e-6 * y**2, *(np.sin(k + y) for k in range(3))])


@pytest.mark.parametrize("m", [2, 6])
@pytest.mark.filterwarnings("ignore:The model predicts")
def test_each_output_is_a_model_of_its_own_at_the_shared_correlation(m, tmp_path):
    model = (
        fk.Kriging(trend="linear", nugget="estimate")
        .fit(X[:35], Y[:35, :m])
        .update(X[35:], Y[35:, :m])
    )
    model.save(tmp_path / "model")
    results = fk.load(tmp_path / "model").predict(Z, return_std=True, include_noise=True)
    slopes = model.predict_gradient(Z, return_std=True)
    loo = model.loo()
    folds = model.cross_validate(4)
    assert model.sample(Z, 3).shape == (3, 7, m)
    for j in range(m):
        kernel = fk.Matern52(model.kernel_.lengthscale, model.variance_[j])
        single = fk.Kriging(kernel, trend="linear", nugget=model.nugget_[j]).fit(X, Y[:, j])
        expected = single.predict(Z, return_std=True, include_noise=True)
        assert_allclose(np.array(results)[..., j], expected, rtol=1e-6)
        assert_allclose(
            model.output(j).predict(Z, return_std=True, include_noise=True), expected, rtol=1e-6
        )
        assert_allclose(
            model.predict(Z, return_cov=True)[1][..., j],
            single.predict(Z, return_cov=True)[1],
            rtol=1e-5,
        )
        assert_allclose(
            np.array(slopes)[:, :, j], single.predict_gradient(Z, return_std=True), rtol=1e-5
        )
        assert_allclose(model.beta_[:, j], single.beta_, rtol=1e-6)
        assert_allclose(
            [loo.standardized_residuals[3, j], folds.rmse[j]],
            [single.loo().standardized_residuals[3], single.cross_validate(4).rmse],
            rtol=1e-6,
        )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_likelihood_is_the_sum_and_is_maximised(method):
    model = fk.Kriging(nugget="estimate", method=method).fit(X, Y)
    kernels = (fk.Matern52(model.kernel_.lengthscale, variance) for variance in model.variance_)
    each = [
        reference.log_likelihood(k, "constant", X, v, t, method == "reml")
        for k, v, t in zip(kernels, Y.T, model.nugget_, strict=True)
    ]
    assert_allclose(model.log_likelihood(), sum(each), rtol=1e-7)
    assert np.abs(model.log_likelihood(return_gradient=True)[1]).max() < 0.05
    theta = model.theta_ - 0.5
    assert_allclose(
        model.log_likelihood(theta, True)[1],
        reference.differences(model.log_likelihood, theta),
        rtol=1e-5,
    )


@pytest.mark.filterwarnings("ignore:y is constant in outputs 0, 2")
def test_constant_columns_do_not_sway_the_fit():
    model = fk.Kriging(nugget="estimate").fit(
        X, np.column_stack([np.zeros(40), y, np.full(40, 3.3)])
    )
    mean, std = model.predict(Z, return_std=True)
    assert_allclose(mean[:, 1], fk.Kriging(nugget="estimate").fit(X, y).predict(Z), rtol=1e-5)
    assert_allclose(mean[:, ::2], np.tile([0, 3.3], (7, 1)), atol=1e-14)
    assert std[:, ::2].max() < 1e-14


@pytest.mark.parametrize(
    "options", [{}, {"n_nearest": 2}, {"n_groups": (2, 2)}, {"aggregation": "bcm"}]
)
def test_nested_models_take_them_too(options):
    def fit(values):
        return fk.NestedKriging(fk.Matern52(0.4, 1.0), trend="linear", nugget=1e-3, **options).fit(
            X, values
        )

    both = fit(Y[:, 3:])
    second = fit(Y[:, 4])
    assert_allclose(
        np.array(both.predict(Z, return_std=True))[..., 1], second.predict(Z, return_std=True)
    )
    assert_allclose(both.loo().mean[:, 1], second.loo().mean)


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(fk.InputError, match="share a factorisation"):
        fk.Kriging().fit(X, Y, noise=0.1)
    with pytest.raises(fk.InputError, match="output\\(j\\)"):
        fk.Kriging(nugget="estimate").fit(X, Y).sample_paths()
