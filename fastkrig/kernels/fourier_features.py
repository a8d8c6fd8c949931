"""Random Fourier features: approximate paths of a kernel, which have its finest detail.

They follow Rahimi and Recht (2007), with importance sampling of the high frequencies. The features
of a product are products of its leaves' independent features. For stationary leaves, that comes to
adding their frequencies.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.covariance.fourier_features import take_cosines
from fastkrig.core.covariance.program import SCALE, SHAPE
from fastkrig.core.simd.lanes import padded
from fastkrig.kernels.correlation import QUERIES_A_TILE, Correlation
from fastkrig.kernels.geography import on_sphere
from fastkrig.kernels.matrices import kernel_matrix
from fastkrig.kernels.pieces import Leaf, product, terms
from fastkrig.runtime import threads

# A kernel's terms share these. A rough term has detail at every scale, and gets the larger share.
N_FEATURES = 1024
N_ROUGH_FEATURES = 2048
# Data explain a path's low frequencies, so tail probabilities down to this are drawn on purpose.
# The tails of a rough kernel are heavy, so that less serves.
LEAST_TAIL = 1e-16
LEAST_ROUGH_TAIL = 1e-10


class _SphereFactor(NamedTuple):
    columns: Indices
    frequencies: Array
    phases: Array

    def __call__(self, X: Array) -> Array:
        half_turns = on_sphere(*X.T[self.columns]) @ self.frequencies.T / np.pi + 2 * self.phases
        take_cosines(half_turns)
        return math.sqrt(2) * half_turns


class _LevelFactor(NamedTuple):
    column: int
    table: Array  # a row for each level

    @classmethod
    def of(cls, leaf: Leaf, count: int, rng: np.random.Generator) -> "_LevelFactor":
        bare = leaf._replace(columns=0 * leaf.columns, weight=1.0, offset=0.0)
        levels = np.arange(len(leaf.columns) - 1.0)[:, None]
        variances, axes = np.linalg.eigh(kernel_matrix(product([bare])[0], levels, levels))
        signs = rng.choice([-1.0, 1.0], (len(levels), count))
        return cls(leaf.columns[0], axes * np.sqrt(np.maximum(variances, 0.0)) @ signs)

    def __call__(self, X: Array) -> Array:
        return self.table[X[:, self.column].astype(int)]


class _CoordinateFactor(NamedTuple):
    """The features of a nonstationary leaf, each of one of its columns."""

    leaf: Leaf
    columns: Indices
    reach: float
    tails: Array
    phases: Array

    def __call__(self, X: Array) -> Array:
        x = np.ascontiguousarray(X[:, self.columns])
        return self.leaf.family.definition.features(x, self.reach, self.tails, self.phases)


class TermFeatures:
    """A product's features: cosines of these frequencies and variances, times other factors."""

    def __init__(self, leaves: list[Leaf], count: int, X: Array, rng: np.random.Generator) -> None:
        self.frequencies = np.zeros((count, X.shape[1]))
        self.variances = np.full(count, 1 / count)
        self.factors: list[_SphereFactor | _LevelFactor | _CoordinateFactor] = []
        self.is_rough = any(leaf.is_rough for leaf in leaves)
        detailed = [
            leaf
            for leaf in leaves
            if leaf.is_rough == self.is_rough and leaf.family.form != "levels"
        ]
        draws = sum(len(leaf.columns) if leaf.family.form == "tensor" else 1 for leaf in detailed)
        self._tail_share = min(0.7, (1 if self.is_rough else 2) / max(draws, 1))
        for leaf in leaves:
            self.variances *= leaf.weight + leaf.offset
            is_moving = rng.random(count) * (leaf.weight + leaf.offset) < leaf.weight
            places = np.arange(len(leaf.columns))
            if leaf.family.form == "lonlat":
                frequencies = self._draw(leaf, 0, 3, rng) * leaf.values[0, SCALE]
                self.factors.append(_SphereFactor(leaf.columns, frequencies, rng.random(count)))
            elif leaf.family.form == "levels":
                self.factors.append(_LevelFactor.of(leaf, count, rng))
            elif not leaf.family.is_stationary:
                self.variances *= len(places)
                columns = rng.choice(leaf.columns, count)
                reach = np.abs(X[:, leaf.columns]).max()
                tails = self._tails(leaf, rng)
                phases = rng.random(count)
                self.factors.append(_CoordinateFactor(leaf, columns, reach or 1.0, tails, phases))
            elif len(places):
                groups = places[:, None] if leaf.family.form == "tensor" else places[None]
                for group in groups:
                    frequencies = self._draw(leaf, group[0], len(group), rng) * is_moving[:, None]
                    self.frequencies[:, leaf.columns[group]] += (
                        frequencies * leaf.values[group, SCALE]
                    )

    def _tails(self, leaf: Leaf, rng: np.random.Generator) -> Array:
        """Draw uniform numbers with more small ones, and weigh the variances to make up for it."""
        count = len(self.variances)
        share = self._tail_share
        if self.is_rough and not leaf.is_rough:  # its detail is small beside the rough leaves'
            return 1 - rng.random(count)
        least = LEAST_ROUGH_TAIL if self.is_rough else LEAST_TAIL
        if self.is_rough:  # strata give each scale its due
            levels = (rng.permutation(count) + rng.random(count)) / count
            small = least ** np.minimum(levels / share, 1.0)
            tails = np.where(levels < share, small, (1 - levels) / (1 - share))
        else:
            is_small = rng.random(count) < share
            tails = np.where(is_small, least ** rng.random(count), 1 - rng.random(count))
        self.variances /= 1 - share + share / (tails * -math.log(least))
        return tails

    def _draw(self, leaf: Leaf, place: int, k: int, rng: np.random.Generator) -> Array:
        tails = self._tails(leaf, rng)
        directions = rng.standard_normal((len(tails), k))
        lengths = leaf.family.definition.spectrum(leaf.values[place, SHAPE], k, tails, rng)
        return directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]


def _needs_features(term: list[Leaf]) -> bool:
    """Whether a term has features, and detail that some exact values of it would miss."""
    definitions = [leaf.family.definition for leaf in term]
    if not all(getattr(each, "spectrum", None) or each.features for each in definitions):
        return False
    has_profiles = all(leaf.family.form != "nonstationary" for leaf in term)
    return has_profiles or any(leaf.is_rough or leaf.family.form == "lonlat" for leaf in term)


class FourierFeatures:
    """Some paths, as combinations of the same features. They serve near the points X."""

    def __init__(
        self, correlation: Correlation, X: Array, count: int, rng: np.random.Generator
    ) -> None:
        X = correlation.features(X)
        self.correlation = correlation
        self.centre = X[-1]
        usable = [*filter(_needs_features, terms(correlation.program))]
        parts = []
        self.factors = []
        start = 0
        for term in usable:
            share = N_ROUGH_FEATURES if any(leaf.is_rough for leaf in term) else N_FEATURES
            size = padded(threads.task_count(share, len(usable)))
            parts.append(TermFeatures(term, size, X, rng))
            self.factors += [(slice(start, start + size), factor) for factor in parts[-1].factors]
            start += size
        self.frequencies = np.vstack([X[:0], *(part.frequencies for part in parts)])
        amplitudes = np.sqrt(2 * np.concatenate([[], *(part.variances for part in parts)]))
        self.phases = 2 * rng.random(len(amplitudes))
        self.weights = rng.standard_normal((count, len(amplitudes)))
        # At any one scale, a rough path has some dozens of features. With random signs in place of
        # normal weights, each path has the right quadratic variation, and not only their mean.
        is_rough = (
            np.repeat([p.is_rough for p in parts], np.array([len(p.variances) for p in parts], int))
            > 0
        )
        self.weights[:, is_rough] = np.sign(self.weights[:, is_rough])
        self.phases[is_rough & ~self.frequencies.any(axis=1)] = 0.25
        self.weights *= amplitudes

    def __call__(self, Z: Array, index: Array | None = None) -> Array:
        """Return a row a point and a column a path.

        Where `index` is a + 1, it is the slope in input a.
        """
        X = self.correlation.features(Z)
        offsets = (X - self.centre) / np.pi
        out = np.empty((len(Z), len(self.weights)))

        def tile(top: int) -> None:
            rows = slice(top, top + QUERIES_A_TILE)
            cosines = offsets[rows] @ self.frequencies.T
            cosines += self.phases if index is None else self.phases + (index[rows, None] > 0) / 2
            take_cosines(cosines)
            for features, factor in self.factors:
                cosines[:, features] *= factor(X[rows])
            if index is not None:
                factors = np.vstack([np.ones(len(self.phases)), self.frequencies.T])
                cosines *= factors[index[rows].astype(int)]
            np.matmul(cosines, self.weights.T, out=out[rows])

        threads.parallel_map(
            tile,
            range(0, len(Z), QUERIES_A_TILE),
            len(Z) * (2 * self.weights.size + 100 * len(self.phases)),
        )
        return out
