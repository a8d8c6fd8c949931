"""A lookup table at many points, for Python's threads."""

from fastkrig.core.compiler.jit import Array, Indices, Mask, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.embedding.interface import OK
from fastkrig.core.lookup.evaluation import (
    differentiate_table,
    estimate_table_variances,
    evaluate_table,
)
from fastkrig.core.lookup.layout import Table

POINTS_A_TASK = 4096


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
