"""Running the core's fused prediction on the thread pool."""

import contextlib

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import FEW_OUTPUTS, QUERIES_A_TASK, predict_blocks
from fastkrig.core.linalg.triangular import query_panel_width
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.kernels.correlation import Correlation, Points
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas

QUERIES_A_PRODUCT = 128
DOUBLES_A_BLOCK = 2**21
NO_ROWS = np.empty((0, 0))
NO_HOLD = contextlib.nullcontext()
NO_VARIANCES = np.empty(0)


def _panel_shape(n: int, m: int, q: int, with_variance: bool) -> tuple[int, int]:
    """Return how many queries' correlations a thread holds at once, and how many a task has."""
    if with_variance:
        share = threads.task_count(q, threads.get_num_threads())
        height = WIDTH
        width = min(padded(share), query_panel_width(n))
    else:
        height = 1
        width = QUERIES_A_TASK
    if m > FEW_OUTPUTS:
        height = width = min(padded(q), width if with_variance else QUERIES_A_PRODUCT)
    return height, width


def predict_fused(
    correlation: Correlation,
    points: Points,
    arrays: PosteriorArrays,
    Z: Array,
    terms: Array,
    variances: Array = NO_VARIANCES,
    whitened: Array = NO_ROWS,
) -> Array:
    """Return the means. The last three arguments are overwritten, as `predict_blocks` says."""
    n = arrays.n
    m = len(arrays.weights)
    with_variance = len(variances) > 0
    means = np.empty((len(Z), m))
    # A kernel that the core cannot evaluate gives its correlations a block at a time.
    size = max(len(Z) if correlation.is_compiled else DOUBLES_A_BLOCK // n, 1)
    height, width = _panel_shape(n, m, min(size, len(Z)), with_variance)
    flops_a_query = n * ((n if with_variance else 0) + 2 * m + correlation.entry_flops)

    def scratch() -> tuple[Array, Array, Array]:
        if not with_variance:
            return aligned(height, roomy(n)), np.empty((0, width)), NO_ROWS
        return aligned(height, roomy(n)), aligned(n, width), np.empty((WIDTH, terms.shape[1]))

    with serial_blas if m > FEW_OUTPUTS else NO_HOLD:
        if correlation.is_compiled:
            arguments = arrays, correlation.features(Z), NO_ROWS, terms, means, variances, whitened
            n_tasks = threads.task_count(len(Z), width)
            threads.run(predict_blocks, arguments, n_tasks, len(Z) * flops_a_query, scratch)
            return means
        for top in range(0, len(Z), size):
            part = slice(top, top + size)
            rows = np.ascontiguousarray(correlation.against(Z[part], points))
            arguments = (
                arrays,
                NO_ROWS,
                rows,
                terms[part],
                means[part],
                variances[part],
                whitened[part],
            )
            n_tasks = threads.task_count(len(rows), width)
            threads.run(predict_blocks, arguments, n_tasks, len(rows) * flops_a_query, scratch)
    return means
