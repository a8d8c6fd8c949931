"""The expected hypervolume improvement of independent normal objectives."""

import math

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.sequential.acquisition import log_improvement

# A box whose upper corner is less likely than the best one's by this logarithm adds nothing.
NEGLIGIBLE = 60.0


@jit
def log_hypervolume_improvements(
    moments: Array,
    levels: Array,
    boxes: Indices,
    log_weights: Array,
    values: Array,
    slopes: Array,
    table: Array,
    terms: Array,
) -> None:
    """Write the logarithm of the weighted sum over boxes of the volume that Y dominates there.

    In one objective, the expected length is ψ(upper) - ψ(lower), with ψ(t) = E[max(t - Y, 0)].
    `moments[j]` has objective j's means and deviations as rows, and `slopes`, zero on entry, gets
    the derivatives by them. `boxes[b]` has the lower and the upper corner as positions in the rows
    of `levels`, whose first entries stand for -inf. `table` is scratch space of shape
    (*levels.shape, 3), and `terms` has an entry a box.
    """
    m = len(levels)
    for i in range(len(values)):
        for j in range(m):
            table[j, 0, 0] = -math.inf
            table[j, 0, 1] = 0.0
            table[j, 0, 2] = 0.0
            for k in range(1, levels.shape[1]):
                table[j, k, 0], table[j, k, 1], table[j, k, 2] = log_improvement(
                    levels[j, k] - moments[j, 0, i], moments[j, 1, i]
                )
        largest = -math.inf
        for b in range(len(boxes)):
            terms[b] = log_weights[b]
            for j in range(m):
                terms[b] += table[j, boxes[b, 1, j], 0]
            largest = max(largest, terms[b])
        total = 1e-300
        for b in range(len(boxes)):
            if terms[b] < largest - NEGLIGIBLE:
                continue
            volume = math.exp(terms[b] - largest)
            for j in range(m):
                difference = table[j, boxes[b, 0, j], 0] - table[j, boxes[b, 1, j], 0]
                volume *= max(-math.expm1(difference), 1e-15)
            total += volume
            for j in range(m):
                lower = table[j, boxes[b, 0, j]]
                upper = table[j, boxes[b, 1, j]]
                kept = max(-math.expm1(lower[0] - upper[0]), 1e-15)
                slopes[j, 0, i] -= volume * (upper[1] - (1 - kept) * lower[1]) / kept
                slopes[j, 1, i] += volume * (upper[2] - (1 - kept) * lower[2]) / kept
        values[i] = largest + math.log(total)
        for j in range(m):
            slopes[j, 0, i] /= total
            slopes[j, 1, i] /= total
