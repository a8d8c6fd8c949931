"""A fast upper bound on the kriging variance.

Leaving runs out can only raise the variance. So the inputs are divided into a few cells, and a
query gets the variance given the runs nearest to its cell's centre.
"""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.estimation.vecchia import input_scales
from fastkrig.gp.neighbours import NeighbourIndex
from fastkrig.gp.posterior import Posterior
from fastkrig.solvers.dense import DenseSolver

CELLS = 8
PROBES = 256
FEWEST_RUNS = 64
# The shares of the runs that a cell may keep. More would save too little.
SHARES = 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8
# A cell keeps the fewest for which the median deviation at the probes grows by this factor at most.
LARGEST_RATIO = 1.15


class VarianceBound(NamedTuple):
    """The cells' centres, in the coordinates (x - origin)·scales, and their posteriors."""

    origin: Array
    scales: Array
    centres: Array
    posteriors: list[Posterior]
    exact: Posterior

    def variance(self, U: Array) -> Array:
        products = np.einsum("ij,kj->ik", (U - self.origin) * self.scales, self.centres)
        cells = np.argmin(np.sum(self.centres**2, axis=1) - 2 * products, axis=1)
        out = np.empty(len(U))
        for cell in np.unique(cells):
            out[cells == cell] = self.posteriors[cell].project(U[cells == cell]).variance
        return out

    def mean_and_std(self, U: Array, noise: Any = 0.0) -> tuple[Array, Array]:
        """Return the exact means, and the bounds on their standard deviations."""
        return self.exact.mean(U), np.sqrt(self.exact.prior.by_output(self.variance(U) + noise))


def _probes(index: NeighbourIndex) -> Array:
    """Return points that are about as far from the runs as the runs are from each other."""
    X = index.X
    starts, others = np.random.default_rng(0).integers(len(X), size=(2, PROBES))
    steps = X[others] - X[index.nearest(X[others], 1, skipped=others)[:, 0]]
    return np.clip(X[starts] + steps, X.min(axis=0), X.max(axis=0))


def variance_bound(posterior: Posterior) -> VarianceBound | None:
    """Return a bound that is close to the variance, or None if no such bound saves work."""
    from scipy.cluster.vq import kmeans

    prior = posterior.prior
    sites = posterior.sites
    n = len(posterior.sites)
    sizes = [size for share in SHARES if (size := round(share * n)) >= FEWEST_RUNS]
    has_metric = prior.correlation.is_compiled and not prior.correlation.warps and not sites.coding
    if (
        not (sizes and has_metric)
        or sites.has_derivatives
        or not isinstance(posterior.solver, DenseSolver)
    ):
        return None
    index = NeighbourIndex(sites.X, input_scales(prior.correlation, sites.X))
    origin = sites.X[0]
    probes = _probes(index)
    points = (sites.X - origin) * index.scales
    centres = kmeans(points, points[index.maximin(CELLS)])[0]
    nearest = [np.argsort(np.sum((points - c) ** 2, axis=1), kind="stable") for c in centres]
    exact = posterior.project(probes).variance
    for size in sizes:
        try:
            parts = [Posterior.of(prior, sites[rows[:size]], posterior.jitter) for rows in nearest]
        except InputError:  # these runs cannot fix the trend
            continue
        bound = VarianceBound(origin, index.scales, centres, parts, posterior)
        if np.mean(bound.variance(probes) <= LARGEST_RATIO**2 * exact) >= 0.5:
            return bound
    return None
