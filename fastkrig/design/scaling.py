"""Taking a design from the unit cube to the inputs."""

from typing import Any

from numpy.typing import ArrayLike

from fastkrig.inputs.checks import Array, check_unit_table
from fastkrig.inputs.laws import Laws


def scale(U: ArrayLike, inputs: Any) -> Array:
    """Map a design on the unit cube to the inputs, through their quantile functions.

    Where a law is unbounded, a 0 or a 1 maps to a value a little beyond the other points'.

    Parameters
    ----------
    U : array of shape (n, d)
    inputs : list or dict
        One (low, high) pair or SciPy distribution a column.

    Returns
    -------
    array of shape (n, d)
    """
    table, names = check_unit_table(U)
    return Laws(inputs, table.shape[1], names).quantiles(table)
