"""Sharper pick-freeze estimates, with a polynomial of the same runs as a control variate.

An output is a sparse polynomial g plus a residual r. The terms of g are orthonormal, so the
variance that some inputs explain is Σ c² + 2c·E[term·r] over their terms, plus the share of r,
which alone is left to pick-freeze. Each scrambling takes its coefficients c from the others and its
marginal distributions from itself. So its estimate is unbiased whatever g is, and the spread of the
estimates still shows their error.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkrig.core.compiler.jit import Mask
from fastkrig.core.sensitivity.control_variate import raw_functions, subtract_terms
from fastkrig.core.simd.buffers import aligned
from fastkrig.core.simd.lanes import WIDTH, padded
from fastkrig.inputs.checks import Array, Indices

# Bounds on the functions of one input, and of all inputs together.
FUNCTIONS_AN_INPUT = 6, 17
MOST_FUNCTIONS = 320
# A function is dropped if the earlier ones nearly give it, or if a few extreme values carry it,
# which shows in norms that differ between the scramblings.
DEPENDENT = 1e-4
UNEVEN = 0.2
# An input's square, and then its value too, is dropped beyond these kurtoses.
HEAVY = {2: 6.0, 1: 25.0}
# Terms are chosen on about this many runs, in some rounds that extend the largest terms so far.
TRAINING_RUNS = 2048
RUNS_A_TERM = 18
ROUNDS = 4
MOST_EXTENDED = 16
MOST_FACTORS = 5
# A term is kept if its product with the residual is this many standard errors from zero.
SIGNIFICANT = 3.8
NEGLIGIBLE = 1e-7
DOUBLES_A_BLOCK = 2**17

# The numbers of the functions whose product it is.
Term = tuple[int, ...]


class Basis:
    """Functions of one input each, orthonormal over the parents' values in each part of a sample.

    Only the values and their ranks enter, so the inputs' distributions need not be known.
    """

    def __init__(self, parents: Array, parts: list[Indices]) -> None:
        n, _, d = parents.shape
        columns = np.ascontiguousarray(parents.reshape(2 * n, d).T)
        self.ranks = np.array([_ranks(column) for column in columns])
        # Beyond the runs that fix its coefficients, a polynomial in a heavy-tailed input is wild.
        trained = columns[:, :TRAINING_RUNS]
        columns = columns.clip(trained.min(axis=1)[:, None], trained.max(axis=1)[:, None])
        centred = columns - columns[:, :1]
        centred -= centred.mean(axis=1, keepdims=True)
        spreads = np.abs(centred).mean(axis=1, keepdims=True)
        self.values = centred / np.where(spreads > 0, spreads, 1.0)
        wanted = min(MOST_FUNCTIONS // d, 3 + math.isqrt(2 * len(parts[-1])))
        self.size = int(np.clip(wanted, *FUNCTIONS_AN_INPUT))
        grams = np.zeros((len(parts), d, self.size, self.size))
        for gram, rows in zip(grams, parts, strict=True):
            for block in self.blocks(rows):
                raw = self._raw(block)
                raw.reshape(d, self.size, 2, -1)[..., len(block) :] = 0.0
                gram += raw @ raw.swapaxes(1, 2) / (2 * len(rows))
        variances, fourth_moments = grams[:, :, [1, 2], [1, 2]].mean(axis=0).T
        for power, kurtosis in HEAVY.items():
            grams[:, fourth_moments > kurtosis * variances**2, power, power] = 0.0
        self.mixers = _orthonormalise(grams)[:, :, 1:]
        self.inputs = np.arange(d).repeat(self.size - 1)
        self.is_usable = self.mixers[0].any(axis=2).ravel()

    def blocks(self, rows: Indices) -> list[Indices]:
        step = padded(DOUBLES_A_BLOCK // (2 * len(self.ranks) * self.size) + 1)
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def _raw(self, rows: Indices) -> Array:
        doubled = 2 * np.resize(rows, padded(len(rows)))
        places = np.concatenate([doubled, doubled + 1])
        raw = np.empty((len(self.ranks), self.size, len(places)))
        raw_functions(self.values.take(places, axis=1), self.ranks.take(places, axis=1), raw)
        return raw

    def evaluate(self, part: int, rows: Indices) -> Array:
        """Return each function at the parents A and at the parents B of some rows, with padding."""
        return (self.mixers[part] @ self._raw(rows)).reshape(len(self.inputs), 2, -1)


def _ranks(column: Array) -> Array:
    """Return mid-ranks, scaled to lie between -1 and 1."""
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    return ((2 * counts.cumsum() - counts) / len(column) - 1)[places]


def _orthonormalise(grams: Array) -> Array:
    """Return the combinations that Gram and Schmidt's process finds, or zeros for a dropped one."""
    mixers = np.zeros(grams.shape)
    for row in range(grams.shape[-1]):
        overlaps = mixers @ grams[..., row, None]
        squares = grams[..., row, row] - np.sum(overlaps**2, axis=(2, 3))
        least = np.maximum(UNEVEN * squares.max(axis=0), DEPENDENT * grams[..., row, row])
        is_kept = np.all(squares > least, axis=0)
        combination = -(overlaps.swapaxes(2, 3) @ mixers)[:, :, 0]
        combination[..., row] += 1.0
        mixers[:, :, row] = combination / np.sqrt(np.where(is_kept, squares, np.inf))[..., None]
    return mixers


class _Training(NamedTuple):
    """Some runs of each part in turn: the functions and the outputs there, one a row."""

    functions: NDArray[Any]
    outputs: Array
    parts: Indices

    def evaluate(self, terms: list[Term]) -> Array:
        values = np.ones((len(terms), self.functions.shape[1]), self.functions.dtype)
        for row, term in zip(values, terms, strict=True):
            for function in term:
                row *= self.functions[function]
        return values


def _choose_runs(basis: Basis, sides: Indices, outputs: Array, parts: list[Indices]) -> _Training:
    """Take the parents first, as they are independent, and children if those are too few."""
    quota = TRAINING_RUNS // len(parts)
    functions = []
    values = []
    labels = list[int]()
    for part, rows in enumerate(parts):
        rows = rows[: quota // 2]
        table = basis.evaluate(part, rows)[..., : len(rows)]
        for member, side in enumerate(sides[: quota // len(rows)]):
            functions.append(table[np.arange(len(table)), side])
            values.append(outputs[rows, member].T)
            labels += [part] * len(rows)
    training = _Training(np.hstack(functions), np.hstack(values), np.array(labels))
    is_known = np.isfinite(training.outputs).all(axis=0)
    return training if is_known.all() else _Training._make(part[..., is_known] for part in training)


def _extend(
    training: _Training, squares: NDArray[Any], stems: list[Term], residuals: Array, inputs: Indices
) -> list[Term]:
    """Return the products of a stem and a function that follow some residual, the best first."""
    values = training.evaluate(stems)
    scores = np.zeros((len(stems), len(inputs)))
    for residual in residuals:
        weighted = values * (residual / residual.std()).astype(values.dtype)
        errors = np.sqrt(squares @ (weighted**2).T) + 1e-20
        scores = np.maximum(scores, (np.abs(training.functions @ weighted.T) / errors).T)
    for row, stem in zip(scores, stems, strict=True):
        for function in stem:
            row[inputs == inputs[function]] = 0.0
    found = np.argwhere(scores > SIGNIFICANT)
    found = found[np.argsort(-scores[*found.T], kind="stable")].tolist()
    return [tuple(sorted((*stems[stem], function))) for stem, function in found]


def _choose_terms(training: _Training, inputs: Indices, is_allowed: Mask) -> list[Term]:
    """Grow a polynomial from the constant, for the leading combinations of the outputs."""
    centred = training.outputs - training.outputs.mean(axis=1, keepdims=True)
    sizes, axes = np.linalg.eigh(centred @ centred.T)
    targets = axes.T[sizes > NEGLIGIBLE * sizes[-1]][-4:] @ centred
    floors = NEGLIGIBLE * targets.var(axis=1)
    # Single precision is enough to choose by, and twice as fast.
    functions = training.functions.astype(np.float32)
    functions[~is_allowed] = 0.0
    training = training._replace(functions=functions)
    squares = functions**2
    targets = targets.astype(functions.dtype)
    # An interaction may come with no main effect, so slopes and their pairs are stems at first.
    slopes = np.flatnonzero(is_allowed)[
        np.unique(inputs[is_allowed], return_index=True)[1]
    ].tolist()
    stems: list[Term] = [(), *zip(slopes), *itertools.combinations(slopes, 2)]
    terms: list[Term] = [()]
    values = training.evaluate(terms)
    residuals = targets
    for turn in range(ROUNDS):
        residuals = residuals[residuals.var(axis=1) > floors]
        found = _extend(training, squares, stems[:MOST_EXTENDED], residuals, inputs)
        known = set(terms)
        new = [term for term in dict.fromkeys(found) if term not in known]
        room = targets.shape[1] // RUNS_A_TERM - len(terms)
        if not (new := new[: max(2 * room // (ROUNDS + 1 - turn), 0)]):
            break
        terms += new
        if turn == ROUNDS - 1:
            break
        values = np.vstack([values, training.evaluate(new)])
        coefficients = _solve(values @ values.T, values @ targets.T)
        residuals = targets - coefficients.T.astype(values.dtype) @ values
        order = np.argsort(-np.abs(coefficients).max(axis=1), kind="stable")
        largest = [terms[row] for row in order if len(terms[row]) < MOST_FACTORS]
        stems = list(dict.fromkeys([(), *largest, *zip(slopes)]))
    return terms


def _solve(gram: Array, products: Array) -> Array:
    """Return least-squares coefficients, with a slight ridge for terms that the runs cannot fix."""
    return np.asarray(np.linalg.solve(gram + 1e-3 * np.eye(gram.shape[-1]), products))


class Split(NamedTuple):
    """Outputs as a polynomial and its residuals. Arrays have the parts on their first axis.

    `uses` tells which inputs each term has. `coefficients` come from the other parts, and
    `corrections` are a part's mean products of the terms with its residuals.
    """

    uses: Mask
    coefficients: Array
    corrections: Array

    def covariances(self, shared: Mask, is_crossed: bool) -> Array:
        """Return what the terms add to the covariance of two points, for each set of shared inputs.

        The last axis has each output with itself, or if crossed with every output.
        """
        left = self.coefficients
        right = self.corrections
        if is_crossed:
            products = (
                left[..., None] * (left + right)[:, :, None] + right[..., None] * left[:, :, None]
            )
            products = products.reshape(*left.shape[:2], left.shape[2] ** 2)
        else:
            products = left * (left + 2 * right)
        is_within = (~shared).astype(np.float64) @ self.uses.T == 0
        return is_within @ products


def subtract_polynomial(
    basis: Basis, picks: Mask, n_unions: int, outputs: Array, parts: list[Indices]
) -> Split:
    """Replace scaled outputs, of shape (n, members, m), by residuals. NaN marks a failed run.

    `picks` tells the inputs that each member takes from B. The last members, for unions, take no
    part in the fit, so that asking for them changes nothing else.
    """
    size, m = outputs.shape[1:]
    sides = picks[:, basis.inputs].astype(np.int64)
    # An input that changes no output gets no term, so that its indices stay exactly zero.
    is_idle = ~np.any(np.abs(outputs - outputs[:, :1]) > 0, axis=(0, 2))
    is_allowed = basis.is_usable & ~sides[is_idle].any(axis=0)
    fitted = size - n_unions
    training = _choose_runs(basis, sides[:fitted], outputs, parts)
    terms = _choose_terms(training, basis.inputs, is_allowed)
    values = training.evaluate(terms)
    edges = np.searchsorted(training.parts, range(len(parts) + 1))
    runs = [slice(*ends) for ends in itertools.pairwise(edges)]
    grams = np.array([values[:, rows] @ values[:, rows].T for rows in runs])
    products = np.array([values[:, rows] @ training.outputs[:, rows].T for rows in runs])
    coefficients = _solve(grams.sum(axis=0) - grams, products.sum(axis=0) - products)
    table = np.array([term + (-1,) * (MOST_FACTORS - len(term)) for term in terms])
    corrections = np.empty(coefficients.shape)
    # With many inputs the children are much like A, so B has more to tell than any of them.
    shares = np.append(np.ones(fitted), np.zeros(n_unions))
    shares[1] = max(1.0, (fitted - 2) / 3)
    scratch = aligned(len(terms), WIDTH)
    for part, rows in enumerate(parts):
        sums = aligned(m * len(terms), WIDTH).reshape(m, len(terms), WIDTH)
        sums[:] = 0.0
        total = 0.0
        for block in basis.blocks(rows):
            residuals = np.zeros((size, m, padded(len(block))))
            found = outputs[block].transpose(1, 2, 0)
            is_known: Mask = np.asarray(np.isfinite(found).all(axis=1, keepdims=True))
            np.copyto(residuals[..., : len(block)], found, where=is_known)
            weights = np.zeros((size, residuals.shape[2]))
            weights[:, : len(block)] = shares[:, None] * is_known[:, 0]
            polynomial = sides, table, np.ascontiguousarray(coefficients[part].T)
            functions = basis.evaluate(part, block)
            subtract_terms(functions, *polynomial, weights, residuals, sums, scratch)
            found = np.where(is_known, residuals[..., : len(block)], np.nan)
            outputs[block] = found.transpose(2, 0, 1)
            total += weights.sum()
        corrections[part] = sums.sum(axis=2).T / total
    uses = np.zeros((len(terms), picks.shape[1]), dtype=bool)
    for row, term in zip(uses, terms, strict=True):
        row[basis.inputs[list(term)]] = True
    return Split(uses[1:], coefficients[:, 1:], corrections[:, 1:])
