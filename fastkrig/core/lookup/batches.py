"""A lookup table at many points, for Python's threads."""

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, Mask, inline, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.embedding.interface import OK
from fastkrig.core.lookup.evaluation import (
    differentiate_table,
    estimate_table_variances,
    evaluate_table,
)
from fastkrig.core.lookup.layout import Table
from fastkrig.core.lookup.vectors import GROUP
from fastkrig.core.simd.lanes import on_stack

POINTS_A_TASK = 4096
# The `counts` of full tables of one output. As constants, they let the compiler unroll every loop.
PLANE = np.array([2, 1, GROUP, 1])
CUBE = np.array([3, 1, GROUP, 1])
SMALL_SCRATCH = 128


@inline
def _write_small(
    counts: Indices, table: Table, Z: Array, is_outside: Mask, mean: Array, first: int, stop: int
) -> None:
    fixed = Table(counts, *table[1:])
    scratch = on_stack(1, SMALL_SCRATCH)[0]
    value = on_stack(1, 1)[0]
    for i in range(np.uint64(first), np.uint64(stop)):
        is_outside[i] = evaluate_table(fixed, Z[i], value, scratch) != OK
        mean[i, 0] = value[0]


@jit
def write_small_means(
    tickets: Indices, table: Table, Z: Array, is_outside: Mask, mean: Array, *_: Array
) -> None:
    """Do as `write_means` without variances, for a full table of one output and 2 or 3 inputs."""
    for task in tasks(tickets):
        first = task * POINTS_A_TASK
        stop = min(first + POINTS_A_TASK, len(Z))
        if len(table.axes) == 2:
            _write_small(PLANE, table, Z, is_outside, mean, first, stop)
        else:
            _write_small(CUBE, table, Z, is_outside, mean, first, stop)


@jit
def write_means(
    tickets: Indices,
    table: Table,
    Z: Array,
    is_outside: Mask,
    mean: Array,
    variance: Array,
    scratch: Array,
) -> None:
    """Write the means, and the variances unless that array is empty."""
    for task in tasks(tickets):
        for i in range(task * POINTS_A_TASK, min((task + 1) * POINTS_A_TASK, len(Z))):
            is_outside[i] = evaluate_table(table, Z[i], mean[i], scratch) != OK
            if variance.size:
                estimate_table_variances(table, Z[i], mean[i], variance[i])


@jit
def write_jacobians(
    tickets: Indices,
    table: Table,
    Z: Array,
    is_outside: Mask,
    mean: Array,
    jacobian: Array,
    scratch: Array,
) -> None:
    for task in tasks(tickets):
        for i in range(task * POINTS_A_TASK, min((task + 1) * POINTS_A_TASK, len(Z))):
            is_outside[i] = differentiate_table(table, Z[i], mean[i], jacobian[i], scratch) != OK
