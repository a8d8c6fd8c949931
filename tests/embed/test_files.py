"""Model files are replaced whole, used in place, and tell of their inputs."""

import ctypes
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from fastkrig import core
from tests import reference
from tests.embed.library import STATUSES, Model

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
X, y = reference.runs(300, 3)
KERNEL = fk.Matern52([0.4, 0.6, 0.9], 0.5)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and accounts")


def test_two_writers_never_leave_a_damaged_file(library, tmp_path):
    target = tmp_path / "shared.fkm"

    def save_often(n):
        model = Model(library, tmp_path / f"{n}.fkm", fk.Kriging(KERNEL).fit(X[:n], y[:n]))
        return {
            (model.call("save", bytes(target)), Model(library, target).status) for _ in range(20)
        }

    with ThreadPoolExecutor(2) as pool:
        assert [*pool.map(save_often, [200, 300])] == [{("OK", "OK")}] * 2
    assert not list(tmp_path.glob("*.tmp"))


@on_linux
def test_a_full_disk_leaves_every_earlier_file(library, tmp_path):
    import resource

    small, large = (fk.Kriging(KERNEL).fit(X[:n], y[:n]) for n in (10, 300))
    in_c = Model(library, tmp_path / "large.fkm", large)
    fk.export_c(small, tmp_path, "m")
    fk.export_model(small, tmp_path / "m.fkm")
    (tmp_path / "fastkrig.c").write_text("an earlier library")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        assert in_c.call("save", bytes(tmp_path / "m.fkm")) == "IO_ERROR"
        for write in (
            lambda: fk.export_c(large, tmp_path, "m"),
            lambda: fk.export_model(large, tmp_path / "m.fkm"),
            lambda: fk.export_library(tmp_path),
        ):
            with pytest.raises(OSError, match="too large"):
                write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def private_bytes():
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


@on_linux
@pytest.mark.parametrize(("kind", "n"), [(fk.Kriging, 1500), (fk.VecchiaKriging, 50_000)])
def test_a_mapped_model_takes_little_private_memory(kind, n, loaded, tmp_path):
    points = np.random.default_rng(0).random((n, 3))
    model = kind(KERNEL, nugget=1e-4).fit(points, reference.response(points))
    fk.export_model(model, tmp_path / "m.fkm")
    before = private_bytes()
    mapped = loaded(loader="map")
    mean = mapped.predict(X[:3])[0]
    assert private_bytes() - before < mapped.path.stat().st_size / 10
    assert_allclose(mean, model.predict(X[:3]))


def test_a_model_in_place_only_predicts_and_outlives_its_file(library, loaded):
    model = fk.VecchiaKriging(KERNEL, n_neighbors=9).fit(X, y)
    original = loaded(model).path.read_bytes()
    mapped = loaded(loader="map")
    expected = mapped.predict(X + 0.01)
    fk.export_model(fk.Kriging(KERNEL).fit(X[:5], y[:5]), mapped.path)
    assert [mapped.append(X[:1] + 1, [0.0])[0], mapped.call("remove", 0)] == ["READ_ONLY"] * 2
    assert_array_equal(mapped.predict(X + 0.01)[1], expected[1])
    assert mapped.call("save", bytes(mapped.path)) == "OK"
    assert mapped.path.read_bytes() == original
    words = np.frombuffer(original, np.int64).copy()
    window = loaded()
    library.fk_free(window.handle)
    for offset, status in (1, "WRONG_SIZE"), (0, "OK"):
        start = ctypes.c_void_p(words.ctypes.data + offset)
        size = ctypes.c_size_t(words.nbytes - offset)
        assert STATUSES[library.fk_map_bytes(start, size, ctypes.byref(window.handle))] == status
    assert_array_equal(window.predict(X + 0.01)[1], expected[1])
    assert words.tobytes() == original


@pytest.mark.parametrize("name", ["mixture", "vecchia"])
@pytest.mark.parametrize("loader", ["load", "map"])
def test_files_of_version_1_predict_and_learn_as_their_models(name, loader, library, tmp_path):
    path = FIXTURES / f"library_{name}_version_1.fkm"
    model = fk.load(path)
    Z = np.random.default_rng(5).random((9, 2)) + 0.5
    old = Model(library, path, loader=loader)
    mean, std = model.predict(Z, return_std=True)
    assert_allclose(old.predict(Z)[:2], [mean, std**2], atol=1e-7)
    assert old.call("check_bounds", *one_point(model.X_[3])) == "OK"
    assert old.call("check_bounds", *one_point([9.0, 1.0])) == "OUTSIDE"
    assert old.call("save", bytes(tmp_path / "new.fkm")) == "OK"
    new = Model(library, tmp_path / "new.fkm")
    assert_array_equal(new.predict(Z)[1], old.predict(Z)[1])
    assert new.append(Z[:1], mean[:1] + 0.01) == [new.call("remove", 2)] == ["OK"]
    assert_allclose(new.predict(Z)[0], new.in_python().predict(Z), atol=1e-6)


def one_point(x):
    return ctypes.c_size_t(1), (ctypes.c_double * len(x))(*x)


def test_callers_can_ask_for_the_inputs_names_levels_and_bounds(library, loaded, tmp_path):
    metal = pd.Categorical(["tin", "steel", "brass"] * 12)
    table = pd.DataFrame({"bar": np.linspace(1, 9, 36), "métal": metal})
    model = fk.Kriging().fit(table, np.sin(table.bar) + metal.codes)
    copied = loaded(model)
    state = model.to_state()
    library.fk_input_name.restype = library.fk_level_name.restype = ctypes.c_char_p
    names = [library.fk_input_name(copied.handle, i) for i in range(-1, 3)]
    levels = [library.fk_level_name(copied.handle, 1, i) for i in range(4)]
    assert names == [None, b"bar", "métal".encode(), None]
    assert levels == [b"brass", b"steel", b"tin", None]
    assert core.input_names(state) == ["bar", "métal"]
    header = fk.export_c(model, tmp_path)[1].read_text()
    assert all(line in header for line in ["bar, fitted from 1 to 9.", "0 is brass.", "2 is tin."])

    def statuses(x):
        in_c = STATUSES.index(copied.call("check_bounds", *one_point(x)))
        return {in_c, core.check_bounds(state, np.array(x))}

    assert statuses([5.0, 2.0]) == {core.OK}
    assert (
        statuses([5e5, 2.0]) == statuses([np.nan, 2.0]) == statuses([12.0, 0.0]) == {core.OUTSIDE}
    )
    copied.append([[12.0, 0.0]], [0.0])
    core.append(state, np.array([12.0, 0.0]), 0.0, core.workspace(state))
    assert statuses([12.0, 0.0]) == {core.OK}
    bounds = np.empty((2, 2))
    assert copied.call("bounds", ctypes.c_void_p(bounds.ctypes.data)) == "OK"
    assert bounds.tolist() == core.bounds(state).tolist() == [[1, 12], [0, 2]]


def test_the_library_is_not_written_into_a_python_package(tmp_path):
    (tmp_path / "__init__.py").touch()
    with pytest.raises(fk.InputError, match="Python package"):
        fk.export_library(tmp_path)


def test_a_capacity_that_cannot_fit_is_named():
    for model in fk.Kriging(KERNEL), fk.VecchiaKriging(KERNEL), fk.MultiOutputKriging():
        with pytest.raises(MemoryError, match="Lower capacity"):
            model.fit(X[:20], X[:20, :2] ** 2).to_state(10**12)


def test_a_model_that_needs_python_is_sent_to_tabulate(tmp_path):
    for model in (
        fk.Kriging(fk.Warped(fk.Matern52(), np.exp)),
        fk.Kriging(regularization="pinv"),
        fk.ConstrainedKriging(),
        fk.MultiOutputKriging(fk.NestedKriging()),
    ):
        model.fit(X[:20, :2], y[:20])
        for embed in lambda m: m.to_state(), lambda m: fk.export_model(m, tmp_path / "m"):
            with pytest.raises(fk.InputError, match="tabulate"):
                embed(model)


@pytest.mark.slow
def test_a_users_forceinline_function_can_refit_with_an_empty_cache(tmp_path):
    program = """
import numba, fastkrig as fk
state = fk.Kriging(fk.Matern52(1.0, 1.0)).fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
again = numba.njit(forceinline=True)(lambda state, work: fk.core.refit(state, work))
assert again(state, fk.core.workspace(state)) == fk.core.OK
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.parametrize("loader", ["load", "map"])
def test_a_file_of_version_2_opens(loader, library):
    """It has two outputs of two levels of fidelity each, whose designs are not nested."""
    path = FIXTURES / "library_levels_version_2.fkm"
    Z = np.array([[0.3], [0.8]])
    mean, std = fk.load(path).predict(Z, return_std=True)
    assert_allclose(Model(library, path, loader=loader).predict(Z)[:2], [mean, std**2], 1e-6)
