"""The learner in C and in Fortran, against its closure and against Python's learner."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests.embed.closures import BOX, burning, cells, wrong_share
from tests.embed.library import STATUSES

DOUBLES = ctypes.POINTER(ctypes.c_double)
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, DOUBLES, DOUBLES, ctypes.c_void_p)


class InC:
    def __init__(self, library, path=None, bounds=BOX, tolerance=1e-3, capacity=0):
        self.library = library
        self.handle = ctypes.c_void_p()
        self.closure = burning
        out = ctypes.byref(self.handle)
        if path:
            status = library.fk_learner_load(bytes(path), out)
        else:
            arrays = np.array(bounds, float).ctypes, np.array([tolerance]).ctypes
            status = library.fk_learner_create(3, 1, *arrays, capacity, 0, out)
        self.status = STATUSES[status]

    def __del__(self):
        self.library.fk_learner_free(self.handle)

    def call(self, name, *arguments):
        self.status = STATUSES[getattr(self.library, name)(self.handle, *arguments)]
        return self.status

    def __call__(self, Z):
        @CALLBACK
        def closure(count, x, y, _):
            results = self.closure(np.ctypeslib.as_array(x, (count, 3)))
            np.ctypeslib.as_array(y, (count,))[:] = 0 if results is None else results
            return results is None

        values = np.empty(len(Z))
        self.call("fk_learn", closure, None, ctypes.c_size_t(len(Z)), Z.ctypes, values.ctypes)
        return values

    def in_python(self, path):
        assert self.call("fk_learner_save", bytes(path)) == "OK"
        return fk.Learner.load(path, burning)


def test_c_alone_is_seldom_wrong_from_a_cold_start(library, tmp_path):
    learner = InC(library)
    assert wrong_share(learner, cells(0.05)) < 0.005
    assert learner.status == "OK"
    assert learner.in_python(tmp_path / "a.fkl").n_calls < 600


def test_c_resumes_exactly_and_python_goes_on_alike(library, tmp_path):
    learner = InC(library, tolerance=0.01, capacity=64)
    for Z in cells(0.4)[::3]:
        in_python = learner.in_python(tmp_path / "a.fkl")
        resumed = InC(library, tmp_path / "a.fkl")
        values = learner(Z)
        assert_array_equal(resumed(Z), values)
        assert_allclose(in_python(Z), values, atol=1e-5)
        assert repr(in_python) == repr(learner.in_python(tmp_path / "a.fkl"))


def test_failures_have_their_statuses(library, tmp_path):
    assert InC(library, tolerance=0.0).status == "NOT_POSITIVE"
    assert InC(library, bounds=BOX[:, ::-1].copy()).status == "NOT_POSITIVE"
    assert InC(library, capacity=5).status == "WRONG_SIZE"
    assert InC(library, tmp_path / "none.fkl").status == "IO_ERROR"
    assert InC(library, Path(__file__)).status == "BAD_FILE"
    learner = InC(library, tolerance=0.01)
    Z = cells(1.0)[0]
    Z[3, 1] = np.inf
    values = learner(Z)
    assert learner.status == "NOT_FINITE"
    assert np.flatnonzero(~(np.abs(values - burning(Z)) < 0.1)).tolist() == [3]
    size = len(learner.in_python(tmp_path / "a.fkl").model.X_)
    learner.closure = lambda X: None
    assert np.isnan(learner(Z[5:] + 1)).all() and learner.status == "CLOSURE_FAILED"
    assert len(learner.in_python(tmp_path / "a.fkl").model.X_) == size


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_fortran_under_traps_sanitizers_and_threads(sources, tmp_path):
    flags = ["-g", "-fopenmp", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(
        ["gcc", *flags, "-c", sources / "fastkrig.c", "-o", "c.o"], cwd=tmp_path, check=True
    )
    files = [sources / "fastkrig.f90", Path(__file__).with_name("learner.f90"), "c.o"]
    checks = ["-std=f2018", "-fcheck=all", "-ffpe-trap=invalid,zero,overflow"]
    subprocess.run(["gfortran", *flags, *checks, *files], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], cwd=tmp_path, check=True, env={"OMP_NUM_THREADS": "2"})
