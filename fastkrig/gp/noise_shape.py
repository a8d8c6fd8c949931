"""A noise variance that varies over the inputs."""

from dataclasses import dataclass

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.kernels.families import Matern52
from fastkrig.kernels.geography import in_space

# The noise stays within e to this power of its typical level.
LARGEST_LOG = 25.0


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The factor on the nugget: the exponential of a kriging mean. Far away it is one.

    `angles` has the columns of each longitude and latitude, which `points` holds as coordinates.
    """

    lengthscales: Array
    points: Array
    weights: Array
    angles: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def constant(cls, d: int) -> "NoiseShape":
        return cls(np.ones(d), np.zeros((1, d)), np.zeros(1))

    def __call__(self, X: Array) -> Array:
        correlation = Matern52(self.lengthscales, 1.0)._correlation(self.points)[0]
        X = in_space(X, self.angles)
        logs = correlation.times(X, correlation.points(self.points), self.weights)
        return np.exp(logs.clip(-LARGEST_LOG, LARGEST_LOG))
