"""The seam between kriging and its linear algebra.

C is the correlation matrix of the sites plus their noise ratios and a jitter. A `Solver` knows the
sites' structure, and makes a `Factor` of C for each theta. A new solver needs only the abstract
methods. The others have defaults that work through those, and a solver overrides them to save time
or memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrsm

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg.cholesky import JITTER_STEP, LARGEST_JITTER, least_jitter
from fastkrig.errors import InputError
from fastkrig.gp.products import add_gram
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.kernels.dense_correlation import DenseCorrelation
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.fused import DOUBLES_A_BLOCK, NO_ROWS, predict_fused

# A row of a sketch costs 2n² operations, and the inverse 2n³/3.
LEAST_SITES_A_ROW = 6
# With so many, the sketch moves each parameter by under a tenth of its standard error.
FEWEST_ROWS = 128
FEWEST_TO_SKETCH = LEAST_SITES_A_ROW * FEWEST_ROWS


class Projection(NamedTuple):
    """Queries given the data: their correlation is k - whitened·whitenedᵀ + excess·excessᵀ."""

    mean: Array
    variance: Array
    whitened: Array
    excess: Array


class Derivatives(NamedTuple):
    """How theta moves C.

    `jacobian` has a row for each entry of theta. Its columns are the logarithms of the kernel
    program's values, and then of the two rows of `noises`, which lie on C's diagonal. `links`
    holds its nonzero entries, as the core reads them. A solver may estimate the traces from
    a sketch of `sketch_rows` rows, if that is faster: see `Factor.sketch`.
    """

    jacobian: Array
    links: NDArray[Any]
    noises: Array
    sketch_rows: float = math.inf

    @property
    def by_kernel(self) -> Array:
        """The columns of the program's values, as `Correlation.images` takes them."""
        return self.jacobian[:, :-2]

    @property
    def diagonals(self) -> Array:
        """What the noise adds to the diagonal of ∂C, for each entry of theta."""
        return self.jacobian[:, -2:] @ self.noises


class Solver(ABC):
    """A way to factor C. It is immutable, unless it comes from `for_search`."""

    # What `solver=` and `solver_` call it.
    name: str
    # Whether WᵀW is the true inverse, as the likelihood and the closed forms of validation need.
    is_exact = True
    # Whether all the ranks of a communicator must call the factor's methods together.
    is_collective = False
    # Whether only near sites are correlated, so that a search on a random half would learn little.
    is_local = False
    # Whether its factors' `contract` takes the traces from `Factor.sketch`, where that is allowed.
    uses_sketch = False

    @abstractmethod
    def factor(
        self, correlation: Correlation, points: Points, noise: Array, jitter: float = 0.0
    ) -> "Factor":
        """Factor with the least jitter that serves, from the given one up: see `raise_jitter`.

        `noise` is C's diagonal beyond the kernel, or a whole matrix if the noise is correlated.
        """

    @abstractmethod
    def require_room(self, n: int) -> None:
        """Refuse n observations, by `require_memory`, if their factor cannot fit."""

    def with_sites(self, sites: Sites) -> "Solver":
        """Return the solver for other sites: a subset, or those after an update."""
        return self

    def for_search(self, n: int) -> "Solver":
        """Return an exact solver whose each factor of n observations may overwrite the last."""
        return self

    def exact(self) -> "Solver":
        """Return the solver that stands in where `is_exact` is needed."""
        return self

    def resolved(self, sites: Sites, ranges: Array) -> Sites:
        """Return the sites for estimation, with those merged that the solver cannot tell apart."""
        return sites

    def condition(self, prior: Any, sites: Sites) -> Any:
        """Return a posterior of the solver's own, or None for the usual one on its factor."""
        return None

    def means(
        self,
        correlation: Correlation,
        points: Points,
        arrays: PosteriorArrays,
        Z: Array,
        terms: Array,
    ) -> Array:
        """Return k(Z, points)·weights + terms·coefficients, with a column for each output."""
        return predict_fused(correlation, points, arrays, Z, terms)

    def gradients(
        self, correlation: Correlation, points: Points, Z: Array, weights: Array
    ) -> Array:
        """Return the gradient of k(z, points)·weights, with one row of weights or one a query."""
        return correlation.gradients(Z, points, weights)


def raise_jitter(jitter: float, n: int) -> float:
    """Return the jitter to try after one has failed, or refuse the kernel."""
    jitter = max(jitter * JITTER_STEP, least_jitter(n))
    if not jitter <= LARGEST_JITTER:
        raise InputError(
            "The kernel is not positive definite on these points, even with jitter of "
            f"{LARGEST_JITTER:g} times its variance. Use another kernel, or a nugget."
        )
    return jitter


def trend_excess(triangle: Array, terms: Array, overlaps: Array) -> Array:
    """Return R⁻ᵀf - basis·Wk for each query: what the estimated trend adds to its variance."""
    if not len(triangle):
        return overlaps
    return dtrsm(1.0, triangle, terms[:, : len(triangle)].T, trans_a=True).T - overlaps


class Factor(ABC):
    """W, with WᵀW = C⁻¹. It need not be triangular, and never changes once made.

    It is n×n, or taller on a grid with holes. So callers use the rows that `whiten` returns.
    """

    # W⁻ᵀ, for the core's fused loops, if that is a dense triangle.
    upper: Array = NO_ROWS

    def __init__(
        self, solver: Solver, correlation: Correlation, points: Points, jitter: float
    ) -> None:
        self.solver = solver
        self.correlation = correlation
        self.points = points
        self.jitter = jitter
        self.n = len(points.rows)
        self._inverse_diagonal: Array | None = None

    @abstractmethod
    def log_determinant(self) -> float:
        """Return log det C."""

    @abstractmethod
    def whiten(self, rows: Array, transposed: bool = False) -> Array:
        """Overwrite each row r with W·r or Wᵀ·r, and return the rows."""

    @property
    def rows_at_once(self) -> int:
        """How many rows the defaults below give to `whiten` in one call."""
        return max(DOUBLES_A_BLOCK // self.n, 1)

    def _blocks(self, count: int) -> list[slice]:
        size = self.rows_at_once
        return [slice(top, top + size) for top in range(0, count, size)]

    def project(self, Z: Array, basis: Array) -> tuple[Array, Array]:
        """Return |Wk|² and basis·Wk for each query, whose correlations with the sites are k."""
        squares = np.empty(len(Z))
        overlaps = np.empty((len(Z), len(basis)))
        for block in self._blocks(len(Z)):
            whitened = self.whiten_queries(Z[block])
            squares[block] = np.einsum("ij,ij->i", whitened, whitened)
            overlaps[block] = whitened @ basis.T
        return squares, overlaps

    def whiten_queries(self, Z: Array) -> Array:
        return self.whiten(np.ascontiguousarray(self.correlation.against(Z, self.points)))

    def predict(self, arrays: PosteriorArrays, Z: Array, terms: Array, keep: bool) -> Projection:
        """Return means, and variances over the process's. With `keep`, each Wk is kept too."""
        if keep:
            whitened = self.whiten_queries(Z)
            squares = np.einsum("ij,ij->i", whitened, whitened)
            overlaps = whitened @ arrays.basis.T
        else:
            whitened = np.empty((0, self.n))
            squares, overlaps = self.project(Z, arrays.basis)
        excess = trend_excess(arrays.triangle, terms, overlaps)
        variances = self.correlation.diagonal(Z) - squares + np.sum(excess**2, axis=1)
        means = self.solver.means(self.correlation, self.points, arrays, Z, terms)
        return Projection(means, np.maximum(variances, 0.0), whitened, excess)

    def whiten_units(self, places: Indices) -> Array:
        """Return W times some unit vectors. Their Gram matrix is that block of C⁻¹."""
        require_memory(len(places) * self.n, f"Leaving out {len(places):,} points", "Use fewer.")
        rows = np.zeros((len(places), self.n))
        rows[np.arange(len(places)), places] = 1.0
        return self.whiten(rows)

    def whitened_identity(self) -> Array:
        """Return `whiten_units` for all the sites, for the options that need an n×n matrix."""
        job = f"This option, on {self.n:,} points,"
        require_memory(2.0 * self.n**2, job, "Use the default options, or fewer points.")
        return self.whiten(np.eye(self.n))

    def over_folds(self, task: Callable[[Indices, Array], None], folds: Sequence[Indices]) -> None:
        """Call `task(fold, whiten_units(fold))` for each fold. The task may overwrite the rows."""
        for fold in folds:
            task(fold, self.whiten_units(fold))

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of C⁻¹. A fit needs it, so `loo` finds it ready."""
        if self._inverse_diagonal is None:
            self._inverse_diagonal = self._compute_inverse_diagonal()
        return self._inverse_diagonal

    def _compute_inverse_diagonal(self) -> Array:
        places = np.arange(self.n)
        parts = (self.whiten_units(places[block]) for block in self._blocks(self.n))
        return np.concatenate([np.einsum("ij,ij->i", rows, rows) for rows in parts])

    def inverse_less(self, duals: Array) -> Array:
        """Return the n×n matrix C⁻¹ - dualsᵀ·duals."""
        rows = self.whitened_identity()
        G = np.zeros((self.n, self.n))
        add_gram(G, [(1.0, rows), (-1.0, duals.T)])
        return G

    def sketch(self, sketch_rows: float) -> Array:
        """Return rows S with SᵀS = C⁻¹ on average, or none if C⁻¹ itself costs little more.

        They are Wᵀ times seeded random signs. A trace with SᵀS then errs by at most its statistical
        standard error over the root of their number (Stein, Chen and Anitescu, 2013).
        """
        if max(sketch_rows, FEWEST_ROWS) * LEAST_SITES_A_ROW > self.n:
            return np.empty((0, self.n))
        count = max(math.ceil(sketch_rows), FEWEST_ROWS)
        signs = np.random.default_rng(0).integers(2, size=(count, self.n), dtype=np.int8)
        return self.whiten((2 * signs - 1) / math.sqrt(count), transposed=True)

    def contract(
        self, derivatives: Derivatives, duals: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return -tr((C⁻¹ - dualsᵀ·duals)·∂C)/2 and ∂C·weights, for each entry of theta.

        The first is the likelihood's gradient. The second has the shape (rows of weights, entries,
        n), and gives its curvature. This default forms C⁻¹.
        """
        G = self.inverse_less(duals)
        moves = derivatives.by_kernel
        traces = derivatives.diagonals @ G.diagonal()
        images = derivatives.diagonals * weights[:, None]
        if isinstance(self.correlation, DenseCorrelation):
            for entry in np.flatnonzero(moves.any(axis=1)):
                derivative = self.correlation.derivative(self.points, moves[entry])
                traces[entry] += np.vdot(G, derivative)
                images[:, entry] += weights @ derivative
        else:
            traces += self.correlation.images(self.points, G, moves).sum(axis=1)
            images += [self.correlation.images(self.points, row[None], moves) for row in weights]
        return -traces / 2, images

    def extended(self, points: Points, noise: Array) -> "Factor | None":
        """Return the factor for points that begin with these, or None to factor them anew."""
        return None

    def restricted(self, points: Points, kept: Indices) -> "Factor | None":
        """Return the factor for some of the points, in rising order, or None to factor anew."""
        return None

    def whiten_rest(self, rows: Array, known: Array) -> Array:
        """Whiten rows, whose first entries gave `known` under a factor that this one extends."""
        return self.whiten(rows)
