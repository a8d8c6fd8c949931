"""The closed forms behind the criteria of sequential design."""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.simd.elementary import exp_minus
from fastkrig.core.simd.lanes import WIDTH, at_most, load, splat, sqrt, store, total

ROOT_2PI = math.sqrt(2 * math.pi)
# Beyond this many deviations, a continued fraction replaces a difference that would cancel.
TAIL = 4.0
NODES, WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.legendre.leggauss(10))


@inner
def _cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@inner
def _pdf(z: float) -> float:
    return math.exp(-z * z / 2) / ROOT_2PI


@inner
def _tail_excess(t: float) -> float:
    """Return E[Z - t | Z > t] for a standard normal, by Laplace's continued fraction."""
    fraction = 0.0
    # So many terms reach double precision. NaN takes the fewest.
    for k in range(5 + (int(170.0 / t) if t >= TAIL else 0), 0, -1):
        fraction = k / (t + fraction)
    return fraction


@inner
def _least_std(gap: float, std: float) -> float:
    return max(std, 1e-12 * abs(gap), 1e-150)


@inner
def log_improvement(gap: float, std: float) -> tuple[float, float, float]:
    """Return log E[max(gap + std·Z, 0)], and its derivatives by the gap and by std."""
    std = _least_std(gap, std)
    z = gap / std
    if z > -TAIL:
        probability = _cdf(z)
        density = _pdf(z)
        mean = (z * probability + density) * std
        return math.log(mean), probability / mean, density / mean
    excess = _tail_excess(-z)
    by_std = (excess - z) / excess
    return -z * z / 2 + math.log(std / (ROOT_2PI * by_std)), 1 / excess / std, by_std / std


@jit
def log_improvements(gaps: Array, stds: Array, out: Array) -> None:
    """Write the three results of `log_improvement` as rows."""
    for i in range(len(gaps)):
        out[0, i], out[1, i], out[2, i] = log_improvement(gaps[i], stds[i])


@jit
def log_probabilities(gaps: Array, stds: Array, out: Array) -> None:
    """Write log P(gap + std·Z > 0), and below it its derivatives by the gap and by std."""
    for i in range(len(gaps)):
        std = _least_std(gaps[i], stds[i])
        z = gaps[i] / std
        if z > -TAIL:
            value = math.log(_cdf(z))
            slope = _pdf(z) / _cdf(z)
        else:
            slope = _tail_excess(-z) - z
            value = -z * z / 2 - math.log(ROOT_2PI * slope)
        out[0, i] = value
        out[1, i] = slope / std
        out[2, i] = -slope * z / std


@jit
def lowest_lines(
    heights: Array, slopes: Array, gains: Array, by_height: Array, by_slope: Array
) -> None:
    """For each row, write min(heights) - E[min(heights + slopes·Z)] and its derivatives.

    The derivatives are zero on entry. The walk along the lower envelope adds one positive term for
    each corner, so nothing cancels.
    """
    for row in range(len(heights)):
        a = heights[row]
        b = slopes[row]
        line = 0
        lowest = 0
        for j in range(len(a)):
            line = j if b[j] > b[line] or (b[j] == b[line] and a[j] < a[line]) else line
            lowest = j if a[j] < a[lowest] else lowest
        gains[row] = 0.0
        left = -math.inf
        by_height[row, lowest] = 1.0
        while line >= 0:
            corner = math.inf
            after = -1
            for j in range(len(a)):
                if b[j] < b[line] and a[j] - a[line] < corner * (b[line] - b[j]):
                    corner = (a[j] - a[line]) / (b[line] - b[j])
                    after = j
            by_height[row, line] -= _cdf(corner) - _cdf(left)
            by_slope[row, line] = _pdf(corner) - _pdf(left)
            if after >= 0:
                gains[row] += (b[line] - b[after]) * max(
                    _pdf(corner) - abs(corner) * _cdf(-abs(corner)), 0.0
                )
            line = after
            left = corner


@jit
def orthant_reductions(
    tickets: Indices, heights: Array, before: Array, shares: Array, weights: Array, falls: Array
) -> None:
    """Write by how much the weighted sum of Φ₂(h, -h; -r) falls as r grows by shares[task].

    Φ₂ is the bivariate normal distribution function. Here it is twice Owen's T(h, √((1-r)/(1+r))),
    whose integrand is so smooth that ten nodes serve. `shares` becomes each term's derivative.
    """
    for task in tasks(tickets):
        partial = splat(0.0)
        for j in range(0, len(weights), WIDTH):
            old = load(before, j)
            half_square = load(heights, j) * load(heights, j) * 0.5
            new = at_most(old + load(shares, (task, j)), 1 - 1e-15)
            high = sqrt((1.0 - old) / (1.0 + old))
            low = sqrt((1.0 - new) / (1.0 + new))
            half = (new - old) / ((1.0 + old) * (1.0 + new) * (high + low))
            integral = splat(0.0)
            for node in range(len(NODES)):
                x = (high + low) * 0.5 + half * NODES[node]
                integral += exp_minus(half_square * (x * x + 1.0)) * WEIGHTS[node] / (x * x + 1.0)
            weight = load(weights, j) / math.pi
            partial += integral * half * weight
            density = exp_minus(half_square * 2.0 / (1.0 + new)) / (low * (1.0 + new) * 2.0)
            store(shares, (task, j), density * weight)
        falls[task] = total(partial)
