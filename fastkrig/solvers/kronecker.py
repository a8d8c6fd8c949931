"""Exact kriging on a grid, at the cost of one small system for each axis."""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.gp.prior import Prior
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.pieces import terms
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.base import Solver
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.grid import OFF_GRID, Grid, NodeTable
from fastkrig.solvers.grid_detection import find_grid
from fastkrig.solvers.kronecker_factor import KroneckerFactor
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior

# "auto" leaves a grid of up to so many points to the dense solver.
SMALL_GRID = 2000
# The memory that a fit needs, for each node and for each entry of an axis's matrix.
DOUBLES_A_NODE = 8
DOUBLES_AN_ENTRY = 3


class NoGrid(Exception):
    """Why the Kronecker solver cannot take a problem, as the end of a sentence."""


def _linked_columns(correlation: Correlation) -> list[tuple[int, ...]]:
    """Return the sets of columns within which a kernel is no product."""
    leaves, *others = terms(correlation.program)
    is_stationary = all(leaf.family.is_stationary or not leaf.columns.size for leaf in leaves)
    if others or not (correlation.is_built_in and is_stationary):
        raise NoGrid("the kernel is not a product of built-in stationary ones")
    return [tuple(leaf.columns) for leaf in leaves if leaf.offset or not leaf.family.is_separable]


class KroneckerSolver(Solver):
    """A grid's solver. `linked` has the sets of columns that the kernel keeps within one axis."""

    name = "kronecker"

    def __init__(self, sites: Sites, linked: list[tuple[int, ...]]) -> None:
        if sites.gradients is not None or sites.has_derivatives or sites.coding:
            raise NoGrid("the runs have gradients or categorical inputs")
        X = sites.X
        if isinstance(X, NodeTable) and all(len(columns) < 2 for columns in linked):
            grid = X.grid
        else:
            grid = find_grid(np.asarray(X), linked)
        if not grid:
            raise NoGrid(
                "the runs are no grid over which the kernel is a product, or it has too many "
                "holes or points off it"
            )
        on_nodes = slice(None) if grid.nodes is None else grid.nodes != OFF_GRID
        is_uneven = np.ptp(sites.noise[on_nodes]) or np.ptp(sites.share[on_nodes])
        if is_uneven or sites.noise_correlations is not None:
            raise NoGrid("the nodes differ in their noise or their number of replicates")
        self.grid: Grid = grid
        self.X = X
        self.linked = linked

    @classmethod
    def for_kernel(cls, sites: Sites, correlation: Correlation) -> "KroneckerSolver":
        return cls(sites, _linked_columns(correlation))

    def with_sites(self, sites: Sites) -> Solver:
        if sites.X is self.X:
            return self
        try:
            return KroneckerSolver(sites, self.linked)
        except NoGrid:
            return DENSE

    def require_room(self, n: int) -> None:
        shape = self.grid.shape
        require_memory(
            DOUBLES_A_NODE * self.grid.size + DOUBLES_AN_ENTRY * sum(size**2 for size in shape),
            f"Exact kriging on a grid of {self.grid.describe()}",
            "Keep fewer levels of the longest axis, or use fk.VecchiaKriging.",
        )

    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> KroneckerFactor:
        """Each axis has its own least jitter, so none is added to the whole."""
        return KroneckerFactor(self, self.grid, self.X, correlation, noise)

    def condition(self, prior: Prior, sites: Sites) -> KroneckerPosterior:
        noise = prior.noise_ratios(sites)
        factor = KroneckerFactor(self, self.grid, self.X, prior.correlation, noise)
        del noise
        return KroneckerPosterior(prior, sites, factor)
