"""The Matérn profile of any smoothness ν, which has no closed form, as a mixture of Gaussians.

It is the mean of exp(-u²·exp(-t) / 2) under the density exp(ν·(t - expm1(t))), so the trapezoid
rule in t converges geometrically, and gives a valid covariance whatever its error.
"""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.covariance.leaves import BY_SHAPE, PROFILE, SLOPE, SUM, unless_negligible
from fastkrig.core.simd.elementary import exp_minus
from fastkrig.core.simd.lanes import WIDTH, at_most, if_less, load, splat, store

# A node counts until its weight falls to exp(-this).
LEAST_LOG_WEIGHT = 38.0
MOST_NODES = 16_000


@inner
def matern_nodes(nu: float) -> tuple[float, int, int]:
    """Return the step and the range of k for the nodes t = k·step."""
    step = 1 / math.sqrt(16 + 2.2 * nu)
    low = 0
    high = 0
    while nu * (math.expm1(low * step) - low * step) < LEAST_LOG_WEIGHT and low > -MOST_NODES:
        low -= 1
    while nu * (math.expm1(high * step) - high * step) < LEAST_LOG_WEIGHT and high < MOST_NODES:
        high += 1
    return step, low, high + 1


@inner
def leaf_values(
    family: None,
    weight: float,
    offset: float,
    nu: float,
    count: int,
    with_derivatives: bool,
    work: Array,
    out: Array,
) -> None:
    step, low, high = matern_nodes(nu)
    mass = 0.0
    mean_log = 0.0
    least = math.inf
    for k in range(low, high):
        log_weight = nu * (k * step - math.expm1(k * step))
        mass += math.exp(log_weight)
        mean_log += math.exp(log_weight) * log_weight
    for j in range(count):
        least = min(least, work[SUM + j] if work[SUM + j] > 0 else math.inf)
    for j in range(0, count, WIDTH):
        store(out, j, splat(0.0))
        if with_derivatives:
            store(work, SLOPE + j, splat(0.0))
            store(work, BY_SHAPE + j, splat(0.0))
    for k in range(high - 1, low - 1, -1):
        log_weight = nu * (k * step - math.expm1(k * step))
        rate = math.exp(-k * step)
        if not least * rate < 1400 or (k < 0 and least * rate > 2.5 * LEAST_LOG_WEIGHT):
            break
        share = math.exp(log_weight) / mass
        score = log_weight - mean_log / mass
        for j in range(0, count, WIDTH):
            term = exp_minus(at_most(load(work, SUM + j) * (rate / 2), 400.0)) * share
            store(out, j, load(out, j) + term)
            if with_derivatives:
                store(work, SLOPE + j, load(work, SLOPE + j) - term * rate)
                store(work, BY_SHAPE + j, load(work, BY_SHAPE + j) + term * score)
    for j in range(0, count, WIDTH):
        squared = load(work, SUM + j)
        value = if_less(0.0, squared, unless_negligible(load(out, j)), 1.0)
        store(out, j, value * weight + offset)
        if with_derivatives:
            store(work, PROFILE + j, value)
            store(work, SLOPE + j, if_less(0.0, squared, load(work, SLOPE + j), 0.0))
            store(work, BY_SHAPE + j, if_less(0.0, squared, load(work, BY_SHAPE + j), 0.0))


@inner
def radial_derivatives(family: None, squared: Any, nu: Any) -> tuple[Any, Any, Any]:
    if squared.real == 0:
        return squared + 1, nu / (1 - nu), squared
    step, low, high = matern_nodes(nu.real)
    mass = value = slope = curvature = 0 * squared
    for k in range(low, high):
        weight = np.exp(nu * (k * step - math.expm1(k * step)))
        rate = math.exp(-k * step)
        term = weight * np.exp(-squared * rate / 2)
        mass = mass + weight
        value = value + term
        slope = slope - term * rate
        curvature = curvature + term * rate**2
    return value / mass, slope / mass, curvature / mass


FUNCTIONS = {"leaf_values": leaf_values, "radial_derivatives": radial_derivatives}
