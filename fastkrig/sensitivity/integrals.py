"""The variances of a kriging mean's conditional expectations, from one-input quadratures."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from fastkrig.core.compiler.jit import Array
from fastkrig.core.linalg.cholesky import EPSILON
from fastkrig.core.sensitivity.sobol_moments import closed_moments
from fastkrig.core.simd.buffers import aligned
from fastkrig.core.simd.lanes import WIDTH
from fastkrig.errors import InputError, warn
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.distributions import Law, Laws
from fastkrig.kernels.matrices import in_lanes, kernel_matrix
from fastkrig.kernels.pieces import by_input, terms
from fastkrig.runtime import threads
from fastkrig.runtime.memory import require_memory

# Panels are doubled until the variances along some lines settle to this share of the largest.
FEWEST_PANELS = 4
MOST_PANELS = 1024
SETTLED = 2e-6
LINES = 16


class Expansion:
    """The mean, less a constant, as a weighted sum of atoms: products of one-input functions."""

    def __init__(self, posterior: Posterior, transform: Transform | None) -> None:
        self.transform = transform
        self.spread = float(posterior.sites.y.std())
        self.X = posterior.sites.X
        basis = posterior.prior.basis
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


def _settled_rule(law: Law, atoms: Callable[[Array], Array], lines: Array) -> tuple[Array, Array]:
    """Return the means and weighted deviations of one input's atoms, on enough nodes.

    `lines` combines the atoms into the mean along some lines, in units of the tolerance.
    """
    panels = FEWEST_PANELS
    former = None
    while True:
        nodes, weights = law.quadrature(panels)
        values = atoms(nodes)
        means = values[0] + weights @ (values - values[0])
        deviations = np.sqrt(weights)[:, None] * (values - means)
        summary = np.array([lines @ means, np.linalg.norm(deviations @ lines.T, axis=0)])
        change = np.inf if former is None else np.abs(summary - former).max()
        if change <= 1 or panels == MOST_PANELS:
            break
        panels = 2 * panels
        former = summary
    if change > 500:
        warn(
            f"The mean varies too fast in input {law.label} for the quadrature, so the indices may "
            "be off by over 0.001. Check them with sobol_indices."
        )
    return means, deviations


def _lines(expansion: Expansion, anchors: Array) -> Array:
    """Return, for each input, the `lines` of `_settled_rule` through some points."""
    factors = np.array([expansion.atoms(column, x) for column, x in enumerate(anchors.T)])
    values = factors.prod(axis=0) * expansion.weights
    rounding = 16 * EPSILON * np.linalg.norm(values, axis=1).max()
    tolerance = SETTLED * max(values.sum(axis=1).std(), expansion.spread) + rounding
    others = [np.delete(factors, column, axis=0).prod(axis=0) for column in range(len(factors))]
    return np.array(others) * expansion.weights / (tolerance or 1.0)


def closed_covariances(expansions: list[Expansion], laws: Laws, masks: Array) -> Array:
    """Return the covariances of some means' expectations given the inputs that each mask keeps."""
    c = len(expansions)
    d = len(laws)
    # Each mean's atoms fill whole groups of lanes.
    sizes = [threads.task_count(len(part.weights), WIDTH) * WIDTH for part in expansions]
    starts = np.cumsum([0, *sizes])
    owners = np.repeat(np.arange(c), sizes)
    anchors = laws.quantiles(np.random.default_rng(0).random((LINES, d)))
    lines = [_lines(part, anchors) for part in expansions]
    used = np.concatenate(
        [s + np.arange(len(e.weights)) for s, e in zip(starts, expansions, strict=False)]
    )

    def rule(column: int) -> tuple[Array, Array]:
        def atoms(x: Array) -> Array:
            return np.hstack([part.atoms(column, x) for part in expansions])

        return _settled_rule(
            laws.each[column], atoms, block_diag(*(line[column] for line in lines))
        )

    def in_place(table: Array) -> Array:
        spread_out = np.zeros((len(table), len(owners)))
        spread_out[:, used] = table
        return in_lanes(spread_out)

    means, deviations = zip(*map(rule, range(d)), strict=True)
    edges = np.cumsum([0, *map(len, deviations)])
    masks = np.vstack([np.zeros(d), masks]).astype(np.int64)
    n_tasks = len(owners) // WIDTH
    require_memory(2 * len(owners) * c * len(masks), "These exact indices", "Use sobol_indices.")
    sums = np.zeros((n_tasks, c, len(masks), 2 * WIDTH))
    weights = in_place(np.concatenate([part.weights for part in expansions])[None])[0]
    tables = in_place(np.array(means)), in_place(np.vstack(deviations))
    threads.run(
        closed_moments,
        (weights[: len(owners)], *tables, edges, masks, owners, sums),
        n_tasks,
        10.0 * len(owners) ** 2 * (edges[-1] + masks.size),
        lambda: (aligned(2 * d, 2 * WIDTH).reshape(d, 2, -1),),
    )
    covariances = np.empty((len(masks) - 1, c, c))
    for i, j in itertools.combinations_with_replacement(range(c), 2):
        block = sums[starts[i] // WIDTH : starts[i + 1] // WIDTH, j].swapaxes(0, 1)
        block = block.reshape(len(masks), -1) / (2 if i < j else 1)
        mean_products = (-block[0]).tolist()
        covariances[:, i, j] = covariances[:, j, i] = [
            math.fsum(products + mean_products) for products in block[1:].tolist()
        ]
    return covariances
