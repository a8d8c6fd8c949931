"""Evaluating a program on the thread pool."""

import itertools

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.assembly import ROWS_A_TASK, assemble
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH, apply_derivatives
from fastkrig.core.covariance.program import COST, SCALE, Program
from fastkrig.core.exact.prediction import QUERIES_A_TASK, kernel_gradients, kernel_means
from fastkrig.core.simd.buffers import aligned, by_coordinate
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.kernels.pieces import terms
from fastkrig.runtime import threads


def entry_flops(program: Program) -> float:
    """Return about how many operations of a matrix product one kernel entry costs."""
    return (50.0 + 8.0 * len(program.code)) * max(program.code[:, COST].tolist())


def fill(
    program: Program, X: Array, points: Array, start: int, stop: int, upper: bool, out: Array
) -> None:
    """Write the kernel between the rows of X and points start to stop into those columns."""
    flops = len(X) * (stop - start) * entry_flops(program) / (2 if upper else 1)
    arguments = program, X, points, start, stop, upper, out
    threads.run(assemble, arguments, threads.task_count(len(X), ROWS_A_TASK), flops)


def kernel_matrix(program: Program, X: Array, Z: Array) -> Array:
    out = np.empty((len(X), len(Z)))
    fill(program, X, by_coordinate(Z), 0, len(Z), False, out)
    return out


def kernel_times(program: Program, Z: Array, points: Array, weights: Array) -> Array:
    """Return k(Z, points)·weights without the matrix."""
    out = np.empty(len(Z))
    threads.run(
        kernel_means,
        (program, points, weights, Z, out),
        threads.task_count(len(Z), QUERIES_A_TASK),
        len(Z) * len(weights) * entry_flops(program),
    )
    return out


def metric(program: Program | None, ranges: Array) -> Array:
    """Return a factor for each input, such that distances tell how related two points are."""
    scales = np.zeros(len(ranges))
    for leaf in itertools.chain.from_iterable(terms(program) if program else ()):
        if leaf.has_spectrum or leaf.family.form == "lonlat":
            np.maximum.at(scales, leaf.columns, leaf.values[:, SCALE])
    extents = scales * ranges if (scales * ranges).any() else np.ones(len(ranges))
    return np.divide(extents / extents.max(), ranges, out=np.zeros(len(ranges)), where=ranges > 0)


def derivative_scratch(program: Program) -> Array:
    scratch = aligned(len(program.code), SCRATCH_WIDTH)
    scratch[:, : 2 * WIDTH] = 0.0
    return scratch


def in_lanes(rows: Array) -> Array:
    """Return a copy of rows that is padded with zeros to whole groups of lanes."""
    out = np.zeros((len(rows), padded(rows.shape[1])))
    out[:, : rows.shape[1]] = rows
    return out


def derivatives_times(program: Program, X: Array, points: Array, weights: Array) -> Array:
    """Return ∂K·weights for each of the program's log values. See `apply_derivatives`."""
    out = np.empty((program.values.size, len(X)))
    threads.run(
        apply_derivatives,
        (program, X, points, in_lanes(weights), out),
        threads.task_count(len(X), ROWS_A_TASK),
        3 * len(X) * weights.shape[1] * entry_flops(program),
        lambda: (derivative_scratch(program),),
    )
    return out


def gradients_times(program: Program, Z: Array, points: Array, weights: Array) -> Array:
    """Return the gradients of k(z, points)·weights. See `kernel_gradients`."""
    out = np.zeros(Z.shape)
    n = weights.shape[1]
    threads.run(
        kernel_gradients,
        (program, points, n, in_lanes(weights), Z, out),
        threads.task_count(len(Z), QUERIES_A_TASK),
        3 * len(Z) * n * entry_flops(program),
        lambda: (derivative_scratch(program),),
    )
    return out
