"""What needs entries of the inverse covariance: the likelihood's gradient and leave-one-out.

From its diagonal down, a panel of the inverse's columns depends only on the trailing block of the
factor. So the panels are independent tasks that together cost what LAPACK's `potri` does, and
each is used while it is in the cache and then dropped.
"""

import math
from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.gradients import derivative_rows
from fastkrig.core.covariance.leaves import STRIP
from fastkrig.core.covariance.pairs import pairs_before
from fastkrig.core.covariance.program import Program
from fastkrig.core.linalg.blas import PLAIN, TRANSPOSED, dgemm, subtract_product
from fastkrig.core.linalg.triangular import (
    LARGEST_WITHOUT_BLAS,
    SMALL,
    solve_panel,
    transpose,
)
from fastkrig.core.simd.buffers import clear
from fastkrig.core.simd.lanes import WIDTH, keep_first, load, splat, store, store_clipped, total


def panel_width(n: int) -> int:
    """Return how many columns a task takes: more are faster in BLAS, fewer waste and wait less."""
    width = n if n <= SMALL else min(int(3 * math.sqrt(n)), 256)
    return (width + WIDTH - 1) // WIDTH * WIDTH


panel_width_for = inner(panel_width)


@inline
def _columns(scratch: Array) -> int:
    """Return the whole groups of lanes of a panel. Some more columns spread it over the cache."""
    return scratch.shape[1] & -WIDTH


@inner
def _inverse_panel(upper: Array, n: int, left: int, is_whole: bool, scratch: Array) -> int:
    """Write the columns of L⁻¹ from `left` on, from that row down, and return their width.

    With `is_whole` they are those of C⁻¹, valid from the top of their own group of lanes down.
    """
    width = min(_columns(scratch), (n - left + WIDTH - 1) // WIDTH * WIDTH)
    for i in range(n - left):
        for j in range(0, width, WIDTH):
            store(scratch, (i, j), splat(0.0))
        if i < width:
            scratch[i, i] = 1.0
    step = width
    if n - left <= LARGEST_WITHOUT_BLAS:
        step = WIDTH if n - left <= SMALL else 2 * WIDTH
    for j in range(0, width, step):
        for transposed in range(2 if is_whole else 1):
            part = scratch[j : n - left, j : min(j + step, width)]
            solve_panel(upper[left + j : n, left + j : n], part, transposed == 1)
    return width


@inner
def inverse_diagonal(tickets: Indices, upper: Array, out: Array, scratch: Array) -> None:
    """Write the diagonal of the inverse. A task is as many columns as `scratch` has."""
    for task in tasks(tickets):
        left = task * _columns(scratch)
        panel = scratch[: len(out) - left, : _inverse_panel(upper, len(out), left, False, scratch)]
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
        left = task * _columns(scratch)
        panel = scratch[: len(out) - left, : _inverse_panel(upper, len(out), left, False, scratch)]
        transpose(panel[:, : len(out) - left], out[left:, left:])


@inner
def _contract_row(
    row: int,
    left: int,
    count: int,
    links: Any,
    slopes: Array,
    first: int,
    noises: Array,
    entries: Array,
    weights: Array,
    gradient: Array,
    images: Array,
) -> None:
    """Add the share of `count` entries before the diagonal, and of their mirror images.

    If the diagonal comes next, add its share. The row's `entries` of G start at column `left`, and
    its `slopes` by the program's values start at `first`.
    """
    n_values = len(slopes)
    for link in links:
        part = link.part
        sign = link.sign
        on_diagonal = 0.0
        if row - left < len(entries) and part < n_values + 2:
            is_noise = part >= n_values
            on_diagonal = noises[part - n_values, row] if is_noise else slopes[part, first + count]
            gradient[link.entry] -= sign * on_diagonal * entries[count] / 2
        stop = count if part < n_values else 0
        for probe in range(len(weights)):
            image = probe * len(gradient) + link.entry
            weight = sign * weights[probe, row]
            trace = splat(0.0)
            across = splat(0.0)
            for j in range(0, stop, WIDTH):
                slope = load(slopes, (part, first + j))
                if j + WIDTH > stop:
                    slope = keep_first(slope, stop - j)
                trace += slope * load(entries, j)
                across += slope * load(weights, (probe, left + j))
                store(images, (image, left + j), load(images, (image, left + j)) + slope * weight)
            images[image, row] += sign * total(across) + on_diagonal * weight
            if probe == 0:
                gradient[link.entry] -= sign * total(trace)


@inner
def contract_panel(
    left: int,
    program: Program,
    links: Any,
    X: Array,
    points: Array,
    noises: Array,
    upper: Array,
    sketch: Array,
    duals: Array,
    weights: Array,
    gradient: Array,
    images: Array,
    scratch: Array,
    slopes: Array,
    lanes: Array,
) -> None:
    """Add one panel's share of -tr(G·∂C)/2 and of ∂C·weights, where G = C⁻¹ - dualsᵀ·duals.

    There is a derivative ∂C for each entry of theta, which `links` ties to the program's values and
    to the two rows of `noises` on the diagonal. Each is evaluated once, on half of the matrix.
    `images` has a row for each pair of a row of `weights` and an entry. Both are padded with zeros
    to whole groups of lanes. The panel is as wide as `scratch`, and `slopes` and `lanes` are for
    `derivative_rows`. If `sketch` has rows, then sketchᵀ·sketch stands for C⁻¹.

    If X is the origin alone, the points are the differences of `pairs`, and the panel is the whole.
    """
    n = noises.shape[1]
    right = min(left + _columns(scratch), n)
    panel = scratch[: n - left, : right - left]
    if len(sketch):
        clear(scratch)
        flags = PLAIN, TRANSPOSED, right - left, n - left, len(sketch)
        dgemm((*flags, 1.0, sketch[:, left:right], sketch[:, left:n], 1.0, panel))
    else:
        _inverse_panel(upper, n, left, True, scratch)
    subtract_product(panel, duals[:, left:n], True, duals[:, left:right])
    is_paired = len(X) < n
    first = 0
    for row in range(left, n):
        count = min(row + 1, right) - left
        if not is_paired:
            derivative_rows(program, X[row], points, left, count, slopes, lanes)
        elif row == 0 or first + row + count > STRIP:
            remaining = min(pairs_before(n) - pairs_before(row), STRIP)
            derivative_rows(program, X[0], points, pairs_before(row), remaining, slopes, lanes)
            first = 0
        else:
            first += row
        inputs = links, slopes, first, noises, scratch[row - left][: _columns(scratch)], weights
        _contract_row(row, left, min(row, right) - left, *inputs, gradient, images)


@jit
def contract_inverse(
    tickets: Indices,
    inputs: tuple[Any, ...],
    gradients: Array,
    images: Array,
    scratch: Array,
    slopes: Array,
    lanes: Array,
) -> None:
    """Call `contract_panel` with `inputs`, its arguments from the program to the weights.

    Each task adds to its own zeroed results, so their sum does not depend on who did which.
    """
    for task in tasks(tickets):
        left = task * _columns(scratch)
        contract_panel(left, *inputs, gradients[task], images[task], scratch, slopes, lanes)  # type: ignore[call-arg]
