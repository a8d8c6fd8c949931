"""Whether what a model takes for noise has a pattern: do the weights of neighbouring runs agree?

There is a kind of neighbour for each input, the next run along it. The last kind is the nearest
run in the ranks of all inputs. Weights of pure noise are uncorrelated.
"""

import math

from fastkrig.core.compiler.jit import Array, Indices, control, inner

# The nearest run is sought among at most this many.
MOST_NEAREST = 1000


@inner
def _rank(values: Array, n: int, i: int) -> int:
    """Return how many of n values come before one in a stable order. It spares a sort's code."""
    value = values[i]
    count = 0
    for j in range(n):
        count += (values[j] < value) | ((values[j] == value) & (j < i))
    return count


@inner
def find_neighbours(X: Array, neighbours: Indices, scratch: Array) -> float:
    """Write each run's neighbour or -1, a row a kind, and return the runs' least spacing.

    That is the median step along an input, over its range. `scratch` has shape (d + 2, n).
    """
    n, d = X.shape
    spacing = 1.0
    values = scratch[d]
    order = neighbours[d]
    for column in range(d):
        for i in range(n):
            values[i] = X[i, column]
        for i in range(n):
            rank = _rank(values, n, i)
            scratch[column, i] = rank
            order[rank] = i
            neighbours[column, i] = -1
        steps = scratch[d + 1]
        count = 0
        for rank in range(n - 1):
            neighbours[column, order[rank]] = order[rank + 1]
            steps[count] = values[order[rank + 1]] - values[order[rank]]
            if steps[count] > 0:
                count += 1
        for i in range(count):
            if _rank(steps, count, i) == count // 2:
                spacing = min(spacing, steps[i] / (values[order[n - 1]] - values[order[0]]))
    count = min(n, MOST_NEAREST)
    distances = scratch[d]
    for i in range(n):
        neighbours[d, i] = -1
        if i >= count:
            continue
        least = math.inf
        for column in range(d):
            ranks = scratch[column]
            centre = scratch[column, i]
            for j in range(count):
                gap = ranks[j] - centre
                distances[j] = gap * gap + (distances[j] if column else 0.0)
        for j in range(count):
            if distances[j] < least and j != i:
                neighbours[d, i] = j
                least = distances[j]
    return spacing


@control
def add_agreements(weights: Array, neighbours: Indices, sums: Array) -> None:
    """Add up the products of neighbours' weights, and below them their squares, by kind.

    Two nearest runs may name each other, so the last kind's squares count twice.
    """
    largest = 1e-300
    for i in range(neighbours.shape[1]):
        largest = max(largest, abs(weights[i]))
    for kind in range(len(neighbours)):
        copies = 2.0 if kind == len(neighbours) - 1 else 1.0
        for i in range(neighbours.shape[1]):
            if neighbours[kind, i] >= 0:
                product = weights[i] / largest * (weights[neighbours[kind, i]] / largest)
                sums[0, kind] += product
                sums[1, kind] += product * product * copies


@control
def strongest_agreement(sums: Array) -> float:
    """Return the largest of the sums of products, in standard errors."""
    strongest = 0.0
    for kind in range(sums.shape[1]):
        strongest = max(strongest, sums[0, kind] / math.sqrt(sums[1, kind] + 1e-300))
    return strongest
