"""Integrating over the inputs' law where an event may be rare, by adaptive importance sampling.

All is done in the inputs' normal scores. The sampling density is a mixture of unit normals, whose
centres the cross-entropy method moves onto the event (Kurtz and Song, 2013). The law itself and a
widened copy always keep a share, which bounds the weights and finds regions that have no centre.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkrig.inputs.checks import Array, Indices

# The deviations of the components at the origin, and their share of the points.
WIDTHS = np.array([1.0, 2.0, 3.0])
DEFENSIVE_SHARE = 0.3
CENTRES = 12
EM_STEPS = 4
FARTHEST = 7.5
# An event that is at least so likely needs no importance sampling.
COMMON = 0.05
# While fewer points than this share lie in the event, those nearest to it stand in for it.
ELITE = 0.05
# Weights are flattened until they are worth this share of the points. If they already are worth
# the second, the mixture is good enough.
FEWEST_EFFECTIVE = 0.03
ENOUGH_EFFECTIVE = 0.06


class SamplingDensity(NamedTuple):
    """Spherical normal components."""

    centres: Array
    widths: Array
    shares: Array

    @classmethod
    def standard(cls, d: int) -> "SamplingDensity":
        return cls(np.zeros((1, d)), np.ones(1), np.ones(1))

    @classmethod
    def around(cls, centres: Array, masses: Array) -> "SamplingDensity":
        """Give each centre half an equal share, and half by its mass."""
        shares = (masses / masses.sum() + 1 / len(masses)) * (1 - DEFENSIVE_SHARE) / 2
        return cls(
            np.vstack([np.zeros((len(WIDTHS), centres.shape[1])), centres]),
            np.append(WIDTHS, np.ones(len(centres))),
            np.append(np.full(len(WIDTHS), DEFENSIVE_SHARE / len(WIDTHS)), shares),
        )

    def sample(self, U: Array) -> tuple[Array, Array]:
        """Turn uniform points with one more column into scores, and the logs of their weights."""
        from scipy.special import ndtri

        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], U[:, -1])
        scores = self.centres[chosen] + self.widths[chosen, None] * ndtri(U[:, :-1].clip(1e-300))
        squares = np.einsum("ij,ij->i", scores, scores)
        distances = squares[:, None] - 2 * scores @ self.centres.T + np.sum(self.centres**2, axis=1)
        logs = (squares[:, None] - distances / self.widths**2) / 2
        logs -= scores.shape[1] * np.log(self.widths)
        return scores, -np.log(np.exp(np.minimum(logs, 600)) @ self.shares * len(U))


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _centres(scores: Array, weights: Array) -> tuple[Array, Array]:
    """Fit unit normals by expectation-maximisation, from starts that lie far apart."""
    centres = [scores[weights.argmax()]]
    nearest = np.full(len(scores), np.inf)
    while len(centres) < CENTRES:
        nearest = np.minimum(nearest, np.sum((scores - centres[-1]) ** 2, axis=1))
        centres.append(scores[np.argmax(nearest * weights**0.25)])
    means = np.array(centres)
    for _ in range(EM_STEPS):
        logs = scores @ means.T - np.sum(means**2, axis=1) / 2
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        shares *= (weights / shares.sum(axis=1))[:, None]
        masses = shares.sum(axis=0) + 1e-300
        means = shares.T @ scores / masses[:, None]
    lengths = np.linalg.norm(means, axis=1, keepdims=True)
    return means * FARTHEST / np.maximum(lengths, FARTHEST), masses


def adapted_mixture(
    heights: Callable[[Array], Array],
    starts: Array,
    size: int,
    most_rounds: int,
    rng: np.random.Generator,
) -> tuple[SamplingDensity, bool]:
    """Return a density for the rarer of an event and its complement, and whether it is the event.

    A point lies in the event with the probability Φ(height). `starts` are first centres.
    """
    from scipy.special import log_ndtr, ndtr

    d = starts.shape[1]
    mixture = SamplingDensity.around(starts, np.ones(len(starts)))
    is_event = None
    for _ in range(most_rounds):
        scores, logs = mixture.sample(rng.random((size, d + 1)))
        margins = heights(scores)
        if is_event is None:
            probability = np.average(ndtr(margins), weights=np.exp(logs))
            is_event = bool(probability <= 0.5)
            if COMMON < probability < 1 - COMMON:
                return SamplingDensity.standard(d), is_event
        margins = margins if is_event else -margins
        # Doubled deviations keep the places in view where the model may be wrong.
        is_inside = margins > -6
        if is_reached := is_inside.sum() >= ELITE * size:
            logs += log_ndtr(margins / 2)
        else:
            is_inside = margins >= np.quantile(margins, 1 - ELITE)
        weights = np.exp(logs[is_inside] - logs[is_inside].max())
        is_enough = is_reached and _effective(weights) > ENOUGH_EFFECTIVE * size
        for _ in range(12):
            if _effective(weights) < FEWEST_EFFECTIVE * size:
                weights = weights**0.7
        mixture = SamplingDensity.around(*_centres(scores[is_inside], weights))
        if is_enough:
            break
    return mixture, bool(is_event)


def resample(
    scores: Array, weights: Array, uncertainties: Array, count: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """Draw points in proportion to weight times uncertainty, and return their new weights.

    Even steps through the leaves of a k-d tree spread the draws over the space.
    """
    from scipy.spatial import KDTree

    chances = weights / weights.max() * (uncertainties + math.ulp(0.0) ** 0.5)
    likely = np.flatnonzero(chances > 1e-9 * chances.max())
    order = likely[KDTree(scores[likely], leafsize=4).indices]
    chances *= count / chances[order].sum()
    drawn = np.searchsorted(np.cumsum(chances[order]), np.arange(count) + rng.random())
    rows, counts = np.unique(order[drawn.clip(max=len(order) - 1)], return_counts=True)
    return rows, counts * weights[rows] / chances[rows]
