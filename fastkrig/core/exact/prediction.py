"""The kriging mean, variance and weights, and the gradients of the first two.

With k a query's correlations with the observations and f its trend terms, let v = L⁻¹k and
e = R⁻ᵀf - basis·v. The mean is f·coefficients + k·weights, and the variance k(z, z) - v·v + e·e.
One output's mean is always summed in the same order, so it does not depend on the other queries or
on the threads, even when huge weights cancel.
"""

import math

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import dot, fill_row, row_times
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.exact.polynomial import Polynomial, fill_terms
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg.blas import PLAIN, TRANSPOSED, dgemm
from fastkrig.core.linalg.triangular import (
    FEW_ROWS,
    solve_panel,
    solve_rows,
    solve_vector,
    transpose,
)
from fastkrig.core.simd.lanes import WIDTH, load, on_stack, splat, store

QUERIES_A_TASK = 32
# For more outputs than this, the means of a block of queries are one matrix product.
FEW_OUTPUTS = 8


@inner
def fill_correlations(program: Program, points: Array, n: int, z: Array, row: Array) -> None:
    """Write k into a row that has room for whole groups of lanes."""
    fill_row(program, z, points, 0, row[: (n + WIDTH - 1) // WIDTH * WIDTH])


@inner
def fill_means(
    n: int, weights: Array, coefficients: Array, rows: Array, terms: Array, means: Array
) -> None:
    """Write every output's mean for the queries whose k and f are the rows given."""
    m = len(weights)
    if m > FEW_OUTPUTS:
        dgemm((TRANSPOSED, PLAIN, m, len(rows), n, 1.0, weights, rows, 0.0, means))
    for i in range(len(rows)):
        for output in range(m):
            trend = 0.0
            for term in range(coefficients.shape[1]):
                trend += coefficients[output, term] * terms[i, term]
            departure = means[i, output] if m > FEW_OUTPUTS else dot(rows[i], weights[output], n)
            means[i, output] = trend + departure


@inner
def _variance(triangle: Array, unexplained: float, overlaps: Array, terms: Array) -> float:
    """Return the variance, given k(z, z) - v·v and basis·v. The terms become e."""
    solve_vector(triangle, len(triangle), terms, False)
    for term in range(len(triangle)):
        terms[term] -= overlaps[term]
        unexplained += terms[term] * terms[term]
    return max(unexplained, 0.0)


@inner
def variance_at(
    posterior: PosteriorArrays, diagonal: float, row: Array, terms: Array, overlaps: Array
) -> float:
    """Return one query's variance, given k(z, z), k and f. The last two become v and e."""
    n = posterior.n
    if len(posterior.upper):
        solve_vector(posterior.upper, n, row, False)
    for term in range(len(posterior.triangle)):
        overlaps[term] = dot(posterior.basis[term], row, n)
    return _variance(posterior.triangle, diagonal - dot(row, row, n), overlaps, terms)


@inner
def _variances_in_panel(
    basis: Array, triangle: Array, panel: Array, terms: Array, variances: Array, overlaps: Array
) -> None:
    """Do as `variance_at` for the queries whose v are the columns of a panel."""
    sums = on_stack(1, WIDTH)[0]
    for j in range(0, len(variances), WIDTH):
        for term in range(len(triangle)):
            overlap = splat(0.0)
            for i in range(len(panel)):
                overlap += load(panel, (i, j)) * basis[term, i]
            store(sums, 0, overlap)
            for lane in range(WIDTH):
                overlaps[lane, term] = sums[lane]
        squares = splat(0.0)
        for i in range(len(panel)):
            entries = load(panel, (i, j))
            squares += entries * entries
        store(sums, 0, squares)
        for i in range(j, min(j + WIDTH, len(variances))):
            unexplained = variances[i] - sums[i - j]
            variances[i] = _variance(triangle, unexplained, overlaps[i - j], terms[i])


@jit
def predict_blocks(
    tickets: Indices,
    posterior: PosteriorArrays,
    Z: Array,
    correlations: Array,
    terms: Array,
    means: Array,
    variances: Array,
    whitened: Array,
    rows: Array,
    panel: Array,
    overlaps: Array,
) -> None:
    """Write the means at the rows of Z. A task is as many queries as `panel` has columns.

    `terms` holds each query's f. `correlations` holds its k, or is empty if the program gives it.
    Unless `variances` is empty, it holds k(z, z) and gets the variances, `terms` gets e, and
    `whitened` gets v if it has rows. For those, the scratch space `panel` needs n rows, and `rows`
    and `overlaps` need `WIDTH`. For the means alone, one of `rows` will do.
    """
    n = posterior.n
    program = Program(posterior.code, posterior.values)
    for task in tasks(tickets):
        start = task * panel.shape[1]
        stop = min(start + panel.shape[1], len(terms))
        uses_panel = len(variances) > 0 and stop - start > FEW_ROWS
        for top in range(start, stop, len(rows)):
            block = rows[: stop - top]
            for i in range(len(block)):
                if len(correlations):
                    for j in range(n):
                        block[i, j] = correlations[top + i, j]
                else:
                    fill_correlations(program, posterior.points, n, Z[top + i], block[i])
            fill_means(
                n, posterior.weights, posterior.coefficients, block, terms[top:], means[top:]
            )
            if uses_panel:
                # The lanes after the last query must not hold subnormal numbers, which are slow.
                for j in range(n if len(block) % WIDTH else 0):
                    store(panel, (j, top - start + len(block) // WIDTH * WIDTH), splat(0.0))
                transpose(block[:, :n], panel[:, top - start :])
            elif len(variances):
                for i in range(top, stop):
                    row = block[i - top]
                    variances[i] = variance_at(posterior, variances[i], row, terms[i], overlaps[0])
                    for j in range(n if len(whitened) else 0):
                        whitened[i, j] = row[j]
        if uses_panel:
            used = panel[:n, : (stop - start + WIDTH - 1) // WIDTH * WIDTH]
            if len(posterior.upper):
                solve_panel(posterior.upper[:n, :n], used, False)
            _variances_in_panel(
                posterior.basis,
                posterior.triangle,
                used,
                terms[start:],
                variances[start:stop],
                overlaps,
            )
            if len(whitened):
                transpose(panel[:n, : stop - start], whitened[start:, :])


@jit
def mean_at(
    x: Array,
    scratch: Array,
    n: int,
    code: Indices,
    values: Array,
    points: Array,
    weights: Array,
    coefficients: Array,
    monomials: Indices,
    scaling: Array,
) -> float:
    """Return one output's mean at one point, or NaN if that is not finite.

    The arguments are flat because Python unpacks tuples slowly for so short a call. `scratch` has
    three rows, each with room for k and for f.
    """
    for coordinate in x:
        if not math.isfinite(coordinate):
            return math.nan
    fill_correlations(Program(code, values), points, n, x, scratch[0])
    fill_terms(Polynomial(monomials, scaling), x, scratch[1])
    fill_means(n, weights, coefficients, scratch[:1], scratch[1:2], scratch[2:])
    return scratch[2, 0]


@jit
def to_kriging_weights(posterior: PosteriorArrays, whitened: Array, excess: Array) -> None:
    """Replace the rows v with the kriging weights λ, and the rows e with their multipliers μ.

    The mean is λ·y. The variance's gradient is that of k(z, z) - 2λ·k + 2μ·f at fixed λ and μ.
    """
    n = posterior.n
    p = len(posterior.triangle)
    dgemm((PLAIN, PLAIN, n, len(whitened), p, 1.0, posterior.basis, excess, 1.0, whitened))
    if len(posterior.upper):
        solve_rows(posterior.upper, 0, n, whitened, True)
    solve_rows(posterior.triangle, 0, p, excess, True)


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
            row_weights = weights[min(i, len(weights) - 1)]
            add_input_gradient(program, Z[i], points, n, row_weights, out[i], lanes)
