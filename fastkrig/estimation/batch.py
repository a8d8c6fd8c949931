"""Preparing many small problems together, with no Python work for each."""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.estimation.batch import (
    RESULT,
    Batch,
    Options,
    fit_problems,
    memory_size,
    predict_problems,
)
from fastkrig.core.estimation.multistart import FROM_SCRATCH
from fastkrig.core.validation.spacing import close_ratio
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.search import new_search
from fastkrig.gp.runs import CLOSE
from fastkrig.gp.trend import Frame, PolynomialBasis, Trend
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.custom import CustomKernel, Warped
from fastkrig.kernels.parameters import Entry
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import Team

# About the floating-point operations that take as long as a fit, for each n² and n³.
FLOPS_A_SQUARE = 5000.0
FLOPS_A_CUBE = 15.0


def calls_python(kernel: Kernel, trend: Trend) -> bool:
    """Tell whether a model evaluates a function of the user's."""
    is_custom = any(isinstance(atom, CustomKernel | Warped) for atom in kernel._atoms())
    return is_custom or callable(trend.basis)


class Template(NamedTuple):
    """What problems with the same options and number of inputs share.

    A problem's scales are its inputs' ranges and the variance of its y. Each of its factors is that
    of `space`, whose scales are one, times the scale at one of `places` to one of `powers`.
    """

    space: Hyperparameters
    basis: PolynomialBasis
    places: Indices
    powers: Array

    @classmethod
    def of(cls, kernel: Kernel, trend: Trend, nugget: Entry, d: int) -> "Template | None":
        """Return None unless the options depend on the data through single scales alone."""

        def space_at(scales: Array) -> Hyperparameters:
            frame = Frame(np.outer([0.0, 1.0], scales[:-1]), 0.0, scales[-1])
            return Hyperparameters(kernel, nugget, frame, None, False)

        if calls_python(kernel, trend) or trend.coefficients is not None:
            return None
        space = space_at(np.ones(d + 1))
        rising = np.exp(np.linspace(1.0, 2.0, d + 1))
        if not (space.free and space.lowered.is_stationary):
            return None
        at_one = space.factors
        other = space_at(rising).factors
        logs = np.log(np.divide(other, at_one, out=np.ones(len(at_one)), where=at_one != 0))
        places = np.abs(np.abs(logs)[:, None] - np.log(rising)).argmin(axis=1)
        basis = PolynomialBasis(trend, Frame(np.outer([-1.0, 1.0], np.ones(d)), 0.0, 1.0))
        template = cls(space, basis, places, np.sign(logs.round(6)))
        for scales in 1e9 * rising, 1e-9 / rising:
            real = space_at(scales)
            has_factors = np.allclose(template.factors(scales), real.factors, 1e-12, 0.0)
            if not (has_factors and real.entries.tobytes() == space.entries.tobytes()):
                return None
        return template

    def factors(self, scales: Array) -> Array:
        return self.space.factors * scales[..., self.places] ** self.powers


class FittedBatch(NamedTuple):
    """The problems as the core has fitted them, and each one's `left_out_scores`."""

    arrays: Batch
    basis: PolynomialBasis
    centres: Array
    half_ranges: Array
    levels: Array
    thetas: Array
    scores: Array

    @classmethod
    def of(
        cls,
        template: Template,
        restricted: bool,
        sizes: Indices,
        X: Array,
        y: Array,
        team: Team,
    ) -> "FittedBatch":
        """Fit problems whose runs follow one another. They are finite, and every column varies.

        Each rank fits one stretch of them, and gets all results.
        """
        space = template.space
        k = len(sizes)
        d = X.shape[1]
        offsets = np.append(0, np.cumsum(sizes))
        starts = offsets[:-1]
        low = np.minimum.reduceat(X, offsets[:-1])
        ranges = np.maximum.reduceat(X, starts) - low
        levels = y[starts] + np.add.reduceat(y - np.repeat(y[starts], sizes), starts) / sizes
        centred = y - np.repeat(levels, sizes)
        units = np.add.reduceat(centred**2, starts) / sizes
        centres = low + ranges / 2
        half_ranges = ranges / 2
        terms = _terms(template.basis, X, centres, half_ranges, sizes)
        levels *= terms.shape[1] > 0
        design = np.vstack([terms.T, y - np.repeat(levels, sizes)])
        code = space.lowered.code
        size = len(space.free)
        arrays = Batch(
            offsets,
            X,
            np.ascontiguousarray(design),
            code,
            np.empty((k, len(code), 2)),
            np.zeros(k, RESULT),
        )
        costs = sizes**2 * (FLOPS_A_SQUARE + FLOPS_A_CUBE * sizes)
        edges = np.searchsorted(costs.cumsum() / costs.sum(), np.arange(1, team.size) / team.size)
        first, stop = [0, *edges, k][team.rank : team.rank + 2]
        here = slice(first, stop)
        options = Options(
            space.links,
            restricted,
            bool(space.nugget.sign),
            close_ratio(d),
            2 * CLOSE,
            np.ascontiguousarray(template.factors(np.column_stack([ranges, units])[here])),
            units[here],
            np.maximum.reduceat(np.abs(y), starts)[here],
            ranges[here],
        )
        thetas = np.empty((k, size))
        scores = np.zeros((k, 4))
        batch = cls(arrays, template.basis, centres, half_ranges, levels, thetas, scores)
        share = arrays._replace(
            offsets=offsets[first : stop + 1],
            values=arrays.values[here],
            results=arrays.results[here],
        )
        threads.run(
            fit_problems,
            (share, options, thetas[here], scores[here]),
            stop - first,
            float(costs[here].sum()),
            lambda: (new_search(space.entries, FROM_SCRATCH, 0, 0, 0, d), batch._memory()),
        )
        for results in arrays.values, arrays.results, thetas, scores:
            results[:] = np.concatenate(team.gather("batch", results[here]))
        return batch

    def _memory(self) -> Array:
        arrays = self.arrays
        n = np.diff(arrays.offsets).max()
        d = arrays.X.shape[1]
        p = len(arrays.design) - 1
        return np.empty(memory_size(int(n), d, p, 2 * len(arrays.code) + 3))

    def predict(self, Z: Array, counts: Indices, with_std: bool) -> tuple[Array, Any]:
        """Return the means and perhaps the deviations, given so many queries for each problem."""
        terms = _terms(self.basis, Z, self.centres, self.half_ranges, counts)
        means = np.empty((len(Z), 1))
        variances = np.empty(len(Z) if with_std else 0)
        sizes = np.diff(self.arrays.offsets).astype(np.float64)
        threads.run(
            predict_problems,
            (self.arrays, np.append(0, np.cumsum(counts)), Z, terms, means, variances),
            len(counts),
            float(np.sum((counts + sizes) * sizes * (100 + sizes if with_std else 100))),
            lambda: (np.empty(2, np.int64), self._memory()),
        )
        return means[:, 0] + np.repeat(self.levels, counts), np.sqrt(variances)


def _terms(
    basis: PolynomialBasis, X: Array, centres: Array, half_ranges: Array, counts: Indices
) -> Array:
    """Return the trend's terms, with each problem's points mapped as its own model would."""
    if not any(i >= 0 for i, _ in basis.terms):
        return np.ones((len(X), len(basis.terms)))
    return basis((X - np.repeat(centres, counts, axis=0)) / np.repeat(half_ranges, counts, axis=0))
