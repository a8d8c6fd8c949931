"""The law of the coefficients, given the data and the constraints.

Their prior is that of the spline which takes the process's values at the basis's sites. So any
kernel serves, however rough, and the model tends to plain kriging as knots are added.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from fastkrig.errors import InputError
from fastkrig.gp.prior import Prior
from fastkrig.inputs.checks import Array, Indices, RowLabels
from fastkrig.models.constrained.polytope import Polytope
from fastkrig.models.constrained.splines import Splines
from fastkrig.models.constrained.truncated_normal import Truncated
from fastkrig.runtime.memory import require_memory
from fastkrig.solvers.dense import DENSE

# This much jitter keeps every spline possible, so that smooth kernels never clash with the data.
JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Observations:
    """operator·Y(X) = b, with known noise variances. Without an operator, b is Y(X)."""

    X: Array
    b: Array
    noise: Array
    operator: Array | None
    row_labels: RowLabels = None

    @functools.cached_property
    def norms(self) -> Array:
        return np.ones(len(self.b)) if self.operator is None else np.abs(self.operator).sum(axis=1)

    @functools.cached_property
    def values(self) -> Any:
        """Values at X that agree with the data, and give the function's size."""
        return self.b if self.operator is None else np.linalg.lstsq(self.operator, self.b)[0]


class System:
    """The data and the constraints as linear in the coefficients of (Y - level) / scale."""

    def __init__(
        self, data: Observations, splines: Splines, level: float, scale: float, has_nugget: bool
    ) -> None:
        from scipy import sparse

        self.data = data
        self.splines = splines
        self.level = level
        self.scale = scale
        A = splines(data.X)
        ones = np.ones(splines.size)
        if data.operator is None:
            self.A = A
        else:
            self.A = sparse.csr_array(data.operator / data.norms[:, None]) @ A
        observed_ones = 1.0 if data.operator is None else self.A @ ones
        self.b = (data.b / data.norms - level * observed_ones) / scale
        self.C, limits = splines.inequalities()
        # Differences are blind to the level, but for rounding.
        self.limits = (limits - level * np.rint(self.C @ ones)) / scale
        self.is_exact = (data.noise == 0) & (not has_nugget)
        require_memory(
            3.0 * (len(self.b) + 4 * splines.size) * splines.size,
            "So many runs and knots",
            "Use fewer knots.",
        )

    def polytope(self, rows: Indices) -> Polytope:
        exact = rows[self.is_exact[rows]]
        return Polytope(self.C, self.limits, self.A[exact], self.b[exact], exact)

    def noises(self, prior: Prior) -> Array:
        return (self.data.noise + prior.nugget) / (self.data.norms * self.scale) ** 2

    def energy(self, prior: Prior) -> Array:
        """Return [W, r] such that |W·coefficients - r|² is minus twice their log prior."""
        sites = self.splines.sites
        basis = prior.basis
        factor = DENSE.factor(
            prior.correlation, prior.correlation.points(sites), np.zeros(len(sites)), JITTER
        )
        terms = basis(sites)
        rows = np.vstack(
            [
                self.splines(sites).toarray().T,
                (terms @ basis.prior - self.level) / self.scale,
                terms.T[: basis.n_free],
            ]
        )
        whitened, free = np.split(
            factor.whiten(np.ascontiguousarray(rows)), [self.splines.size + 1]
        )
        free = np.linalg.qr(free.T)[0]
        return (whitened - whitened @ free @ free.T).T * (self.scale / np.sqrt(prior.variance))


class Conditioned:
    """The coefficients are `mean` + `root`·z, for a truncated standard normal z."""

    def __init__(
        self, system: System, polytope: Polytope, rows: Indices, energy: Array, noises: Array
    ) -> None:
        self.noises = noises
        noisy = rows[~system.is_exact[rows]]
        size, d = polytope.free.shape
        data = np.column_stack([system.A[noisy].toarray(), system.b[noisy]])
        data = data / np.sqrt(noises[noisy])[:, None]
        stacked = np.vstack([energy, data])
        # The flattest solution is a better origin than the polytope's point, which may be remote.
        origin = polytope.inside - polytope.free @ (polytope.inside @ polytope.free)
        matrix = np.column_stack(
            [stacked[:, :size] @ polytope.free, stacked[:, -1] - stacked[:, :size] @ origin]
        )
        triangle, target = np.split(
            qr(matrix, mode="r", overwrite_a=True, check_finite=False)[0][:d], [d], axis=1
        )
        if not np.all(np.abs(triangle.diagonal()) > 1e-13 * np.linalg.norm(triangle, axis=0)):
            raise InputError(
                'The data cannot fix the trend. Add runs, or use a smaller one such as "zero".'
            )
        if d:
            self.root = solve_triangular(triangle, polytope.free.T, trans="T", check_finite=False).T
        else:
            self.root = polytope.free
        self.mean = origin + self.root @ target[:, 0]
        self.polytope = polytope
        inside = triangle @ (polytope.inside @ polytope.free) - target[:, 0]
        self.truncated = Truncated(
            polytope.C @ self.root, polytope.C @ self.mean - polytope.limits, inside
        )

    def coefficients(self, z: Array) -> Array:
        return self.mean + z @ self.root.T

    @functools.cached_property
    def mode(self) -> Array:
        """The most likely coefficients, drawn inward by as much as rounding left them outside."""
        mode = self.coefficients(self.truncated.mode)
        polytope = self.polytope
        near, far = (polytope.C @ point - polytope.limits for point in (mode, polytope.inside))
        is_outside: Any = near < -1e-13
        share = np.max(near[is_outside] / (near - far)[is_outside], initial=0.0)
        return mode + share * (polytope.inside - mode)
