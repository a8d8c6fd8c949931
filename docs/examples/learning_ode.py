"""A jitted ODE solver that learns its costly source term as it goes.

An oscillator is driven by a force that takes a long quadrature to compute. The solver asks
the surrogate, and calls the true force only where the predicted deviation is too large.
"""

import time

import numba
import numpy as np

import fastkrig as fk

STEP = 0.01
STEPS = 4000
TOLERANCE = 1e-4


@numba.njit
def costly_force(u):
    total = 0.0
    count = 5000
    for i in range(count):
        s = (i + 0.5) / count
        total += np.sin(u[0] * s + 0.3 * u[1]) * np.exp(-s * u[1] ** 2 / 8)
    return -2 * total / count


@numba.njit
def learned_force(u, state, work, tolerance, calls):
    if tolerance > 0:
        mean, variance = fk.core.predict(state, u, work)
        if variance <= tolerance**2:
            return mean
    calls[0] += 1
    force = costly_force(u)
    if tolerance > 0:
        fk.core.append(state, u, force, work)  # a full state just stops learning
    return force


@numba.njit
def solve(state, tolerance):
    """Return the path by the midpoint rule, and how often the true force was called."""
    work = fk.core.workspace(state)
    calls = np.zeros(1, np.int64)
    path = np.empty((STEPS + 1, 2))
    path[0] = (2.0, 0.0)
    middle = np.empty(2)
    for i in range(STEPS):
        u = path[i]
        middle[0] = u[0] + STEP / 2 * u[1]
        middle[1] = u[1] + STEP / 2 * (learned_force(u, state, work, tolerance, calls) + 0.4 * u[1])
        path[i + 1, 0] = u[0] + STEP * middle[1]
        path[i + 1, 1] = u[1] + STEP * (
            learned_force(middle, state, work, tolerance, calls) + 0.4 * middle[1]
        )
    return path, calls[0]


def main():
    X = fk.design.scale(fk.design.lhs(30, 2, rng=0), [(-3, 3), (-3, 3)])
    model = fk.Kriging().fit(X, [costly_force(x) for x in X])
    state = model.to_state(capacity=500)
    exact, all_calls = solve(state, 0.0)
    started = time.perf_counter()
    path, calls = solve(state, TOLERANCE)
    seconds = time.perf_counter() - started
    error = np.abs(path - exact).max()
    print(
        f"{len(X)} + {calls} calls in place of {all_calls}, in {seconds:.3f} s, "
        f"with an error of {error:.1e}"
    )
    print(fk.Kriging.from_state(state).loo())
    return len(X) + calls, all_calls, error


if __name__ == "__main__":
    main()
