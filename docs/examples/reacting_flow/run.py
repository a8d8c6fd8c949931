"""A reacting-flow solver that learns its chemistry as it goes: python run.py numba|fortran."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flow import initial_cells, transport

import fastkrig as fk

# Of the temperature, and of the mass fractions of O2, O, N and NO.
BOUNDS = [(1500, 3600), (0, 1), (0, 0.1), (0, 1e-3), (0, 0.2)]
# The standard deviations of the six changes in one step, over a very coarse solution.
TYPICAL_CHANGES = np.array([10, 1.5e-3, 5.3e-4, 2.6e-7, 2e-3, 9.3e-4])
# How many of the solver's answers are checked against the chemistry afterwards.
N_SAMPLED = 3000


class Outcome(NamedTuple):
    field: np.ndarray
    learner: fk.Learner
    seconds: float
    seconds_a_call: float
    errors: np.ndarray  # of the sampled answers


def solve(closure, field, n_steps, watch=lambda inputs, changes: None):
    """Return the last cells. The closure is the chemistry, or a learner of it."""
    for _ in range(n_steps):
        field = transport(field)
        inputs = field.reshape(-1, 6)[:, :5]
        changes = closure(inputs)
        watch(inputs, changes)
        field += changes.reshape(field.shape)
    return field


def in_numba(side, n_steps, tolerance):
    from chemistry import react

    rng = np.random.default_rng(0)
    sample = []

    def watch(inputs, changes):
        rows = rng.integers(len(inputs), size=N_SAMPLED // n_steps)
        sample.append(np.hstack([inputs[rows], changes[rows]]))

    solve(fk.Learner(react, BOUNDS, TYPICAL_CHANGES), initial_cells(4), 2)  # compiles
    learner = fk.Learner(react, BOUNDS, tolerance * TYPICAL_CHANGES, rng=0)
    started = time.perf_counter()
    field = solve(learner, initial_cells(side), n_steps, watch)
    solved = time.perf_counter()
    inputs, answers = np.hsplit(np.vstack(sample), [5])
    errors = answers - react(inputs)
    a_call = (time.perf_counter() - solved) / len(inputs)
    return Outcome(field, learner, solved - started, a_call, errors)


def in_fortran(side, n_steps, tolerance):
    """Build solver.f90 and run it as a program of its own, and then read what it wrote."""
    sources = [Path(__file__).with_name(name).resolve() for name in ("chemistry.f90", "solver.f90")]
    flags = ["-O3", "-march=native", "-fopenmp"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fk.export_library(folder)
        for command in (
            ["cc", *flags, "-c", "fastkrig.c", "-o", "c.o"],
            ["gfortran", *flags, "fastkrig.f90", *sources, "c.o", "-o", "solver"],
            [folder / "solver", str(side), str(n_steps), str(tolerance)],
        ):
            subprocess.run(command, cwd=folder, check=True)
        learner = fk.Learner.load(folder / "chemistry.fkl")
        times, cells, errors = np.split(np.fromfile(folder / "results.bin"), [2, 2 + 6 * side**2])
    return Outcome(cells.reshape(side, side, 6), learner, *times, errors.reshape(-1, 6))


def main(language="numba", side=316, n_steps=20, tolerance=1e-3):
    outcome = {"numba": in_numba, "fortran": in_fortran}[language](side, n_steps, tolerance)
    _, learner, seconds, a_call, errors = outcome
    errors = np.max(np.abs(errors) / (tolerance * TYPICAL_CHANGES), axis=1)
    speed_up = learner.n_answers * a_call / seconds
    print(f"{learner}\n{learner.calls_saved:.3%} of the calls saved")
    print(f"{seconds:.1f} s: {speed_up:.1f} times as fast as calls of {a_call * 1e6:.0f} µs each")
    print(f"{np.mean(errors > 3):.2%} of {len(errors):,} answers wrong by over three tolerances")
    print(f"error in tolerances: median {np.median(errors):.2f}, largest {errors.max():.1f}")
    return outcome._replace(errors=errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("language", choices=["numba", "fortran"])
    parser.add_argument("--side", type=int, default=316, help="cells along each side")
    parser.add_argument("--n-steps", type=int, default=20)
    parser.add_argument("--tolerance", type=float, default=1e-3, help="over a typical change")
    main(**vars(parser.parse_args()))
