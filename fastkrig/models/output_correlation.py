"""How the errors of several outputs correlate, as their left-out errors show it."""

from typing import NamedTuple

import numpy as np

from fastkrig.inputs.checks import Array

# Fewer left-out runs would show a strong correlation by chance alone.
FEWEST_RUNS = 8
# An output whose draws vary by less than this share of its deviation is known at that point.
LEAST_SHARE = 1e-3
# No normal draw is larger. A ratio of two rounding errors may be.
LARGEST_DRAW = 8.0


class OutputCorrelation(NamedTuple):
    """The matrix Vᵀ·diag(sizes²)·V, with orthonormal rows V. A field's has a low rank.

    An output without errors, such as a constant one, has zeros in V and is independent.
    """

    directions: Array
    sizes: Array

    @classmethod
    def from_residuals(cls, residuals: Array) -> "OutputCorrelation":
        """Take standardised left-out errors, a column an output, with NaN for missing values."""
        is_known = ~np.isnan(residuals)
        errors = np.where(is_known, residuals, 0.0)
        if is_known.all() and len(errors) < FEWEST_RUNS:
            errors = np.zeros((1, errors.shape[1]))
        elif not is_known.all():
            errors = _root_of_pairwise(errors, is_known.astype(float))
        norms = np.linalg.norm(errors, axis=0)
        _, sizes, directions = np.linalg.svd(errors / np.where(norms > 0, norms, 1.0), False)
        return cls(np.where(norms > 0, directions, 0.0), sizes)

    def mix(self, normals: Array) -> Array:
        """Correlate independent standard normals along the last axis, by the symmetric root."""
        mixed = (normals @ self.directions.T * self.sizes) @ self.directions
        return np.where(self.directions.any(axis=0), mixed, normals)

    def matrix(self) -> Array:
        root = self.directions * self.sizes[:, None]
        matrix = (root.T @ root).clip(-1.0, 1.0)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def correlate(self, errors: Array, std: Array) -> Array:
        """Correlate independent draws of errors, of shape (count, q, m), and keep their sizes.

        An output that is known at a point, where another is not, has no part in that one's error.
        """
        is_random = (std > 0) & (np.sqrt(np.mean(errors**2, axis=0)) > LEAST_SHARE * std)
        normals = (errors / np.where(is_random, std, np.inf)).clip(-LARGEST_DRAW, LARGEST_DRAW)
        variances = is_random @ self.mix(np.eye(std.shape[1])) ** 2
        mixed = self.mix(normals) * std / np.sqrt(np.where(is_random, variances, 1.0))
        return np.where(is_random, mixed, errors)


def _root_of_pairwise(errors: Array, is_known: Array) -> Array:
    """Return a root of the nearest matrix to the correlations over each pair's common runs."""
    squares = (errors**2).T @ is_known
    norms = np.sqrt(squares * squares.T)
    is_shown = (is_known.T @ is_known >= FEWEST_RUNS) & (norms > 0)
    matrix = errors.T @ errors / np.where(is_shown, norms, np.inf)
    np.fill_diagonal(matrix, 1.0)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))).T
