"""What each rank runs under mpiexec, for a model whose runs stay apart."""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.models.vecchia import shards
from tests import reference

warnings.simplefilter("error")
shards.SAMPLE_RUNS = 1500
comm = MPI.COMM_WORLD
is_last = comm.rank == comm.size - 1
rng = np.random.default_rng(0)
X = rng.random((5000, 2))
X[-300:] = X[:300]  # replicates, which come on different ranks
y = reference.response(X) + 0.05 * rng.standard_normal(len(X))
# Rank 0 has no runs, and the ranks ask for different numbers of blocks.
rows = np.array_split(np.arange(len(X)), comm.size - 1)[comm.rank - 1] if comm.rank else slice(0)
Z = np.random.default_rng(comm.rank).random((600 * comm.rank, 2))
TEST = rng.random((40, 2))


def is_apart(model):
    return isinstance(model._state, shards.ShardedFit) and "_whole" not in vars(model._state)


def compare(values, **options):
    """Check a model with fixed parameters against the serial one."""
    options |= {"kernel": fk.Matern52(1.0, 1.0), "nugget": 0.05**2}
    serial = fk.VecchiaKriging(**options).fit(X, values)
    model = fk.VecchiaKriging(**options, comm=comm).fit(X[rows], values[rows], own_rows=True)
    assert model.n_neighbors_ == serial.n_neighbors_
    assert_allclose(model.beta_, serial.beta_, rtol=1e-7)
    mean, std = model.predict(Z, return_std=True)
    assert len(mean) == len(Z)
    if len(Z):
        assert_allclose([mean, std], serial.predict(Z, return_std=True), rtol=1e-6)
    assert_allclose(model.predict_interval(TEST), serial.predict_interval(TEST), rtol=1e-6)
    truth = serial.predict(TEST) + 0.01
    assert_allclose(model.validate(TEST, truth).crps, serial.validate(TEST, truth).crps, rtol=1e-6)
    assert is_apart(model)
    return model, serial


compare(np.column_stack([y, -(y**2)]) + 20, n_neighbors=12, trend="linear", output_transform=None)
model, serial = compare(y)
assert model._state.posterior.global_part
assert len(model._state.posterior.held.sites) < 1.2 * len(X) / comm.size
for method in model.predict, model.predict_interval:
    with pytest.raises(fk.InputError, match="NaN"):
        method(TEST * (np.nan if is_last else 1))
with pytest.raises(fk.InputError, match="NaN"):
    model.score(TEST, np.full(len(TEST), np.nan if is_last else 1))

# One rank alone can do all that it could with a whole model.
if comm.rank == 0:
    assert "5,000 runs" in model.summary()
    assert is_apart(model)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        twins = fk.load(Path(folder, "model")), pickle.loads(pickle.dumps(model))
    for twin in twins:
        assert np.array_equal(twin.X_, X)
        assert_allclose(twin.predict(TEST), serial.predict(TEST))
comm.Barrier()
model.update(TEST[[comm.rank]], [1.0 * serial.predict(TEST)[comm.rank]], own_rows=True)
assert np.array_equal(model.X_, np.vstack([X, TEST[: comm.size]]))

model = fk.VecchiaKriging(nugget="estimate", n_neighbors=30, comm=comm)
model.fit(X[rows], y[rows], own_rows=True)
assert model.nugget_ == pytest.approx(0.05**2, rel=0.15)
assert model.score(TEST, reference.response(TEST)) > 0.995
assert is_apart(model)
if is_last:  # the others are on their way out by now
    assert np.array_equal(model.y_, y)
sys.stdout.write("done\n")
