"""Maximising a score: many candidates first, and then gradients from the best."""

import numpy as np

from fastkrig.core.sequential.local_search import PREDICTED_GAIN, RADIUS, VALUE, advance
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Acquisition, Score
from fastkrig.sequential.domain import Domain

CANDIDATES_AN_INPUT, MOST_CANDIDATES, LOCAL_SEARCHES = 200, 2000, 4
MOST_STEPS, TOLERANCE = 60, 1e-4
# A proposal differs from each point to avoid by this share of a range, in some input.
SEPARATION = 1e-7
POINTS_A_BLOCK = 4096


class Exhausted(InputError):
    """No point is left to propose."""


def values_at(score: Score, Z: Array) -> Array:
    blocks = [Z] if len(Z) <= POINTS_A_BLOCK else np.array_split(Z, len(Z) // POINTS_A_BLOCK + 1)
    return np.concatenate([score(block, False)[0] for block in blocks])


def _local_searches(
    score: Score, domain: Domain, starts: Array, radii: Array
) -> tuple[Array, Array]:
    trials = domain.to_unit(starts).clip(0, 1)
    count, d = starts.shape
    points = trials.copy()
    slopes = np.zeros((count, d))
    curvatures = np.zeros((count, d, d))
    records = np.empty((count, 3))
    records[:, VALUE], records[:, RADIUS], records[:, PREDICTED_GAIN] = -np.inf, radii, 1.0
    scratch = np.empty((d, d)), np.empty((7, d))
    for _ in range(MOST_STEPS):
        values, gradients = score(domain.from_unit(trials), True)
        if not advance(
            values,
            gradients * domain.ranges,
            trials,
            points,
            slopes,
            curvatures,
            records,
            TOLERANCE,
            *scratch,
        ):
            break
    return domain.from_unit(points), records[:, VALUE]


def best_of(Z: Array, values: Array, domain: Domain, avoided: Array) -> Array:
    order = np.argsort(-values, kind="stable")
    for rows in order[:8], order[8:]:
        is_new = domain.distances(Z[rows], avoided) > SEPARATION
        if is_new.any():
            return Z[rows[is_new.argmax()]]
    raise Exhausted(
        "Every possible point is taken or pending. Add candidates, or widen the bounds."
    )


def maximise(
    acquisition: Acquisition, domain: Domain, runs: Array, avoided: Array, rng: np.random.Generator
) -> Array:
    # Some coordinates land on the faces, where criteria often peak.
    U = rng.uniform(-0.03, 1.03, (min(CANDIDATES_AN_INPUT * domain.d, MOST_CANDIDATES), domain.d))
    sets = [
        domain.from_unit(U.clip(0, 1)),
        *([] if acquisition.hints is None else [acquisition.hints]),
    ]
    Z = np.vstack(sets)
    values = values_at(acquisition.score, Z)
    # Each set gets its own local searches, as the hints would otherwise take them all.
    ranked = [
        np.argsort(-values[: len(U)])[:LOCAL_SEARCHES],
        len(U) + np.argsort(-values[len(U) :])[:LOCAL_SEARCHES],
    ]
    starts = Z[np.concatenate(ranked)]
    optima, heights = _local_searches(
        acquisition.score, domain, starts, domain.distances(starts, runs).clip(1e-6, 0.3) / 2
    )
    return best_of(np.vstack([optima, Z]), np.append(heights, values), domain, avoided)
