import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


@pytest.mark.parametrize(("kind", "size"), [("nested", 2), ("nested", 3), ("vecchia", 3)])
def test_ranks_agree_and_fail_together(kind, size):
    if not (MPIEXEC and importlib.util.find_spec("mpi4py")):
        assert not os.environ.get("FASTKRIG_TEST_ALL"), "MPI is missing"
        pytest.skip("needs mpi4py and mpiexec: pip install mpi4py mpich")
    script = "-m", "mpi4py", "-m", f"tests.models.{kind}.on_ranks"
    command = [MPIEXEC, "-n", str(size), sys.executable, *script]
    root = Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert result.stdout.split() == ["done"] * size, result.stderr
