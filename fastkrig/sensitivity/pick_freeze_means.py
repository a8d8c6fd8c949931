"""A kriging mean at pick-freeze points."""

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.core.covariance.program import (
    GAUSSIAN,
    POWER,
    SCALE,
    SPHERICAL,
    TENSOR_EXPONENTIAL,
    TENSOR_MATERN32,
    TENSOR_MATERN52,
)
from fastkrig.core.sensitivity.pick_freeze import (
    PARENTS_A_TASK,
    POINTS_A_PASS,
    pick_freeze_means,
    separable_means,
)
from fastkrig.core.simd.buffers import aligned
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.gp.posterior import Posterior
from fastkrig.kernels.matrices import in_lanes
from fastkrig.kernels.pieces import Leaf, product, terms
from fastkrig.runtime import threads

# The linear and the quadratic coefficient of the families whose exponentials separate.
POLYNOMIALS = {
    TENSOR_EXPONENTIAL: (0.0, 0.0),
    TENSOR_MATERN32: (1.0, 0.0),
    TENSOR_MATERN52: (1.0, 1 / 3),
}
# Beyond this many scaled units from the centre, separate exponentials would lose digits.
LARGEST_REACH = 20.0


def _separably(pieces: list[Leaf], X: Array, weights: Array, parents: Array, out: Array) -> bool:
    """Run `separable_means`, unless the points lie too far apart for it."""
    columns = np.concatenate([piece.columns for piece in pieces])
    scales = np.concatenate([piece.values[:, SCALE] for piece in pieces])
    X = np.pad(X[:, columns], ((0, len(weights) - len(X)), (0, 0)), "edge")
    centre, tables = X.mean(axis=0), []
    for coordinates in X, parents[..., columns]:
        exponents = (coordinates - centre) * scales
        if np.abs(exponents).max() > LARGEST_REACH:
            return False
        tables.append(np.stack([coordinates, np.exp(exponents), np.exp(-exponents)], axis=-1))
    groups = len(weights) // WIDTH
    points = aligned(groups * len(columns), 3 * WIDTH).reshape(groups, len(columns), -1)
    points[:] = tables[0].reshape(groups, WIDTH, -1).swapaxes(1, 2).reshape(points.shape)
    edges = np.cumsum([0, *(len(piece.columns) for piece in pieces)])

    def scratch() -> tuple[Array, Array]:
        sums = aligned(out.shape[1], WIDTH)
        sums[:] = 0.0
        return aligned(3 * len(pieces), WIDTH).reshape(3, len(pieces), WIDTH), sums

    kernel = edges, scales, *POLYNOMIALS[pieces[0].family]
    threads.run(
        separable_means,
        (*kernel, points, weights, np.ascontiguousarray(tables[1]), out),
        threads.task_count(len(parents), PARENTS_A_TASK),
        40.0 * out.size * len(weights),
        scratch,
    )
    return True


def kernel_part(posterior: Posterior, parents: Array, factors: Mask, count: int) -> Array | None:
    """Return the mean less its trend at the first `count` of the points A, B, each AB and each BA.

    `parents` has shape (n, 2, d), and `factors` one mask of inputs a row. The result is None for a
    kernel of several leaves, whose points share no work.
    """
    leaves = [leaf for term in terms(posterior.correlation.program) for leaf in term]
    leaf = leaves[0]
    is_plain = posterior.correlation.is_built_in
    if (
        not is_plain
        or len(leaves) > 1
        or leaf.offset
        or leaf.family > SPHERICAL
        or not leaf.columns.size
    ):
        return None
    masks = np.vstack([factors, ~factors.any(axis=0)])
    weights = in_lanes(leaf.weight * posterior.weights[None])[0]
    out = np.zeros((len(parents), count))
    if leaf.family in POLYNOMIALS and _separably(
        [leaf.on(mask) for mask in masks], posterior.sites.X, weights, parents, out
    ):
        return out
    cut = leaf._replace(family=min(leaf.family, GAUSSIAN))
    pieces, headers = product([cut.on(mask) for mask in masks])
    kernel = pieces, headers, int(leaf.family), leaf.values[0, POWER] / 2

    def scratch() -> tuple[Array, ...]:
        parts = aligned(6 * len(headers), POINTS_A_PASS).reshape(2, len(headers), 3, -1)
        mixed = aligned(2 * count, POINTS_A_PASS).reshape(count, 2, -1)
        return parts, aligned(len(headers), 2 * WIDTH), mixed

    threads.run(
        pick_freeze_means,
        (*kernel, posterior.points.columns, weights, parents, out),
        threads.task_count(len(parents), PARENTS_A_TASK),
        100.0 * out.size * len(weights),
        scratch,
    )
    return out
