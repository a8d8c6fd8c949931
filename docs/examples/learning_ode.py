"""A jitted ODE solver that learns its costly source term as it goes.

An oscillator is driven by a force that takes a long quadrature to compute. The solver asks
the learner, which calls the true force only where its own answer is doubtful.
"""

import time

import numba
import numpy as np

import fastkrig as fk

STEP = 0.01
STEPS = 4000
TOLERANCE = 1e-4


@numba.njit
def costly_forces(U):
    count = 5000
    s = (np.arange(count) + 0.5) / count
    forces = np.empty(len(U))
    for i, (position, velocity) in enumerate(U):
        terms = np.sin(position * s + 0.3 * velocity) * np.exp(-s * velocity**2 / 8)
        forces[i] = -2 * terms.mean()
    return forces


@numba.njit
def slope(u, state, learns):
    point = u.reshape(1, 2)
    force = np.empty((1, 1))
    if learns:
        fk.core.learn(state, costly_forces, point, force)
    else:
        force[0] = costly_forces(point)
    return np.array([u[1], force[0, 0] + 0.4 * u[1]])


@numba.njit
def solve(state, learns):
    """Return the path by the midpoint rule."""
    path = np.empty((STEPS + 1, 2))
    path[0] = (2.0, 0.0)
    for i in range(STEPS):
        middle = path[i] + STEP / 2 * slope(path[i], state, learns)
        path[i + 1] = path[i] + STEP * slope(middle, state, learns)
    return path


def main():
    learner = fk.Learner(None, [(-3, 3), (-3, 3)], TOLERANCE, rng=0)
    exact = solve(learner.state, False)
    started = time.perf_counter()
    error = np.abs(solve(learner.state, True) - exact).max()
    seconds = time.perf_counter() - started
    print(f"{learner}, in {seconds:.3f} s, with an error of {error:.1e}")
    return learner.n_calls, learner.n_answers, error


if __name__ == "__main__":
    main()
