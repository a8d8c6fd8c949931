"""One level's part of the variance of a multi-fidelity model whose designs are not nested.

If a source's error is e, a level's error at x is that of its own process plus
ρ·(e(x) - Σ λᵢ·e(xᵢ)), with the kriging weights λ. So down the chain, a query's error is a weighted
sum of each level's errors at the query and at the runs of all the finer levels.
"""

import math

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.covariance.assembly import diagonal_at, dot
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.exact_prediction import transform_point
from fastkrig.core.embedding.fields import FINER, state_tuple
from fastkrig.core.embedding.interface import SIZE
from fastkrig.core.embedding.state import VARIANCE, State, posterior_of
from fastkrig.core.embedding.workspace import take
from fastkrig.core.exact.polynomial import Polynomial, fill_terms
from fastkrig.core.exact.prediction import fill_correlations, variance_at
from fastkrig.core.linalg.triangular import solve_vector


class Finer(state_tuple(FINER)):  # type: ignore[misc]
    """The runs of the finer levels, as one level sees them."""

    __slots__ = ()


@inner
def variance_of_sum(
    state: State, finer: Finer, x: Array, gain: float, weights: Array, scratch: Array
) -> float:
    """Return the variance of gain·e(x) plus the weights times e at the finer runs.

    After those weights, it writes that sum's kriging weights with their signs reversed.
    """
    program = Program(state.code, state.values)
    n = state.sizes[SIZE]
    n_terms = len(state.terms)
    count = len(finer.finer_rows)
    point, scratch = take(scratch, 3, len(x))
    terms, scratch = take(scratch, 2, n_terms)
    row, scratch = take(scratch, 1, state.points.shape[1])
    if not transform_point(state, x, point[0], point[1:]):
        return math.nan
    fill_correlations(program, state.points, n, point[0], row[0])
    fill_terms(Polynomial(state.terms, state.frame), point[0], terms[0])
    fill_correlations(program, finer.finer_points, count, point[0], scratch)
    prior = gain * (gain * diagonal_at(program, point[0]) + 2 * dot(scratch, weights, count))
    for j in range(n):
        row[0, j] *= gain
    for term in range(n_terms):
        terms[0, term] *= gain
    for i in range(count):
        known = finer.finer_rows[i]
        for j in range(n):
            row[0, j] += weights[i] * known[j]
        for term in range(n_terms):
            terms[0, term] += weights[i] * known[n + term]
        prior += weights[i] * dot(known[n + n_terms :], weights, count)
    variance = variance_at(posterior_of(state), prior, row[0], terms[0], terms[1])
    for j in range(n):
        weights[count + j] = -row[0, j]
        for term in range(len(state.triangle)):
            weights[count + j] -= state.basis[term, j] * terms[0, term]
    solve_vector(state.upper, n, weights[count:], True)
    return variance * state.scalars[VARIANCE]
