"""What needs entries of the inverse covariance: the likelihood's gradient and leave-one-out.

From its diagonal down, a panel of the inverse's columns depends only on the trailing block of the
factor. So the panels are independent tasks that together cost what LAPACK's `potri` does, and
each is used while it is in the cache and then dropped.
"""

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.gradients import contract_row, take_sum
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blas import subtract_product
from fastkrig.core.linalg.triangular import solve_panel, transpose
from fastkrig.core.simd.lanes import WIDTH, load, splat, store, store_clipped


@inner
def _inverse_factor_panel(upper: Array, n: int, left: int, scratch: Array) -> int:
    """Write the columns of L⁻¹ from `left` on, from that row down, and return their width."""
    width = min(scratch.shape[1], (n - left + WIDTH - 1) // WIDTH * WIDTH)
    for i in range(n - left):
        for j in range(0, width, WIDTH):
            store(scratch, (i, j), splat(0.0))
        if i < width:
            scratch[i, i] = 1.0
    solve_panel(upper[left:n, left:n], scratch[: n - left, :width], False)
    return width


@jit
def inverse_diagonal(tickets: Indices, upper: Array, out: Array, scratch: Array) -> None:
    """Write the diagonal of the inverse. A task is as many columns as `scratch` has."""
    for task in tasks(tickets):
        left = task * scratch.shape[1]
        panel = scratch[: len(out) - left, : _inverse_factor_panel(upper, len(out), left, scratch)]
        for j in range(0, panel.shape[1], WIDTH):
            squares = splat(0.0)
            for i in range(len(panel)):
                entries = load(panel, (i, j))
                squares += entries * entries
            store_clipped(out, left + j, squares)


@jit
def invert_factor(tickets: Indices, upper: Array, out: Array, scratch: Array) -> None:
    """Write U⁻¹ into the zeroed `out`. A task is as many rows as `scratch` has columns."""
    for task in tasks(tickets):
        left = task * scratch.shape[1]
        panel = scratch[: len(out) - left, : _inverse_factor_panel(upper, len(out), left, scratch)]
        transpose(panel[:, : len(out) - left], out[left:, left:])


@jit
def contract_inverse(
    tickets: Indices,
    program: Program,
    X: Array,
    points: Array,
    upper: Array,
    duals: Array,
    diagonal: Array,
    sums: Array,
    scratch: Array,
    lanes: Array,
) -> None:
    """Contract G = C⁻¹ - dualsᵀ·duals with the kernel's derivatives by its log values.

    `sums[task]` gets half of one panel's share of the sum over all pairs, so that the total does
    not depend on who did which task. `diagonal` gets that of G. A task is as many columns as
    `scratch` has, and `lanes` is the zeroed scratch space of `contract_row`.
    """
    n = len(X)
    for task in tasks(tickets):
        left = task * scratch.shape[1]
        panel = scratch[: n - left, : _inverse_factor_panel(upper, n, left, scratch)]
        solve_panel(upper[left:n, left:n], panel, True)
        width = min(panel.shape[1], n - left)
        subtract_product(panel[:, :width], duals[:, left:n], True, duals[:, left : left + width])
        for i in range(n - left):
            if i < width:
                diagonal[left + i] = panel[i, i]
                panel[i, i] *= 0.5
            count = min(i + 1, width)
            contract_row(program, X[left + i], points, left, count, scratch[i], False, lanes)
        for row in range(len(lanes)):
            for column in range(2):
                sums[task, row, column] = take_sum(lanes, row, column)
