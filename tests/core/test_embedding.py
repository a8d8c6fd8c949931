import copy
import ctypes
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from tests import reference

(X, y), Z = reference.runs(40, 3), 2 * reference.points(6, 3) - 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trend": "quadratic", "nugget": 0.01},
        {"trend": "zero", "input_transform": "uniform"},
        {"trend": fk.Trend("linear", [1, 2, 3, 4])},
        {"kernel": fk.RationalQuadratic(0.5, 2.0, alpha=1.5) + fk.Linear(0.3)},
    ],
)
def test_a_state_predicts_and_learns_as_its_model_does(options):
    model = fk.Kriging(**{"kernel": fk.Matern52(0.6, 2.0), **options}).fit(X[:15], y[:15])
    state, before = model.to_state(40), model.predict(Z)
    work = core.workspace(state)
    assert [core.append(state, X[i], y[i], work) for i in range(15, 40)] == [core.OK] * 25
    assert np.array_equal(model.predict(Z), before)
    mean, std = model.update(X[15:], y[15:]).predict(Z, return_std=True)
    assert_allclose([core.predict_mean(state, z, work) for z in Z], mean)
    assert_allclose([core.predict(state, z, work) for z in Z], np.transpose([mean, std**2]))
    assert_allclose(
        [core.predict_gradient(state, z, work).copy() for z in Z],
        model.predict_gradient(Z),
        atol=1e-9,
    )
    assert_allclose(core.loo(state), [model.loo().mean, model.loo().std ** 2], rtol=1e-6)
    assert_allclose(fk.Kriging.from_state(state).predict(Z), mean)
    assert np.array_equal(fk.Kriging.from_state(state).X_, X)


def test_a_refused_run_leaves_the_state_whole():
    model = fk.Kriging().fit(X, y)
    state, full = model.to_state(), model.to_state(40)
    work, before = core.workspace(state), copy.deepcopy(state)
    cases = [
        (X[3], 1.0),
        (X[3] + 1e-13, y[3]),
        (Z[0], np.nan),
        (Z[0] * np.inf, 1.0),
        (Z[0, :2], 1.0),
    ]
    expected = [core.REPEATED, core.REPEATED, core.NOT_FINITE, core.NOT_FINITE, core.WRONG_SIZE]
    assert [core.append(state, *case, work) for case in cases] == expected
    assert core.append(full, Z[0], 1.0, work) == core.FULL
    assert core.append(state, Z[0], 1.0, core.workspace(full)) == core.WRONG_SIZE
    assert all(np.array_equal(a, b) for a, b in zip(state, before, strict=True))
    assert np.isnan(core.predict(state, Z[0] * np.nan, work)).all()
    with pytest.raises(ValueError, match="one entry an input"):
        core.predict_mean(state, Z[0, :2], work)
    with pytest.raises(fk.InputError, match="at least 40"):
        model.to_state(39)


def test_the_building_blocks():
    model = fk.Kriging(fk.Matern32(0.4, 3.0)).fit(X, y)
    state, K, upper = model.to_state(), np.empty((40, 40)), np.zeros((50, 50))
    assert core.assemble(state, X, K, core.workspace(state)) == core.OK
    assert_allclose(K, reference.covariance(model.kernel_, X, X))
    assert not any(core.cholesky_append(upper, n, K[n, : n + 1]) for n in range(40))
    assert core.cholesky_append(upper, 40, np.append(K[0], 3.0)) == core.REPEATED
    assert core.cholesky_remove(upper, 40, 40) == core.WRONG_SIZE
    assert core.cholesky_remove(upper, 40, 7) == core.OK
    assert_allclose(
        upper[:39, :39].T, np.linalg.cholesky(np.delete(np.delete(K, 7, 0), 7, 1)), atol=1e-10
    )


HOST = """
import numba, numpy as np, fastkrig as fk
from numba.core.runtime import rtsys

@numba.njit(cache=True)
def total(state, Z, work):
    result = 0.0
    for z in Z:
        result += fk.core.predict_mean(state, z, work) + fk.core.predict(state, z, work)[1]
        result += fk.core.predict_gradient(state, z, work)[0] + fk.core.append(state, z, np.nan,
        work)
    return result

@numba.njit(cache=True, parallel=True)
def means(state, Z):
    out = np.empty(len(Z))
    for part in numba.prange(4):
        work = fk.core.workspace(state)
        for i in range(part, len(Z), 4):
            out[i] = fk.core.predict_mean(state, Z[i], work)
    return out

Z = np.random.default_rng(0).random((500, 2))
model = fk.Kriging().fit(Z[:30], np.sin(4 * Z[:30].sum(axis=1)))
state = model.to_state()
work = fk.core.workspace(state)
assert np.allclose(means(state, Z), model.predict(Z))
counts = []
for rows in (1, 1, 500):
    before = rtsys.get_allocation_stats().alloc
    total(state, Z[:rows], work)
    counts.append(rtsys.get_allocation_stats().alloc - before)
assert counts[1] == counts[2], counts
upgraded = state._replace(stamp=np.zeros(1, [(f"other_{np.random.randint(10**9)}", "u1")]))
print(len(total.stats.cache_hits), len(means.stats.cache_hits), numba.typeof(upgraded) ==
numba.typeof(state))
"""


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
    import numba

    model = fk.Kriging().fit(X, y)
    state = model.to_state()

    @numba.cfunc("float64(CPointer(float64))")
    def callback(pointer):
        return core.predict_mean(state, numba.carray(pointer, 3), core.workspace(state))

    assert callback.ctypes(Z.ctypes.data_as(ctypes.POINTER(ctypes.c_double))) == pytest.approx(
        model.predict(Z)[0]
    )


def test_the_learning_solver():
    example = runpy.run_path(Path(__file__).parents[2] / "docs/examples/learning_ode.py")
    calls, all_calls, error = example["main"]()
    assert calls < all_calls / 20
    assert error < 2e-3


@pytest.mark.parametrize("kernel", [fk.Matern52(), fk.Gaussian()])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-6, 1e-8])
def test_learning_from_close_points_keeps_the_variance_honest(kernel, tolerance):
    x = np.linspace(0, 1, 10)
    state = fk.Kriging(kernel).fit(x, np.sin(3 * x)).to_state(capacity=600)
    work, errors = fk.core.workspace(state), [0.0]
    for point in np.linspace(1, 4, 3000)[:, None]:
        (mean, variance), true = fk.core.predict(state, point, work), np.sin(3 * point[0])
        if variance > tolerance**2:
            fk.core.append(state, point, true, work)
        else:
            errors.append(abs(mean - true))
    assert max(errors) < 5 * tolerance
    assert len(errors) > 2000 or tolerance < 1e-3
