"""Differentiating a user's function."""

from collections.abc import Callable

import numpy as np

from fastkrig.inputs.checks import Array

# About the cube root of the precision, which balances rounding against curvature.
STEP = 6e-6


def central_differences(function: Callable[[Array], Array], X: Array, extents: Array) -> Array:
    """Return the gradients of a function that gives one number a row, given the inputs' ranges."""
    out = np.empty(X.shape)
    for column, extent in enumerate(extents):
        size = extent or 1.0
        step = np.maximum(STEP * size, 8 * np.spacing(np.abs(X[:, column])))
        above = X.copy()
        below = X.copy()
        above[:, column] += step
        below[:, column] -= step
        out[:, column] = (function(above) - function(below)) / (above - below)[:, column]
    return out
