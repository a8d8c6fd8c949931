"""Builds and starts solver.f90, and lends it what only Python has here: Cantera and the refit."""

import atexit
import contextlib
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from chemistry import react
from flow import DIFFUSIVITY, SPEED

import fastkrig as fk

FILE = "closure.fkm"
DOUBLES = ctypes.POINTER(ctypes.c_double)
EXCHANGE = ctypes.CFUNCTYPE(None, ctypes.c_int, DOUBLES, DOUBLES)


@functools.cache
def build():
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    fk.export_library(folder)
    flags = ["-O3", "-march=native", "-fPIC"]
    source = Path(__file__).with_name("solver.f90")
    subprocess.run(["cc", *flags, "-c", "fastkrig.c", "-o", "c.o"], cwd=folder, check=True)
    linking = ["-fopenmp", "-shared", "fastkrig.f90", source.resolve(), "c.o", "-o", "solver.so"]
    subprocess.run(["gfortran", *flags, *linking], cwd=folder, check=True)
    return ctypes.CDLL(f"{folder}/solver.so")


@EXCHANGE
def _react(count, inputs, changes):
    out = np.ctypeslib.as_array(changes, (count, 6))
    out[:] = np.nan  # ctypes only prints an exception, but NaN stops the solver
    out[:] = react(np.ctypeslib.as_array(inputs, (count, 5)))


@ctypes.CFUNCTYPE(None)
def _refit():
    fk.export_model(fk.load(FILE).refit(), FILE)


def solve(model, field, n_steps, limits, watch):
    """Return the last cells, the number of true calls, and the model with all that it learned."""
    library = build()
    field = field.copy()
    calls = ctypes.c_int()

    @EXCHANGE
    def show(count, *arrays):
        watch(*(np.ctypeslib.as_array(array, (count, 6)) for array in arrays))

    numbers = len(field), n_steps, ctypes.c_double(SPEED), ctypes.c_double(DIFFUSIVITY)
    arrays = limits.ctypes, field.ctypes, ctypes.byref(calls)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fk.export_model(model, FILE)
        library.solve(*numbers, *arrays, _react, _refit, show)
        return field, calls.value, fk.load(FILE)
