import _thread
import multiprocessing
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fastkrig as fk
from fastkrig.runtime import threads
from tests import reference

Z = reference.points(2000, 3)


def study(_=None):
    return np.array(fk.Kriging().fit(*reference.runs(300, 3)).predict(Z, return_std=True))


def test_the_fit_does_not_depend_on_the_threads():
    results = []
    for count in 1, 2, 5:
        fk.set_num_threads(count)
        results.append(fk.Kriging().fit(*reference.runs(500, 3)).theta_)
    assert np.ptp(results, axis=0).max() == 0


def test_host_threads_work_at_once_and_blas_is_restored():
    expected = study()
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(result, expected) for result in pool.map(study, range(8)))
    assert threadpool_info() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_gets_a_pool_of_its_own():
    expected = study()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(study).get(60), expected)


@pytest.fixture
def ctrl_c():
    """A process that a shell starts in the background ignores SIGINT."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


def test_ctrl_c_stops_a_long_job(ctrl_c):
    done = []

    def task(number):
        if number == 3:
            _thread.interrupt_main()
        time.sleep(0.01)
        done.append(threading.get_ident())

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(task, range(5000), 2 * threads.LONG_JOB)
    assert len(done) < 5000


def test_a_failure_in_a_worker_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda number: 1 / number, range(-50, 50), 1e9)


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.delenv("FASTKRIG_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert fk.get_num_threads() == 3
    monkeypatch.setenv("FASTKRIG_NUM_THREADS", "7")
    assert fk.get_num_threads() == 7
    fk.set_num_threads(1)
    assert fk.get_num_threads() == 1
    with pytest.raises(fk.InputError, match="at least 1"):
        fk.set_num_threads(0)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_ctrl_c_at_any_moment_leaves_the_pool_working(monkeypatch):
    monkeypatch.setattr(threads, "WATCH_INTERVAL", 1e-5)
    former = signal.signal(signal.SIGALRM, signal.default_int_handler)
    for delay in np.linspace(1e-4, 2e-3, 300):
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, delay)
            threads.parallel_map(time.sleep, [1e-4] * 10_000, 2 * threads.LONG_JOB)
    signal.signal(signal.SIGALRM, former)
    assert threads.parallel_map(abs, [-1, -2], 2 * threads.LONG_JOB) == [1, 2]
