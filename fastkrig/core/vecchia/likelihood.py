"""The densities of runs given their neighbours, sixteen at a time with one in each lane.

A table of `sets` has a row for each density: the neighbours, among which -1 stands for none, and
last the run itself. Lower triangles are packed by rows, with a group of lanes for each entry.

A stationary kernel depends on differences alone. So the entries of sixteen different matrices come
from the usual routines, as the kernel between the origin and a set of differences.
"""

import math
from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance.assembly import fill_row
from fastkrig.core.covariance.gradients import contract_row
from fastkrig.core.covariance.program import Program
from fastkrig.core.simd.lanes import WIDTH, at_most, if_less, load, splat, sqrt, store


class Batch(NamedTuple):
    """Scratch space. A row of all but the first two has a group of lanes for each run of a set."""

    origin: Array  # d zeros
    factor: Array  # L, with the inverses of its diagonal entries in their place
    points: Array  # a row an input
    differences: Array  # likewise
    vectors: Array  # the rows below


# Whether there is a run, its noise, the last row of L⁻¹, the dual weights, and two for products.
PRESENT, NOISE, WHITENER, DUAL, PRODUCTS = range(5)
VECTOR_ROWS = PRODUCTS + 2


@inline
def _row(i: int) -> int:
    return i * (i + 1) // 2 * WIDTH


@inner
def _fill_differences(batch: Batch, i: int) -> None:
    points = batch.points
    differences = batch.differences
    for j in range(len(points)):
        centre = load(points, (j, i * WIDTH))
        for k in range(0, (i + 1) * WIDTH, WIDTH):
            store(differences, (j, k), load(points, (j, k)) - centre)


@inner
def _substitute_back(factor: Array, size: int, vector: Array) -> None:
    """Replace the first `size` entries with L⁻ᵀ times them."""
    for i in range(size - 1, -1, -1):
        value = load(vector, i * WIDTH) * load(factor, _row(i) + i * WIDTH)
        store(vector, i * WIDTH, value)
        for k in range(0, i * WIDTH, WIDTH):
            store(vector, k, load(vector, k) - value * load(factor, _row(i) + k))


@inner
def _substitute(factor: Array, size: int, vector: Array) -> None:
    """Replace the first `size` entries with L⁻¹ times them, two at a time to share the loads."""
    for i in range(0, size, 2):
        below = min(i + 1, size - 1)
        first = load(vector, i * WIDTH)
        second = load(vector, below * WIDTH)
        for k in range(0, i * WIDTH, WIDTH):
            known = load(vector, k)
            first -= known * load(factor, _row(i) + k)
            second -= known * load(factor, _row(below) + k)
        first *= load(factor, _row(i) + i * WIDTH)
        second -= first * load(factor, _row(below) + i * WIDTH)
        store(vector, below * WIDTH, second * load(factor, _row(below) + below * WIDTH))
        store(vector, i * WIDTH, first)


@inner
def _factorise(
    program: Program, X: Array, noise: Array, jitter: float, sets: Indices, batch: Batch
) -> None:
    """Factor the matrices of sixteen sets, and leave the last row of each L⁻¹ in the batch.

    A neighbour that is absent, or that the others determine to within rounding, gets the inverse
    pivot zero. It then has no effect on anything.
    """
    origin, factor, points, differences, vectors = batch
    size = sets.shape[1]
    for lane in range(WIDTH):
        for i in range(size):
            row = sets[lane, i]
            at = i * WIDTH + lane
            vectors[PRESENT, at] = row >= 0
            row = row if row >= 0 else sets[lane, size - 1]
            vectors[NOISE, at] = noise[row] + jitter
            for j in range(len(points)):
                points[j, at] = X[row, j]
    for i in range(size):
        entries = factor[_row(i) : _row(i + 1)]
        last = i * WIDTH
        _fill_differences(batch, i)
        fill_row(program, origin, differences, 0, entries)
        _substitute(factor, i, entries)
        pivot = load(entries, last) + load(vectors, (NOISE, last))
        for k in range(0, last, WIDTH):
            pivot -= load(entries, k) * load(entries, k)
        if i < size - 1:
            inverse = if_less(jitter / 4, pivot, load(vectors, (PRESENT, last)) / sqrt(pivot), 0.0)
        else:
            inverse = at_most(1.0 / sqrt(pivot), 2 / math.sqrt(jitter))
        store(entries, last, inverse)
        store(vectors, (WHITENER, last), splat(1.0 if i == size - 1 else 0.0))
    _substitute_back(factor, size, vectors[WHITENER])


@jit
def whiten(
    tickets: Indices,
    program: Program,
    X: Array,
    noise: Array,
    jitter: float,
    sets: Indices,
    values: Array,
    out: Array,
    batch: Batch,
) -> None:
    """Write, for each set, the standardised error in predicting each column of `values`.

    The last column of `out` gets the inverse of the conditional deviation. A task is sixteen sets.
    """
    size = sets.shape[1]
    count = values.shape[1]
    for task in tasks(tickets):
        _factorise(program, X, noise, jitter, sets[task * WIDTH :], batch)
        for lane in range(WIDTH):
            members = sets[task * WIDTH + lane]
            result = out[task * WIDTH + lane]
            for column in range(count):
                result[column] = 0.0
            for i in range(size):
                weight = batch.vectors[WHITENER, i * WIDTH + lane]
                source = values[max(members[i], 0)]
                for column in range(count):
                    result[column] += weight * source[column]
            result[count] = batch.vectors[WHITENER, (size - 1) * WIDTH + lane]


@inner
def _contract(program: Program, size: int, batch: Batch, sums: Array) -> None:
    """Add up bᵀ·∂K·b and aᵀ·∂K·b in two arrays of running sums, for the whitener b and dual a."""
    vectors = batch.vectors
    for i in range(size):
        last = i * WIDTH
        b = load(vectors, (WHITENER, last))
        a = load(vectors, (DUAL, last))
        for k in range(0, last + WIDTH, WIDTH):
            share = 1.0 if k < last else 0.5
            other_b = load(vectors, (WHITENER, k))
            other_a = load(vectors, (DUAL, k))
            store(vectors, (PRODUCTS, k), b * other_b * (2 * share))
            store(vectors, (PRODUCTS + 1, k), (a * other_b + b * other_a) * share)
        _fill_differences(batch, i)
        for kind in range(2):
            strip = batch.origin, batch.differences, 0, last + WIDTH
            contract_row(program, *strip, vectors[PRODUCTS + kind], False, sums[kind])


@jit
def differentiate(
    tickets: Indices,
    program: Program,
    X: Array,
    noise: Array,
    jitter: float,
    sets: Indices,
    values: Array,
    mixtures: Array,
    noises: Array,
    out: Array,
    batch: Batch,
    sums: Array,
) -> None:
    """Write the derivatives of each set's log conditional variance, and of its conditional mean.

    They go to `out[set, 0]` and `out[set, 1]`, by the program's log values and then by the log of
    each row of `noises`. The mean is that of the mixture of the columns of `values` that the set's
    row of `mixtures` gives, over the conditional deviation. `sums` is two arrays of zeros as
    `contract_row` takes them.
    """
    size = sets.shape[1]
    count = 2 * len(program.values)
    vectors = batch.vectors
    for task in tasks(tickets):
        top = task * WIDTH
        _factorise(program, X, noise, jitter, sets[top:], batch)
        for lane in range(WIDTH):
            for i in range(size):
                mixed = 0.0
                source = values[max(sets[top + lane, i], 0)]
                for column in range(len(source) if i < size - 1 else 0):
                    mixed += mixtures[top + lane, column] * source[column]
                vectors[DUAL, i * WIDTH + lane] = mixed
        _substitute(batch.factor, size - 1, vectors[DUAL])
        _substitute_back(batch.factor, size - 1, vectors[DUAL])
        _contract(program, size, batch, sums)
        for lane in range(WIDTH):
            for kind in range(2):
                for value in range(count):
                    at = kind, value // 2, value % 2 * WIDTH + lane
                    out[top + lane, kind, value] = sums[at]
                    sums[at] = 0.0
                for part in range(len(noises)):
                    result = 0.0
                    for i in range(size):
                        at_i = i * WIDTH + lane
                        row = max(sets[top + lane, i], 0)
                        product = vectors[WHITENER, at_i] * vectors[WHITENER + kind, at_i]
                        result += product * noises[part, row]
                    out[top + lane, kind, count + part] = result
