"""Exact kriging across ranks gives the serial answers, or says what is missing."""

import os
import subprocess

import numpy as np
import pytest

import fastkrig as fk
from tests.ranks import require, run_on_ranks

ON_RANKS = "tests.solvers.on_ranks"


@pytest.mark.parametrize("size", [2, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3, 4))])
def test_ranks_give_the_serial_answers_and_fail_together(size, tmp_path):
    require(os.environ.get("FASTKRIG_SCALAPACK"), "needs ScaLAPACK: set FASTKRIG_SCALAPACK")
    run_on_ranks(size, ON_RANKS, "conformance,serial_answers,awkward_sizes,errors", tmp_path)


def test_a_missing_library_is_named_with_a_way_to_get_it(tmp_path):
    missing = str(tmp_path / "libscalapack.so")
    run_on_ranks(2, ON_RANKS, "refusal", tmp_path, "conda install", FASTKRIG_SCALAPACK=missing)


def test_a_library_of_another_mpi_is_refused_before_it_is_called(tmp_path, compiler):
    names = "MPI_Initialized", "pdpotrf_", "blacs_gridinit_"
    source = "#include <stdlib.h>\n" + "".join(f"void {n}(void) {{ abort(); }}" for n in names)
    other = str(tmp_path / "libscalapack.so")
    command = [compiler("gcc"), "-shared", "-fPIC", "-x", "c", "-", "-o", other]
    subprocess.run(command, input=source, text=True, check=True)
    run_on_ranks(2, ON_RANKS, "refusal", tmp_path, "another MPI", FASTKRIG_SCALAPACK=other)


def test_the_solver_needs_a_communicator():
    with pytest.raises(fk.InputError, match="comm=MPI.COMM_WORLD"):
        fk.Kriging(solver="scalapack").fit(np.arange(5.0), np.arange(5.0))
