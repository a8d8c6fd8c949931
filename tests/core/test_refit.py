import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
Z = reference.points(20, 2, 5)


def predictions(state, m=1):
    mean, variance = np.empty((2, len(Z), m))
    assert core.predict_many(state, Z, mean, variance, core.workspace(state)) == core.OK
    return mean.squeeze(), np.sqrt(variance).squeeze()


def refitted(model, X, y, noise=None, first=12):
    state = model.fit(X[:first], y[:first], noise).to_state(capacity=len(X))
    work = core.workspace(state)
    assert core.append(state, X[first:], y[first:], work) == core.OK
    assert core.refit(state, work) == core.OK
    return state


@pytest.mark.parametrize(
    ("options", "noise", "n"),
    [
        ({"kernel": fk.Matern32()}, None, 60),
        ({"nugget": "estimate", "trend": "linear", "method": "ml"}, None, 60),
        ({"nugget": "estimate"}, None, 300),
        ({"trend": "zero"}, 0.01, 60),
        ({"kernel": fk.Matern52(0.5), "nugget": 0.01}, None, 60),
        ({"kernel": fk.Exponential(0.5)}, None, 60),
        ({"kernel": fk.Matern32() + fk.Constant(variance=2.0), "nugget": "estimate"}, None, 60),
    ],
    ids=str,
)
def test_a_refit_reaches_the_optimum_of_a_new_fit(options, noise, n):
    X, y = reference.runs(n, 2, noise=0.01)
    state = refitted(fk.Kriging(**options), X, y, noise)
    ours = fk.Kriging.from_state(state)
    new = fk.Kriging(**options).fit(X, y, noise)
    assert ours.log_likelihood() == pytest.approx(new.log_likelihood(), abs=0.05)
    assert ours.variance_ == pytest.approx(new.variance_, rel=0.3)
    assert_allclose(predictions(state), ours.predict(Z, return_std=True), 1e-6, 1e-8)


def test_outputs_of_any_size_get_their_own_variances_and_constant_ones_no_say():
    X = reference.points(50, 2)
    Y = np.column_stack([1e9 * np.abs(X[:, 0] - 0.4), np.full(50, 7.0), 1e-9 * np.sin(9 * X[:, 1])])
    state = refitted(fk.Kriging(fk.Matern32()), X, Y)
    new = fk.Kriging(fk.Matern32()).fit(X, Y)
    # The likelihood is flat to rounding along such long length-scales.
    assert_allclose(fk.Kriging.from_state(state).kernel_.lengthscale, new.kernel_.lengthscale, 0.05)
    deviations = new.predict(Z, return_std=True)[1]
    assert_allclose(predictions(state, 3)[1][:, ::2], deviations[:, ::2], 0.02)
    assert_allclose(predictions(state, 3)[0][:, 1], 7.0)


def test_a_response_that_was_constant_is_learned():
    X = reference.points(60, 2)
    X = X[np.argsort(X[:, 0])]
    y = np.maximum(X[:, 0] - 0.5, 0) ** 3
    assert_allclose(
        predictions(refitted(fk.Kriging(), X, y))[0], np.maximum(Z[:, 0] - 0.5, 0) ** 3, atol=2e-3
    )


@pytest.mark.parametrize(
    ("model", "factor", "status"),
    [
        (fk.Kriging(method="loo"), 1, core.UNSUPPORTED),
        (fk.Kriging(method="map"), 1, core.UNSUPPORTED),
        (fk.Kriging(), 0, core.OK),
        (fk.Kriging(fk.Matern52(0.3, 2.0), nugget=0.1), 1, core.OK),
    ],
    ids=str,
)
def test_what_cannot_be_estimated_stays_as_it_was(model, factor, status):
    X, y = reference.runs(20, 2)
    state = model.fit(X, factor * y).to_state()
    before = predictions(state)
    assert core.refit(state, core.workspace(state)) == status
    assert_allclose(predictions(state), before, 1e-9, 1e-12)


def test_a_wrong_workspace_is_refused():
    small, large = (fk.Kriging().fit(*reference.runs(20, 2)).to_state(k) for k in (20, 900))
    assert core.refit(large, core.workspace(small)) == core.WRONG_SIZE
    assert core.refit(large, core.workspace(large)) == core.OK


@pytest.mark.slow
def test_jitted_code_refits():
    X, y = reference.runs(40, 2)
    states = [refitted(fk.Kriging(), X, y) for _ in range(2)]
    assert core.refit(states[0], core.workspace(states[0])) == core.OK
    assert numba.njit(lambda state: core.refit(state, core.workspace(state)))(states[1]) == core.OK
    assert_allclose(predictions(states[0]), predictions(states[1]), 1e-6, 1e-8)
