"""Running the core's loops on the covariances between submodels."""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.nested.aggregation import (
    QUERIES_A_PRODUCT,
    STRIP_HEIGHT,
    TILE_HEIGHT,
    TILE_WIDTH,
    covary_all,
    covary_nearest,
    solve_systems,
)
from fastkrig.core.nested.bilinear import SPARE_ROWS
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.kernels.matrices import entry_flops
from fastkrig.models.nested.submodels import Submodels
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import Team


def _tile() -> Array:
    return aligned(TILE_HEIGHT + SPARE_ROWS, roomy(TILE_WIDTH))


def blank_directions(n: int, q: int) -> Array:
    """Return zeros for `add_all`. An odd count of lane groups spreads a column over the cache."""
    directions = aligned(n, padded(q) | WIDTH)
    directions[:] = 0.0
    return directions


def _strips(edges: Indices, per_branch: int) -> Indices:
    """Cut each group that has earlier ones in its branch into even strips, the costliest first."""
    strips = []
    for group in reversed(range(len(edges) - 1)):
        if group % per_branch:
            top = edges[group]
            size = edges[group + 1] - edges[group]
            count = threads.task_count(size, STRIP_HEIGHT)
            cuts = [top + size * i // count for i in range(count + 1)]
            strips += [(group, group - group % per_branch, *cuts[i : i + 2]) for i in range(count)]
    return np.array(strips, dtype=np.int64).reshape(-1, 4)


def add_all(
    groups: Submodels,
    edges: Indices,
    per_branch: int,
    directions: Array,
    duals: Array,
    between: Array,
    images: Array,
    team: Team,
) -> None:
    """Add this rank's share of the covariances within each branch. See `covary_all`."""
    program = groups.prior.correlation.program
    strips = team.own(_strips(edges, per_branch)).copy()
    entries = float((strips[:, 3] - strips[:, 2]) @ (edges[strips[:, 0]] - edges[strips[:, 1]]))
    state = program, *groups.points, edges, strips
    threads.run(
        covary_all,
        (*state, directions, duals, between, images, np.zeros(1, dtype=np.int64)),
        len(strips),
        entries * (2 * len(between) + entry_flops(program)),
        lambda: (_tile(), blank_directions(per_branch, len(between)), np.zeros(images.shape)),
    )


def among_nearest(
    groups: Submodels, starts: Indices, queries: Indices, slots: Indices, directions: Array, k: int
) -> Array:
    """Return the covariances below the diagonal for each query. See `covary_nearest`."""
    program = groups.prior.correlation.program
    between = np.zeros((len(queries) // k, k, k))
    state = program, *groups.points, groups.edges
    threads.run(
        covary_nearest,
        (*state, starts, queries, slots, directions, between),
        groups.count,
        between.size * groups.largest**2 * entry_flops(program) / 2,
        lambda: (
            _tile(),
            aligned(QUERIES_A_PRODUCT, roomy(TILE_WIDTH)),
            aligned(QUERIES_A_PRODUCT, TILE_HEIGHT + 8),
            np.empty((2, len(between)), dtype=np.int64),
        ),
    )
    return between


def solve(matrices: Array, squared_norms: Array, sides: Array) -> Array:
    """Whiten the sides in place, and return the weights for the last. See `solve_systems`.

    The ridge is the size of the rounding errors, so a singular matrix needs no other care.
    """
    count, size = squared_norms.shape
    ridges = least_jitter(size) * np.maximum(squared_norms, 1 / size)
    weights = np.empty((count, size))
    flops = count * (size**3 / 3 + 1e5)
    arguments = matrices, np.ascontiguousarray(ridges), sides, weights
    threads.run(solve_systems, arguments, count, flops, lambda: (np.empty((size, size)),))
    return weights
