import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

KERNEL = fk.Matern32([0.3, 0.5], 2.0)


def refits(trend, X, y, noise, labels):
    mean = np.empty(len(y))
    variance = np.empty(len(y))
    for label in set(labels):
        out = labels == label
        mean[out], covariance = reference.predict(
            KERNEL, trend, X[~out], y[~out], noise[~out], X[out]
        )
        variance[out] = np.diag(covariance)
    return mean, np.sqrt(variance)


@pytest.mark.parametrize("trend", ["zero", "constant", "quadratic"])
@pytest.mark.parametrize("largest_noise", [0.0, 0.3])
def test_closed_forms_equal_refits(trend, largest_noise):
    n = 70
    X, y = reference.runs(n, 2)
    noise = np.linspace(0, largest_noise, n)
    model = fk.Kriging(KERNEL, trend=trend).fit(X, y, noise)
    letters = np.random.default_rng(0).choice(list("abc"), n)
    for result, labels in [
        (model.loo(), np.arange(n)),
        (model.cross_validate(4), np.arange(n) % 4),
        (model.cross_validate(letters), letters),
    ]:
        mean, std = refits(trend, X, y, noise, labels)
        assert_allclose([result.mean, result.std], [mean, std], atol=1e-8)
        assert result.q2 == pytest.approx(1 - np.mean((y - mean) ** 2) / np.var(y))


def test_a_copy_is_left_out_with_its_run():
    X, y = reference.runs(20, 2)
    plain = fk.Kriging(KERNEL).fit(X, y).loo()
    copied = fk.Kriging(KERNEL).fit(np.vstack([X, X[3]]), np.append(y, y[3])).loo()
    assert_allclose(copied.mean, np.append(plain.mean, plain.mean[3]))


@pytest.mark.parametrize("folds", [1, 21, 2.5, np.zeros(20), np.arange(19), [np.nan] + [1] * 19])
def test_bad_folds_are_refused(folds):
    with pytest.raises(fk.InputError, match="folds"):
        fk.Kriging(KERNEL).fit(*reference.runs(20, 2)).cross_validate(folds)


def test_a_trend_that_needs_every_run_is_refused():
    model = fk.Kriging(KERNEL, trend="linear").fit(*reference.runs(3, 2))
    for validate in model.loo, lambda: model.cross_validate(3):
        with pytest.raises(fk.InputError, match="cannot fix the trend"):
            validate()
