"""A kriging mean at pick-freeze points."""

import functools
import math
import operator

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.core.covariance import formulas
from fastkrig.core.covariance.family import Family
from fastkrig.core.covariance.program import SCALE, SHAPE
from fastkrig.core.sensitivity.pick_freeze import (
    PARENTS_A_TASK,
    PARTS_WIDTH,
    pick_freeze_means,
    separable_means,
)
from fastkrig.core.simd.buffers import aligned
from fastkrig.core.simd.elementary import LARGEST_EXPONENT
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.gp.posterior import Posterior
from fastkrig.kernels.matrices import in_lanes
from fastkrig.kernels.pieces import Leaf, product, terms
from fastkrig.runtime import threads
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior

# Beyond this many scaled units from the centre, separate exponentials would lose digits.
LARGEST_REACH = 20.0


@functools.cache
def _polynomial(family: Family) -> tuple[float, float] | None:
    """Return a and b if the family is a tensor product of (1 + a·u + b·u²)·exp(-u)."""
    factor, exponent = formulas.split_exponential(family.definition.value)
    if family.form != "tensor" or exponent != formulas.u:
        return None
    polynomial = np.polynomial.Polynomial
    operations = {"number": polynomial, "add": operator.add, "multiply": operator.mul}
    try:
        (found,) = formulas.evaluate(
            [factor],
            {formulas.u: polynomial([0, 1])},
            lambda name, *parts: operations[name](*parts),
        )
    except KeyError:
        return None
    constant, linear, quadratic, *higher = np.pad(found.coef, (0, 2)).tolist()
    return (linear, quadratic) if constant == 1 and not any(higher) else None


def _separably(pieces: list[Leaf], X: Array, weights: Array, parents: Array, out: Array) -> bool:
    """Run `separable_means`, unless the family does not suit it or the points lie too far apart."""
    if (polynomial := _polynomial(pieces[0].family)) is None:
        return False
    columns = np.concatenate([piece.columns for piece in pieces])
    scales = np.concatenate([piece.values[:, SCALE] for piece in pieces])
    X = np.pad(X[:, columns], ((0, len(weights) - len(X)), (0, 0)), "edge")
    centre = X.mean(axis=0)
    tables = []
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

    kernel = edges, scales, *polynomial
    threads.run(
        separable_means,
        (*kernel, points, weights, np.ascontiguousarray(tables[1]), out),
        threads.task_count(len(parents), PARENTS_A_TASK),
        40.0 * out.size * len(weights),
        scratch,
    )
    return True


def _merge(leaves: list[Leaf], X: Array, parents: Array) -> Leaf | None:
    """Return a product as one leaf, if it is a tensor kernel that was cut for its many inputs."""
    first = leaves[0]
    if len(leaves) == 1:
        return first
    if first.family.form != "tensor":
        return None
    if any(leaf.family is not first.family or leaf.offset for leaf in leaves):
        return None
    columns = np.concatenate([leaf.columns for leaf in leaves])
    values = np.concatenate([leaf.values for leaf in leaves])
    # The cut guards against an exponential that underflows beside factors that are huge.
    spans = np.ptp(np.vstack([X[:, columns], *parents[..., columns].swapaxes(0, 1)]), axis=0)
    if spans @ values[:, SCALE] > LARGEST_EXPONENT:
        return None
    return Leaf(first.family, columns, values, math.prod(leaf.weight for leaf in leaves))


def kernel_part(posterior: Posterior, parents: Array, factors: Mask, count: int) -> Array | None:
    """Return the mean less its trend at the first `count` of the points A, B, each AB and each BA.

    `parents` has shape (n, 2, d), and `factors` one mask of inputs a row. The result is None for a
    kernel of unlike leaves, whose points share no work.
    """
    leaves, *other_terms = terms(posterior.correlation.program)
    leaf = _merge(leaves, posterior.sites.X, parents)
    is_plain = posterior.correlation.is_built_in and not isinstance(posterior, KroneckerPosterior)
    if (
        not is_plain
        or other_terms
        or leaf is None
        or leaf.offset
        or not leaf.has_spectrum
        or not leaf.columns.size
    ):
        return None
    masks = np.vstack([factors, ~factors.any(axis=0)])
    weights = in_lanes(leaf.weight * posterior.weights[None])[0]
    out = np.zeros((len(parents), count))
    pieces = [leaf.on(mask) for mask in masks]
    if _separably(pieces, posterior.sites.X, weights, parents, out):
        return out
    kernel = *product(pieces), leaf.values[0, SHAPE]

    def scratch() -> tuple[Array, ...]:
        parts = aligned(2 * len(pieces), PARTS_WIDTH).reshape(2, len(pieces), -1)
        parts[:] = 1.0
        return parts, aligned(len(pieces), 2 * WIDTH), aligned(count, PARTS_WIDTH)

    threads.run(
        pick_freeze_means,
        (*kernel, posterior.points.columns, weights, parents, out),
        threads.task_count(len(parents), PARENTS_A_TASK),
        100.0 * out.size * len(weights),
        scratch,
    )
    return out
