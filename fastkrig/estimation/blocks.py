"""Sets of observations that a likelihood takes as independent of each other.

Derivatives come as rows of the hyperparameters' Jacobian say: by the program's log values, the log
nugget ratio, and the log of the known noise over the variance.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.estimation.hyperparameters import Setting
from fastkrig.gp.factor import Factor, Storage
from fastkrig.gp.products import add_gram
from fastkrig.gp.runs import Scatter
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Points
from fastkrig.kernels.dense_correlation import DenseCorrelation

MOST_NEIGHBOURS = 1000


class Block:
    """Correlated sites. `design` is as `Basis.design` gives it."""

    def __init__(self, sites: Sites, design: Array) -> None:
        self.sites, self.design, self.freedom = sites, design, float(len(sites))
        self.span = slice(0, len(sites))
        # A little jitter is always added, so that there is no step where it becomes necessary.
        self.jitter = least_jitter(len(sites))
        self._room: tuple[Points, Storage] | None = None
        self._dense_images: Array | None = None

    def flops(self, per_entry: float) -> float:
        return len(self.sites) ** 2 * (len(self.sites) / 3 + per_entry / 2)

    def soften(self, jitter: float) -> None:
        self.jitter = max(jitter, least_jitter(len(self.sites)))

    def _set_noises(self, setting: Setting) -> Array:
        known = self.sites.noise / (setting.variance or 1.0)
        self.noises = np.array([self.sites.share * setting.nugget_ratio, known])
        return self.noises[0] + known

    def factorise(self, setting: Setting) -> tuple[float, Array]:
        """Return the log-determinant and the whitened design."""
        n = len(self.sites)
        self.correlation = self.sites.seen_by(setting.correlation)
        self._room = self._room or (self.correlation.points(self.sites.X), Storage(n))
        self.points, storage = self._room
        self.factor = Factor.of(
            self.correlation, self.points, self._set_noises(setting), self.jitter, storage
        )
        return self.factor.log_determinant(), self.factor.solve(self.design.copy())

    def differentiate(self, jacobian: Array, whitened_duals: Array, mixer: Array) -> Array:
        """Return -tr((C⁻¹ - dualsᵀ·duals)·∂C) / 2.

        `mixer` makes `images`'s weights from the last duals.
        """
        duals = self.factor.solve(whitened_duals[:, self.span].copy(), transposed=True)
        self.weights = mixer @ duals[-mixer.shape[1] :]
        correlation = self.correlation
        if not isinstance(correlation, DenseCorrelation):
            by_values, diagonal = self.factor.contract(correlation, self.points, duals)
            return -jacobian @ np.concatenate([by_values.ravel(), self.noises @ diagonal / 2])
        G = np.zeros((self.factor.n, self.factor.n))
        add_gram(G, [(1.0, self.factor.whitened_identity()), (-1.0, duals.T)])
        sums = jacobian[:, -2:] @ (self.noises @ G.diagonal())
        self._dense_images = np.zeros((len(self.weights), len(jacobian), len(G)))
        for row in np.flatnonzero(jacobian[:, :-2].any(axis=1)):
            derivative = correlation.derivative(self.points, jacobian[row, :-2])
            sums[row] += np.vdot(G, derivative)
            self._dense_images[:, row] = self.weights @ derivative
        return -sums / 2

    def agreements(self, whitened_residuals: Array) -> tuple[Array, float]:
        """Return the sums of neighbours' products of weights, and of their squares, and a spacing.

        Neighbours are adjacent along one input, or last of all the nearest in all inputs' ranks.
        """
        solved = self.factor.solve(whitened_residuals[:, self.span].copy(), transposed=True)
        X = self.sites.points[self.sites.is_value]
        weights = solved[0, self.sites.is_value]
        weights /= np.abs(weights).max() or 1.0
        orders = np.argsort(X, axis=0, kind="stable")
        products = weights[orders[1:]] * weights[orders[:-1]]
        ranks = np.argsort(orders, axis=0)[:MOST_NEIGHBOURS].astype(np.float64)
        distances = np.sum(ranks**2, axis=1) - 2 * ranks @ ranks.T
        np.fill_diagonal(distances, np.inf)
        # Mutual neighbours make the same product twice.
        closest = weights[: len(ranks)] * weights[distances.argmin(axis=1)]
        sums = [
            [*products.sum(axis=0), closest.sum()],
            [*np.sum(products**2, axis=0), 2 * closest @ closest],
        ]
        gaps = np.diff(np.take_along_axis(X, orders, 0), axis=0).T
        spacings = [np.median(own[own > 0]) / own.sum() for own in gaps if own.any()]
        return np.array(sums), float(min(spacings, default=1.0))

    def contract(self, jacobian: Array, G: Array) -> Array:
        """Return tr(Gᵀ·∂C) for any matrix."""
        images = self.correlation.images(self.points, G, jacobian[:, :-2])
        return images.sum(axis=1) + jacobian[:, -2:] @ (self.noises @ G.diagonal())

    def images(self, jacobian: Array, probe: int) -> Array:
        """Return L⁻¹·∂C·weights for each entry of theta, at a fixed variance."""
        weights = self.weights[probe]
        if self._dense_images is None:
            images = self.correlation.images(self.points, weights[None], jacobian[:, :-2])
        else:
            images = self._dense_images[probe]
        return self.factor.solve(images + jacobian[:, -2:] @ (self.noises * weights))


class ScatterBlock(Block):
    """The differences between replicates, which are pure noise."""

    def __init__(self, scatter: Scatter, design: Array) -> None:
        super().__init__(scatter.pools, design)
        self.scatter, self.freedom = scatter, float(scatter.counts.sum())

    def flops(self, per_entry: float) -> float:
        return 0.0

    def factorise(self, setting: Setting) -> tuple[float, Array]:
        ratios = self._set_noises(setting)
        self.noises /= ratios
        log_determinant = self.scatter.counts @ np.log(ratios) + self.scatter.log_jacobian
        return log_determinant, self.design / np.sqrt(ratios)

    def differentiate(self, jacobian: Array, whitened_duals: Array, mixer: Array) -> Array:
        duals = whitened_duals[:, self.span]
        self.weights = mixer @ duals[-mixer.shape[1] :]
        excess = np.sum(duals**2, axis=0) - self.scatter.counts
        return jacobian[:, -2:] @ (self.noises @ excess) / 2

    def images(self, jacobian: Array, probe: int) -> Array:
        return jacobian[:, -2:] @ (self.noises * self.weights[probe])
