"""Estimating a compact support, on which the cost of the sparse solver depends."""

import itertools
import math

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.kernels.pieces import terms
from fastkrig.kernels.stationary import LENGTHSCALE_LIMITS
from fastkrig.kernels.support import is_compact
from fastkrig.solvers.dissection import Front, count_entries
from fastkrig.solvers.sparse import find_fronts, require_fronts

# A search widens a support until the factor has this many entries, or this many a point.
SEARCHED_ENTRIES = 2e7
SEARCHED_ENTRIES_A_POINT = 400
BISECTIONS = 10


def free_supports(space: Hyperparameters) -> Mask:
    """Return which entries of theta are the radius of a support."""
    leaves = itertools.chain.from_iterable(terms(space.correlation.program))
    # A leaf has two values in its header, and two for each input.
    parts = [is_compact(leaf) for leaf in leaves for _ in range(2 + 2 * len(leaf.columns))]
    return space.jacobian[:, :-3][:, parts].any(axis=1) & (space.roles == "lengthscale")


def limit_supports(space: Hyperparameters, X: Array) -> None:
    """Bound the supports that the user has not, and refuse the widest if it cannot fit.

    A smooth response wants ever wider supports, which would lead the search to a dense matrix.
    """
    points = space.correlation.points(X)
    low, high = map(math.log, LENGTHSCALE_LIMITS)
    is_open = free_supports(space) & (space.upper == high)
    least = np.fmax(space.lower, space.entries["given"])
    budget = max(SEARCHED_ENTRIES, SEARCHED_ENTRIES_A_POINT * len(X))

    def fronts_up_to(limit: float) -> list[Front]:
        space.upper[is_open] = np.maximum(least[is_open], limit)
        return find_fronts(space.at(space.upper).correlation, points)

    fronts = fronts_up_to(high)
    if is_open.any() and count_entries(fronts) > budget:
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            if count_entries(fronts_up_to(middle)) > budget:
                high = middle
            else:
                low = middle
        fronts = fronts_up_to(low)
    require_fronts(fronts, len(X))


def support_warnings(space: Hyperparameters, theta: Array) -> list[str]:
    """Warn of estimates that `limit_supports` held back."""
    entries = zip(space.free, space.upper, theta, free_supports(space), strict=True)
    held = [
        f"{free.name} stopped at {free.unit * math.exp(upper):.3g}"
        for free, upper, value, is_support in entries
        if is_support and upper < free.upper and value > upper - 0.01
    ]
    if not held:
        return []
    return [
        f"The data call for a wider support than the sparse solver searches: {', '.join(held)}. "
        "To spend more time and memory, give a length-scale or fk.Estimate(bounds=...). "
        'fk.VecchiaKriging and solver="dense" have no such limit.'
    ]
