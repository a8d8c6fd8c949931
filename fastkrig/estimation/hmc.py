"""Hamiltonian Monte Carlo inside a box, which tunes its step and its metric."""

import math
from collections.abc import Callable

import numpy as np

from fastkrig.core.compiler.jit import Array

ACCEPTANCE = 0.8
MOST_LEAPFROG_STEPS = 24
MOST_REFLECTIONS = 20
# The shares of the warm-up after which the metric is set from the draws since the last time.
RETUNINGS = 0.15, 0.4, 0.8
# Gives the log density, its gradient, and a number to record with a draw.
Target = Callable[[Array], tuple[float, Array, float]]


def _drift(theta: Array, momentum: Array, root: Array, time: float, box: Array) -> Array | None:
    """Move for a time, with reflections at the bounds. The momentum changes in place."""
    for _ in range(MOST_REFLECTIONS):
        velocity = root @ momentum
        room = np.where(velocity > 0, box[1], box[0]) - theta
        times = np.divide(room, velocity, out=np.full(len(theta), np.inf), where=velocity != 0)
        wall = int(times.argmin())
        theta = (theta + min(time, times[wall]) * velocity).clip(*box)
        if times[wall] >= time:
            return theta
        time -= times[wall]
        momentum -= 2 * velocity[wall] / (root[wall] @ root[wall]) * root[wall]
    return None


def run_chain(
    target: Target,
    theta: Array,
    covariance: Array,
    box: Array,
    n_warmup: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """Return the draws, each followed by its recorded number. `covariance` is a first guess."""
    size = len(theta)
    is_free = (box[0] < box[1])[:, None]
    root = np.where(is_free, np.linalg.cholesky(covariance), 0.0)
    step = 0.5 / size**0.25
    since = 0
    here = target(theta)
    draws = np.empty((n_warmup + n_draws, size + 1))
    for move in range(len(draws)):
        momentum = rng.standard_normal(size)
        length = step * rng.uniform(0.5, 1.5)
        energy = float(momentum @ momentum) / 2 - here[0]
        there = here
        end = theta
        for _ in range(rng.integers(1, min(math.ceil(3 / step), MOST_LEAPFROG_STEPS) + 1)):
            momentum += length / 2 * (there[1] @ root)
            if (moved := _drift(end, momentum, root, length, box)) is None:
                energy = -math.inf
                break
            end = moved
            there = target(moved)
            momentum += length / 2 * (there[1] @ root)
        gain = energy + there[0] - float(momentum @ momentum) / 2
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        if rng.random() < chance:
            theta = end
            here = there
        draws[move] = *theta, here[2]
        if move < n_warmup:
            step *= math.exp((chance - ACCEPTANCE) * 1.5 / math.sqrt(move - since + 4))
        if move in [int(share * n_warmup) for share in RETUNINGS]:
            seen = np.atleast_2d(np.cov(draws[since : move + 1, :-1].T))
            trust = (move - since) / (move - since + 3 * size)
            covariance = trust * seen + (1 - trust) * (np.diag(seen.diagonal()) + covariance) / 2
            root = np.where(is_free, np.linalg.cholesky(covariance), 0.0)
            since = move
    return draws[n_warmup:]
