"""Random Fourier features: approximate paths of a kernel's stationary terms.

They follow Rahimi and Recht (2007), with importance sampling of the high frequencies.
"""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.fourier_features import take_cosines
from fastkrig.core.covariance.program import SCALE, SHAPE
from fastkrig.kernels.correlation import QUERIES_A_TILE, Correlation
from fastkrig.kernels.pieces import Leaf, terms
from fastkrig.runtime import threads

N_FEATURES = 1024
# Data explain a path's low frequencies, so tail probabilities down to this are drawn on purpose.
LEAST_TAIL = 1e-16


def _term_frequencies(
    leaves: list[Leaf], count: int, width: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return frequencies of a product, which are the sums of its factors', and their variances."""
    frequencies = np.zeros((count, width))
    variances = np.full(count, 1 / count)
    factors = sum(len(leaf.columns) if leaf.family.form == "tensor" else 1 for leaf in leaves)
    tail_share = min(0.7, 2 / max(factors, 1))
    for leaf in leaves:
        variances *= leaf.weight + leaf.offset
        is_moving = rng.random(count) * (leaf.weight + leaf.offset) < leaf.weight
        places = np.arange(len(leaf.columns))
        for own in places[:, None] if leaf.family.form == "tensor" else [places][: len(places)]:
            tails = np.where(
                rng.random(count) < tail_share,
                LEAST_TAIL ** rng.random(count),
                1 - rng.random(count),
            )
            variances /= 1 - tail_share + tail_share / (tails * -math.log(LEAST_TAIL))
            directions = rng.standard_normal((count, len(own)))
            spectrum = leaf.family.definition.spectrum
            radii = spectrum(leaf.values[own[0], SHAPE], len(own), tails, rng) * is_moving
            radii /= np.linalg.norm(directions, axis=1)
            frequencies[:, leaf.columns[own]] += (
                directions * radii[:, None] * leaf.values[own, SCALE]
            )
    return frequencies, variances


class FourierFeatures:
    """Some paths, as combinations of the same cosines.

    `centre` is a point with its warped columns.
    """

    def __init__(
        self, correlation: Correlation, centre: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.correlation, self.centre = correlation, centre
        usable = [
            term for term in terms(correlation.program) if all(leaf.has_spectrum for leaf in term)
        ]
        size = -(-N_FEATURES // (16 * len(usable))) * 16 if usable else 0
        parts = [_term_frequencies(term, size, len(centre), rng) for term in usable]
        self.frequencies = np.vstack([np.empty((0, len(centre))), *(part[0] for part in parts)])
        amplitudes = np.sqrt(2 * np.concatenate([[], *(part[1] for part in parts)]))
        self.phases = 2 * rng.random(len(amplitudes))
        self.weights = amplitudes * rng.standard_normal((count, len(amplitudes)))

    def __call__(self, Z: Array, index: Array | None = None) -> Array:
        """Return a row a point and a column a path.

        Where `index` is a + 1, it is the slope in input a.
        """
        offsets = (self.correlation.features(Z) - self.centre) / np.pi
        out = np.empty((len(Z), len(self.weights)))

        def tile(top: int) -> None:
            rows = slice(top, top + QUERIES_A_TILE)
            cosines = offsets[rows] @ self.frequencies.T
            cosines += self.phases if index is None else self.phases + (index[rows, None] > 0) / 2
            take_cosines(cosines)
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
