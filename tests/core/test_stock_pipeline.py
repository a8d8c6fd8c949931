"""With a Numba that is newer than any tested, the core compiles on Numba's own pipeline."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
import numba
import numpy as np

numba.version_info = numba.version_info._replace(short=(0, 999))
import fastkrig as fk

X = np.random.default_rng(0).random((40, 2))
model = fk.Kriging().fit(X, np.sin(3 * X).sum(axis=1))
z = np.array([0.4, 0.6])
mean, std = model.predict(z, return_std=True)
assert abs(mean[0] - np.sin(3 * z).sum()) < min(0.01, 5 * std[0])

state = model.to_state()
call = numba.njit(lambda state, z, work: fk.core.predict_mean(state, z, work))
assert abs(call(state, z, fk.core.workspace(state)) - mean[0]) < 1e-8
assert "fastkrig.core.compiler.quick_pipeline" not in sys.modules
"""


@pytest.mark.slow
def test_a_fit_and_a_jitted_call_work_cold_and_warm(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    counts = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True)
        counts.append(len(list(tmp_path.rglob("*.nbc"))))
    assert counts[0] == counts[1] > 0
