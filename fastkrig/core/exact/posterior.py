"""The arrays that every routine of exact kriging reads, whether Python or jitted code calls it.

With C = LLᵀ the correlation of the n observations and F their trend terms, the posterior is kept in
whitened form: L, the QR factorisation of L⁻¹F, and the weights C⁻¹(y - Fβ). Variances come from
the factor, never from an inverse, and are in units of the process's variance.
"""

from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices


class PosteriorArrays(NamedTuple):
    """A posterior of m outputs that share one factor. Rows may be longer than n."""

    n: int
    code: Indices  # with `values`, the kernel's program
    values: Array
    points: Array  # one input a row
    upper: Array  # Lᵀ, or empty if the caller whitens the correlations itself
    basis: Array  # orthonormal rows that span L⁻¹F
    triangle: Array  # R, with L⁻¹F = basisᵀ·R
    weights: Array  # one output a row
    coefficients: Array  # the trend's, one output a row
