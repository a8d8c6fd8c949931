"""Running a module on several MPI ranks."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def require(is_present, what):
    """Skip the test for want of a tool, unless all tests must run."""
    if not is_present:
        assert not os.environ.get("FASTKRIG_TEST_ALL"), what
        pytest.skip(what)


def run_on_ranks(size, module, *arguments, **variables):
    """Check that a module ends by printing "done" on every rank."""
    has_mpi = MPIEXEC and importlib.util.find_spec("mpi4py")
    require(has_mpi, "needs mpi4py and mpiexec: pip install mpi4py mpich")
    result = subprocess.run(
        [MPIEXEC, "-n", str(size), sys.executable, "-m", "mpi4py", "-m", module, *arguments],
        cwd=Path(__file__).parents[1],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.stdout.split() == ["done"] * size, result.stderr
