"""Taking a design from the unit cube to the inputs."""

from typing import Any

from numpy.typing import ArrayLike, NDArray

from fastkrig.inputs.checks import check_unit_table
from fastkrig.inputs.distributions import Laws


def scale(U: ArrayLike, inputs: Any) -> NDArray[Any]:
    """Map a design on the unit cube to the inputs, through their quantile functions.

    Where a law is unbounded, a 0 or a 1 maps to a value a little beyond the other points'.

    Parameters
    ----------
    U : array of shape (n, d)
    inputs : list, dict or JointDistribution
        For each column a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.

    Returns
    -------
    array of shape (n, d)
        Of floats, or of objects if an input has levels that are not numbers.

    Examples
    --------
    >>> from scipy import stats
    >>> fk.design.scale([[0.5, 0.5, 0.5]], [(0, 10), stats.loguniform(1, 100), fk.Integer(1, 5)])
    array([[ 5., 10.,  3.]])
    """
    table, names = check_unit_table(U)
    laws = Laws(inputs, table.shape[1], names, categorical=True)
    return laws.decode(laws.quantiles(table))
