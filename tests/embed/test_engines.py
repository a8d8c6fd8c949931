"""Python, Numba and C give the same results for every model, and keep the same runs."""

import copy
import ctypes
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from fastkrig import core
from tests import reference
from tests.embed import models
from tests.embed.compiled import STRICT
from tests.embed.library import STATUSES

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
Z = 1.1 * np.random.default_rng(2).random((21, 3)) + 0.01


def in_python(model, Z=Z):
    mean, std = model.predict(Z, return_std=True)
    jacobian = model.predict_gradient(Z).reshape(len(Z), -1, Z.shape[1])
    return [mean.reshape(len(Z), -1), std.reshape(len(Z), -1) ** 2, jacobian]


def in_numba(state, m, Z=Z):
    """The last point is asked for alone."""
    work = core.workspace(state)
    mean, variance = np.empty((2, len(Z), m))
    jacobian = np.empty((len(Z), m, Z.shape[1]))
    for i in range(len(Z)):
        assert core.predict_jacobian(state, Z[i], mean[i], jacobian[i], work) == core.OK
    from_jacobians = mean.copy()
    for rows in slice(-1), slice(-1, None):
        assert core.predict_many(state, Z[rows], mean[rows], variance[rows], work) == core.OK
    assert_allclose(from_jacobians, mean, rtol=1e-6)
    return [mean, variance, jacobian]


def in_c(loaded, Z=Z):
    parts = zip(loaded.predict(Z[:-1]), loaded.predict(Z[-1:]), strict=True)
    assert loaded.status == "OK"
    mean, variance, jacobian = map(np.concatenate, parts)
    shape = len(Z), loaded.m
    return [mean.reshape(shape), variance.reshape(shape), jacobian.reshape(*shape, -1)]


def assert_same(found, expected, tolerance=1e-7):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize("name", models.MAKERS)
def test_every_model_predicts_alike_in_the_library(name, loaded):
    model = models.fitted(name)
    expected = in_python(model)
    tolerance = 1e-3 if name == "automatic outputs" else 1e-7
    copied = loaded(model)
    assert_same(in_c(copied), expected, tolerance)
    assert_same(in_python(copied.in_python()), expected)
    assert_array_equal(in_c(loaded(loader="map"))[1], in_c(copied)[1])
    assert np.isnan(copied.predict([Z[0], [np.nan, 0.5, 0.5]])[0][1]).all()
    means_only = loaded(model, variance=False).predict(Z, False)[0]
    assert_same([means_only.reshape(len(Z), -1)], expected[:1], tolerance)


@pytest.mark.parametrize("name", models.MAKERS)
def test_every_model_predicts_alike_in_a_state(name):
    model = models.fitted(name)
    expected = in_python(model)
    state = model.to_state()
    tolerance = 1e-3 if name == "automatic outputs" else 1e-7
    assert_same(in_numba(state, expected[0].shape[1]), expected, tolerance)
    assert_same(in_python(type(model).from_state(state)), expected)


@pytest.mark.parametrize("name", ["components", "gradients of a sum", "fields of levels"])
def test_the_rule_and_the_members_compile_in(name, tmp_path, compiler):
    model = models.fitted(name)
    fk.export_c(model, tmp_path, "m")
    command = [compiler("gcc"), "-std=c99", *STRICT, "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    compiled = ctypes.CDLL(str(tmp_path / "m.so"))
    expected = in_python(model)
    found = [np.empty(part.shape) for part in expected]
    for quantity, out in zip(["mean", "variance", "gradient"], found, strict=True):
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (Z, out))
        getattr(compiled, f"m_{quantity}_many")(ctypes.c_size_t(len(Z)), *pointers)
    assert_same(found, expected)


@pytest.mark.parametrize("name", models.FIXED)
def test_a_model_that_cannot_learn_says_so(name, loaded):
    model = models.fitted(name)
    copied = loaded(model)
    values = np.ones((1, copied.m))
    assert [copied.append(Z[:1], values)[0], copied.call("remove", 0)] == ["READ_ONLY"] * 2
    if name in ("varying noise", "correlated noise"):
        state = core.grow(model.to_state(), 100)
        work = core.workspace(state)
        assert core.append(state, Z[:1], values, work) == core.READ_ONLY
        assert core.remove(state, 0, work) == core.forget(state, 1, work) == core.READ_ONLY
        assert core.refit(state, work) == core.UNSUPPORTED
        assert_same(in_numba(state, 1), in_python(model))


def test_levels_on_a_vecchia_model_have_the_same_means_and_warn_of_the_variances(loaded):
    coarse = fk.VecchiaKriging(models.KERNEL, n_neighbors=20)
    model = models.fidelities([models.X, models.OTHERS[:15]], coarse_model=coarse)
    with pytest.warns(fk.KrigingWarning, match="variances leave that out"):
        copied = loaded(model)
    assert_same(in_c(copied)[::2], in_python(model)[::2])
    assert_same(in_numba(model.to_state(), 1), in_c(copied))


def truth(model, points):
    """Return outputs that are not quite what the model predicts."""
    values = model.predict(points).reshape(len(points), -1)
    return values * (1 + 0.02 * np.sin(3 * points.sum(axis=1, keepdims=True)))


@pytest.mark.parametrize("name", models.LEARNING)
def test_long_random_sequences_of_appends_removals_saves_and_loads(name, loaded, tmp_path):
    """Python's model is given just the runs that a list says that the engines must keep."""
    first = models.fitted(name)
    model = copy.copy(first)
    rng = np.random.default_rng(list(name.encode()))
    state = model.to_state(400)
    copied = loaded(model)
    m = copied.m
    noise = [[1e-2, 1e-4]] if name == "noise by output" else None
    for step in range(120):
        work = core.workspace(state)
        action = rng.choice(["append", "remove", "reload"], p=[0.5, 0.42, 0.08])
        if action == "append":
            points = rng.random((rng.choice([1, 2, 6, 53], p=[0.5, 0.3, 0.17, 0.03]), 3)) + 0.01
            values = truth(first, points)
            expected = rng.choice(["OK", "REPEATED", "NOT_FINITE"], len(points), p=[0.8, 0.1, 0.1])
            expected[(expected == "REPEATED") & bool(noise)] = "OK"
            points[expected == "REPEATED"] = model.X_[rng.integers(len(model.X_))]
            values[expected == "NOT_FINITE", -1] = np.nan
            assert copied.append(points, values) == expected.tolist()
            assert core.append(state, points, values, work) == max(map(STATUSES.index, expected))
            if (kept := expected == "OK").any():
                model.update(points[kept], values[kept], noise and noise * kept.sum())
        elif action == "remove":
            row = int(rng.integers(len(model.X_)))
            assert (copied.call("remove", row), core.remove(state, row, work)) == ("OK", core.OK)
            model.remove(row)
        else:
            assert copied.call("save", bytes(copied.path)) == "OK"
            copied = loaded()
            model.save(tmp_path / "m.npz")
            model = fk.load(tmp_path / "m.npz")
        assert len(copied) == core.size(state) == len(model.X_)
        if step % 20 == 19:
            results = in_python(model)
            assert_same(in_c(copied), in_numba(state, m), 1e-6)
            # Python estimates again what components leave out, and a Vecchia model's global part.
            stays = slice(None, None, 2 if name == "components" else 1)
            assert_same(in_c(copied)[stays], results[stays], 1e-6)
    for back in copied.in_python(), type(model).from_state(state):
        assert_array_equal(back.X_, model.X_)
        assert_array_equal(back.y_, model.y_)
        assert_same(in_python(back), results, 1e-6)


def test_a_mixture_keeps_every_run_that_any_member_learns_from(loaded):
    """The smooth member alone would refuse most of these runs."""
    x = np.random.default_rng(0).random((630, 3)) * [1, 1, 0] + 0.01
    values = 3 + reference.response(x)
    smooth = fk.Kriging(fk.Gaussian(1.0, 1.0))
    model = models.mixture(smooth, fk.Kriging(fk.Matern52(0.5, 1.0)))
    assert loaded(smooth).append(x, values).count("OK") < 200
    state = model.to_state(660)
    copied = loaded(model)
    assert set(copied.append(x, values)) == {"OK"}
    assert core.append(state, x, values, core.workspace(state)) == core.OK
    model.update(x, values)
    assert len(copied) == core.size(state) == len(model.X_) == 660
    queries = np.random.default_rng(1).random((50, 3)) * [1, 1, 0] + 0.01
    mean, variance, _ = in_python(model, queries)
    for found in in_c(copied, queries), in_numba(state, 1, queries):
        assert np.all(np.abs(found[0] - mean) < np.sqrt(variance))
        assert_allclose(found[1], variance, rtol=0.5)
