import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from fastkrig.models.auto.mixture import Mixture
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X = reference.runs(60, 2)[0] + 0.5
Z = reference.points(150, 2) + 0.51
y = np.exp(np.sin(3 * X[:, 0]) * X[:, 1])


def mixture(*members):
    members = tuple(member.fit(X[:20], y[:20]) for member in members)
    return fk.AutoKriging()._commit(Mixture(members, np.array([0.7, 0.3])), [])


def assert_stands_for(state, model):
    work = core.workspace(state)
    mean, variance = np.empty((2, len(Z), 1))
    gradient = np.empty(2)
    expected, std = model.predict(Z, return_std=True)
    assert core.predict_many(state, Z, mean, variance, work) == core.OK
    assert_allclose([mean[:, 0], variance[:, 0]], [expected, std**2], 1e-5, 1e-8)
    assert core.predict_jacobian(state, Z[0], mean[0], gradient, work) == core.OK
    assert_allclose([*mean[0], *gradient], [expected[0], *model.predict_gradient(Z[0])[0]], 1e-4)


def test_a_mixture_predicts_learns_and_is_refitted():
    model = mixture(
        fk.Kriging(fk.Matern32(), output_transform="log", input_transform="log"),
        fk.Kriging(fk.Exponential() + fk.Linear(), trend="linear"),
    )
    state = model.to_state(40)
    work = core.workspace(state)
    values = y.copy()
    assert_stands_for(state, model)
    assert np.isnan(core.predict_mean(state, -Z[0], work))
    values[25] = -1.0
    assert core.append(state, X[19:24], values[19:24], work) == core.REPEATED
    assert core.append(state, X[24:30], values[24:30], work) == core.NOT_FINITE
    assert core.append(state, X[30:], values[30:], work) == core.FULL
    rows = [*range(20, 25), *range(26, 41)]
    assert_stands_for(state, model.update(X[rows], y[rows]))
    assert core.refit(state, work) == core.OK
    back = fk.AutoKriging.from_state(state)
    assert_stands_for(state, back)
    assert np.array_equal(back.X_, model.X_)
    assert back.members_[0].log_likelihood() > model.members_[0].log_likelihood()
    assert core.remove(state, 3, work) == core.OK
    assert_stands_for(state, back.remove(3))
    with pytest.raises(numba.TypingError, match="Use the state of a fk"):
        core.forget(state, 1, work)


def test_a_run_that_one_member_already_knows_still_teaches_the_other():
    model = mixture(fk.Kriging(fk.Exponential(1.0, 1.0)), fk.Kriging(fk.Gaussian(0.2, 1.0)))
    state = model.to_state()
    work = core.workspace(state)
    x = X[0] + 1e-9
    assert core.append(state, x[None], y[:1], work) == core.OK
    assert [len(member.X_) for member in fk.AutoKriging.from_state(state).members_] == [21, 21]
