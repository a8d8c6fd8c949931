"""Simulated paths that can be evaluated anywhere.

The process is drawn exactly at the runs and at some anchors, and kriged in between.
"""

import math

import numpy as np

from fastkrig import threads
from fastkrig.core.buffers import by_coordinate
from fastkrig.core.jit import Array
from fastkrig.kernels.matrices import entry_flops, fill
from fastkrig.models.factor import Factor, least_jitter
from fastkrig.models.posterior import Posterior

QUERIES_A_TILE = 128


class AnchoredPaths:
    """Draws from a posterior, with the trend's uncertainty."""

    def __init__(
        self, posterior: Posterior, anchors: Array, count: int, rng: np.random.Generator
    ) -> None:
        prior, sites, fit = posterior.prior, posterior.sites, posterior.fit
        self.prior, n, p = prior, len(sites), prior.basis.n_free
        X, deviation = np.vstack([sites.X, anchors]), math.sqrt(prior.variance)
        self.points = by_coordinate(X)
        # Anchors may fall very close to the runs. They get the jitter, so that the runs need none.
        noise = np.full(len(X), 16 * least_jitter(len(X)))
        noise[:n] = prior.noise_ratios(sites) + posterior.factor.jitter
        factor = Factor.of(prior.correlation, X, self.points, noise)
        shifts = fit.by_triangle(deviation * rng.standard_normal((count, p)), transposed=False)
        self.coefficients = np.array(
            [prior.basis.with_estimate(fit.coefficients() + s) for s in shifts]
        )
        design = np.zeros((p + 1, len(X)))
        design[:, :n] = prior.basis.design(sites.X, sites.y)
        whitened = factor.solve(design)[:, :n]
        innovations = deviation * rng.standard_normal((count, len(X)))
        innovations[:, :n] = whitened[-1] - (fit.coefficients() + shifts) @ whitened[:-1]
        self.weights = factor.solve(innovations, transposed=True)

    def __call__(self, Z: Array) -> Array:
        """Return the values, one row a query and one column a path."""
        out, program = self.prior.basis(Z) @ self.coefficients.T, self.prior.correlation
        count, n = self.weights.shape

        def add_tile(top: int) -> None:
            rows = Z[top : top + QUERIES_A_TILE]
            tile = np.empty((len(rows), n))
            fill(program, rows, self.points, 0, n, False, tile)
            out[top : top + len(rows)] += tile @ self.weights.T

        flops = len(Z) * n * (2 * count + entry_flops(program))
        threads.parallel_map(add_tile, range(0, len(Z), QUERIES_A_TILE), flops)
        return out
