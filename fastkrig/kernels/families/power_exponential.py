"""The power exponential kernel."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.definitions import Profile
from fastkrig.core.covariance.formulas import (
    exp,
    log,
    p,
    u,
)
from fastkrig.kernels.base import Dims
from fastkrig.kernels.parameters import shown
from fastkrig.kernels.spectra import gaussian_lengths
from fastkrig.kernels.stationary import Shape, Stationary


def _spectrum(power: float, k: int, tails: Array, rng: np.random.Generator) -> Array:
    """Mix Gaussian profiles over a positive stable law, drawn by Kanter's (1975) formula."""
    if power >= 2:
        return gaussian_lengths(1.0, k, tails)
    # The heavy tail comes from angles near π, so it is they that follow `tails`.
    half = power / 2
    angle = np.pi * (1 - tails)
    size = rng.exponential(size=len(tails))
    logs = np.log(np.sin(half * angle) + 1e-300) - np.log(np.sin(np.pi * tails)) / half
    logs += (1 / half - 1) * np.log((np.sin((1 - half) * angle) + 1e-300) / size)
    return gaussian_lengths(np.exp(np.minimum(logs, 55)), k, 1 - rng.random(len(tails)))


class PowerExponential(Stationary):
    """The profile exp(-uᵖ), from rough to smooth.

    {parameters}

    References
    ----------
    Sacks, Welch, Mitchell and Wynn (1989), Design and analysis of computer experiments.

    Examples
    --------
    >>> fk.PowerExponential(1.0, 1.0, power=1.5)([0.0], [2.0]).round(4)
    array([[0.0591]])
    """

    _profile = Profile(
        value=exp(-(u**p)),
        derivative=-p * u**p / u * exp(-(u**p)),
        shape_derivative=-log(u) * u**p * exp(-(u**p)),
        spectrum=_spectrum,
        has_tensor_loops=True,
    )
    _shape = Shape(
        "power",
        "p, above 0 and up to 2. A tensor kernel that is not isotropic has one for each input.",
        limits=(0.1, 2.0),
        largest=2.0,
        is_per_input=True,
        role="power",
    )

    def __init__(
        self,
        lengthscale: Any = "estimate",
        variance: Any = "estimate",
        *,
        power: Any = "estimate",
        form: str = "tensor",
        isotropic: bool = False,
        dims: Dims = None,
    ) -> None:
        self._check(lengthscale, variance, isotropic, dims, form, shape=power)

    @property
    def power(self) -> Any:
        """The powers. When fitted, an array, or a float if the kernel is radial or isotropic."""
        return shown(self._arguments["power"])
