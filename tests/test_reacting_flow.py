"""The manual's reacting-flow solver, at a small size, against Cantera in every cell."""

import importlib
import shutil
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("cantera")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("language", ["numba", "fortran"])
def test_the_solver_learns_its_chemistry(language, monkeypatch):
    if language == "fortran" and not (shutil.which("gfortran") and shutil.which("cc")):
        pytest.skip("needs gfortran and a C compiler")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "docs/examples/reacting_flow")
    example = importlib.import_module("run")
    side = 24
    n_steps = 12
    outcome = example.main(language, side, n_steps)
    assert outcome.learner.n_calls < side**2 * n_steps / 6
    assert np.mean(outcome.errors > 3) < 0.005
    assert len(outcome.learner.model.X_) > 100
    true = example.solve(
        importlib.import_module("chemistry").react, example.initial_cells(side), n_steps
    )
    assert np.all(np.abs(outcome.field - true) < 1e-3 * true.max(axis=(0, 1)))
