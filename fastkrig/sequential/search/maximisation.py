"""Maximising an acquisition function: many candidates first, and then gradients from the best."""

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.core.sequential.local_search import (
    PREDICTED_GAIN,
    RADIUS,
    VALUE,
    Searches,
    advance,
    search_improvement,
)
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array
from fastkrig.sequential.criteria.base import Acquisition
from fastkrig.sequential.modelling.prediction import Score
from fastkrig.sequential.search.domain import Domain

CANDIDATES_AN_INPUT = 128
MOST_CANDIDATES = 768
LOCAL_SEARCHES = 4
MOST_STEPS = 60
TOLERANCE = 1e-4
# So many times, at most, the best points move to a neighbouring value of a discrete input.
MOST_MOVES = 4
# A proposal differs from each point to avoid by this share of a range, in some input.
SEPARATION = 1e-7
POINTS_A_BLOCK = 4096


class Exhausted(InputError):
    """No point is left to propose."""


def values_at(score: Score, Z: Array) -> Array:
    if len(Z) <= POINTS_A_BLOCK:
        return score(Z, False)[0]
    blocks = np.array_split(Z, len(Z) // POINTS_A_BLOCK + 1)
    return np.concatenate([score(block, False)[0] for block in blocks])


def _local_searches(
    acquisition: Acquisition, domain: Domain, starts: Array, runs: Array, box: Array, is_held: Mask
) -> tuple[Array, Array]:
    """Return the local maxima in a box of the unit cube, with some inputs held, and the scores."""
    count, d = starts.shape
    trials = domain.to_unit(starts).clip(0, 1)
    records = np.empty((count, 3))
    records[:, VALUE] = -np.inf
    records[:, PREDICTED_GAIN] = 1.0
    records[:, RADIUS] = domain.distances(starts, runs).clip(1e-6, 0.3) / 2
    searches = Searches(
        trials,
        trials.copy(),
        np.zeros((count, d)),
        np.zeros((count, d, d)),
        np.where(is_held, trials[:, None], box),
        records,
        np.empty((d, d)),
        np.empty((7, d)),
    )
    predictor, best = acquisition.improvement or (None, 0.0)
    is_plain = predictor and predictor.transform is domain.scales.transform and not is_held.any()
    if predictor and is_plain and (compiled := predictor.compiled):
        scratch = np.empty((count + 1, d)), np.empty((3, count)), np.empty((2, 1, d)), *compiled[1]
        scaling = domain.scales.scaling
        search_improvement(*compiled[0], best, scaling, searches, MOST_STEPS, TOLERANCE, *scratch)
        return domain.from_unit(searches.points), records[:, VALUE]
    for _ in range(MOST_STEPS):
        Z = np.where(is_held, starts, domain.from_unit(trials))
        values, gradients = acquisition.score(Z, True)
        gradients = np.ascontiguousarray(gradients * (domain.scales.slopes(Z) * ~is_held))
        if not advance(values, gradients, searches, TOLERANCE):
            break
    return np.where(is_held, starts, domain.from_unit(searches.points)), records[:, VALUE]


def _best_row(Z: Array, values: Array, domain: Domain, avoided: Array) -> int:
    first = int(values.argmax())
    if values[first] == values[first] and domain.distances(Z[first, None], avoided) > SEPARATION:
        return first
    order = np.argsort(-values, kind="stable")
    for rows in order[:8], order[8:]:
        is_new = domain.distances(Z[rows], avoided) > SEPARATION
        if is_new.any():
            return rows[is_new.argmax()]
    raise Exhausted(
        "Every possible point is taken or pending. Add candidates, or widen the bounds."
    )


def best_of(Z: Array, values: Array, domain: Domain, avoided: Array) -> Array:
    return Z[_best_row(Z, values, domain, avoided)]


def maximise(
    acquisition: Acquisition,
    domain: Domain,
    runs: Array,
    avoided: Array,
    rng: np.random.Generator,
    box: Array | None = None,
) -> tuple[Array, float]:
    """Return the best point that is not to be avoided, and its score.

    `box` has the lower and the upper bounds of a part of the unit cube.
    """
    count = acquisition.n_candidates or min(CANDIDATES_AN_INPUT * domain.d, MOST_CANDIDATES)
    box = np.repeat([[0.0], [1.0]], domain.d, axis=1) if box is None else box
    # Some coordinates land on the faces, where criteria often peak.
    U = box[0] + (box[1] - box[0]) * rng.uniform(-0.03, 1.03, (count, domain.d))
    if acquisition.hints is not None:
        U = np.concatenate([U, acquisition.hints])
    Z = domain.snapped(domain.from_unit(np.minimum(np.maximum(U, box[0]), box[1])))
    values = values_at(acquisition.score, Z)
    # Each set gets its own local searches, as the hints would otherwise take them all.
    ranked = [
        np.argsort(-values[:count])[:LOCAL_SEARCHES],
        count + np.argsort(-values[count:])[:LOCAL_SEARCHES],
    ]
    found = [(Z, values)]
    starts = Z[np.concatenate(ranked)]
    optima, heights = _local_searches(acquisition, domain, starts, runs, box, domain.is_categorical)
    # Integers were taken as real numbers so far. The other inputs now adapt to the rounding.
    for _ in range(0 if domain.is_continuous else MOST_MOVES):
        optima, heights = _local_searches(
            acquisition, domain, domain.snapped(optima), runs, box, domain.is_discrete
        )
        near = np.vstack([domain.neighbours(x) for x in optima[np.argsort(-heights)[:2]]])
        scores = values_at(acquisition.score, near)
        found += [(optima, heights), (near, scores)]
        if not scores.max() > heights.max() - 1:
            break
        optima = near[np.argsort(-scores)[:LOCAL_SEARCHES]]
    if domain.is_continuous:
        found.append((optima, heights))
    Z, values = (np.concatenate(parts) for parts in zip(*found[::-1], strict=True))
    row = _best_row(Z, values, domain, avoided)
    return Z[row], float(values[row])
