"""Gaussian draws from a covariance that may be singular."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from fastkrig.core.compiler.jit import Array


def draw(covariance: Array, tolerance: float, normals: Array) -> Array:
    """Turn standard normals, one row a path, into centred paths. This overwrites the covariance.

    A pivoted factorisation stops once no variance above `tolerance` is left. Unlike jitter, that
    adds nothing at the points which the data fix.
    """
    if covariance.diagonal().max() <= tolerance:
        return np.zeros(normals.shape)
    factor, pivots, rank, _ = dpstrf(covariance.T, tol=tolerance, lower=True, overwrite_a=True)
    paths = np.empty(normals.shape)
    paths[:, pivots - 1] = normals[:, :rank] @ np.tril(factor[:, :rank]).T
    return paths
