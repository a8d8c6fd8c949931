"""A kriging mean at pick-freeze points."""

import numpy as np

from fastkrig import threads
from fastkrig.core.buffers import aligned
from fastkrig.core.frozen import PARENTS_A_TASK, POINTS_A_PASS, frozen_means
from fastkrig.core.jit import Array, Mask
from fastkrig.core.lanes import WIDTH
from fastkrig.core.program import GAUSSIAN, POWER, SPHERICAL
from fastkrig.kernels.matrices import in_lanes
from fastkrig.kernels.pieces import product, terms
from fastkrig.models.posterior import Posterior


def kernel_part(posterior: Posterior, parents: Array, factors: Mask, count: int) -> Array | None:
    """Return the mean less its trend at the first `count` of the points A, B, each AB and each BA.

    `parents` has shape (n, 2, d), and `factors` one mask of inputs a row. The result is None for a
    kernel of several leaves, whose points share no work.
    """
    leaves = [leaf for term in terms(posterior.correlation.program) for leaf in term]
    leaf = leaves[0]
    is_plain = posterior.correlation.is_compiled and not posterior.correlation.warps
    if (
        not is_plain
        or len(leaves) > 1
        or leaf.offset
        or leaf.family > SPHERICAL
        or not leaf.columns.size
    ):
        return None
    cut = leaf._replace(family=min(leaf.family, GAUSSIAN))
    pieces, headers = product([cut.on(mask) for mask in np.vstack([factors, ~factors.any(axis=0)])])
    weights, out = (
        in_lanes(leaf.weight * posterior.weights[None])[0],
        np.zeros((len(parents), count)),
    )
    kernel = pieces, headers, int(leaf.family), leaf.values[0, POWER] / 2

    def scratch() -> tuple[Array, ...]:
        parts = aligned(6 * len(headers), POINTS_A_PASS).reshape(2, len(headers), 3, -1)
        mixed = aligned(2 * count, POINTS_A_PASS).reshape(count, 2, -1)
        return parts, aligned(len(headers), 2 * WIDTH), mixed

    threads.run(
        frozen_means,
        (*kernel, posterior.points.columns, weights, parents, out),
        threads.task_count(len(parents), PARENTS_A_TASK),
        100.0 * out.size * len(weights),
        scratch,
    )
    return out
