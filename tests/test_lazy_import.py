"""`import fastkrig` loads nothing, so no name may rest on what another has imported."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import fastkrig as fk

# Each name gets a fork of a process that has imported the dependencies alone.
EACH_NAME = """
import os, sys
import numba, scipy.linalg
import fastkrig as fk

assert [name for name in sys.modules if name.startswith("fastkrig")] == ["fastkrig"]
for name in fk.__all__:
    if os.fork() == 0:
        value = getattr(fk, name)
        assert value.__name__.endswith(name) and getattr(fk, name) is value, name
        for part in getattr(value, "__all__", ()):
            getattr(value, part)
        os._exit(0)
    assert os.wait()[1] == 0, name
"""


def run(code, *arguments):
    subprocess.run([sys.executable, "-c", code, *map(str, arguments)], check=True)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_every_public_name_imports_alone():
    run(EACH_NAME)


def test_a_fresh_process_finds_kernels_that_it_never_imported(tmp_path):
    x = np.linspace(0, 6, 12)
    model = fk.Kriging(fk.RationalQuadratic(2.0, variance=1.0) + 0.5).fit(x, np.sin(x))
    model.save(tmp_path / "model.npz")
    (tmp_path / "state.pickle").write_bytes(pickle.dumps(model.to_state()))
    start = "import sys, pickle, numpy as np, fastkrig as fk; z = np.ones(1); "
    check = "; assert abs(mean - np.sin(1)) < 0.01"
    run(start + "mean = fk.load(sys.argv[1]).predict(z)[0]" + check, tmp_path / "model.npz")
    unpickle = "state = pickle.load(open(sys.argv[1], 'rb')); "
    predict = "mean = fk.core.predict_mean(state, z, fk.core.workspace(state))"
    run(start + unpickle + predict + check, tmp_path / "state.pickle")
    run(start + "assert (fk.Gaussian(1.0, 1.0) * 2)(z)[0, 0] == 2")
