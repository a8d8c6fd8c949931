"""States in the user's own compiled, cached and parallel code."""

import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from fastkrig.core.embedding.interface import VERSION
from tests import reference

X, y = reference.runs(40, 3)
HOST = """
import numba, numpy as np, fastkrig as fk
from numba.core.runtime import rtsys

@numba.njit(cache=True)
def total(state, Z, work):
    result = 0.0
    for z in Z:
        result += fk.core.predict_mean(state, z, work) + fk.core.predict(state, z, work)[1]
        result += fk.core.predict_gradient(state, z, work)[0]
        result += fk.core.append(state, z, np.nan, work)
    return result

@numba.njit(cache=True, parallel=True)
def means(state, Z, works):
    out = np.zeros((2, len(Z)))
    for part in numba.prange(4):
        work = fk.core.workspace(state)
        for i in range(part, len(Z), 4):
            out[0, i] = fk.core.predict_mean(state, Z[i], work)
            out[1, i] = fk.core.predict_mean(state, Z[i], works[numba.get_thread_id()])
    return out

Z = np.random.default_rng(0).random((500, 2))
model = fk.Kriging().fit(Z[:30], np.sin(4 * Z[:30].sum(axis=1)))
state = model.to_state()
work, works = fk.core.workspace(state), fk.core.workspaces(state, numba.get_num_threads())
assert np.allclose(means(state, Z, works), model.predict(Z))
assert np.isnan(means(state, Z[:, :1].copy(), works)).all()
counts = []
for rows in (1, 1, 500):
    before = rtsys.get_allocation_stats().alloc
    total(state, Z[:rows], work)
    counts.append(rtsys.get_allocation_stats().alloc - before)
assert counts[1] == counts[2], counts
upgraded = state._replace(stamp=np.zeros(1, [(f"other_{np.random.randint(10**9)}", "u1")]))
is_same_type = numba.typeof(upgraded) == numba.typeof(state)
print(len(total.stats.cache_hits), len(means.stats.cache_hits), is_same_type)
"""


@pytest.mark.slow
def test_in_cached_and_parallel_callers(tmp_path):
    (tmp_path / "host.py").write_text(HOST)
    environment = os.environ | {"NUMBA_NRT_STATS": "1"}
    outputs = [
        subprocess.check_output(
            [sys.executable, "host.py"], cwd=tmp_path, env=environment, text=True
        )
        for _ in range(2)
    ]
    assert [output.split() for output in outputs] == [["0", "0", "False"], ["1", "1", "False"]]


def test_in_a_c_callback():
    model = fk.Kriging().fit(X, y)
    state = model.to_state()
    z = np.full(3, 0.4)

    @numba.cfunc("float64(CPointer(float64))")
    def callback(pointer):
        return core.predict_mean(state, numba.carray(pointer, 3), core.workspace(state))

    found = callback.ctypes(z.ctypes.data_as(ctypes.POINTER(ctypes.c_double)))
    assert found == pytest.approx(model.predict(z)[0])


def test_a_state_or_workspace_in_use_is_refused():
    state = fk.Kriging().fit(X, y).to_state()
    work = core.workspace(state)
    z = np.full((1, 3), 0.4)
    out = np.zeros((1, 1))
    for lock, place in (state.sizes, VERSION), (work.memory, 0):
        lock[place] = 1
        assert core.predict_many(state, z, out, out[:0], work) == core.BUSY
        assert np.isnan([out[0, 0], core.predict_mean(state, z[0], work)]).all()
        assert core.append(state, z[0], 1.0, work) == core.BUSY
        assert core.remove(state, 0, work) == core.forget(state, 1, work) == core.BUSY
        assert core.least_useful(state, work) == -1
        lock[place] = 0
    assert core.append(state, z[0], 1.0, work) == core.OK
    state.sizes[VERSION] += 1
    assert np.isnan(core.loo(state)).all()
    assert np.isnan(core.predict_mean(core.grow(state, 40), z[0], work))
    with pytest.raises(fk.InputError, match="Another thread"):
        fk.Kriging.from_state(state)


def test_colliding_threads_never_spoil_a_state_or_an_answer():
    points, values = reference.runs(400, 3)
    kernel = fk.Matern32(0.5, 1.0)
    state = fk.Kriging(kernel).fit(points[:20], values[:20]).to_state(400)
    works = core.workspaces(state, 3)

    def write(rows, work):
        for i in rows:
            while (status := core.append(state, points[i], values[i], work)) == core.BUSY:
                pass
            assert status == core.OK

    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(write, range(20 + k, 400, 2), works[k]) for k in range(2)]
        while not all(writer.done() for writer in writers):
            mean = core.predict_mean(state, points[0], works[2])
            assert np.isnan(mean) or abs(mean - values[0]) < 1e-8
    assert [writer.result() for writer in writers] == [None, None]
    expected = fk.Kriging(kernel).fit(points, values).predict(X + 0.01)
    assert_allclose([core.predict_mean(state, z, works[0]) for z in X + 0.01], expected, atol=1e-8)
