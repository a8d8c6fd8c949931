"""What each rank runs under mpiexec. It prints one word if all went well."""

import os
import pickle
import sys

# The ranks of a real job may have different processors, and so different BLAS kernels.
if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
    os.environ["OPENBLAS_CORETYPE"] = "Nehalem"

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.runtime.mpi import Team
from tests import reference

comm = MPI.COMM_WORLD
X, y = comm.bcast(reference.runs(600, 2, noise=1e-3))
Z = reference.points(50, 2)
is_last = comm.rank == comm.size - 1


def results(comm, **way):
    model = fk.NestedKriging(nugget="estimate", trend="linear", comm=comm, **way)
    n = 150 if "method" in way else 590
    model.fit(X[:n], y[:n]).update(X[590:], y[590:])
    loo, many, one = model.loo([3, 9]), *(model.predict(A, return_std=True) for A in (Z, Z[0]))
    return np.concatenate([model.theta_, loo.mean, loo.std, *many, *one, [model.log_likelihood()]])


def answers_are_the_serial_ones():
    for way in [
        {},
        {"n_groups": 1},
        {"n_groups": (3, 4), "memory": 1e6},
        {"n_nearest": 3},
        {"aggregation": "rbcm", "partition": "random"},
        {"method": "loo", "n_groups": 3},
    ]:
        assert_allclose(results(comm, **way), results(None, **way), atol=1e-6)


def errors_reach_every_rank():
    model = fk.NestedKriging(nugget="estimate", comm=comm).fit(X, y)
    expected = model.predict(Z)
    with pytest.raises(fk.InputError, match="NaN"):
        model.fit(X, y * (np.nan if is_last else 1))
    with pytest.raises(fk.InputError, match="different data"):
        model.fit(X, y + is_last)
    with pytest.raises(fk.InputError, match="different data"):
        model.predict(Z[is_last:])
    with pytest.raises(fk.InputError, match="different steps"):
        model.loo([0]) if is_last else model.predict(Z)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(TypeError):
        if is_last:
            patch.setattr("fastkrig.models.nested.covariances.covary_all", None)
        model.predict(Z)
    assert np.array_equal(model.predict(Z), expected)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(Z), expected)


def ranks_may_pass_their_own_rows():
    own = np.array_split(np.arange(590), comm.size)[comm.rank]
    model = fk.NestedKriging(nugget="estimate", comm=comm).fit(X[own], y[own], own_rows=True)
    model.update(*((X[590:], y[590:]) if is_last else (None, None)), own_rows=True)
    alone = fk.NestedKriging(nugget="estimate").fit(X[:590], y[:590]).update(X[590:], y[590:])
    assert_allclose(model.predict(Z), alone.predict(Z), atol=1e-6)


def a_clone_shares_a_duplicated_communicator():
    own = comm.Dup()
    assert fk.NestedKriging(comm=own).__sklearn_clone__().fit(X, y).comm is own


def ranks_share_the_cores():
    with Team(comm).together():
        count = fk.get_num_threads()
    assert comm.allreduce(count) <= max(os.cpu_count(), comm.size)


answers_are_the_serial_ones()
errors_reach_every_rank()
ranks_may_pass_their_own_rows()
a_clone_shares_a_duplicated_communicator()
ranks_share_the_cores()
sys.stdout.write("done\n")
