"""Prediction from a whitened state.

Every path sums a query's mean in the same order, so the mean does not depend on the other queries
or the threads, even when huge weights cancel.
"""

import math

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import dot, fill_row, row_times
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.exact.polynomial import Polynomial, monomial
from fastkrig.core.linalg.triangular import FEW_ROWS, solve_panel, solve_rows, transpose
from fastkrig.core.simd.lanes import WIDTH, load, splat, store, store_clipped

QUERIES_A_TASK = 32


@jit
def mean_at(
    x: Array,
    code: Indices,
    values: Array,
    points: Array,
    weights: Array,
    terms: Indices,
    frame: Array,
    coefficients: Array,
) -> float:
    """Return the mean at one point, or NaN if that is not finite.

    The arguments are flat because Python unpacks tuples slowly for so short a call.
    """
    for coordinate in x:
        if not math.isfinite(coordinate):
            return math.nan
    trend = 0.0
    for term in range(len(terms)):
        trend += coefficients[term] * monomial(Polynomial(terms, frame), term, x)
    return trend + row_times(Program(code, values), x, points, weights, len(weights))


@jit
def kernel_means(
    tickets: Indices,
    program: Program,
    points: Array,
    weights: Array,
    Z: Array,
    out: Array,
) -> None:
    """Write k(z, X)·weights for the rows of Z. A task is `QUERIES_A_TASK` of them."""
    for task in tasks(tickets):
        for i in range(task * QUERIES_A_TASK, min((task + 1) * QUERIES_A_TASK, len(Z))):
            out[i] = row_times(program, Z[i], points, weights, len(weights))


@jit
def whiten_queries(
    tickets: Indices,
    program: Program,
    points: Array,
    weights: Array,
    upper: Array,
    basis: Array,
    Z: Array,
    means: Array,
    explained: Array,
    overlaps: Array,
    whitened: Array,
    rows: Array,
    panel: Array,
) -> None:
    """With v = L⁻¹k(X, z) for each row of Z, write k(z, X)·weights, v·v and basis·v.

    `whitened` gets v too, unless it is empty. A task is as many queries as `panel` has columns.
    `rows` is scratch space for `WIDTH` rows of the kernel.
    """
    n = len(weights)
    for task in tasks(tickets):
        start = task * panel.shape[1]
        count = min(panel.shape[1], len(Z) - start)
        width = (count + WIDTH - 1) // WIDTH * WIDTH
        for j in range(0, width, WIDTH):
            for i in range(min(WIDTH, count - j)):
                fill_row(
                    program,
                    Z[start + j + i],
                    points,
                    0,
                    rows[i][: (n + WIDTH - 1) // WIDTH * WIDTH],
                )
                means[start + j + i] = dot(rows[i], weights, n)
            if count <= FEW_ROWS:
                solve_rows(upper, 0, n, rows[:count], False)
            if count - j < WIDTH:
                for i in range(n):
                    store(panel, (i, j), splat(0.0))
            transpose(rows[: count - j, :n], panel[:, j:])
        if count > FEW_ROWS:
            solve_panel(upper[:n, :n], panel[:, :width], False)
        for j in range(0, width, WIDTH):
            squares = splat(0.0)
            for i in range(n):
                entries = load(panel, (i, j))
                squares += entries * entries
            store_clipped(explained, start + j, squares)
            for term in range(len(basis)):
                overlap = splat(0.0)
                for i in range(n):
                    overlap += load(panel, (i, j)) * basis[term, i]
                store_clipped(overlaps, (term, start + j), overlap)
        if len(whitened):
            transpose(panel[:, :count], whitened[start:, :])


@jit
def kernel_gradients(
    tickets: Indices,
    program: Program,
    points: Array,
    n: int,
    weights: Array,
    Z: Array,
    out: Array,
    lanes: Array,
) -> None:
    """Add the gradient of k(z, X)·weights by z to `out`, for the rows of Z.

    `weights` has one row for all queries or one for each, padded to whole groups of lanes. A task
    is `QUERIES_A_TASK` queries, and `lanes` is the zeroed scratch space of `contract_row`.
    """
    for task in tasks(tickets):
        for i in range(task * QUERIES_A_TASK, min((task + 1) * QUERIES_A_TASK, len(Z))):
            own = weights[min(i, len(weights) - 1)]
            add_input_gradient(program, Z[i], points, n, own, out[i], lanes)
