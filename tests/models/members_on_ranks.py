"""What each rank runs under mpiexec, for independent work that the ranks share out."""

import sys
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.futures import MPICommExecutor
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

warnings.simplefilter("ignore", fk.KrigingWarning)
comm = MPI.COMM_WORLD
is_last = comm.rank == comm.size - 1
X, y = comm.bcast(reference.runs(30, 2))
Y = np.column_stack([y, y**2, np.cos(y), X[:, 0] * y])
Z = reference.points(20, 2)
BOX = [(0, 1)] * 2
fits = []
fit_alone = fk.Kriging._condition


def counted(self, *arguments):
    fits.append(self)
    return fit_alone(self, *arguments)


fk.Kriging._condition = counted
fk.Kriging._fit_quickly = lambda *_: None  # which would pass by the count


def compare(fit):
    """Check that the ranks get the serial predictions, each from a part of the fits."""
    fits.clear()
    expected = fit(None)
    n_serial = len(fits)
    fits.clear()
    assert_allclose(fit(comm), expected, rtol=1e-9)
    assert comm.allreduce(len(fits)) < 1.3 * n_serial


compare(lambda comm: fk.MultiOutputKriging(comm=comm).fit(X, Y).predict_interval(Z))
compare(lambda comm: fk.MultiOutputKriging(n_components=3, comm=comm).fit(X, Y).predict(Z))
compare(lambda comm: fk.AutoKriging(comm=comm).fit(X, y).predict_interval(Z))
compare(lambda comm: fk.AutoKriging(comm=comm).fit(X[:12], Y[:12, :2]).predict(Z))
# The last four are beyond the core's batch, as they have two outputs.
Xs = [X[: 15 + i] for i in range(11)]
ys = [Y[: 15 + i, i % 4] if i < 7 else Y[: 15 + i, :2] for i in range(11)]
compare(lambda comm: np.column_stack(fk.fit_many(Xs, ys, comm=comm).predict([Z] * 11)))

model = fk.MultiOutputKriging(comm=comm).fit(X, Y)
if is_last:  # only the fit is shared
    assert model.validate(X, Y).q2.min() > 0.99
for fit in (
    model.fit,
    fk.AutoKriging(comm=comm).fit,
    lambda X, Y: fk.fit_many([X] * 4, Y.T, comm=comm),
):
    with pytest.raises(fk.InputError, match="different data"):
        fit(X, Y + is_last)
with pytest.raises(fk.InputError, match="infinit"):
    model.fit(X, Y * (np.inf if is_last else 1))
with pytest.raises(fk.InputError, match="above 0"):  # in one member, and so on one rank
    fk.MultiOutputKriging(fk.Kriging(output_transform="log"), comm=comm).fit(
        X, Y**2 * [1, 1, -1, 1]
    )


def costly(x):
    assert comm.rank > 0
    return reference.response(np.atleast_2d(x))


def cheap(x):
    return reference.response(np.atleast_2d(x))


with MPICommExecutor(comm) as executor:
    if executor:
        indices = fk.sensitivity.sobol_indices(costly, BOX, n=64, rng=0, executor=executor)
        assert_allclose(indices.total, fk.sensitivity.sobol_indices(cheap, BOX, n=64, rng=0).total)
        study = fk.Optimizer(BOX, rng=0)
        best = fk.sequential.run(study, costly, 14, batch_size=2, executor=executor)
        assert best.fun == pytest.approx(cheap(best.x)[0])
        assert len(study.X) == 14
sys.stdout.write("done\n")
