"""Refining a tensor train by alternating least squares, on many random points.

Sampling a train takes few points for each coefficient, so it magnifies any noise in the function:
rounding errors, or the jumps where a Vecchia model changes neighbours. This averages that out.
"""

import functools
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array

STEPS = 3
# A sparse matrix: a row for each point, and a column for each B-spline.
Basis = Any


def _pass(vectors: Array, basis: Basis, core: Array) -> Array:
    """Multiply each point's vector by its matrix, given the B-splines' coefficients."""
    return functools.reduce(
        np.add,
        (entries[:, None] * (basis @ row) for entries, row in zip(vectors.T, core, strict=True)),
    )


def polish(
    cores: list[Array], bases: list[Basis], triangles: list[Array], values: Array
) -> list[Array]:
    """Return a train that is closer to some values, a row of components for each point.

    All the given cores but the first are orthonormal. Each least-squares problem then has nearly
    the identity as its normal matrix, and a few steps of steepest descent solve it.
    """
    count, n_components = values.shape
    bases = [basis[np.repeat(np.arange(count), n_components)] for basis in bases]
    inverses = list(map(np.linalg.inv, triangles))
    rights = [np.tile(np.eye(n_components), (count, 1))]
    for k in range(len(cores) - 1, 0, -1):
        rights.append(_pass(rights[-1], bases[k], (inverses[k] @ cores[k]).T))
    left = np.ones((values.size, 1))
    carried = np.ones((1, 1))
    polished = []
    for old, basis, inverse, right in zip(cores, bases, inverses, rights[::-1], strict=True):
        core = np.tensordot(carried, old, 1)
        residuals = values.ravel() - np.sum(_pass(left, basis, inverse @ core) * right, axis=1)
        for _ in range(STEPS):
            weighted = residuals[:, None] * right
            gradient = inverse.T @ [basis.T @ (entries[:, None] * weighted) for entries in left.T]
            effect = np.sum(_pass(left, basis, inverse @ gradient) * right, axis=1)
            step = effect @ residuals / (effect @ effect + 1e-300)
            core += step * gradient
            residuals -= step * effect
        orthonormal, carried = np.linalg.qr(core.reshape(-1, core.shape[2]))
        polished.append(orthonormal.reshape(*core.shape[:2], -1))
        left = _pass(left, basis, inverse @ polished[-1])
    return [*polished[:-1], polished[-1] @ carried]
