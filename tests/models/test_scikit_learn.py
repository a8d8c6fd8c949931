import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore")
ONE_INPUT = "X of shape (n,) is accepted, as n points of one input."
EXPECTED_FAILURES = {"check_fit1d": ONE_INPUT, "check_fit2d_predict1d": ONE_INPUT}


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_scikit_learns_own_checks(kind):
    results = check_estimator(kind(), expected_failed_checks=EXPECTED_FAILURES, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
def test_a_search_over_a_pipeline(kind):
    pipeline, name = (
        make_pipeline(StandardScaler(), clone(kind(fk.Matern32() + fk.Linear()))),
        kind.__name__.lower(),
    )
    grid = {f"{name}__kernel": [fk.Exponential(), fk.Matern52()]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(*reference.runs(90, 2))
    assert search.best_params_ == {f"{name}__kernel": fk.Matern52()}
