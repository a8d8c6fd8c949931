"""The C library and its Fortran module agree with Python, and refuse what they cannot do."""

import ctypes
import ctypes.util
import os
import platform
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests import reference
from tests.embed import models as zoo_of_models
from tests.embed.compiled import STRICT
from tests.embed.library import STATUSES, Model
from tests.kernels import zoo
from tests.lookup.tables import table_named
from tests.models.vecchia import test_state as vecchia

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
HERE = Path(__file__).parent
X, y = reference.runs(300, 3, noise=0.001)
X += 0.01
Y = np.column_stack([y, 3 + np.cos(y)])
Z = 1.4 * reference.points(203, 3) + 0.001
KERNEL = fk.Matern52([0.4, 0.6, 0.9], 0.5)
CASES = {
    "plain": ({}, y),
    "outputs": ({"trend": "quadratic", "input_transform": "uniform"}, Y),
    "no trend": ({"trend": "zero", "nugget": 0.01}, y),
    "known trend": ({"trend": 2.0, "output_transform": "sqrt", "nugget": 1e-3}, y),
    "logarithms": ({"input_transform": "log", "output_transform": "log", "trend": "linear"}, Y),
    "learned": ({"input_transform": "learned", "output_transform": "box-cox", "nugget": 1e-3}, y),
}


def assert_agree(loaded, model, Z=Z, tolerance=1e-8):
    mean, std = model.predict(Z, return_std=True)
    expected = mean, std**2, model.predict_gradient(Z)
    for rows in slice(None), slice(2):  # in a panel, and one at a time
        for found, wanted in zip(loaded.predict(Z[rows]), expected, strict=True):
            assert_allclose(found, wanted[rows], rtol=tolerance, atol=tolerance)
        assert loaded.status == "OK"
    assert_allclose(loaded.predict(Z, False, False)[0], mean, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("free", zoo.BUILT_IN, ids=repr)
def test_every_built_in_kernel_without_floating_point_exceptions(free, loaded):
    model = fk.Kriging(zoo.fixed(free, X[:20], y[:20])[0], nugget=0.01).fit(X[:70], y[:70])
    own = loaded(model)
    queries = np.vstack([2 * Z[:9] - 1, X[:3], np.zeros(3)])
    assert_agree(own, model, queries)
    if platform.machine() == "x86_64":
        libm = ctypes.CDLL(ctypes.util.find_library("m"))
        invalid_or_infinite = 1 | 4 | 8
        libm.feclearexcept(invalid_or_infinite)
        own.predict([*queries, [1e30, 0.5, -1e30], [np.nan, 0, 0]])
        assert not libm.fetestexcept(invalid_or_infinite)


@pytest.mark.parametrize(("options", "values"), CASES.values(), ids=CASES)
def test_learning_follows_python_and_goes_back_to_it(options, values, loaded):
    model = fk.Kriging(KERNEL if values is y else fk.Matern32(0.5), **options)
    own = loaded(model.fit(X[:90], values[:90]))
    assert_agree(own, model)
    for rows in slice(90, 92), slice(92, 300):
        assert set(own.append(X[rows], values[rows])) == {"OK"}
    for run in 299, 150, 0, 40:
        assert own.call("remove", run) == "OK"
    model.update(X[90:], values[90:]).remove([299, 150, 0, 41])
    assert_agree(own, model, tolerance=1e-6)
    back = own.in_python()
    assert_array_equal(back.X_, model.X_)
    assert_array_equal(back.y_, model.y_)
    assert_agree(own, back, tolerance=1e-6)
    again = loaded()
    assert_array_equal(again.predict(Z)[1], own.predict(Z)[1])
    assert back.get_params() == model.get_params()


def test_a_mixture(loaded, tmp_path, compiler):
    values = np.exp(y) / X[:, 0] ** 0.3
    model = fk.AutoKriging().fit(X[:40], values[:40])
    own = loaded(model)
    inside = X[200:]
    assert len(model.members_) > 1
    assert_agree(own, model, inside, 1e-6)
    assert own.append(X[[40, 41, 42, 43, 44]], values[40:45]) == ["OK"] * 5
    assert own.call("remove", 2) == "OK"
    back = own.in_python()
    assert_array_equal(back.X_, np.delete(X[:45], 2, axis=0))
    assert_agree(own, back, inside, 1e-5)
    fk.export_c(model, tmp_path, "m")
    command = [compiler("gcc"), *STRICT, "-shared", "-fPIC", "m.c", "-o", "m.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    variance = ctypes.CDLL(str(tmp_path / "m.so")).m_variance
    variance.restype = ctypes.c_double
    expected = model.predict(inside[:1], return_std=True)[1] ** 2
    assert_allclose(variance(ctypes.c_void_p(inside.ctypes.data)), expected, rtol=1e-5)


@pytest.mark.parametrize("case", vecchia.MAKERS)
def test_a_vecchia_model_predicts_and_learns_as_its_state_does(case, loaded):
    model = vecchia.MAKERS[case]()
    more = np.random.default_rng(9).random((333, 3))
    own = loaded(model)
    state = model.to_state(3000)
    m = model.y_[0].size
    assert_agree(own, model, np.vstack([Z[:40], vecchia.X[:2]]), 1e-6)
    more = more[np.argsort(more[:, 0])]
    values = np.repeat(reference.response(more)[:, None], m, axis=1)
    assert {*own.append(more[:1], values[:1]), *own.append(more[1:], values[1:])} == {"OK"}
    fk.core.append(state, more, values, fk.core.workspace(state))
    mean, std = vecchia.predictions(state, Z, m)
    assert_allclose(own.predict(Z)[:2], [mean, std**2], rtol=1e-6, atol=1e-7)
    assert_array_equal(own.in_python().X_, np.vstack([model.X_, more]))
    assert_array_equal(loaded().predict(Z)[0], own.predict(Z)[0])


def test_a_vecchia_model_finds_the_nearest_runs_at_every_size(loaded):
    """With one neighbour and no trend, the mean is that run's value times its correlation."""
    kernel = fk.Gaussian(0.5, 1.0)
    points = np.vstack([X[:200], X[200:].round(1) + 1])
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    queries = Z[:30]
    values = reference.response(points)
    own = loaded(fk.VecchiaKriging(kernel, trend="zero", n_neighbors=1).fit(points[:2], values[:2]))

    def check(n):
        k = kernel(queries, points[:n])
        assert_allclose(own.predict(queries)[0], k.max(axis=1) * values[k.argmax(axis=1)], 1e-9)

    for n in range(2, len(points)):
        assert own.append(points[[n]], values[[n]]) == ["OK"]
        check(n + 1)
    refused = own.append([points[7], [np.nan, 0, 0], [9, 9, 9]], [1, 1, np.inf])
    assert refused == ["REPEATED", "NOT_FINITE", "NOT_FINITE"]
    assert own.call("remove", 5) == "OK"
    points = np.delete(points, 5, axis=0)
    values = np.delete(values, 5)
    check(len(points))
    assert_array_equal(own.in_python().X_, points)


def test_a_mixture_of_vecchia_models(loaded, monkeypatch):
    for module in "candidates", "search":
        monkeypatch.setattr(f"fastkrig.models.auto.{module}.MOST_EXACT", 50)
    model = fk.AutoKriging().fit(X[:60], y[:60])
    assert {type(member) for member in model.members_} == {fk.VecchiaKriging}
    assert_agree(loaded(model), model, X[200:], 1e-5)


def test_a_run_that_differs_gives_a_constant_output_a_variance(loaded):
    own = loaded(fk.Kriging().fit(X[:20], np.zeros(20)))
    assert own.predict(Z)[1].max() < 1e-20
    assert own.append(X[20:21], [5.0]) == ["OK"]
    assert np.median(own.predict(Z)[1]) > 0.01


def test_levels_are_given_by_their_numbers(loaded):
    points = np.column_stack([X[:, :2], np.arange(300) % 3])
    levels = fk.LevelCorrelation(3, 2.0, 1.0, positions=[[0, 0], [1, 0], [0, -2]], dims=2)
    tens = [1, 1, 10]
    model = fk.Kriging(fk.Matern52(0.5, 1.0) * levels).fit(
        points[:70] * tens, y[:70], categorical=2
    )
    own = loaded(model)
    statuses = own.append([points[70], [0.5, 0.5, 1.5], [0.5, 0.5, 3]], y[70:73])
    assert statuses == ["OK", "NOT_FINITE", "NOT_FINITE"]
    mean, std = own.in_python().predict(points[100:] * tens, return_std=True)
    assert_allclose(own.predict(points[100:])[:2], [mean, std**2], atol=1e-5)
    assert np.isnan(own.predict([[0.5, 0.5, -1]])[0])
    assert own.status == "NOT_FINITE"


def test_a_large_model_goes_through_its_compression(loaded):
    large = fk.NestedKriging(KERNEL, nugget=0.001).fit(X, y)
    with pytest.raises(fk.InputError, match="compress"):
        loaded(large)
    small = large.compress(40)
    own = loaded(small)
    assert_agree(own, small, tolerance=1e-6)
    assert_agree(own, own.in_python(), tolerance=1e-6)


def test_known_noise_and_replicates(loaded):
    rows = [*range(30), 3, 3, 7]
    model = fk.Kriging(KERNEL).fit(X[rows], y[rows] + 0.01 * np.arange(33), noise=0.02)
    own = loaded(model)
    assert own.append(X[[3, 40]], y[[3, 40]]) == ["OK", "OK"]
    assert own.call("remove", 7) == "OK"
    back = own.in_python()
    assert (len(own), len(back.X_)) == (31, 33)
    assert_agree(own, back)


def test_every_first_run_can_be_replaced(loaded):
    own = loaded(fk.Kriging(KERNEL, trend="linear").fit(X[:5], y[:5]))
    own.append(X[5:12], y[5:12])
    assert {own.call("remove", 0) for _ in range(5)} == {"OK"}
    assert_agree(own, own.in_python())


def test_refused_runs_change_nothing(loaded):
    model = fk.Kriging(KERNEL, input_transform="log", output_transform="log").fit(X[:30], y[:30])
    own = loaded(model)
    points = [X[30], X[3], [np.nan, 1, 1], [-1, 1, 1], X[31], X[30] + 1e-15, X[32], X[32]]
    statuses = own.append(points, [y[30], 1, 1, 1, -1, 1, np.inf, y[32]])
    assert statuses == ["OK", "REPEATED", *["NOT_FINITE"] * 3, "REPEATED", "NOT_FINITE", "OK"]
    assert own.status == "REPEATED"
    assert_agree(own, model.update(X[[30, 32]], y[[30, 32]]))
    results = own.predict([Z[0], [np.inf, 1, 1], [1, 0, 1], Z[1], Z[2]])
    assert own.status == "NOT_FINITE"
    for result in results:
        assert np.isnan(result[1:3]).all()
        assert np.isfinite(result[[0, 3, 4]]).all()


def test_removals_that_cannot_be(loaded):
    points = np.vstack([X[:6] * [1, 1, 0], X[6]])
    own = loaded(fk.Kriging(KERNEL, trend="linear").fit(points, y[:7]))
    assert [own.call("remove", run) for run in (-1, 7, 6)] == [*["WRONG_SIZE"] * 2, "ESSENTIAL"]
    assert [own.call("remove", 0) for _ in range(4)] == [*["OK"] * 3, "ESSENTIAL"]


def test_a_smooth_model_keeps_its_variances_as_it_grows(loaded):
    exact = reference.response(X)
    own = loaded(fk.Kriging(fk.Gaussian(2.0, 1.0)).fit(X[:20], exact[:20]))
    for rows in np.array_split(np.arange(20, 300), 9):
        assert set(own.append(X[rows], exact[rows])) <= {"OK", "REPEATED"}
    mean, variance, _ = own.predict(Z / 1.4)
    assert np.all(variance > 0)
    assert np.abs(mean - reference.response(Z / 1.4)).max() < 0.02


def test_without_the_variance(loaded):
    model = fk.Kriging(KERNEL).fit(X, y)
    own = loaded(model, variance=False)
    assert own.path.stat().st_size < 50_000
    assert_allclose(own.predict(Z, False)[1], model.predict_gradient(Z), atol=1e-7)
    assert np.isnan(own.predict(Z)[0]).all()
    assert own.status == own.call("remove", 0) == own.append(Z[:1], [1.0])[0] == "NO_VARIANCE"


def test_threads_read_together_and_a_writer_is_alone(loaded):
    own = loaded(fk.Kriging(KERNEL).fit(X[:200], y[:200]))
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(*pool.map(lambda _: own.predict(Z)[1], range(2)))
        readings = [pool.submit(own.predict, Z) for _ in range(4)]
        statuses = [*pool.map(lambda i: own.append(X[i : i + 1], y[i : i + 1])[0], range(200, 260))]
    assert set(statuses) <= {"OK", "BUSY"}
    assert len(own) == 200 + statuses.count("OK")
    assert all(np.isnan(r.result()[0]).sum() in (0, len(Z)) for r in readings)
    assert_agree(own, own.in_python(), tolerance=1e-6)


def test_a_file_of_version_1_opens(library):
    path = HERE.parent / "fixtures/library_version_1.fkm"
    assert_allclose(Model(library, path).predict([[1.5]])[:2], [[2.12552136], [0.28844532**2]])
    assert fk.load(path).predict([1.5]) == pytest.approx(2.12552136)


def test_bad_files(loaded, tmp_path):
    assert loaded().status == "IO_ERROR"
    model = fk.Kriging(KERNEL).fit(X[:9], y[:9])
    own = loaded(model)
    assert own.call("save", bytes(tmp_path / "none/m.fkm")) == "IO_ERROR"
    data = own.path.read_bytes()
    flipped = data[:-99] + bytes([data[-99] ^ 1]) + data[-98:]
    for damaged in data[:-8], data[:70], data + bytes(3), flipped, data[:9]:
        own.path.write_bytes(damaged)
        assert loaded().status == "BAD_FILE"
        with pytest.raises(fk.ModelFileError, match="cut or damaged"):
            fk.load(own.path)
    for newer in data.replace(b"52_tensor", b"92_tensor"), data[:8] + b"\7" + data[9:]:
        own.path.write_bytes(newer)
        assert loaded().status == "NEWER_FILE"
    model.save(own.path)
    unloaded = loaded()
    assert (unloaded.status, len(unloaded), unloaded.call("remove", 0)) == (
        "BAD_FILE",
        0,
        "WRONG_SIZE",
    )


def test_statuses_are_the_same_everywhere(sources):
    header, module = ((sources / name).read_text() for name in ("fastkrig.h", "fastkrig.f90"))
    assert re.findall(r"^    FK_(\w+)", header, re.MULTILINE) == STATUSES
    assert re.findall(r"FK_(\w+) = (\d+)", module) == [(s, str(i)) for i, s in enumerate(STATUSES)]
    assert all(getattr(fk.core, name, i) == i for i, name in enumerate(STATUSES))


def test_every_fortran_procedure_is_re_entrant(sources):
    """Without the keyword, -fcheck=all aborts when two threads are in one."""
    bodies = (sources / "fastkrig.f90").read_text().partition("\ncontains\n")[2]
    heads = re.findall(r"^  (?!end|!| ).*\b(?:function|subroutine) .*", bodies, re.MULTILINE)
    assert len(heads) > 20
    assert [head for head in heads if "recursive" not in head] == []


def test_refusals(tmp_path):
    with pytest.raises(fk.InputError, match="Warped"):
        fk.export_model(fk.Kriging(zoo.WARPED[0]).fit(X[:20], y[:20]), tmp_path / "m")
    with pytest.raises(fk.InputError, match="NestedKriging"):
        fk.export_model(fk.NestedKriging(), tmp_path / "m")
    (tmp_path / "CMakeLists.txt").write_text("project(solver C)")
    with pytest.raises(fk.InputError, match="another project"):
        fk.export_library(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["CMakeLists.txt"]


@pytest.mark.slow
def test_the_manuals_programs_build_with_cmake(sources, tmp_path, compiler, monkeypatch):
    for tool in "cmake", "gcc", "gfortran":
        compiler(tool)
    monkeypatch.chdir(tmp_path)
    page = (HERE.parents[1] / "docs/c-and-fortran.md").read_text("utf-8")
    blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)))
    exec(blocks["python"], {})
    Path("solver.c").write_text(blocks["c"])
    Path("solver.f90").write_text(blocks["fortran"])
    extra = f'add_executable(shapes "{HERE / "shapes.f90"}")\n'
    extra += "target_link_libraries(shapes fastkrig::fortran)\n"
    Path("CMakeLists.txt").write_text(blocks["cmake"] + extra)
    strict = "-Wall -Wextra -pedantic -Werror"
    flags = [
        f"-DCMAKE_C_FLAGS={strict}",
        f"-DCMAKE_Fortran_FLAGS={strict} -fcheck=all -ffpe-trap=invalid,zero",
    ]
    subprocess.run(["cmake", "-B", "build", *flags], check=True)
    subprocess.run(["cmake", "--build", "build"], check=True)
    model = fk.load("closure.fkm")
    point = [[0.5, 1.5]]
    mean, std = model.predict(point, return_std=True)
    for program in "solver_c", "solver_fortran":
        printed = subprocess.check_output([f"build/{program}"], text=True).split()
        expected = mean[0, 0], std[0, 0], model.predict_gradient(point)[0, 0, 1]
        assert_allclose(np.array(printed, float), expected, atol=2e-6)
        assert len(fk.load("learned.fkm").X_) == len(model.X_) + 1
        Path("learned.fkm").unlink()
    subprocess.run(["build/shapes"], check=True)


@pytest.mark.slow
def test_no_file_and_no_failed_allocation_corrupts_memory(sources, tmp_path, compiler):
    """FASTKRIG_FUZZ sets the number of damaged files."""
    kernel = fk.Matern(0.5, 1.0, nu=1.2, form="radial") * fk.Linear(1.0) + fk.Anova(
        KERNEL, 0.5, 1.0
    )
    kernel += fk.Matern52(50.0, 1.0, form="lonlat", dims=[0, 1])
    models = [
        fk.Kriging(**{"kernel": fk.Matern32(0.5)} | options).fit(X[:12], values[:12])
        for options, values in [*CASES.values(), ({"kernel": kernel}, y)]
    ]
    models.append(fk.Kriging().fit(X[:12].round() + [0, 1, 0] * X[:12], y[:12], categorical=0))
    models.append(fk.AutoKriging().fit(X[:12], y[:12]))
    models.append(fk.VecchiaKriging(KERNEL, trend="linear", n_neighbors=5).fit(X[:70], Y[:70]))
    models.append(fk.VecchiaKriging(KERNEL, n_neighbors=70).fit(X[:75], y[:75]))
    posterior = models[-1]._fitted.posterior
    posterior.global_part = posterior.fit_global_part(posterior.centres())
    models += [zoo_of_models.fitted(name) for name in zoo_of_models.MAKERS]
    models += map(table_named, ["line", "plane", "levels", "outputs"])
    paths = sorted((HERE.parent / "fixtures").glob("*.fkm"))
    for i, model in enumerate(models):
        paths.append(tmp_path / f"{i}.fkm")
        fk.export_model(model, paths[-1], variance=i != 2)
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    command = [
        compiler("gcc"),
        "-std=c99",
        "-g",
        *sanitizers,
        "-I",
        sources,
        HERE / "fuzz.c",
        "-lm",
    ]
    subprocess.run([*command, "-o", "fuzz.exe"], cwd=tmp_path, check=True)
    rounds = os.environ.get("FASTKRIG_FUZZ", "3000")
    printed = subprocess.check_output([tmp_path / "fuzz.exe", rounds, *paths], cwd=tmp_path)
    accepted, refused = map(int, printed.split())
    print(f"{accepted} damaged files were loaded and used, and {refused} refused")
    assert min(accepted, refused) > int(rounds) / 10


def test_the_manual_lists_every_status():
    page = (HERE.parents[1] / "docs/embedding.md").read_text("utf-8")
    listed = re.findall(r"^\| (\d+) \|.*\| `FK_(\w+)` \|", page, re.MULTILINE)
    assert listed == [(str(number), name) for number, name in enumerate(STATUSES)]
