"""From theta to a covariance.

The covariance is variance·(correlation + nugget ratio·I + known noise / variance). Its parts are
the program's values, row by row, and then three more: the nugget ratio, the inverse of the variance
and the variance. Each is a factor times the exponential of some entries of theta, with signs. The
last two have the factor zero if the variance is concentrated out.
"""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.covariance.assembly import diagonal_at
from fastkrig.core.covariance.program import COLUMN_COUNT, ENDS_TERM, OFFSET, WEIGHT, Program

# That an entry of theta, times a sign, is added to the logarithm of a part.
LINK = np.dtype([("part", np.int64), ("entry", np.int64), ("sign", np.float64)], align=True)


@inner
def set_covariance(
    entries: Any, links: Any, factors: Array, corner: Array, program: Program, parts: Array
) -> tuple[float, float, float]:
    """Write the program's values at the entries' trial, and return the three last parts.

    A factor moves from the program to the variance, so that the program's diagonal is one at the
    `corner` of the runs' box that is farthest from the origin. A jitter is then relative to the
    largest variance. `parts` is scratch space like `factors`.
    """
    code, values = program
    count = values.size
    for part in range(len(factors)):
        parts[part] = factors[part]
    for link in links:
        parts[link.part] *= math.exp(link.sign * entries[link.entry].trial)
    for part in range(count):
        values[part >> 1, part & 1] = parts[part]
    level = diagonal_at(program, corner)
    header = 0
    starts_term = True
    level = level if 0 < level < math.inf else 1.0
    while header < len(code):
        if starts_term:
            values[header, WEIGHT] /= level
            values[header, OFFSET] /= level
        starts_term = code[header, ENDS_TERM] != 0
        header += 1 + code[header, COLUMN_COUNT]
    return parts[count] / level, parts[count + 1] / level, parts[count + 2] * level
