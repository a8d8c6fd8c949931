import threading

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore")
ONE_INPUT = "X of shape (n,) is accepted, as n points of one input."
EXPECTED_FAILURES = {"check_fit1d": ONE_INPUT, "check_fit2d_predict1d": ONE_INPUT}


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging])
def test_scikit_learns_own_checks(kind):
    results = check_estimator(kind(), expected_failed_checks=EXPECTED_FAILURES, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_a_search_over_a_pipeline(kind):
    pipeline = make_pipeline(StandardScaler(), clone(kind(fk.Matern32() + fk.Linear())))
    name = kind.__name__.lower()
    grid = {f"{name}__kernel": [fk.Exponential(), fk.Matern52()]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(*reference.runs(90, 2))
    assert search.best_params_ == {f"{name}__kernel": fk.Matern52()}


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_metadata_are_routed(kind):
    X, y = reference.runs(40, 2)
    noise = np.linspace(0, 0.1, 40)
    weights = np.arange(40.0)
    train = np.arange(30)
    test = np.arange(30, 40)
    alone = kind().fit(X[train], y[train], noise[train])
    expected = r2_score(y[test], alone.predict(X[test]), sample_weight=weights[test])
    with config_context(enable_metadata_routing=True):
        assert cross_val_score(make_pipeline(StandardScaler(), kind()), X, y, cv=2).min() > 0.5
        model = kind().set_fit_request(noise="variances").set_score_request(sample_weight=True)
        given = {"variances": noise, "sample_weight": weights}
        score = cross_val_score(make_pipeline(model), X, y, cv=[(train, test)], params=given)
        assert score == pytest.approx(expected)
        with pytest.raises(ValueError, match="not explicitly set"):
            make_pipeline(kind()).fit(X, y, noise=noise)
    with pytest.raises(fk.InputError, match="noise"):
        kind().set_fit_request(nose=True)


def test_a_clone_shares_the_communicator():
    comm = threading.Lock()  # like a duplicated communicator, it cannot be copied
    assert clone(make_pipeline(fk.NestedKriging(comm=comm)))[0].comm is comm
