"""Exact kriging across ranks, and the start of the command line.

Run as a script under mpiexec, it is what one rank does.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import BARE, THREAD_VARIABLES, Table, in_units, peak_bytes, timed
from suite import problems

import fastkrig as fk

MPIEXEC = Path(sys.executable).with_name("mpiexec")


def _likelihood(n, solver, comm):
    """Return the likelihood of n runs and a theta, with no fit and so no other matrix."""
    model = fk.Kriging(solver=solver, comm=comm, nugget="estimate").fit(*problems.runs(100))
    problem = model._fitted.problem
    rows = problem.runs.rows.of(*problems.runs(n), np.zeros(n))
    return problem.with_rows(rows).likelihood(True), model.theta_


def _on_this_rank(n, solver):
    from mpi4py import MPI

    from fastkrig.runtime.blas_threads import serial_blas
    from fastkrig.runtime.mpi import together

    comm = MPI.COMM_WORLD
    small, theta = _likelihood(400, solver, comm)
    small.gradient(small(theta))  # loads the compiled code
    likelihood = _likelihood(n, solver, comm)[0]
    bare = peak_bytes()
    with together(comm), serial_blas:
        seconds = timed(lambda: likelihood.gradient(likelihood(theta)))[1]
    results = comm.gather((seconds, peak_bytes() - bare))
    if comm.rank == 0:
        print(json.dumps(np.max(results, axis=0).tolist()))


def on_ranks(size, n, solver="scalapack", threads=1):
    """Return the slowest rank's seconds, and the largest peak beyond the bare process."""
    limits = dict.fromkeys(THREAD_VARIABLES, str(threads))
    command = [MPIEXEC, "-n", str(size), sys.executable, __file__, str(n), solver]
    return json.loads(subprocess.check_output(command, env=os.environ | limits))


def scalapack(race, n=10_000):
    """The likelihood and its gradient on 1, 2 and 4 one-thread ranks, beside the dense solver."""
    table = Table(f"Likelihood and gradient, n = {n:,}", "Solver", "Time", "Memory per rank")
    settings = {
        "ScaLAPACK, one rank": (1, n),
        "ScaLAPACK, two ranks": (2, n),
        "ScaLAPACK, four ranks": (4, n),
        "Dense, one process of two threads": (1, n, "dense", 2),
    }
    results = []
    for name, setting in settings.items():
        seconds, peak = on_ranks(*setting)
        table.add(name, in_units(seconds), f"{peak / 1e6:.0f} MB")
        results.append((seconds, peak))
    one, two, four, dense = results
    print(f"  => two ranks are {one[0] / two[0]:.2f} times as fast as one (target 1.4)")
    print(f"  => and take {two[0] / dense[0]:.2f} of the dense solver's time (target 2)")
    print(f"  => memory {two[1] / one[1]:.2f} on two (0.6), {four[1] / one[1]:.2f} on four (0.35)")


def command_line(race):
    """`fastkrig predict` of 1,000 rows, warm, beside a bare Numba program."""
    header = [f"x{column}" for column in range(8)]
    fastkrig = [sys.executable, "-m", "fastkrig"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bare.py").write_text(BARE)
        for name, table, columns in (
            ("runs.csv", np.column_stack(problems.runs(200)), [*header, "y"]),
            ("points.csv", problems.test_points(1000)[0], header),
        ):
            np.savetxt(Path(folder, name), table, delimiter=",", header=",".join(columns))
        commands = {"bare Numba": [sys.executable, "bare.py"]}
        for model in "auto", "kriging":
            fit = ["fit", "runs.csv", "--output", "y", "--model", model, "-o", f"{model}.npz"]
            subprocess.run([*fastkrig, *fit], cwd=folder, check=True)
            commands[f"`--model {model}`"] = [*fastkrig, "predict", f"{model}.npz", "points.csv"]
        best = dict.fromkeys(commands, np.inf)
        for _ in range(6):
            for name, command in commands.items():
                started = time.perf_counter()
                subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
                best[name] = min(best[name], time.perf_counter() - started)
    bare = best.pop("bare Numba")
    heads = "Fitted with", "Time", "Bare Numba program", "Ratio"
    table = Table("`fastkrig predict` of 1,000 rows", *heads, targets="a ratio of 1.3")
    for name, seconds in best.items():
        table.add(name, in_units(seconds), in_units(bare), f"{seconds / bare:.2f}")


JOBS = scalapack, command_line

if __name__ == "__main__":
    _on_this_rank(int(sys.argv[1]), sys.argv[2])
