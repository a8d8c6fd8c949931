"""Random Fourier features: approximate paths of a kernel's stationary terms."""

import math

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance import program as families
from fastkrig.core.covariance.fourier_features import take_cosines
from fastkrig.core.covariance.program import POWER, SCALE
from fastkrig.kernels.correlation import QUERIES_A_TILE, Correlation
from fastkrig.kernels.pieces import Leaf, terms
from fastkrig.runtime import threads

N_WAVES = 1024
# Data explain a path's low frequencies, so tail probabilities down to this are drawn on purpose.
RAREST = 1e-16
SMOOTHNESS = {
    **dict.fromkeys(
        [families.TENSOR_EXPONENTIAL, families.RADIAL_EXPONENTIAL, families.SPHERICAL], 0.5
    ),
    **dict.fromkeys([families.TENSOR_MATERN32, families.RADIAL_MATERN32], 1.5),
    **dict.fromkeys([families.TENSOR_MATERN52, families.RADIAL_MATERN52], 2.5),
}


def _radii(family: int, power: float, k: int, tails: Array, rng: np.random.Generator) -> Array:
    """Return lengths of frequencies in k inputs, which rise as the uniform `tails` fall."""
    from scipy.special import betaincinv, gammainccinv

    count = len(tails)
    if family == families.COSINE:
        return np.full(count, 2 * np.pi)
    if family == families.SINC:
        return np.pi * rng.random(count)
    if family == families.PERIODIC:
        return 2 * np.pi * np.subtract(*rng.poisson(0.5 / power**2, (2, count)))
    if family in SMOOTHNESS or family == families.MATERN:
        # The spherical profile gets the exponential's fine detail, with its own slope at zero.
        if family == families.MATERN:
            factor = 2 * power
        else:
            factor = 2.25 if family == families.SPHERICAL else 1
        quantiles = betaincinv(SMOOTHNESS.get(family, power), k / 2, tails)
        return np.sqrt(factor * (1 / np.maximum(quantiles, 1e-24) - 1))
    mixture, half = np.ones(count), power / 2
    if family == families.RATIONAL:
        mixture = rng.gamma(power, 0.5 / power, count)
    elif family != families.GAUSSIAN and power < 2:  # Kanter's draw of a positive stable law
        angle = np.pi * rng.random(count)
        size = rng.exponential(size=count)
        logs = np.log(np.sin(half * angle)) - np.log(np.sin(angle)) / half
        mixture = np.exp(
            np.minimum(logs + (1 / half - 1) * np.log(np.sin((1 - half) * angle) / size), 55)
        )
    return 2 * np.sqrt(gammainccinv(k / 2, tails) * mixture)


def _term_waves(
    leaves: list[Leaf], count: int, width: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return frequencies of a product, which are the sums of its factors', and their variances."""
    frequencies = np.zeros((count, width))
    variances = np.full(count, 1 / count)
    factors = sum(len(leaf.columns) if leaf.family < families.GAUSSIAN else 1 for leaf in leaves)
    eager = min(0.7, 2 / max(factors, 1))
    for leaf in leaves:
        variances *= leaf.weight + leaf.offset
        is_moving = rng.random(count) * (leaf.weight + leaf.offset) < leaf.weight
        places = np.arange(len(leaf.columns))
        for own in places[:, None] if leaf.family < families.GAUSSIAN else [places][: len(places)]:
            tails = np.where(
                rng.random(count) < eager, RAREST ** rng.random(count), 1 - rng.random(count)
            )
            variances /= 1 - eager + eager / (tails * -math.log(RAREST))
            directions = rng.standard_normal((count, len(own)))
            radii = (
                _radii(leaf.family, leaf.values[own[0], POWER], len(own), tails, rng) * is_moving
            )
            radii /= np.linalg.norm(directions, axis=1)
            frequencies[:, leaf.columns[own]] += (
                directions * radii[:, None] * leaf.values[own, SCALE]
            )
    return frequencies, variances


class Waves:
    """Some paths, as combinations of the same cosines.

    `centre` is a point with its warped columns.
    """

    def __init__(
        self, correlation: Correlation, centre: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.correlation, self.centre = correlation, centre
        usable = [
            term
            for term in terms(correlation.program)
            if all(leaf.family < families.WHITE for leaf in term)
        ]
        size = -(-N_WAVES // (16 * len(usable))) * 16 if usable else 0
        parts = [_term_waves(term, size, len(centre), rng) for term in usable]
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
            waves = offsets[rows] @ self.frequencies.T
            waves += self.phases if index is None else self.phases + (index[rows, None] > 0) / 2
            take_cosines(waves)
            if index is not None:
                factors = np.vstack([np.ones(len(self.phases)), self.frequencies.T])
                waves *= factors[index[rows].astype(int)]
            np.matmul(waves, self.weights.T, out=out[rows])

        threads.parallel_map(
            tile,
            range(0, len(Z), QUERIES_A_TILE),
            len(Z) * (2 * self.weights.size + 100 * len(self.phases)),
        )
        return out
