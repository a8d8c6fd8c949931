"""What each rank runs under mpiexec, for ScaLAPACK. It prints one word if all went well."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.solvers.dense import DenseSolver
from tests.solvers.conformance import check_solver, queries, response

comm = MPI.COMM_WORLD
path = Path(sys.argv[2], f"rank{comm.rank}.npz")
options = {"solver": "scalapack", "comm": comm}
is_last = comm.rank == comm.size - 1
X = np.random.default_rng(0).random((150, 3))
y = response(X)
Z = queries(X)
warnings.simplefilter("ignore", fk.KrigingWarning)


def conformance():
    check_solver(X[:70, :2], fk.Matern52(), path, **options)


def serial_answers():
    Y = np.column_stack([y, np.exp(X[:, 0]) * X[:, 1]]) + 2
    settings = {"trend": "linear", "output_transform": "log"}
    ours = fk.Kriging(fk.Matern32(), **settings, **options).fit(X, Y)
    serial = fk.Kriging(fk.Matern32(), **settings).fit(X, Y)
    assert_allclose(ours.theta_, serial.theta_, atol=1e-3)
    assert_allclose(ours.loo().mean, serial.loo().mean, atol=1e-5)
    assert_allclose(ours.predict_interval(Z), serial.predict_interval(Z), atol=1e-4)
    if is_last:  # one rank alone must not wait for the others
        assert "leave-one-out" in ours.summary()
        assert ours.warnings_ == serial.warnings_
        ours.save(path)
        assert_allclose(pickle.loads(pickle.dumps(ours)).predict(Z), serial.predict(Z), atol=1e-5)
        with pytest.MonkeyPatch.context() as laptop:
            laptop.delattr(DenseSolver, "factor")
            loaded = fk.load(path)
            assert_allclose(loaded.predict(Z), serial.predict(Z), atol=1e-5)
            assert_allclose(loaded.loo().rmse, serial.loo().rmse, rtol=1e-2)


def awkward_sizes():
    """Some ranks hold no block at all, and a singular matrix needs jitter."""
    for n in 1, 3, 40:
        x = np.linspace(0, 1, n)
        model = fk.Kriging(fk.Gaussian(1.0, 1.0), **options).fit(x, np.sin(x))
        mean, std = model.predict(x, return_std=True)
        assert_allclose(mean, np.sin(x), atol=1e-5)
        assert std.max() < 1e-5
    assert model.jitter_ > 0


def errors():
    model = fk.Kriging(fk.Matern32(0.5, 1.0), **options).fit(X, y)
    with pytest.raises(fk.InputError, match="NaN"):
        model.fit(X, y * (np.nan if is_last else 1))
    with pytest.raises(fk.InputError, match="NaN"):
        model.predict_interval(Z * (np.nan if is_last else 1))
    with pytest.raises(fk.InputError, match="gradients"):
        model.fit(X, y, gradients=X)
    with pytest.raises(fk.InputError, match="whole matrix"):
        fk.Kriging(method="loo", **options).fit(X, y)
    assert_allclose(model.predict(X[:5], return_std=True)[0], y[:5])


def refusal():
    with pytest.raises(fk.InputError, match=sys.argv[3]):
        fk.Kriging(comm=comm).fit(X, y)


for check in sys.argv[1].split(","):
    globals()[check]()
sys.stdout.write("done\n")
