"""Discrepancies: how far a design's points are from the uniform law."""

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.design.star_discrepancy import bound_star_discrepancy
from fastkrig.errors import warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, check_unit_table

DISCREPANCIES = {"centered": "CD", "wraparound": "WD", "mixture": "MD", "star": "L2-star"}
# The coordinates that one pass of the branch and bound may look at, and the depth of its stack.
BUDGET = 3e8
DEPTH_AN_INPUT = 128
STARTS = 20
SWEEPS = 4


def discrepancy(U: ArrayLike, kind: str = "centered") -> float:
    """Return an L² discrepancy from the uniform law, as `scipy.stats.qmc.discrepancy` does.

    Parameters
    ----------
    U : array of shape (n, d)
        Points in the unit cube.
    kind : {"centered", "wraparound", "mixture", "star"}
        The first three come squared. For the star discrepancy in the sup norm, which the
        Koksma-Hlawka inequality uses, see `star_discrepancy`.

    Returns
    -------
    float

    References
    ----------
    Hickernell (1998).

    Examples
    --------
    >>> round(fk.design.discrepancy([0.25, 0.75]), 4)
    0.0208
    """
    from scipy.stats import qmc

    method = DISCREPANCIES[checks.check_choice("kind", kind, DISCREPANCIES)]
    return float(qmc.discrepancy(check_unit_table(U)[0], method=method))


def star_discrepancy(
    U: ArrayLike, *, return_bounds: bool = False, effort: float = 1.0
) -> float | tuple[float, float]:
    """Return the largest difference between a box's volume and its share of the points.

    The boxes have one corner at the origin. The problem is NP-hard in the number of inputs, so a
    branch and bound narrows two bounds until they meet or its effort is spent.

    Parameters
    ----------
    U : array of shape (n, d)
        Points in the unit cube.
    return_bounds : bool
        Return a lower and an upper bound, which are equal if the value is exact.
    effort : float
        Multiplies the length of the search, which by default takes up to a few seconds.

    Returns
    -------
    float, or (float, float)

    Warns
    -----
    KrigingWarning
        If the bounds do not meet and `return_bounds` is False. The upper one is then returned.

    References
    ----------
    Niederreiter (1992) for the definition; Thiémard (2001) for the bounds on a box of corners.

    Examples
    --------
    >>> round(fk.design.star_discrepancy((np.arange(10) + 0.5) / 10), 12)
    0.05
    """
    points = check_unit_table(U)[0]
    checks.check_flag("return_bounds", return_bounds)
    budget = BUDGET * checks.check_positive("effort", effort)
    n, d = points.shape
    low = _coordinate_search(points)
    high = low if d == 1 else 1.0
    depth = min(DEPTH_AN_INPUT * d, 2**22 // d) + 2
    stack = np.empty((depth, 2, d)), np.empty((depth, 2), dtype=np.int64), np.arange(n)
    tolerance = 0.0  # exactness is tried first, and then ever closer bounds
    while high > low:
        low, bound = bound_star_discrepancy(points, low, tolerance, budget, *stack)
        if bound == np.inf and tolerance:
            break
        high = min(high, bound)
        tolerance = 0.6 * (high - low)
        budget *= 0.9  # so that all the passes together are bounded too
    if return_bounds:
        return low, high
    if high > low:
        warn(
            f"The star discrepancy is only known to lie between {low:.4g} and {high:.4g}, and the "
            "upper bound is returned. Raise effort, or pass return_bounds=True to get both."
        )
    return high


def _coordinate_search(U: Array) -> float:
    """Return a lower bound, by moving a box's corner to its best place along each input in turn."""
    n, d = U.shape
    generator = np.random.default_rng(0)
    best = 0.0
    orders = U.argsort(axis=0)
    for start in range(2 if d == 1 else int(np.clip(2e6 / U.size, 2, STARTS))):
        is_closed = start % 2 == 0
        is_beyond = np.greater if is_closed else np.greater_equal
        corner = generator.random(d) ** (1 / d)
        misses = is_beyond(U, corner).sum(axis=1)
        for column in list(range(d)) * SWEEPS:
            misses -= is_beyond(U[:, column], corner[column])
            order = orders[:, column]
            values = U[order[misses[order] == 0], column]
            corner[column] = 1.0
            ends = np.append(values, 1.0)
            shares = np.searchsorted(values, ends, "right" if is_closed else "left") / n
            errors = (shares - corner.prod() * ends) * (1 if is_closed else -1)
            corner[column] = ends[errors.argmax()]
            best = max(best, errors.max())
            misses += is_beyond(U[:, column], corner[column])
    return float(best)
