"""The C library, against fastkrig in Python on one thread."""

import ctypes
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy
from harness import Table, in_units, timed
from large_cases import case
from suite import problems


def _built(folder, name, *flags):
    """Return the library, and the seconds that it took to compile."""
    command = ["gcc", "-O3", "-march=native", "-shared", "-fPIC", "fastkrig.c", "-o", name]
    seconds = timed(lambda: subprocess.run([*command, *flags, "-lm"], cwd=folder, check=True))[1]
    print(f"Compiling the library {name}: {in_units(seconds)}")
    return ctypes.CDLL(f"{folder}/{name}"), seconds


def _build_with_blas(folder):
    """Build it with the BLAS of SciPy's wheel, which Python uses too, if there is one."""
    for blas in (Path(scipy.__file__).parents[1] / "scipy.libs").glob("libscipy_openblas*"):
        flags = "-DFASTKRIG_BLAS", "-DFASTKRIG_DGEMM=scipy_dgemm_", blas
        return {"C with BLAS": _built(folder, "blas.so", *flags)[0]}
    return {}


def _predictor(library, path, Z, variance, jacobian):
    handle = ctypes.c_void_p()
    out = np.empty((2 + Z.shape[1], len(Z)))
    assert library.fk_load(path.encode(), ctypes.byref(handle)) == 0
    arrays = Z, out[0], out[1] if variance else None, out[2:] if jacobian else None
    pointers = [None if a is None else a.ctypes.data_as(ctypes.c_void_p) for a in arrays]
    return lambda: (library.fk_predict(handle, ctypes.c_size_t(len(Z)), *pointers), out[0])[1]


def _time_in_turn(calls):
    times = [[timed(call)[1] for call in calls] for _ in range(4)]
    return np.min(times, axis=0)


def c_library(race, n=3000):
    from threadpoolctl import threadpool_limits

    import fastkrig as fk

    fk.set_num_threads(1)
    X, y = problems.runs(n)
    Z = np.ascontiguousarray(problems.test_points()[0][:1000])
    model = fk.Kriging(fk.Kriging().fit(X[:300], y[:300]).kernel_).fit(X, y)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        fk.export_library(folder)
        plain, compiling = _built(folder, "plain.so")
        libraries = {"C": plain} | _build_with_blas(folder)
        path = f"{folder}/model.fkm"
        exporting = timed(lambda: fk.export_model(model, path))[1]
        predict, loading = timed(lambda: _predictor(libraries["C"], path, Z, False, False))
        gap = np.abs(predict() - model.predict(Z)).max() / y.std()
        print(f"The means differ from Python's by {gap:.1g} of y's deviation at most.")
        table = Table(
            f"The C library and a model of {n:,} runs",
            "Compiling",
            "Model's file",
            "Writing",
            "Loading",
            targets="1 s to load",
        )
        size = f"{Path(path).stat().st_size / 1e6:.0f} MB"
        table.add(in_units(compiling), size, in_units(exporting), in_units(loading))
        table = Table(
            "That model at 1,000 points",
            "Prediction",
            "Python",
            *libraries,
            targets="variances in twice Python's time, and 1.2 times with BLAS",
        )
        jobs = {
            "Means": lambda: model.predict(Z),
            "With variances": lambda: model.predict(Z, return_std=True),
            "With Jacobians": lambda: (model.predict(Z), model.predict_gradient(Z)),
        }
        for job, python in jobs.items():
            wanted = "variances" in job, "Jacobians" in job
            calls = [_predictor(library, path, Z, *wanted) for library in libraries.values()]
            table.add(job, *map(in_units, _time_in_turn([python, *calls])))
    fk.set_num_threads(None)


def c_vecchia(race):
    """The library's cost a point as a Vecchia model fills, with runs in the order of one input."""
    import fastkrig as fk

    X, y, Z, _ = case("piston", 1_000_000)
    handle = ctypes.c_void_p()
    later = 1000 + np.argsort(X[1000:, 0])
    out = np.empty((2, len(Z)))
    with tempfile.TemporaryDirectory() as folder:
        fk.export_library(folder)
        library = _built(folder, "plain.so")[0]
        path = f"{folder}/model.fkm".encode()
        fk.export_model(fk.VecchiaKriging(n_neighbors=30).fit(X[:1000], y[:1000]), path.decode())
        assert library.fk_load(path, ctypes.byref(handle)) == 0

        def seconds_a_point(function, *arrays):
            pointers = (a.ctypes.data_as(ctypes.c_void_p) for a in arrays)
            count = len(arrays[0])
            call = lambda: function(handle, ctypes.c_size_t(count), *pointers, None)  # noqa: E731
            return in_units(timed(call)[1] / count)

        print("\nA Vecchia model with 30 neighbours in C, d = 7: time a point")
        for low, high in (0, 9000), (9000, 99_000), (99_000, 999_000):
            append = seconds_a_point(library.fk_append, X[later[low:high]], y[later[low:high]])
            near = Z * [X[later[high - 1], 0], *[1] * 6]
            predict = seconds_a_point(library.fk_predict, near, *out)
            print(f"  n = {library.fk_size(handle):,}: append {append}, predict {predict}")
        assert library.fk_save(handle, path) == 0
        library.fk_free(handle)
        seconds = timed(lambda: library.fk_load(path, ctypes.byref(handle)))[1]
        print(f"  loading it: {in_units(seconds)}")
        library.fk_free(handle)


def _private_bytes():
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def c_mapping(race):
    """The private memory of a process that loads or maps a model, and predicts 200 variances."""
    import fastkrig as fk

    X, y, Z, _ = case("piston", 1_000_000)
    kernel = fk.Kriging().fit(X[:300], y[:300]).kernel_
    models = {
        "Vecchia, n = 1,000,000": fk.VecchiaKriging(kernel, n_neighbors=30).fit(X, y),
        "Exact, n = 4,000": fk.Kriging(kernel).fit(X[:4000], y[:4000]),
    }
    out = np.ones((2, 200))
    pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (Z, *out)]
    with tempfile.TemporaryDirectory() as folder:
        fk.export_library(folder)
        library = _built(folder, "plain.so")[0]
        path = Path(folder, "model.fkm")
        heads = "Model", "File", "`fk_map`", "`fk_load`"
        table = Table("Private memory", *heads, targets="a tenth of the file for fk_map")
        for title, model in models.items():
            fk.export_model(model, path)
            sizes = [path.stat().st_size]
            for loader in library.fk_map, library.fk_load:
                handle = ctypes.c_void_p()
                before = _private_bytes()
                assert loader(bytes(path), ctypes.byref(handle)) == 0
                assert library.fk_predict(handle, ctypes.c_size_t(200), *pointers, None) == 0
                sizes.append(_private_bytes() - before)
                library.fk_free(handle)
            table.add(title, *(f"{size / 1e6:.2f} MB" for size in sizes))


JOBS = (c_library, c_vecchia, c_mapping) if sys.platform == "linux" else (c_library, c_vecchia)
