"""Several outputs: joint draws, gradients, noise of their own and missing values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X = fk.design.lhs(40, 3, rng=0)
Z = fk.design.sobol(256, 3, rng=1)
FIXED = fk.Kriging(fk.Matern52(0.7, 1.0))


def related(U):
    """Two outputs that differ by a tenth, and one that has nothing to do with them."""
    g = np.sin(7 * U[:, 0] * U[:, 1] + 4 * U[:, 2])
    h = np.cos(5 * U[:, 0] + 3 * U[:, 1])
    return np.column_stack([g, g + h / 10, np.sin(6 * U[:, 1]) * np.cos(5 * U[:, 2])])


Y = related(X)
GAPS = Y.copy()
GAPS[:12, 0] = np.nan
GAPS[30:35, 2] = np.nan


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (fk.Kriging(), Y),
        (fk.VecchiaKriging(), Y),
        (fk.MultiOutputKriging(), Y),
        (fk.MultiOutputKriging(fk.VecchiaKriging()), Y),
        (fk.MultiOutputKriging(fk.Kriging(output_transform="log")), Y + 30),
        (fk.MultiOutputKriging(n_components=3), Y),
    ],
)
def test_draws_correlate_as_the_true_errors_do(model, values):
    mean, std = model.fit(X, values).predict(Z, return_std=True)
    true = np.corrcoef((mean - related(Z)).T)
    draws = model.sample(Z[:3], 2000, rng=0)
    assert true[0, 1] > 0.95
    for correlation in model.output_correlation_, np.corrcoef(draws[:, 0].T):
        assert correlation[0, 1] > 0.95
        assert abs(correlation[0, 2]) < 3 / np.sqrt(len(X))
    assert_allclose(draws.std(axis=0), std[:3], rtol=0.1)
    assert np.all(np.abs(draws.mean(axis=0) - mean[:3]) < 0.1 * std[:3])


def test_the_correlation_is_that_of_errors_from_refits():
    errors = []
    for row in range(len(X)):
        model = fk.MultiOutputKriging(FIXED).fit(np.delete(X, row, 0), np.delete(Y, row, 0))
        mean, std = model.predict(X[row], return_std=True)
        errors.append((Y[row] - mean[0]) / std[0])
    units = errors / np.linalg.norm(errors, axis=0)
    assert_allclose(model.fit(X, Y).output_correlation_, units.T @ units, atol=1e-6)


def test_a_constant_output_and_few_runs_correlate_with_nothing():
    model = fk.Kriging().fit(X, np.column_stack([Y[:, :2], np.ones(len(X))]))
    assert_allclose(model.output_correlation_[2], [0, 0, 1])
    assert_allclose(model.sample(Z[:2], 3, rng=0)[..., 2], 1)
    assert_allclose(fk.Kriging().fit(X[:5], Y[:5]).output_correlation_, np.eye(3))


def test_a_known_value_takes_no_part_in_the_draws_of_a_missing_one():
    model = fk.MultiOutputKriging().fit(X, GAPS)
    draws = model.sample(X[:2], 2000, rng=0)
    assert_allclose(draws[..., 1], np.tile(Y[:2, 1], (2000, 1)), atol=1e-4)
    assert_allclose(draws[..., 0].std(axis=0), model.predict(X[:2], return_std=True)[1][:, 0], 0.1)


@pytest.mark.parametrize("n_components", [None, 2])
def test_gradients_and_covariances_agree_with_predictions_and_draws(n_components):
    model = fk.MultiOutputKriging(FIXED, n_components).fit(X, Y)
    points = np.vstack([Z[:2], Z[0] + 0.05])
    by_mean, by_std = model.predict_gradient(points, return_std=True)
    mean, covariance = model.predict(points, return_cov=True)
    draws = model.sample(points, 20_000, rng=0)
    for j in range(3):
        for part, gradient in enumerate((by_mean, by_std)):

            def predict(U, j=j, part=part):
                return model.predict(U, return_std=True)[part][:, j]

            assert_allclose(gradient[:, j], reference.differences(predict, points), atol=1e-6)
        size = covariance[..., j].max()
        assert_allclose(np.cov(draws[..., j].T), covariance[..., j], atol=0.05 * size)
    assert_allclose(mean, model.predict(points))
    assert model.output(1).predict_gradient(points).shape == (3, 3)


@pytest.mark.parametrize("shape", [(3,), (1, 3), (40, 3)])
def test_each_output_has_its_own_known_noise(shape):
    noise = np.random.default_rng(0).uniform(1e-4, 0.1, shape)
    table = np.broadcast_to(noise, Y.shape)
    model = fk.MultiOutputKriging(FIXED).fit(X[:38], Y[:38], noise[:38] if shape[0] > 3 else noise)
    model.update(X[38:], Y[38:], table[38:] if shape[0] > 3 else None).refit()
    for j in range(3):
        alone = fk.Kriging(FIXED.kernel).fit(X, Y[:, j], table[:, j])
        expected = alone.predict(Z, return_std=True, include_noise=True)
        results = model.predict(Z, return_std=True, include_noise=True)
        assert_allclose(np.array(results)[..., j], expected, atol=1e-9)
        assert_allclose(model.validate(Z, related(Z)).noise[:, j], table[:, j].mean())


def test_noise_is_matched_by_name_and_reaches_the_components():
    table = pd.DataFrame(Y, columns=["a", "b", "c"])
    model = fk.MultiOutputKriging(FIXED).fit(X, table, pd.Series({"c": 0.3, "a": 0.1, "b": 0.2}))
    assert_allclose(model.predict_noise(Z[0]), [[0.1, 0.2, 0.3]])
    field = fk.MultiOutputKriging(FIXED, 3).fit(X, table, [0.1, 0.2, 0.3])
    assert field.predict_noise(Z[0]).sum() == pytest.approx(0.6)
    with pytest.warns(fk.KrigingWarning, match=r"shape \(1, 3\)"):
        model.fit(X[:3], Y[:3], [0.1, 0.2, 0.3])


def test_each_output_keeps_the_runs_that_have_it(tmp_path):
    model = fk.MultiOutputKriging(FIXED).fit(X[:33], GAPS[:33]).update(X[33:], GAPS[33:])
    model.remove([3, 20]).save(tmp_path / "model")
    kept = np.delete(np.arange(len(X)), [3, 20])
    labels = np.arange(len(kept)) % 4
    for twin in model, fk.load(tmp_path / "model"), fk.load(tmp_path / "model").refit():
        assert np.array_equal(twin.y_, GAPS[kept], equal_nan=True)
        loo = twin.loo()
        for j, is_known in enumerate(~np.isnan(GAPS[kept]).T):
            alone = fk.Kriging(FIXED.kernel).fit(X[kept[is_known]], Y[kept[is_known], j])
            assert_allclose(twin.predict(Z)[:, j], alone.predict(Z), atol=1e-8)
            assert_allclose(loo.mean[is_known, j], alone.loo().mean, atol=1e-8)
            assert_allclose([loo.q2[j], loo.crps[j]], [alone.loo().q2, alone.loo().crps])
            assert_allclose(loo.coverage()[j], alone.loo().coverage())
            expected = alone.cross_validate(labels[is_known]).rmse
            assert_allclose(twin.cross_validate(labels).rmse[j], expected)
    assert "16 values" in model.summary()
    assert model.score(X, GAPS) == pytest.approx(model.validate(X, GAPS).q2.mean())


def test_missing_values_go_with_text_and_masks():
    table = pd.DataFrame(X).assign(kind=["a"] * 5 + ["b", "c"] * 17 + ["c"]).rename(columns=str)
    model = fk.MultiOutputKriging().fit(table, np.ma.masked_invalid(GAPS))
    assert_allclose(model.predict(table)[12:30], Y[12:30], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "missing", "message"),
    [
        (fk.MultiOutputKriging(), np.s_[4, :], "row 4, for every output"),
        (fk.MultiOutputKriging(), np.s_[:, 1], "no value of output 1"),
        (fk.MultiOutputKriging(n_components=2), np.s_[4, 1], "row 4.*without components"),
        (fk.Kriging(), np.s_[4, 1], "row 4.*MultiOutputKriging"),
    ],
)
def test_gaps_that_cannot_be_taken_are_named(model, missing, message):
    values = Y.copy()
    values[missing] = np.nan
    with pytest.raises(fk.InputError, match=message):
        model.fit(X, values)


def test_auto_kriging_makes_a_mixture_for_each_output(tmp_path):
    x = np.linspace(0, 3, 14)
    values = pd.DataFrame({"a": np.exp(np.sin(2 * x)), "b": np.where(x > 0.3, np.cos(x), np.nan)})
    model = fk.AutoKriging().fit(x, values)
    assert_allclose(
        model.predict(Z[:, 0])[:, 0], fk.AutoKriging().fit(x, values.a).predict(Z[:, 0])
    )
    model.update([3.1], [[np.nan, np.cos(3.1)]]).remove(5).save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    assert [len(loaded.output(name).y_) for name in "ab"] == [13, 12]
    assert_allclose(loaded.predict_gradient([2.0])[0, 1], -np.sin(2.0), atol=1e-2)
    assert loaded.sample([1.0, 2.0], 3, rng=0).shape == (3, 2, 2)
    assert loaded.loo().q2.min() > 0.95
    assert "with 2 outputs" in loaded.summary()
    with pytest.raises(fk.InputError, match=r"output\(j\)"):
        _ = loaded.weights_


def test_a_file_with_gaps_and_noise_opens():
    model = fk.load(Path(__file__).parents[1] / "fixtures/uneven_outputs_format_3.npz")
    assert np.isnan(model.y_).sum(axis=0).tolist() == [0, 2]
    assert_allclose(model.predict_noise([1.0]), [[1e-6, 1e-4]])
    assert_allclose(model.predict([1.0]), [[np.sin(1), np.cos(1)]], atol=0.02)
