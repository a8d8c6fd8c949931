"""A file is replaced whole or not at all, and a study that threads share loses no run."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastkrig as fk

X = np.random.default_rng(0).random((400, 2))
Y = np.sin(3 * X).sum(axis=1)
SAVED = {
    "model": lambda n: fk.Kriging(fk.Matern52(0.5, 1.0)).fit(X[:n], Y[:n]),
    "study": lambda n: fk.Optimizer([(0, 1)] * 2).tell(X[:n], Y[:n]),
}


def count_runs(path):
    loaded = fk.load(path)
    return len(loaded.X if isinstance(loaded, fk.Optimizer) else loaded.X_)


@pytest.mark.parametrize("kind", SAVED)
def test_a_full_disk_leaves_the_earlier_file_and_no_draft(kind, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "saved.npz"
    SAVED[kind](10).save(path)
    larger = SAVED[kind](400)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            larger.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert count_runs(path) == 10
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be replaced there")
@pytest.mark.parametrize("kind", SAVED)
def test_several_writers_always_leave_a_whole_file(kind, tmp_path):
    def save_and_load(each):
        each.save(tmp_path / "shared.npz")
        return count_runs(tmp_path / "shared.npz")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(save_and_load, [SAVED[kind](10), SAVED[kind](200)] * 10)) <= {10, 200}


def test_threads_that_ask_and_tell_lose_no_run(tmp_path):
    study = fk.Optimizer([(0, 1)] * 2, n_initial=30, checkpoint=tmp_path / "study.npz", rng=0)

    def work(_):
        x = study.ask()
        study.tell(x, np.sin(3 * x).sum())

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(36)))
    assert len(np.unique(study.X, axis=0)) == count_runs(tmp_path / "study.npz") == 36
