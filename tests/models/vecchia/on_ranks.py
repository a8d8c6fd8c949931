"""What each rank runs under mpiexec. It prints one word if all went well."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

comm = MPI.COMM_WORLD
X, y = comm.bcast(reference.runs(600, 2, noise=1e-5))
Z = reference.points(50, 2)
is_last = comm.rank == comm.size - 1


def results(comm):
    model = fk.VecchiaKriging(fk.Matern32(), nugget="estimate", n_neighbors=40, comm=comm)
    model.fit(X[:590], y[:590]).update(X[590:], y[590:])
    loo, many, one = model.loo([3, 9]), *(model.predict(A, return_std=True) for A in (Z, Z[0]))
    return np.concatenate([model.theta_, loo.mean, loo.std, *many, *one])


assert_allclose(results(comm), results(None), atol=1e-6)
model = fk.VecchiaKriging(fk.Matern32(0.5, 1.0), nugget=1e-5, n_neighbors=9, comm=comm).fit(X, y)
with pytest.raises(fk.InputError, match="NaN"):
    model.fit(X, y * (np.nan if is_last else 1))
with pytest.raises(fk.InputError, match="NaN"):
    model.predict_interval(Z * (np.nan if is_last else 1))
with pytest.raises(fk.InputError, match="NaN"):
    model.validate(Z, np.full(len(Z), np.nan if is_last else 1))
with pytest.raises(fk.InputError, match="rows"):
    model.remove(10_000 if is_last else 1)
with pytest.raises(fk.InputError, match="folds"):
    model.cross_validate(1 if is_last else 2)
with pytest.raises(fk.InputError, match="different data"):
    model.predict(Z[is_last:])
own = np.array_split(np.arange(590), comm.size - 1)[comm.rank - 1] if comm.rank else slice(0)
expected = model.predict(Z)
model.fit(X[own], y[own], own_rows=True)
model.update(*((X[590:], y[590:]) if is_last else (None, None)), own_rows=True)
assert np.array_equal(model.X_, X)
assert_allclose(model.predict(Z), expected)
with pytest.raises(fk.InputError, match="same columns"):
    model.fit(X[:, is_last:], y, own_rows=True)
assert model.score(X, y) > 0.99
sys.stdout.write("done\n")
