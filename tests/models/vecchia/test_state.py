import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(2000, 3)
Z = reference.points(20, 3)
FIXED = fk.Matern52([0.2, 0.3, 0.6], 2.0)
NOISY = y + 0.3 * np.random.default_rng(0).standard_normal(len(y))
MAKERS = {
    "plain": lambda: fk.VecchiaKriging(FIXED, trend="quadratic", n_neighbors=47).fit(X, y),
    "transforms": lambda: fk.VecchiaKriging(
        FIXED, n_neighbors=16, input_transform="uniform", output_transform="log"
    ).fit(X, y, 1e-4),
    "outputs": lambda: fk.VecchiaKriging(n_neighbors=20, nugget="estimate", trend="linear").fit(
        X[:200], np.column_stack([NOISY, 10 * NOISY**2])[:200]
    ),
    "global part": lambda: fk.VecchiaKriging(fk.Gaussian(0.8, 2.0), nugget=0.09).fit(X, NOISY),
}


def predictions(state, Z, m=1):
    mean, variance = np.empty((2, len(Z), m))
    assert core.predict_many(state, Z, mean, variance, core.workspace(state)) == core.OK
    return mean.squeeze(), np.sqrt(variance).squeeze()


@pytest.mark.parametrize("case", MAKERS)
def test_a_state_predicts_and_differentiates_as_its_model(case):
    model = MAKERS[case]()
    points = np.vstack([Z, X[:2], [[1.3, 0.5, 0.5]]])
    state = model.to_state()
    m = model.y_[0].size
    assert ("global part" in model.summary()) == (case == "global part")
    assert_allclose(predictions(state, points, m), model.predict(points, return_std=True), 1e-6)
    gradients = model.predict_gradient(Z[:3])
    expected = reference.differences(model.predict, Z[:3], 1e-6)
    assert_allclose(gradients, expected, rtol=1e-4, atol=1e-4)
    mean = np.empty(m)
    jacobian = np.empty((m, 3))
    core.predict_jacobian(state, Z[0], mean, jacobian, core.workspace(state))
    assert_allclose(jacobian.squeeze(), gradients[0], rtol=1e-6)


@numba.njit
def learn(state, X, y):
    work = core.workspace(state)
    added = 0
    for i in range(len(X)):
        added += core.append(state, X[i], y[i], work) == core.OK
    return added


@pytest.mark.parametrize("start", [1, 33, 700])
def test_runs_appended_in_any_order_are_found_as_neighbours(start):
    order = np.argsort(X[:, 0])
    A = X[order]
    b = y[order]
    model = fk.VecchiaKriging(FIXED, trend=2.0, n_neighbors=30)
    state = model.fit(A[:start], b[:start]).to_state(len(A))
    for low, high in (start, 1023), (1023, 1024), (1024, 1500), (1500, len(A)):
        assert learn(state, A[low:high], b[low:high]) == high - low
        expected = model.fit(A[:high], b[:high]).predict(Z, return_std=True)
        assert_allclose(predictions(state, Z), expected, rtol=1e-7)
    again = fk.VecchiaKriging.from_state(state)
    assert np.array_equal(again.X_, A)
    assert_allclose(again.predict(Z, return_std=True), expected, rtol=1e-7)


def test_an_append_says_why_it_leaves_a_run_out():
    model = fk.VecchiaKriging(FIXED, output_transform="log").fit(X[:50], y[:50])
    state = model.to_state(51)
    work = core.workspace(state)
    assert core.append(state, X[3], y[3], work) == core.REPEATED
    assert core.append(state, Z[0], -1.0, work) == core.NOT_FINITE
    assert core.append(state, Z[0], 2.0, work) == core.OK
    assert core.append(state, Z[1], 2.0, work) == core.FULL
    assert core.predict(state, Z[0], work) == pytest.approx((2.0, 0.0))
    assert len(model.X_) == 50
    with pytest.raises(fk.InputError, match="VecchiaKriging.to_state"):
        fk.VecchiaKriging.from_state(fk.Kriging(FIXED).fit(X[:9], y[:9]).to_state())
