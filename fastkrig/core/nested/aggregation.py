"""Covariances between submodels, and the small systems that weigh them.

The points are sorted by group, and group g lies between `edges[g]` and `edges[g + 1]`. A submodel
at a query is a direction: weights on its group's values. Each tile of the kernel between two
groups is built once, applied to all the queries' directions, and dropped.
"""

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import fetch_and_add, tasks, wait_for
from fastkrig.core.covariance.assembly import dot, fill_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blas import LOWER, PLAIN, TRANSPOSED, dgemm, dgemv, dpotrf
from fastkrig.core.linalg.triangular import solve_rows
from fastkrig.core.nested.bilinear import SPARE_ROWS, bilinear_forms
from fastkrig.core.simd.lanes import WIDTH, load, splat, store

TILE_HEIGHT = 256
TILE_WIDTH = 512
QUERIES_A_PRODUCT = 256
# A tile of so many rows stays in the second cache while every query passes over it.
STRIP_HEIGHT = 120
RIDGE_STEP = 4.0
MOST_RIDGES = 60


@inner
def _fill_tile(
    program: Program, X: Array, points: Array, left: int, right: int, tile: Array
) -> None:
    for i in range(len(X)):
        fill_row(program, X[i], points, left, tile[i][: right - left])


@inner
def _apply_tile(rows: Array, tile: Array, width: int, out: Array) -> None:
    dgemm((PLAIN, PLAIN, width, len(rows), rows.shape[1], 1.0, tile, rows, 0.0, out))


@jit
def covary_all(
    tickets: Indices,
    program: Program,
    X: Array,
    points: Array,
    edges: Indices,
    strips: Indices,
    directions: Array,
    duals: Array,
    between: Array,
    images: Array,
    turn: Indices,
    tile: Array,
    own_between: Array,
    own_images: Array,
) -> None:
    """Add up the covariances of each group's submodels with those of earlier groups.

    A task is a row of `strips`: a group, its first partner, and a range of its points.
    `directions` has a column for each query, in whole groups of lanes.
    `between[query, group, partner - first]` gains the covariance, and each row of `images` the
    kernel between the groups times that of `duals`. Tasks hand in their sums in turn, so these do
    not depend on the threads.
    """
    for task in tasks(tickets):
        group = strips[task, 0]
        first = strips[task, 1]
        top = strips[task, 2]
        bottom = strips[task, 3]
        partner = first
        for i in range(bottom - top, bottom - top + SPARE_ROWS):
            for j in range(0, TILE_WIDTH, WIDTH):
                store(tile, (i, j), splat(0.0))
        for left in range(edges[first], edges[group], TILE_WIDTH):
            right = min(left + TILE_WIDTH, edges[group])
            _fill_tile(program, X[top:bottom], points, left, right, tile)
            for term in range(len(images)):
                dual = duals[term]
                image = own_images[term]
                shape = (right - left, bottom - top)
                dgemv((TRANSPOSED, *shape, 1.0, tile, dual[left:], 1.0, image[top:]))
                dgemv((PLAIN, *shape, 1.0, tile, dual[top:], 1.0, image[left:]))
            low = left
            while low < right:
                partner += edges[partner + 1] <= low
                high = min(edges[partner + 1], right)
                for j in range(0, len(between), WIDTH):
                    ours = directions[top:bottom, j:]
                    theirs = directions[low:high, j:]
                    forms = bilinear_forms(ours, tile[:, low - left :], theirs, len(between) - j)
                    place = partner - first, j
                    store(own_between, place, load(own_between, place) + forms)
                low = high
        wait_for(turn, 0, task)
        for row in range(len(between)):
            _hand_in(own_between[: group - first, row], between[row, group])
        for term in range(len(images)):
            _hand_in(own_images[term][edges[first] : bottom], images[term][edges[first] :])
        fetch_and_add(turn, 0, 1)


@inner
def _hand_in(private: Array, shared: Array) -> None:
    for j in range(len(private)):
        shared[j] += private[j]
        private[j] = 0.0


@inner
def _match(queries: Indices, starts: Indices, group: int, partner: int, out: Indices) -> int:
    """Write where two groups list the queries that they share, and return how many there are."""
    i = starts[group]
    j = starts[partner]
    count = 0
    while i < starts[group + 1] and j < starts[partner + 1]:
        out[0, count] = i
        out[1, count] = j
        ours = queries[i]
        theirs = queries[j]
        i += ours <= theirs
        j += theirs <= ours
        count += ours == theirs
    return count


@jit
def covary_nearest(
    tickets: Indices,
    program: Program,
    X: Array,
    points: Array,
    edges: Indices,
    starts: Indices,
    queries: Indices,
    slots: Indices,
    directions: Array,
    between: Array,
    tile: Array,
    product: Array,
    gathered: Array,
    shared: Indices,
) -> None:
    """Add up the covariances of the submodels that each query consults. A task is a group.

    Entries `starts[g]` to `starts[g + 1]` of `queries`, `slots` and `directions` belong to group
    g, with the queries in rising order. `between[query, slot, earlier slot]` gains the covariance.
    """
    for task in tasks(tickets):
        group = len(edges) - 2 - task
        size = edges[group + 1] - edges[group]
        height = -(-size // -(-size // TILE_HEIGHT))
        for partner in range(group):
            count = _match(queries, starts, group, partner, shared)
            for top in range(0, size if count else 0, height):
                bottom = min(top + height, size)
                for left in range(edges[partner], edges[partner + 1], TILE_WIDTH):
                    right = min(left + TILE_WIDTH, edges[partner + 1])
                    _fill_tile(program, X[edges[group] :][top:bottom], points, left, right, tile)
                    for start in range(0, count, QUERIES_A_PRODUCT):
                        some = min(QUERIES_A_PRODUCT, count - start)
                        for i in range(some):
                            source = directions[shared[0, start + i]][top:]
                            target = gathered[i]
                            for j in range(bottom - top):
                                target[j] = source[j]
                        _apply_tile(gathered[:some, : bottom - top], tile, right - left, product)
                        for i in range(some):
                            ours = shared[0, start + i]
                            theirs = shared[1, start + i]
                            between[queries[ours], slots[ours], slots[theirs]] += dot(
                                product[i],
                                directions[theirs][left - edges[partner] :],
                                right - left,
                            )


@jit
def solve_systems(
    tickets: Indices, matrices: Array, ridges: Array, sides: Array, weights: Array, upper: Array
) -> None:
    """For each matrix M = LLᵀ, given by its lower triangle, replace its sides with L⁻¹ times them.

    `weights` gets M⁻¹ times the last side. The diagonal gains the least multiple of the ridge
    that lets the matrix factorise. A task is one matrix.
    """
    size = len(upper)
    for task in tasks(tickets):
        multiple = 1.0
        for _ in range(MOST_RIDGES):
            for i in range(size):
                for j in range(i + 1):
                    upper[j, i] = matrices[task, i, j]
                upper[i, i] += multiple * ridges[task, i]
            failed = dpotrf((LOWER, size, upper)) != 0
            for i in range(size):
                failed |= not 4 * upper[i, i] * upper[i, i] > multiple * ridges[task, i]
            if not failed:
                break
            multiple *= RIDGE_STEP
        solve_rows(upper, 0, size, sides[task], False)
        for i in range(size):
            weights[task, i] = sides[task, -1, i]
        solve_rows(upper, 0, size, weights[task : task + 1], True)
