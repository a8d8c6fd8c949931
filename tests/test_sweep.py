"""A quick slice of the sweep in benchmarks/: results are right or loud, and seldom falsely so."""

import numpy as np
import pytest

import fastkrig as fk
from benchmarks import sweep_jobs

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")


def test_fits_are_right_or_loud():
    silent, false_alarms = sweep_jobs.rates([sweep_jobs.fit_case(seed) for seed in range(60)])
    assert silent <= 1 / 60
    assert false_alarms <= 0.1


def test_studies_are_right_or_loud():
    silent, _ = sweep_jobs.rates([sweep_jobs.study_case(seed) for seed in range(6)])
    assert silent == 0


@pytest.mark.parametrize(
    "seed",
    [911, 1557, 1865, 7_001_446],
    ids=[
        "a uniform transform of a grid",
        "varying noise of ties",
        "a transform of noisy counts",
        "a regime of copies",
    ],
)
def test_what_the_sweep_found_stays_mended(seed):
    outcome = sweep_jobs.fit_case(seed)
    assert outcome.is_right or outcome.warnings


@pytest.mark.parametrize("shape", ["smooth", "kinked", "stepped", "heavy-tailed"])
@pytest.mark.parametrize("kind", ["Kronecker", "sparse", "grid", "table"])
def test_the_other_solvers_and_tables_are_right_or_loud(kind, shape):
    rng = np.random.default_rng([len(kind), len(shape)])
    X = sweep_jobs.design("grid" if kind in ("Kronecker", "grid") else "random", 150, 2, rng)
    f = sweep_jobs.response(shape, 2, rng)
    models = {
        "Kronecker": fk.Kriging(solver="kronecker"),
        "sparse": fk.Kriging(fk.Matern32() * fk.Wendland(0.6), solver="sparse"),
        "grid": fk.AutoKriging(),
        "table": fk.Kriging(),
    }
    model, said = sweep_jobs.heard(lambda: models[kind].fit(X, f(X)))
    Z = rng.uniform(X.min(axis=0), X.max(axis=0), (300, 2))
    low, high = model.predict_interval(Z)
    if kind == "table":
        table, more = sweep_jobs.heard(model.tabulate)
        said += more
        shift = table.predict(Z) - model.predict(Z)
        low += shift
        high += shift
    assert said or np.mean((low <= f(Z)) & (f(Z) <= high)) >= sweep_jobs.LEAST_COVERAGE
