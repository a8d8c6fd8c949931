"""The process before the data."""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Basis
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.families import Matern52
from fastkrig.solvers.base import Solver
from fastkrig.solvers.dense import DENSE

DEFAULT_KERNEL = Matern52()


def check_kernel(kernel: Any) -> Kernel:
    if kernel is None:
        return DEFAULT_KERNEL
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel is {kernel!r}. Use a kernel object, such as fk.Matern52().")
    return kernel


class Prior(NamedTuple):
    """The process before the data: a trend, variance·correlation, and a nugget on observations.

    With several outputs, `scales` multiplies each one's variance and nugget. `solver` is how it
    is conditioned.
    """

    basis: Basis
    correlation: Correlation
    variance: float
    nugget: float
    scales: Array | None = None
    solver: Solver = DENSE
    noise_shape: NoiseShape | None = None

    def nugget_at(self, X: Array) -> Any:
        return self.nugget * self.noise_shape(X) if self.noise_shape else self.nugget

    def noise_ratios(self, sites: Sites) -> Array:
        return (sites.noise + self.nugget * sites.share) / self.variance

    def noise_covariance(self, sites: Sites) -> Array:
        """Return `noise_ratios`, or the whole matrix if the noise is correlated."""
        return sites.noise_covariance(self.noise_ratios(sites), self.variance)

    def by_output(self, variances: Any) -> Any:
        """Give variances a last axis for the outputs, if there are several."""
        return variances if self.scales is None else np.multiply.outer(variances, self.scales)
