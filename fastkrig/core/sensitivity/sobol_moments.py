"""Second moments of a sum of products of one-input functions, in twice the working precision.

A smooth kriging mean has huge weights that cancel. Its variance is quadratic in them, so ordinary
doubles would lose twice as many digits as a prediction does, which can be all of them. Here a
number is the unevaluated sum of a high and a low part.
"""

from fastkrig.core.compiler.jit import Array, Indices, strict_inline, strict_jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.simd.lanes import WIDTH, Lanes, fused, load, splat, store


@strict_inline
def _product(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    high = a * b
    return high, fused(a, b, 0.0 - high)


@strict_inline
def _sum(a: Lanes, a_low: Lanes, b: Lanes, b_low: Lanes) -> tuple[Lanes, Lanes]:
    high = a + b
    part = high - a
    return high, a_low + (((a - (high - part)) + (b - part)) + b_low)


@strict_jit
def closed_moments(
    tickets: Indices,
    weights: Array,
    means: Array,
    deviations: Array,
    edges: Indices,
    masks: Indices,
    owners: Indices,
    sums: Array,
    pairs: Array,
) -> None:
    """Add up E[E[f | some inputs]²] for each row of `masks`, with f = Σₐ weights[a]·Πᵢ gₐᵢ(xᵢ).

    `means[i, a]` is the mean of gₐᵢ. Rows `edges[i]` to `edges[i + 1]` of `deviations` hold it less
    that mean at quadrature nodes, times the roots of their weights. A task is a group of lanes of
    atoms b, taken with the atoms a from there on. `sums[task, owners[a], mask]` gains high and low
    lanes, so the products of several such functions are kept apart.
    """
    for task in tasks(tickets):
        b = task * WIDTH
        for a in range(b, len(weights)):
            for i in range(len(means)):
                high, low = _product(splat(means[i, a]), load(means, (i, b)))
                store(pairs, (i, 0, 0), high)
                store(pairs, (i, 0, WIDTH), low)
                for node in range(edges[i], edges[i + 1]):
                    more, rest = _product(splat(deviations[node, a]), load(deviations, (node, b)))
                    high, low = _sum(high, low, more, rest)
                high, low = _sum(high, splat(0.0), low, splat(0.0))
                store(pairs, (i, 1, 0), high)
                store(pairs, (i, 1, WIDTH), low)
            twice = 1.0 if a < b + WIDTH else 2.0
            owner = owners[a]
            for mask in range(len(masks)):
                high, low = _product(splat(twice * weights[a]), load(weights, b))
                for i in range(len(means)):
                    factor = load(pairs, (i, masks[mask, i], 0))
                    low = fused(low, factor, high * load(pairs, (i, masks[mask, i], WIDTH)))
                    high, rest = _product(high, factor)
                    low += rest
                high, low = _sum(
                    load(sums, (task, owner, mask, 0)),
                    load(sums, (task, owner, mask, WIDTH)),
                    high,
                    low,
                )
                store(sums, (task, owner, mask, 0), high)
                store(sums, (task, owner, mask, WIDTH), low)
