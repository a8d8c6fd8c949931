"""The variances of a kriging mean's conditional expectations, from one-input quadratures."""

import math
from collections.abc import Callable

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.cholesky import EPSILON
from fastkrig.core.sensitivity.sobol_moments import closed_moments
from fastkrig.core.simd.buffers import aligned
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.errors import InputError, warn
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.laws import Law, Laws
from fastkrig.kernels.matrices import in_lanes, kernel_matrix
from fastkrig.kernels.pieces import by_input, terms
from fastkrig.runtime import threads

# Panels are doubled until the variances along some lines settle to this share of the largest.
FEWEST_PANELS, MOST_PANELS, SETTLED = 4, 1024, 2e-6
LINES = 16


def _power_of_two(value: float) -> float:
    """Return a close number by which division is exact, as weights that cancel must not round."""
    return math.ldexp(1.0, math.frexp(value)[1] - 1)


class Expansion:
    """The mean, less a constant, as a weighted sum of atoms: products of one-input functions."""

    def __init__(self, posterior: Posterior, transform: Transform | None) -> None:
        self.transform, self.spread = transform, _power_of_two(posterior.sites.y.std())
        self.X, basis = posterior.sites.X, posterior.prior.basis
        is_plain = posterior.correlation.is_built_in
        products = terms(posterior.correlation.program) if is_plain else ()
        split = [by_input(term, self.X.shape[1]) for term in products]
        self.programs = [programs for programs in split if programs is not None]
        if (
            not is_plain
            or len(self.programs) < len(split)
            or not isinstance(basis, PolynomialBasis)
        ):
            raise InputError(
                'Exact indices need a built-in kernel in tensor form (form="tensor"), a polynomial '
                "trend and no gradients. For this model, use sobol_indices."
            )
        varies = basis.polynomial.terms.max(axis=1, initial=-1) >= 0
        self.monomials = basis.polynomial.terms[varies]
        self.frame = basis.polynomial.frame
        parts = [posterior.weights] * len(split) + [posterior.coefficients[varies]]
        self.weights = np.concatenate(parts)

    def atoms(self, column: int, x: Array) -> Array:
        """Return every atom's factor in one input, with one row for each of its values."""
        Z = np.zeros((len(x), self.X.shape[1]))
        Z[:, column] = x = self.transform._along(column, x) if self.transform else x
        scaled = (x - self.frame[0, column]) * self.frame[1, column]
        powers = scaled[:, None] ** (self.monomials == column).sum(axis=1)
        return np.hstack([*(kernel_matrix(p[column], Z, self.X) for p in self.programs), powers])


def _settled_rule(
    law: Law, atoms: Callable[[Array], Array], lines: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return the means and weighted deviations of one input's atoms, on enough nodes."""
    panels, former = FEWEST_PANELS, None
    while True:
        nodes, weights = law.quadrature(panels)
        values = atoms(nodes)
        means = values[0] + weights @ (values - values[0])
        deviations = np.sqrt(weights)[:, None] * (values - means)
        summary = np.array([lines @ means, np.linalg.norm(deviations @ lines.T, axis=0)])
        change = np.inf if former is None else np.abs(summary - former).max()
        if change <= tolerance or panels == MOST_PANELS:
            break
        panels, former = 2 * panels, summary
    if change > 500 * tolerance:
        warn(
            f"The mean varies too fast in input {law.label} for the quadrature, so the indices may "
            "be off by over 0.001. Check them with sobol_indices."
        )
    return means, deviations


def closed_variances(expansions: list[Expansion], laws: Laws, masks: Array) -> Array:
    """Return the variance of a sum's expectation given the inputs that each mask keeps.

    The sum is that of some means, each divided by its `spread`.
    """
    weights, d = np.concatenate([part.weights / part.spread for part in expansions]), len(laws)

    def atoms(column: int, x: Array) -> Array:
        return np.hstack([part.atoms(column, x) for part in expansions])

    anchors = laws.quantiles(np.random.default_rng(0).random((LINES, d)))
    at_anchors = np.array([atoms(column, anchors[:, column]) for column in range(d)])
    values = at_anchors.prod(axis=0) * weights
    rounding = 16 * EPSILON * np.linalg.norm(values, axis=1).max()
    tolerance = SETTLED * max(values.sum(axis=1).std(), 1.0) + rounding

    def rule(column: int) -> tuple[Array, Array]:
        lines = np.delete(at_anchors, column, axis=0).prod(axis=0) * weights
        return _settled_rule(laws.each[column], lambda x: atoms(column, x), lines, tolerance)

    means, deviations = zip(*map(rule, range(d)), strict=True)
    edges = np.cumsum([0, *map(len, deviations)])
    masks = np.vstack([np.zeros(d), masks]).astype(np.int64)
    padded = in_lanes(weights[None])[0]
    n_tasks = threads.task_count(len(weights), WIDTH)
    sums = np.zeros((n_tasks, len(masks), 2 * WIDTH))
    threads.run(
        closed_moments,
        (padded, in_lanes(np.array(means)), in_lanes(np.vstack(deviations)), edges, masks, sums),
        n_tasks,
        10.0 * len(weights) ** 2 * (edges[-1] + masks.size),
        lambda: (aligned(2 * d, 2 * WIDTH).reshape(d, 2, -1),),
    )
    squared_mean = (-sums[:, 0]).ravel().tolist()
    return np.array(
        [math.fsum(own.ravel().tolist() + squared_mean) for own in sums.swapaxes(0, 1)[1:]]
    )
