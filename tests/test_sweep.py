"""A quick slice of the sweep in benchmarks/: results are right or loud, and seldom falsely so."""

import pytest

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
