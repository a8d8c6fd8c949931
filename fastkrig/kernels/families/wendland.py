"""Wendland's kernel of compact support."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.formulas import minimum, u
from fastkrig.kernels.base import Dims
from fastkrig.kernels.stationary import Stationary
from fastkrig.kernels.support import CompactProfile


def _frequency_lengths(p: float, k: int, tails: Array, rng: np.random.Generator) -> Array:
    """Draw from the spectral law in three inputs, and project on the first k."""
    lengths = np.geomspace(0.3, 200, 300)
    nodes, weights = np.polynomial.legendre.leggauss(128)
    radii = (nodes + 1) / 2
    phases = np.outer(lengths, radii)
    balls = (np.sin(phases) - phases * np.cos(phases)) / radii
    beyond = 1 - balls @ ((1 - radii) ** 4 * (1 + 4 * radii) * weights) / np.pi
    drawn = np.interp(-np.log(tails), -np.log(beyond), lengths)
    # Past the table, the tail falls with the cube of the length.
    drawn *= np.cbrt(np.maximum(beyond[-1] / tails, 1.0))
    return drawn * np.sqrt(rng.beta(k / 2, (3 - k) / 2, tails.shape)) if k < 3 else drawn


class Wendland(Stationary):
    """The profile (1 - u)⁴(1 + 4u), zero from u = 1 on. It is valid for up to three inputs.

    The length-scale is the radius of its support, and its paths are as smooth as `Matern32`'s.
    Times another kernel it is a taper, which lets `Kriging` use its sparse solver.

    {parameters}

    References
    ----------
    Furrer, Genton and Nychka (2006), *Covariance tapering for interpolation of large spatial
    datasets*.

    Examples
    --------
    >>> fk.Wendland(2.0, 1.0)([0.0], [1.0, 2.0])
    array([[0.1875, 0.    ]])
    """

    _profile = CompactProfile(
        value=(1 - minimum(u, 1)) ** 4 * (1 + 4 * minimum(u, 1)),
        derivative=-20 * u * (1 - minimum(u, 1)) ** 3,
        second_derivative=20 * (1 - minimum(u, 1)) ** 2 * (4 * minimum(u, 1) - 1),
        spectrum=_frequency_lengths,
    )
    _forms = "radial", "lonlat"
    _most_inputs = 3

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        form: str = "radial",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form)
