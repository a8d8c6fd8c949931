"""A reacting-flow solver that learns its chemistry as it goes: python run.py numba|fortran."""

import argparse
import importlib
import time
from typing import NamedTuple

import numpy as np
from chemistry import NAMES, react
from flow import initial_cells, transport
from threadpoolctl import threadpool_limits

import fastkrig as fk

# How many of the solver's answers are checked against Cantera afterwards.
N_CHECKED = 3000


class Outcome(NamedTuple):
    field: np.ndarray
    model: fk.Kriging
    calls: int
    speed_up: float
    errors: np.ndarray  # of each checked answer's worst output, in tolerances


def solve_directly(field, n_steps, watch=lambda cells, changes: None):
    for _ in range(n_steps):
        field = transport(field)
        changes = react(field.reshape(-1, 6)[:, :5])
        watch(field.reshape(-1, 6), changes)
        field += changes.reshape(field.shape)
    return field


class Sample(list):
    """Keeps some random cells of each step, with their changes."""

    def __init__(self, count):
        self.count = count
        self.rng = np.random.default_rng(0)

    def __call__(self, cells, changes):
        rows = self.rng.choice(len(cells), min(self.count, len(cells)), replace=False)
        self.extend(np.hstack([cells[rows, :5], changes[rows]]))

    def runs(self):
        return np.hsplit(np.array(self), [5])


def first_model():
    """Fit a few runs of a very coarse solution, and return the model and the calls that took."""
    sample = Sample(6)
    solve_directly(initial_cells(5), 10, sample)
    return fk.Kriging().fit(*sample.runs(), names=NAMES[:5]), 5 * 5 * 10


def main(language="numba", side=316, n_steps=20, tolerance=1e-3):
    solve = importlib.import_module(f"in_{language}").solve
    model, first_calls = first_model()
    limits = tolerance * model.y_.std(axis=0)
    sample = Sample(N_CHECKED // n_steps)
    # The solver has its own threads, so BLAS must not start more.
    with threadpool_limits(1, "blas"):
        solve(model, initial_cells(4), 2, limits, Sample(1))  # compiles
        started = time.perf_counter()
        field, calls, model = solve(model, initial_cells(side), n_steps, limits, sample)
        seconds = time.perf_counter() - started
    inputs, answers = sample.runs()
    started = time.perf_counter()
    errors = np.max(np.abs(answers - react(inputs)) / limits, axis=1)
    a_call = (time.perf_counter() - started) / len(inputs)
    needed = side**2 * n_steps
    calls += first_calls
    speed_up = needed * a_call / (seconds + first_calls * a_call)
    print(f"{calls:,} calls in place of {needed:,}: {1 - calls / needed:.2%} saved")
    print(
        f"{seconds:.1f} s: {speed_up:.1f} times as fast as Cantera, at {a_call * 1e6:.0f} µs a call"
    )
    print(f"{np.mean(errors > 3):.2%} of {len(errors):,} answers wrong by over three tolerances")
    print(f"error in tolerances: median {np.median(errors):.2f}, largest {errors.max():.1f}")
    return Outcome(field, model, calls, speed_up, errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("language", choices=["numba", "fortran"])
    parser.add_argument("--side", type=int, default=316, help="cells along each side")
    parser.add_argument("--n-steps", type=int, default=20)
    parser.add_argument("--tolerance", type=float, default=1e-3, help="over an output's deviation")
    main(**vars(parser.parse_args()))
