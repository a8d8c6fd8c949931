"""Independent fits across ranks, and Vecchia kriging whose runs stay apart.

Run as a script under mpiexec, it is what one rank does.
"""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
from cluster_jobs import MPIEXEC
from harness import THREAD_VARIABLES, Table, in_units, peak_bytes, timed
from suite import problems

import fastkrig as fk


def _outputs(comm, n):
    X, y = problems.runs(n)
    Y = np.column_stack([y * np.cos(3 * X[:, j % 8] + j) for j in range(64)])
    return lambda: fk.MultiOutputKriging(comm=comm).fit(X, Y)


def _auto(comm, n):
    return lambda: fk.AutoKriging(comm=comm).fit(*problems.runs(n))


def _many(comm, n):
    return lambda: fk.fit_many(*problems.small(n), comm=comm)


def _vecchia(comm, n):
    def fit_and_predict():
        rng = np.random.default_rng(comm.rank)
        X = rng.random((n // comm.size, 3))
        y = np.sin(20 * X[:, 0] * X[:, 1]) + np.cos(15 * X[:, 2]) + 0.01 * rng.normal(size=len(X))
        model = fk.VecchiaKriging(nugget="estimate", comm=comm).fit(X, y, own_rows=True)
        model.predict(rng.random((2000, 3)), return_std=True)

    return fit_and_predict


# Each case, and a size at which it loads all its compiled code.
CASES = {
    "outputs": (_outputs, 20),
    "auto": (_auto, 60),
    "many": (_many, 9),
    "vecchia": (_vecchia, 4000),
}


def _on_this_rank(case, n):
    from mpi4py import MPI

    warnings.simplefilter("ignore")
    comm = MPI.COMM_WORLD
    make, small = CASES[case]
    make(comm, small)()
    bare = peak_bytes()
    results = comm.gather((timed(make(comm, n))[1], peak_bytes() - bare))
    if comm.rank == 0:
        print(json.dumps(np.max(results, axis=0).tolist()))


def on_ranks(size, case, n):
    """Return the slowest rank's seconds, and the largest peak beyond the bare process."""
    limits = dict.fromkeys(THREAD_VARIABLES, "1")
    command = [MPIEXEC, "-n", str(size), sys.executable, __file__, case, str(n)]
    return json.loads(subprocess.check_output(command, env=os.environ | limits))


def independent_fits(race):
    """64 outputs of 400 runs, AutoKriging on 1,000 and 5,000 small problems, on 1 and 2 ranks."""
    heads = "Job", "One rank", "Two ranks", "Times as fast"
    table = Table(
        "Independent fits", *heads, targets="1.7 for the outputs, and 1.4 for AutoKriging"
    )
    for title, case, n in (
        ("`MultiOutputKriging`, 64 outputs of 400 runs", "outputs", 400),
        ("`AutoKriging`, 1,000 runs", "auto", 1000),
        ("`fit_many`, 5,000 problems of 30 runs", "many", 5000),
    ):
        one, two = (on_ranks(size, case, n)[0] for size in (1, 2))
        table.add(title, in_units(one), in_units(two), f"{one / two:.2f}")


def vecchia_apart(race, n=4_000_000):
    """The memory of a Vecchia fit with own_rows and a prediction, on 1 and 4 ranks."""
    one, four = (on_ranks(size, "vecchia", n)[1] for size in (1, 4))
    print(
        f"\nVecchia kriging of {n:,} runs: {one / 1e6:.0f} MB on one rank, {four / 1e6:.0f} on four"
    )
    print(f"  => {four / one:.2f} of the memory a rank (target 0.45)")


JOBS = independent_fits, vecchia_apart

if __name__ == "__main__":
    _on_this_rank(sys.argv[1], int(sys.argv[2]))
