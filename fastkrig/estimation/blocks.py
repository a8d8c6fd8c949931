"""Sets of observations that a likelihood takes as independent of each other.

Derivatives come as rows of the hyperparameters' Jacobian say: by the program's log values, the log
nugget ratio, and the log of the known noise over the variance.
"""

import functools
import math

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, for_python
from fastkrig.core.estimation.neighbours import add_agreements, find_neighbours
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.estimation.hyperparameters import Setting
from fastkrig.gp.runs import Scatter
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Points
from fastkrig.solvers.base import Derivatives, Solver
from fastkrig.solvers.dense import DENSE

_add_agreements = for_python(add_agreements)
_find_neighbours = for_python(find_neighbours)


class Block:
    """Correlated sites. `design` is as `Basis.design` gives it."""

    def __init__(self, sites: Sites, design: Array, solver: Solver = DENSE) -> None:
        self.solver = solver.with_sites(sites)
        self.sites = sites
        self.design = design
        self.freedom = float(len(sites))
        self.span = slice(0, len(sites))
        # A little jitter is always added, so that there is no step where it becomes necessary.
        self.jitter = least_jitter(len(sites))
        # How many rows a sketch needs, to stand for the inverse in the gradient.
        self.sketch_rows = math.inf
        self._room: tuple[Points, Solver] | None = None

    @property
    def n_values(self) -> int:
        """How many of the observations are not derivatives."""
        return int(self.sites.is_value.sum()) if self.sites.has_derivatives else len(self.sites)

    def flops(self, per_entry: float) -> float:
        return len(self.sites) ** 2 * (len(self.sites) / 3 + per_entry / 2)

    def use_jitter(self, jitter: float) -> None:
        self.jitter = max(jitter, least_jitter(len(self.sites)))

    def _set_noises(self, setting: Setting) -> Array:
        known = self.sites.noise / (setting.variance or 1.0)
        self.noises = np.array([self.sites.share * setting.nugget_ratio, known])
        return self.noises[0] + known

    def factorise(self, setting: Setting) -> tuple[float, Array]:
        """Return the log-determinant and the whitened design."""
        self.links = setting.links
        self.correlation = self.sites.seen_by(setting.correlation)
        if self._room is None:
            self.solver.exact().require_room(len(self.sites))
            points = self.correlation.points(self.sites.X)
            self._room = points, self.solver.for_search(len(self.sites))
        self.points, solver = self._room
        noise = self._set_noises(setting)
        self.factor = solver.factor(self.correlation, self.points, noise, self.jitter)
        return self.factor.log_determinant(), self.factor.whiten(self.design.copy())

    def differentiate(self, jacobian: Array, whitened_duals: Array, mixer: Array) -> Array:
        """Return -tr((C⁻¹ - dualsᵀ·duals)·∂C) / 2, and prepare `images`.

        `mixer` makes the probes' weights from the last duals.
        """
        duals = self.factor.whiten(whitened_duals[:, self.span].copy(), transposed=True)
        weights = mixer @ duals[-mixer.shape[1] :]
        derivatives = Derivatives(jacobian, self.links, self.noises, self.sketch_rows)
        gradient, self._images = self.factor.contract(derivatives, duals, weights)
        return gradient

    @functools.cached_property
    def neighbours(self) -> tuple[Indices, float]:
        """The results of `find_neighbours`."""
        X = np.ascontiguousarray(self.sites.points[self.sites.is_value])
        n, d = X.shape
        neighbours = np.empty((X.shape[1] + 1, len(X)), np.int64)
        return neighbours, _find_neighbours(X, neighbours, np.empty((d + 2, n)))

    def agreements(self, whitened_residuals: Array) -> tuple[Array, float]:
        """Return the sums of `add_agreements`, and the runs' least spacing."""
        solved = self.factor.whiten(whitened_residuals[:, self.span].copy(), transposed=True)
        neighbours, spacing = self.neighbours
        sums = np.zeros((2, len(neighbours)))
        _add_agreements(solved[0, self.sites.is_value], neighbours, sums)
        return sums, spacing

    def contract(self, jacobian: Array, G: Array) -> Array:
        """Return tr(Gᵀ·∂C) for any matrix."""
        images = self.correlation.images(self.points, G, jacobian[:, :-2])
        return images.sum(axis=1) + jacobian[:, -2:] @ (self.noises @ G.diagonal())

    def images(self, jacobian: Array, probe: int) -> Array:
        """Return W·∂C·weights for each entry of theta, at a fixed variance."""
        return self.factor.whiten(self._images[probe].copy())


class CorrelatedNoiseBlock(Block):
    """Sites whose known noise is a full matrix. The base class accounts for its diagonal."""

    def _set_noises(self, setting: Setting) -> Array:
        matrix = self.sites.noise_covariance(super()._set_noises(setting), setting.variance or 1.0)
        self.off_diagonal = matrix - np.diag(matrix.diagonal())
        return matrix

    def differentiate(self, jacobian: Array, whitened_duals: Array, mixer: Array) -> Array:
        gradient = super().differentiate(jacobian, whitened_duals, mixer)
        duals = self.factor.whiten(whitened_duals[:, self.span].copy(), transposed=True)
        G = self.factor.inverse_less(duals)
        images = mixer @ duals[-mixer.shape[1] :] @ self.off_diagonal
        self._images += jacobian[:, -1:] * images[:, None]
        return gradient - jacobian[:, -1] * np.vdot(G, self.off_diagonal) / 2


class ScatterBlock(Block):
    """The differences between replicates, which are pure noise."""

    def __init__(self, scatter: Scatter, design: Array) -> None:
        super().__init__(scatter.pools, design)
        self.scatter = scatter
        self.freedom = float(scatter.counts.sum())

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
