"""The tutorial's Fortran program, built by the tutorial's commands, agrees with its Python."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"


@pytest.mark.slow
def test_the_fortran_program_prints_pythons_prediction(tmp_path, compiler, monkeypatch):
    for tool in "bash", "cc", "gfortran":
        compiler(tool)
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    names = {}
    exec("".join(code for language, code in blocks if language == "python"), names)
    Path("bridge.f90").write_text(dict(blocks)["fortran"])
    printed = subprocess.check_output(["bash", "-ec", dict(blocks)["bash"]], text=True)
    expected = names["better"].predict([0.05, 0.95, 0.12, 0.005], return_std=True)
    assert_allclose(np.array(printed.split(), float), np.ravel(expected), atol=1e-4)
