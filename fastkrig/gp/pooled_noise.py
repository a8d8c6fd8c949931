"""Taking a large known noise through an output transform, without favouring lucky draws.

On the logarithmic scale a run's noise is about its variance over y². With the run's own y, a high
draw gets a small noise and pulls the model up. So the neighbours' level stands in for y.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.gp.sites import Sites

NEIGHBOURS = 16
FEWEST_RUNS = 30
# A noise whose standard deviation is a smaller share of y biases the model by under 0.4%.
NOTICEABLE = 0.05
# Neighbours stand in for the runs if they miss half of them by less than the first number of
# standard deviations, and then for each run that they miss by less than the second.
TYPICAL_MISS = 1.3
LARGEST_MISS = 5.0


def pooled_levels(rows: Sites) -> tuple[Array, int] | None:
    """Return what each run's neighbours expect of it, and the power of y that its noise follows.

    The power is 0 for true variances, 1 if a count stands for its own variance, and 2 for a
    relative error. Return None if the runs' own values will do.
    """
    from scipy.spatial import KDTree

    is_used = (rows.noise > 0) & (rows.y > 0)
    y = rows.y[is_used]
    std = np.sqrt(rows.noise[is_used])
    if len(y) < FEWEST_RUNS or np.median(std / y) < NOTICEABLE:
        return None
    ranges = np.ptp(rows.X, axis=0)
    U = (rows.X - rows.X.min(axis=0)) / np.where(ranges > 0, ranges, 1.0)
    terms = np.column_stack([np.ones(len(U)), U])
    trend = np.exp(terms @ np.linalg.lstsq(terms[is_used], np.log(y), rcond=None)[0])
    nearest = KDTree(U).query(U, NEIGHBOURS + 1)[1]
    is_other = nearest != np.arange(len(U))[:, None]
    levels = trend * np.mean((rows.y / trend)[nearest], axis=1, where=is_other)
    misses = np.abs(y - levels[is_used]) / std
    if not np.median(misses) < TYPICAL_MISS:
        return None
    is_near = (rows.y - levels) ** 2 < LARGEST_MISS**2 * rows.noise
    levels = np.where(is_near & (levels > 0), levels, rows.y)
    luck = np.log(y / levels[is_used])
    predictors = np.column_stack([luck, np.log(levels[is_used]), np.ones(len(y))])
    power = np.linalg.lstsq(predictors, 2 * np.log(std), rcond=None)[0][0]
    return levels, round(np.clip(power, 0, 2))
