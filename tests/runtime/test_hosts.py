"""Living inside other programs: threads, forks, settings and start-up."""

import math
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fastkrig as fk
from tests import reference

X, y = reference.runs(300, 3)
Z = reference.points(3000, 3)
KERNEL = "import fastkrig as fk; print(fk.Matern32(1.0, 1.0)([0.0], [1.0])[0, 0])"


def start(code, folder=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    text = process.communicate()[0]
    assert process.returncode == 0
    return text.strip()


def test_host_threads_share_a_model():
    model = fk.Kriging().fit(X, y)
    expected = model.predict(Z, return_std=True)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: model.predict(Z, return_std=True), range(24)))
    assert all(np.array_equal(result, expected) for result in results)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_child_processes(method):
    model = fk.Kriging().fit(X, y)
    expected = model.predict(Z)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(model.predict, (Z,)).get(120), expected)
        assert np.array_equal(
            pool.apply_async(fk.Kriging().fit, (X, y)).get(120).predict(Z), expected
        )


def test_importing_changes_nothing():
    code = """
import os, signal, threading, warnings, numba, numpy as np, scipy.linalg, threadpoolctl
def settings():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    tasks = os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task"))
    handler, random = signal.getsignal(signal.SIGINT), np.random.get_state()[1].tolist()
    return pools, tasks, threading.active_count(), dict(os.environ), np.geterr(),
    warnings.filters[:], handler, random
before = settings()
import fastkrig
print(before == settings())
"""
    assert output(start(code)) == "True"


def test_one_thread_means_one_core():
    code = """
import time, numpy as np, fastkrig as fk
X = np.random.default_rng(0).random((900, 4))
time.sleep(0.5)  # BLAS's threads spin for a moment after they start
wall, cpu = time.perf_counter(), time.process_time()
model = fk.Kriging().fit(X, np.sin(X @ np.arange(8.0).reshape(4, 2)))
model.predict(X + 0.01, return_cov=True), model.sample(X),
model.cross_validate(5).decorrelated_residuals
print((time.process_time() - cpu) / (time.perf_counter() - wall))
"""
    assert float(output(start(code, FASTKRIG_NUM_THREADS="1"))) < 1.15


@pytest.mark.slow
def test_processes_that_start_together_leave_a_sound_cache(tmp_path):
    processes = [start(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(8)]
    assert [float(output(p)) for p in processes] == pytest.approx(
        [(1 + 3**0.5) * np.exp(-(3**0.5))] * 8
    )
    hits = "; print(len(fk.core.covariance.assembly.assemble.stats.cache_hits))"
    assert output(start(KERNEL + hits, NUMBA_CACHE_DIR=str(tmp_path))).endswith("\n1")
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.slow
def test_an_upgrade_is_compiled_anew_and_no_cache_is_needed(tmp_path):
    package = tmp_path / "fastkrig"
    shutil.copytree(Path(fk.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    before = float(output(start(KERNEL, tmp_path, **cache)))
    # The change is in a callee's file, where Numba's own cache would not see it.
    leaves = package / "core/simd/elementary.py"
    line = "x = at_most(x, LARGEST_EXPONENT)"
    leaves.write_text(leaves.read_text("utf-8").replace(line, f"{line} * 2.0"), "utf-8")
    after = float(output(start(KERNEL, tmp_path, **cache)))
    assert after == pytest.approx(before * math.exp(-(3**0.5)))
    # A file in each folder's place blocks writing even for the superuser.
    shutil.rmtree(package / "core/__pycache__", ignore_errors=True)
    (package / "core/__pycache__").touch()
    blocked = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(leaves))
    assert float(output(start(KERNEL, tmp_path, **blocked))) == after
